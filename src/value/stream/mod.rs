//! The `Stream` type: a log of entries with rising IDs, and the groups that consume it.
//!
//! Entries live in listpacks of Redis's layout, so RDB files take and give them as they are.

mod entry;
mod group;
mod id;
mod log;
mod node;
mod producers;
mod progress;
#[cfg(test)]
mod tests;
mod trim;

use std::collections::BTreeMap;
use std::ops::{Deref, DerefMut, RangeInclusive};
use std::sync::atomic::{AtomicBool, Ordering};

pub use self::entry::Entry;
pub use self::group::{Consumer, ConsumerId, Group, Pending, SavedConsumer};
pub use self::id::Id;
use self::log::Log;
pub use self::log::NodeLimits;
pub use self::node::{Fields, Node};
pub use self::producers::{Producers, Window};
pub use self::trim::{References, Threshold, Trim, Trimmed};
use super::{Depth, Stored, estimate_total};
use crate::collections::Corrupt;
use crate::sys::{cpu, heap};

static HAS_EXTENSIONS: AtomicBool = AtomicBool::new(false);

fn note_extension() {
    HAS_EXTENSIONS.store(true, Ordering::Relaxed);
}

/// Whether any stream has ever had producers or released entries, which older files cannot hold.
/// Until then, a save need not look for one.
pub fn may_have_extensions() -> bool {
    HAS_EXTENSIONS.load(Ordering::Relaxed)
}

/// What a stream remembers of entries that it may no longer hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamCounters {
    /// New entries must have a higher ID.
    pub last_id: Id,
    /// The highest ID that was deleted other than by trimming.
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

/// A stream without its groups.
#[derive(Clone, Default)]
pub struct Entries {
    log: Log,
    first_id: Id,
    /// Its `last_id` must not be lowered below that of a live entry.
    pub counters: StreamCounters,
}

/// A stream's groups.
#[derive(Clone, Default)]
pub struct Groups {
    by_name: BTreeMap<Box<[u8]>, Box<Group>>,
}

#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    entries: Entries,
    groups: Groups,
    producers: Option<Box<Producers>>,
}

impl Entries {
    #[inline]
    pub fn len(&self) -> usize {
        self.log.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The ID of the first entry; `Id::MIN` if there is none.
    pub fn first_id(&self) -> Id {
        self.first_id
    }

    #[inline]
    pub fn last_id(&self) -> Id {
        self.counters.last_id
    }

    pub fn max_deleted_id(&self) -> Id {
        self.counters.max_deleted_id
    }

    pub fn entries_added(&self) -> u64 {
        self.counters.entries_added
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.log.nodes().iter()
    }

    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        self.log.range(ids)
    }

    pub fn range_backwards(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        self.log.range_backwards(ids)
    }

    pub fn after(&self, id: Id) -> impl Iterator<Item = Entry<'_>> {
        let start = id.next().filter(|_| id < self.last_id());
        start.into_iter().flat_map(|start| self.range(start..=Id::MAX))
    }

    pub fn get(&self, id: Id) -> Option<Entry<'_>> {
        self.range(id..=id).next()
    }

    /// Like [`Self::get`], for several IDs. One that follows the entry found last takes no search.
    pub fn finder<'a>(&'a self) -> impl FnMut(Id) -> Option<Entry<'a>> {
        let mut onwards = None;
        move |id| {
            let next = onwards.as_mut().and_then(Iterator::next);
            let is_wanted = |entry: &Entry<'_>| entry.id == id;
            next.filter(is_wanted)
                .or_else(|| onwards.insert(self.range(id..=Id::MAX)).next().filter(is_wanted))
        }
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.log.nodes().front()?.walk().find(|entry| !entry.is_deleted)
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.log.nodes().back()?.walk().rfind(|entry| !entry.is_deleted)
    }

    /// Adds an entry. `id` must be above [`Self::last_id`], and the fields must fit a listpack.
    #[inline]
    pub fn push<'a>(&mut self, id: Id, fields: impl Fields<'a>, limits: NodeLimits) {
        debug_assert!(id > self.last_id());
        if self.is_empty() {
            self.first_id = id;
        }
        self.log.push(id, fields, limits);
        self.counters.last_id = id;
        self.counters.entries_added = self.counters.entries_added.wrapping_add(1);
    }

    /// Deletes an entry, and tells whether it was there.
    pub fn delete(&mut self, id: Id) -> bool {
        let found = self.log.delete(id);
        if found {
            self.counters.max_deleted_id = self.max_deleted_id().max(id);
            if id == self.first_id {
                self.find_first();
            }
        }
        found
    }

    fn find_first(&mut self) {
        self.first_id = self.first().map_or(Id::MIN, |entry| entry.id);
    }
}

