//! Writes one value, in the layout that is nearest to its encoding and that the version has.

use super::error::Unwritable;
use super::format::{Version, layout, opcode};
use super::sink::Sink;
use crate::value::stream::{Group, Id, Producers, Window};
use crate::value::{Entry, Hash, List, Set, SortedSet, Stream, View, hash, set};

/// How an absent time or count is written.
const NONE: i64 = -1;

/// Whether a value is written with its key, as in a snapshot, or without, as in a DUMP payload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Key {
    Included,
    Omitted,
}

/// Writes the byte that names the layout, the key if it is included, and the value.
#[inline(always)]
pub fn value(
    sink: &mut Sink<'_>,
    entry: &Entry,
    key: Key,
    version: Version,
) -> Result<(), Unwritable> {
    let key = (key == Key::Included).then(|| entry.key());
    let mut encoder = Encoder { sink, key, version };
    match entry.view() {
        View::String(bytes) => encoder.begin(layout::STRING).string(bytes),
        View::List(list) => encoder.list(list),
        View::Set(set) => encoder.set(set),
        View::SortedSet(sorted_set) => encoder.sorted_set(sorted_set),
        View::Hash(hash) if !has_field_ttls(entry) => encoder.hash(hash),
        View::Hash(hash) if version.is_valkey() => encoder.valkey_hash_with_ttls(hash),
        View::Hash(hash) if version >= Version::REDIS_7_4 => encoder.hash_with_ttls(hash),
        View::Hash(_) => return Err(Unwritable::key(entry.key())),
        View::Stream(stream) => encoder.stream(stream),
    }
    Ok(())
}

/// The oldest version that holds all of a value, if Redis 7.2's does not.
pub fn needs(entry: &Entry) -> Option<Version> {
    match entry.view() {
        View::Stream(stream) => stream_needs(stream),
        _ => has_field_ttls(entry).then_some(Version::REDIS_7_4),
    }
}

fn stream_needs(stream: &Stream) -> Option<Version> {
    if stream.groups().any(|(_, group)| group.released().len() > 0) {
        Some(Version::REDIS_8_8)
    } else {
        stream.producers().map(|_| Version::REDIS_8_6)
    }
}

pub fn libraries(sink: &mut Sink<'_>, sources: impl IntoIterator<Item: AsRef<[u8]>>) {
    for source in sources {
        sink.byte(opcode::FUNCTION);
        sink.string(source.as_ref());
    }
}

#[inline]
fn has_field_ttls(entry: &Entry) -> bool {
    matches!(entry.view(), View::Hash(hash) if hash.has_deadlines())
}

struct Encoder<'a, 's> {
    sink: &'a mut Sink<'s>,
    key: Option<&'a [u8]>,
    version: Version,
}

