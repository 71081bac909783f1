//! Writes the data as the commands that rebuild it: a base without an RDB preamble.

use std::collections::BTreeSet;
use std::io::{self, Write};

use super::log::timestamp;
use crate::keyspace::Keyspace;
use crate::resp::{Argv, Protocol, Reply};
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::stream::{Group, Id, Producers};
use crate::value::{Entry, Hash, Stream, View};

/// Elements in one command, so that replaying a large value needs little memory.
const BATCH: usize = 64;

const BUFFER: usize = 256 << 10;

/// Writes the function libraries and every key. `progress` hears how many keys are done.
pub fn write<'a>(
    sink: &mut dyn Write,
    keyspace: &Keyspace,
    libraries: impl Iterator<Item = &'a [u8]>,
    stamp: Option<Millis>,
    progress: &mut dyn FnMut(usize),
) -> io::Result<()> {
    let buffer = stamp.map(timestamp).unwrap_or_default().into_bytes();
    let mut out = Script { sink, buffer, batch: Argv::default(), batched: 0, failure: None };
    for source in libraries {
        out.command(&[b"FUNCTION", b"LOAD", source]);
    }
    let mut done = 0;
    for (index, db) in keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty()) {
        out.command(&[b"SELECT", &Text::int(index)]);
        for entry in db.iter() {
            out.entry(entry);
            if let Some(error) = out.failure.take() {
                return Err(error);
            }
            done += 1;
            progress(done);
        }
    }
    out.flush();
    out.failure.map_or(Ok(()), Err)
}

struct Script<'a> {
    sink: &'a mut dyn Write,
    buffer: Vec<u8>,
    /// The command being gathered, and how many elements it has.
    batch: Argv,
    batched: usize,
    /// Nothing is written after the first error.
    failure: Option<io::Error>,
}