impl Groups {
    pub fn get_mut(&mut self, name: &[u8]) -> Option<&mut Group> {
        self.by_name.get_mut(name).map(Box::as_mut)
    }

    fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }
}

impl Stream {
    /// Rebuilds a stream that a file says has `len` entries.
    pub fn restore(nodes: Vec<Node>, len: u64, counters: StreamCounters) -> Result<Self, Corrupt> {
        let mut entries = Entries { log: Log::from_nodes(nodes)?, first_id: Id::MIN, counters };
        if entries.len() as u64 != len {
            return Err(Corrupt("stream of another length than its nodes hold"));
        }
        if entries.last().is_some_and(|last| last.id > counters.last_id) {
            return Err(Corrupt("stream with an entry past its last ID"));
        }
        entries.find_first();
        Ok(Self(Box::new(Parts { entries, ..Parts::default() })))
    }

    /// The groups, by name.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.0.groups.by_name.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.0.groups.by_name.get(name).map(Box::as_ref)
    }

    /// A group to change, beside the entries that it reads.
    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&Entries, &mut Group)> {
        let (entries, groups) = self.parts();
        Some((entries, groups.get_mut(name)?))
    }

    /// Adds a group, unless its name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        self.group(name).is_none()
            && self.0.groups.by_name.insert(name.into(), group.into()).is_none()
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.0.groups.by_name.remove(name).is_some()
    }

    pub fn producers(&self) -> Option<&Producers> {
        self.0.producers.as_deref()
    }

    /// `window` applies if the stream has had no producers yet.
    pub fn producers_mut(&mut self, window: Window) -> &mut Producers {
        note_extension();
        self.0.producers.get_or_insert_with(|| Producers::new(window).into())
    }

    #[inline]
    pub fn parts(&mut self) -> (&mut Entries, &mut Groups) {
        (&mut self.0.entries, &mut self.0.groups)
    }
}

impl Deref for Stream {
    type Target = Entries;

    #[inline]
    fn deref(&self) -> &Entries {
        &self.0.entries
    }
}

impl DerefMut for Stream {
    #[inline]
    fn deref_mut(&mut self) -> &mut Entries {
        &mut self.0.entries
    }
}

impl Stored for Stream {
    fn rewrite_some(&mut self, cursor: u64) -> u64 {
        self.0.entries.log.rewrite_node(cursor)
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    /// An empty stream keeps its key, since its counters and groups must survive.
    fn is_empty_collection(&self) -> bool {
        false
    }

    fn allocations(&self) -> usize {
        1 + self.nodes().len()
            + self.groups().map(|(_, group)| group.allocations()).sum::<usize>()
            + self.producers().map_or(0, Producers::allocations)
    }

    fn footprint(&self, samples: usize) -> usize {
        let nodes = self.log.nodes();
        // The last node is still growing, so it says nothing about the others.
        let full = nodes.len().saturating_sub(1);
        let groups =
            self.groups().map(|(name, group)| name.len() + size_of::<Group>() + group.footprint());
        heap::footprint(size_of::<Parts>())
            + heap::footprint(nodes.capacity() * size_of::<Node>())
            + estimate_total(nodes.iter().map(Node::footprint), full, samples)
            + nodes.back().map_or(0, Node::footprint)
            + groups.sum::<usize>()
            + self.producers().map_or(0, Producers::footprint)
    }

    fn prefetch(&self, _element: Option<&[u8]>, depth: Depth) {
        match depth {
            Depth::Near => cpu::prefetch(&raw const *self.0),
            Depth::Far => {
                if let Some(node) = self.log.nodes().back() {
                    cpu::prefetch(node);
                }
            }
        }
    }
}