impl<'s> Encoder<'_, 's> {
    #[inline(always)]
    fn begin(&mut self, layout: u8) -> &mut Sink<'s> {
        self.sink.byte(layout);
        if let Some(key) = self.key {
            self.sink.string(key);
        }
        self.sink
    }

    fn list(&mut self, list: &List) {
        let sink = self.begin(layout::LIST_OF_LISTPACKS);
        sink.count(list.node_count());
        for node in list.nodes() {
            sink.number(if node.is_plain { layout::NODE_PLAIN } else { layout::NODE_PACKED });
            match node.expanded_len {
                Some(len) => sink.compressed_string(node.bytes, len),
                None => sink.string(node.bytes),
            }
        }
    }

    fn set(&mut self, set: &Set) {
        match set.layout() {
            set::Layout::Ints(intset) => self.begin(layout::SET_INTSET).string(intset.as_bytes()),
            set::Layout::Packed(listpack) if self.version >= Version::REDIS_7_2 => {
                self.begin(layout::SET_LISTPACK).string(listpack.as_bytes());
            }
            _ => {
                let sink = self.begin(layout::SET);
                sink.count(set.len());
                set.iter().for_each(|member| sink.string(&member.text()));
            }
        }
    }

    fn sorted_set(&mut self, sorted_set: &SortedSet) {
        if let Some(listpack) = sorted_set.as_listpack() {
            return self.begin(layout::SORTED_SET_LISTPACK).string(listpack.as_bytes());
        }
        let sink = self.begin(layout::SORTED_SET);
        sink.count(sorted_set.len());
        // Redis loads this order fastest.
        for (member, score) in sorted_set.iter().rev() {
            sink.string(&member);
            sink.bytes(&score.to_le_bytes());
        }
    }

    fn hash(&mut self, hash: &Hash) {
        if let Some((listpack, hash::Layout::Pairs)) = hash.listpack() {
            return self.begin(layout::HASH_LISTPACK).string(listpack.as_bytes());
        }
        let sink = self.begin(layout::HASH);
        sink.count(hash.len());
        hash.iter().for_each(|field| write_field(sink, &field));
    }

    fn hash_with_ttls(&mut self, hash: &Hash) {
        let earliest = hash.iter().filter_map(|field| field.deadline).min().unwrap_or(0);
        if let Some((listpack, hash::Layout::Triples)) = hash.listpack() {
            let sink = self.begin(layout::HASH_LISTPACK_TTL);
            sink.millis(earliest);
            return sink.string(listpack.as_bytes());
        }
        let sink = self.begin(layout::HASH_TTL);
        sink.millis(earliest);
        sink.count(hash.len());
        for field in hash.iter() {
            sink.number(field.deadline.map_or(0, |deadline| (deadline - earliest + 1) as u64));
            write_field(sink, &field);
        }
    }

    fn valkey_hash_with_ttls(&mut self, hash: &Hash) {
        let sink = self.begin(layout::VALKEY_HASH_TTL);
        sink.count(hash.len());
        for field in hash.iter() {
            write_field(sink, &field);
            sink.millis(field.deadline.unwrap_or(NONE));
        }
    }

    fn stream(&mut self, stream: &Stream) {
        let layout = match self.version {
            Version::REDIS_7_0 => layout::STREAM_2,
            Version::REDIS_8_6 if stream_needs(stream).is_some() => layout::STREAM_4,
            Version::REDIS_8_8 if stream_needs(stream).is_some() => layout::STREAM_5,
            _ => layout::STREAM_3,
        };
        let sink = self.begin(layout);
        sink.count(stream.nodes().len());
        for node in stream.nodes() {
            sink.string(&node.master().to_bytes());
            sink.string(node.as_bytes());
        }
        sink.count(stream.len());
        for id in [stream.last_id(), stream.first_id(), stream.max_deleted_id()] {
            write_id(sink, id);
        }
        sink.number(stream.entries_added());
        sink.count(stream.groups().len());
        for (name, group) in stream.groups() {
            sink.string(name);
            write_group(sink, group, layout);
        }
        if layout >= layout::STREAM_4 {
            write_producers(sink, stream.producers().unwrap_or(&Producers::new(Window::USUAL)));
        }
    }
}

#[inline]
fn write_field(sink: &mut Sink<'_>, field: &hash::Field<'_>) {
    sink.string(&field.name.text());
    sink.string(&field.value.text());
}

fn write_id(sink: &mut Sink<'_>, id: Id) {
    sink.number(id.ms);
    sink.number(id.seq);
}

fn write_group(sink: &mut Sink<'_>, group: &Group, layout: u8) {
    write_id(sink, group.last_id);
    sink.number(group.entries_read.unwrap_or(NONE) as u64);
    sink.count(group.pending_len());
    for (id, pending) in group.pending() {
        sink.bytes(&id.to_bytes());
        sink.millis(pending.delivered_at);
        sink.number(pending.deliveries);
    }
    // In an older layout, the consumer with the empty name stands in for nobody.
    let mut strays = Vec::from_iter(group.released().filter(|_| layout < layout::STREAM_5));
    let needs_stand_in = !strays.is_empty() && group.consumer(b"").is_none();
    sink.count(group.consumers().len() + usize::from(needs_stand_in));
    let write_consumer = |sink: &mut Sink<'_>, name: &[u8], seen_at, active_at: Option<_>| {
        sink.string(name);
        sink.millis(seen_at);
        if layout >= layout::STREAM_3 {
            sink.millis(active_at.unwrap_or(NONE));
        }
    };
    if needs_stand_in {
        write_consumer(sink, b"", 0, None);
        write_ids(sink, strays.drain(..));
    }
    for consumer in group.consumers() {
        write_consumer(sink, consumer.name(), consumer.seen_at, consumer.active_at);
        if consumer.name().is_empty() {
            strays.extend(consumer.pending());
            write_ids(sink, strays.drain(..));
        } else {
            write_ids(sink, consumer.pending());
        }
    }
    if layout >= layout::STREAM_5 {
        write_ids(sink, group.released());
    }
}

fn write_ids(sink: &mut Sink<'_>, ids: impl ExactSizeIterator<Item = Id>) {
    sink.count(ids.len());
    ids.for_each(|id| sink.bytes(&id.to_bytes()));
}

fn write_producers(sink: &mut Sink<'_>, producers: &Producers) {
    sink.number(producers.window().seconds);
    sink.count(producers.window().entries);
    sink.count(producers.iter().len());
    for (name, entries) in producers.iter() {
        sink.string(name);
        sink.count(entries.len());
        for (tag, id) in entries {
            sink.string(tag);
            write_id(sink, id);
        }
    }
    sink.number(producers.added);
    sink.number(producers.duplicates);
}
