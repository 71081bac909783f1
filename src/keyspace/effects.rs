//! What a command did, recorded for the engine to deliver. With no consumer, nothing is recorded.

use std::mem;

use crate::config::sections::monitoring::Notify;
use crate::resp::{Argv, Protocol, Reply, Words};

/// Bytes of room that the records keep between commands.
const KEPT_BYTES: usize = 64 << 10;

/// What happened to a key, under the name that keyspace notifications give it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    pub class: Notify,
    pub name: &'static str,
}

impl Event {
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub const PERSIST: Self = Self::generic("persist");
    pub const EXPIRED: Self = Self { class: Notify::EXPIRED, name: "expired" };
    /// A change that watchers and caches see, but no subscriber.
    pub const UNANNOUNCED: Self = Self { class: Notify::empty(), name: "" };
    pub const EVICTED: Self = Self { class: Notify::EVICTED, name: "evicted" };
    pub(super) const NEW: Self = Self { class: Notify::NEW, name: "new" };
    pub(super) const OVERWRITTEN: Self = Self { class: Notify::OVERWRITTEN, name: "overwritten" };
    pub(super) const RETYPED: Self = Self { class: Notify::TYPE_CHANGED, name: "type_changed" };
    pub(super) const MISS: Self = Self { class: Notify::MISS, name: "keymiss" };

    pub const fn generic(name: &'static str) -> Self {
        Self { class: Notify::GENERIC, name }
    }

    pub const fn string(name: &'static str) -> Self {
        Self { class: Notify::STRING, name }
    }

    pub const fn list(name: &'static str) -> Self {
        Self { class: Notify::LIST, name }
    }

    pub const fn set(name: &'static str) -> Self {
        Self { class: Notify::SET, name }
    }

    pub const fn sorted_set(name: &'static str) -> Self {
        Self { class: Notify::SORTED_SET, name }
    }

    pub const fn hash(name: &'static str) -> Self {
        Self { class: Notify::HASH, name }
    }

    pub const fn stream(name: &'static str) -> Self {
        Self { class: Notify::STREAM, name }
    }
}

#[derive(Default)]
pub struct Effects {
    /// Changes to the data since start-up, counted as Redis counts them for its save points.
    pub dirty: u64,
    pub changes: Changes,
    pub journal: Journal,
}

impl Effects {
    /// Heap bytes held.
    #[inline]
    pub fn footprint(&self) -> usize {
        let Self { changes, journal, .. } = self;
        changes.keys.footprint()
            + changes.fields.footprint()
            + changes.list.capacity() * size_of::<(Change, usize)>()
            + journal.bytes.capacity()
            + journal.records.capacity() * size_of::<Record>()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Change {
    pub db: usize,
    pub event: Event,
    pub audience: Audience,
}

/// Who must hear of a change. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Audience {
    /// Blocked clients, and the subscribers to keyspace notifications.
    Subscribers,
    /// Clients that cache the key.
    Caches,
    /// Transactions that watch the key.
    Watchers,
}

/// The keys that changed, in order.
#[derive(Default)]
pub struct Changes {
    pub enabled: bool,
    /// Each with the end of its part of `fields`.
    list: Vec<(Change, usize)>,
    keys: Argv,
    /// Those beyond the last change are for the next event of a hash.
    pub(super) fields: Argv,
}

impl Changes {
    #[inline(always)]
    pub(super) fn record(&mut self, key: &[u8], change: Change) {
        if self.enabled {
            self.append(key, change);
        }
    }

    #[inline(never)]
    fn append(&mut self, key: &[u8], change: Change) {
        let fields_end = match change.event.class {
            Notify::HASH => self.fields.words().len(),
            _ => self.list.last().map_or(0, |&(_, end)| end),
        };
        self.list.push((change, fields_end));
        self.keys.push(key);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    /// Each key, what happened to it, and to which of its fields.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Change, Words<'_>)> {
        self.keys.words().iter().zip(&self.list).scan(0, |start, (key, &(change, end))| {
            Some((key, change, self.fields.words().take(end).skip(mem::replace(start, end))))
        })
    }

    pub fn clear(&mut self) {
        if self.keys.footprint() + self.fields.footprint() > KEPT_BYTES {
            *self = Self { enabled: self.enabled, ..Self::default() };
        }
        self.list.clear();
        self.keys.clear();
        self.fields.clear();
    }
}

bitflags::bitflags! {
    /// Who is to receive a journal record.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

/// The commands, in RESP, that repeat what happened: for the AOF and for replicas.
#[derive(Default)]
pub struct Journal {
    /// Those who are listening. With none, nothing is recorded.
    pub targets: Targets,
    /// The running command has recorded its own effect, so it must not be recorded as it came.
    pub rewritten: bool,
    bytes: Vec<u8>,
    records: Vec<Record>,
}

struct Record {
    db: usize,
    targets: Targets,
    end: usize,
}

impl Journal {
    #[inline]
    pub fn is_enabled(&self) -> bool {
        !self.targets.is_empty()
    }

    /// Records a command for those of `targets` that are listening.
    #[inline]
    pub fn record(
        &mut self,
        db: usize,
        targets: Targets,
        words: impl IntoIterator<Item: AsRef<[u8]>>,
    ) {
        let targets = targets & self.targets;
        if !targets.is_empty() {
            self.append(db, targets, words.into_iter());
        }
    }

    fn append(&mut self, db: usize, targets: Targets, words: impl Iterator<Item: AsRef<[u8]>>) {
        let mut out = Reply::new(&mut self.bytes, Protocol::Resp2);
        match words.size_hint() {
            (len, Some(most)) if len == most => {
                out.array(len);
                words.for_each(|word| out.bulk(word));
            }
            _ => out.bulks(words.collect::<Vec<_>>()),
        }
        self.records.push(Record { db, targets, end: self.bytes.len() });
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.records.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// Each record's database, targets and bytes.
    pub fn iter(&self) -> impl Iterator<Item = (usize, Targets, &[u8])> {
        self.records.iter().scan(0, |start, record| {
            Some((
                record.db,
                record.targets,
                &self.bytes[mem::replace(start, record.end)..record.end],
            ))
        })
    }

    pub fn clear(&mut self) {
        if self.bytes.capacity() > KEPT_BYTES {
            self.bytes = Vec::new();
            self.records = Vec::new();
        }
        self.bytes.clear();
        self.records.clear();
    }
}