impl Script<'_> {
    fn entry(&mut self, entry: &Entry) {
        let key = entry.key();
        match entry.view() {
            View::String(bytes) => self.command(&[b"SET", key, bytes]),
            View::List(list) => {
                list.for_each(|element| self.add(b"RPUSH", key, &[&element.text()]))
            }
            View::Set(set) => {
                set.iter().for_each(|member| self.add(b"SADD", key, &[&member.text()]))
            }
            View::SortedSet(set) => {
                set.iter().for_each(|(member, score)| {
                    self.add(b"ZADD", key, &[&Text::double(score), &member])
                });
            }
            View::Hash(hash) => self.hash(key, hash),
            View::Stream(stream) => self.stream(key, stream),
        }
        self.end_batch();
        if let Some(deadline) = entry.deadline() {
            self.command(&[b"PEXPIREAT", key, &Text::int(deadline)]);
        }
    }

    fn hash(&mut self, key: &[u8], hash: &Hash) {
        hash.iter()
            .for_each(|field| self.add(b"HSET", key, &[&field.name.text(), &field.value.text()]));
        if hash.has_deadlines() {
            for (name, deadline) in
                hash.iter().filter_map(|field| Some((field.name, field.deadline?)))
            {
                self.command(&[
                    b"HPEXPIREAT",
                    key,
                    &Text::int(deadline),
                    b"FIELDS",
                    b"1",
                    &name.text(),
                ]);
            }
        }
    }

    /// No command makes an empty stream, or a pending entry for an id that the stream lacks. So
    /// such ids get stand-ins, which are removed once the groups are in place.
    fn stream(&mut self, key: &[u8], stream: &Stream) {
        let pending = stream.groups().flat_map(|(_, group)| group.pending().map(|(id, _)| id));
        let mut stand_ins: BTreeSet<_> =
            pending.filter(|&id| stream.range(id..=id).next().is_none()).collect();
        let first = stream.range(Id::MIN..=Id::MAX).next().map(|entry| entry.id);
        if first.is_none() {
            stand_ins.insert(Id { ms: 0, seq: 1 });
        }
        self.entries(key, stream, &stand_ins);
        for (name, group) in stream.groups() {
            self.group(key, name, group);
        }

        if let Some(producers) = stream.producers() {
            self.producers(key, producers);
        }

        // Trimming, unlike deleting, leaves the greatest deleted id alone.
        for id in stand_ins.iter().filter(|&&id| first.is_some_and(|first| id > first)) {
            self.add(b"XDEL", key, &[&id.text()]);
        }
        if !stand_ins.is_empty() {
            self.command(&[b"XTRIM", key, b"MAXLEN", &Text::int(stream.len())]);
        }
        let last = stream.last_id().text();
        let deleted = stream.max_deleted_id().text();
        let added = Text::int(stream.entries_added());
        self.command(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted]);
        for (name, group) in stream.groups() {
            let read = Text::int(group.entries_read.unwrap_or(-1));
            self.command(&[
                b"XGROUP",
                b"SETID",
                key,
                name,
                &group.last_id.text(),
                b"ENTRIESREAD",
                &read,
            ]);
        }
    }

    fn entries(&mut self, key: &[u8], stream: &Stream, stand_ins: &BTreeSet<Id>) {
        let stand_in =
            |out: &mut Self, id: &Id| out.command(&[b"XADD", key, &id.text(), b"x", b"y"]);
        let mut stand_ins = stand_ins.iter().peekable();
        for entry in stream.range(Id::MIN..=Id::MAX) {
            while let Some(id) = stand_ins.next_if(|&&id| id < entry.id) {
                stand_in(self, id);
            }
            self.batch.extend([b"XADD", key, &entry.id.text()]);
            entry
                .fields()
                .for_each(|(name, value)| self.batch.extend([&*name.text(), &*value.text()]));
            self.end_batch();
        }
        for id in stand_ins {
            stand_in(self, id);
        }
    }

    fn group(&mut self, key: &[u8], name: &[u8], group: &Group) {
        self.command(&[b"XGROUP", b"CREATE", key, name, b"0"]);
        for consumer in group.consumers() {
            self.command(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer.name()]);
        }
        for (id, pending) in group.pending().filter(|(_, it)| it.consumer.is_some()) {
            let time = Text::int(pending.delivered_at);
            let count = Text::int(pending.deliveries);
            self.batch.extend([b"XCLAIM", key, name, group.owner(pending), b"0", &id.text()]);
            self.batch.extend([&b"TIME"[..], &time, b"RETRYCOUNT", &count, b"JUSTID", b"FORCE"]);
            self.end_batch();
        }
        for (id, pending) in group.released().filter_map(|id| Some((id, group.find_pending(id)?))) {
            let count = Text::int(pending.deliveries);
            self.batch.extend([b"XNACK", key, name, b"FAIL", b"IDS", b"1", &id.text()]);
            self.batch.extend([&b"RETRYCOUNT"[..], &count, b"FORCE"]);
            self.end_batch();
        }
    }

    fn producers(&mut self, key: &[u8], producers: &Producers) {
        let seconds = Text::int(producers.window().seconds);
        let entries = Text::int(producers.window().entries);
        self.command(&[b"XCFGSET", key, b"IDMP-DURATION", &seconds, b"IDMP-MAXSIZE", &entries]);
        for (name, entries) in producers.iter() {
            for (tag, id) in entries {
                self.command(&[b"XIDMPRECORD", key, name, tag, &id.text()]);
            }
        }
    }

    /// Adds one element to a command that takes many.
    fn add(&mut self, name: &[u8], key: &[u8], element: &[&[u8]]) {
        if self.batched == 0 {
            self.batch.extend([name, key]);
        }
        self.batch.extend(element);
        self.batched += 1;
        if self.batched == BATCH {
            self.end_batch();
        }
    }

    fn end_batch(&mut self) {
        if !self.batch.words().is_empty() {
            self.batch.words().encode(&mut self.buffer);
            self.batch.clear();
            self.batched = 0;
        }
        if self.buffer.len() >= BUFFER {
            self.flush();
        }
    }

    fn command(&mut self, words: &[&[u8]]) {
        self.end_batch();
        Reply::new(&mut self.buffer, Protocol::Resp2).bulks(words);
    }

    fn flush(&mut self) {
        if self.failure.is_none() {
            self.failure = self.sink.write_all(&self.buffer).err();
        }
        self.buffer.clear();
    }
}
