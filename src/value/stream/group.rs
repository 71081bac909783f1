//! A consumer group: how far it has read, and what its consumers have yet to acknowledge.
//!
//! The group lists every pending entry. So does the one consumer that it belongs to, unless it has
//! been released.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::ops::Index;

use slotmap::SlotMap;

use super::{Id, note_extension};
use crate::collections::Corrupt;
use crate::sys::clock::Millis;

slotmap::new_key_type! {
    /// Names a consumer within its group.
    pub struct ConsumerId;
}

/// An entry that was delivered and is not yet acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    /// Nobody, once it has been released. Its time of delivery is then 0.
    pub consumer: Option<ConsumerId>,
    pub delivered_at: Millis,
    pub deliveries: u64,
}

impl Pending {
    pub const MOST_DELIVERIES: u64 = i64::MAX as u64;

    /// The time since it was last delivered.
    pub fn idle(&self, now: Millis) -> Millis {
        now.saturating_sub(self.delivered_at).max(0)
    }

    /// A released entry has been idle for as long as anybody asks.
    pub fn is_idle_for(&self, least: Millis, now: Millis) -> bool {
        self.consumer.is_none() || self.idle(now) >= least
    }
}

#[derive(Clone, Debug)]
pub struct Consumer {
    name: Box<[u8]>,
    /// When it last tried to read or claim.
    pub seen_at: Millis,
    /// When it last succeeded.
    pub active_at: Option<Millis>,
    pending: BTreeSet<Id>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending(&self) -> impl ExactSizeIterator<Item = Id> {
        self.pending.iter().copied()
    }

    pub fn pending_from(&self, start: Id) -> impl Iterator<Item = Id> {
        self.pending.range(start..).copied()
    }
}

/// A consumer as a file lists it.
pub struct SavedConsumer {
    pub name: Vec<u8>,
    pub seen_at: Millis,
    pub active_at: Option<Millis>,
    pub pending: Vec<Id>,
}

/// The entries that belong to nobody, in the order of their release.
#[derive(Clone, Debug, Default)]
struct Released {
    by_turn: BTreeMap<u64, Id>,
    turns: BTreeMap<Id, u64>,
}

impl Released {
    fn push(&mut self, id: Id) {
        let turn = self.by_turn.last_key_value().map_or(0, |(turn, _)| turn + 1);
        self.by_turn.insert(turn, id);
        self.turns.insert(id, turn);
    }

    fn remove(&mut self, id: Id) {
        if let Some(turn) = self.turns.remove(&id) {
            self.by_turn.remove(&turn);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Group {
    /// The last entry delivered.
    pub last_id: Id,
    /// How many entries were ever added up to `last_id`, if that is known.
    pub entries_read: Option<i64>,
    pending: BTreeMap<Id, Pending>,
    released: Released,
    /// The consumers' entries by their time of delivery. Only a group that is asked pays for it.
    by_age: Option<BTreeSet<(Millis, Id)>>,
    consumers: SlotMap<ConsumerId, Consumer>,
    names: BTreeMap<Box<[u8]>, ConsumerId>,
}

impl Group {
    pub fn new(last_id: Id, entries_read: Option<i64>) -> Self {
        Self { last_id, entries_read, ..Self::default() }
    }

    /// Rebuilds a group from a file's lists; `pending` has IDs, delivery times and counts.
    pub fn restore(
        last_id: Id,
        entries_read: Option<i64>,
        pending: Vec<(Id, Millis, u64)>,
        consumers: Vec<SavedConsumer>,
        released: Vec<Id>,
    ) -> Result<Self, Corrupt> {
        let mut group = Self::new(last_id, entries_read);
        let listed = pending.len();
        let mut unowned: BTreeMap<_, _> =
            pending.into_iter().map(|(id, time, count)| (id, (time, count))).collect();
        if unowned.len() != listed {
            return Err(Corrupt("stream entry that is pending twice in one group"));
        }
        for saved in consumers {
            let (consumer, true) = group.enroll(&saved.name, saved.seen_at) else {
                return Err(Corrupt("two stream consumers of one name"));
            };
            group.consumers[consumer].active_at = saved.active_at;
            for id in saved.pending {
                let (delivered_at, deliveries) = unowned
                    .remove(&id)
                    .ok_or(Corrupt("stream consumer with an entry that is not pending for it"))?;
                group.assign(id, Pending { consumer: Some(consumer), delivered_at, deliveries });
            }
        }
        for id in released {
            let stray = Corrupt("released stream entry that is not pending, or has a consumer");
            group.release(id, unowned.remove(&id).ok_or(stray)?.1);
        }
        let ownerless = Corrupt("pending stream entry without a consumer");
        if unowned.is_empty() { Ok(group) } else { Err(ownerless) }
    }

    /// The consumers, by name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.names.values().map(|&consumer| &self[consumer])
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.names.get(name).map(|&consumer| &self[consumer])
    }

    /// Finds or creates a consumer, notes that it was seen, and tells whether it is new.
    pub fn enroll(&mut self, name: &[u8], now: Millis) -> (ConsumerId, bool) {
        if let Some(&consumer) = self.names.get(name) {
            self.consumers[consumer].seen_at = now;
            return (consumer, false);
        }
        let new =
            Consumer { name: name.into(), seen_at: now, active_at: None, pending: BTreeSet::new() };
        let consumer = self.consumers.insert(new);
        self.names.insert(name.into(), consumer);
        (consumer, true)
    }

    pub fn note_activity(&mut self, consumer: ConsumerId, now: Millis) {
        self.consumers[consumer].active_at = Some(now);
    }

    /// Removes a consumer with its pending entries, and tells how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.names.remove(name)?;
        let ids = mem::take(&mut self.consumers[consumer].pending);
        let count = ids.into_iter().filter(|&id| self.acknowledge(id)).count();
        self.consumers.remove(consumer);
        Some(count)
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self) -> impl DoubleEndedIterator<Item = (Id, &Pending)> + ExactSizeIterator {
        self.pending.iter().map(|(&id, pending)| (id, pending))
    }

    pub fn pending_from(&self, start: Id) -> impl Iterator<Item = (Id, &Pending)> {
        self.pending.range(start..).map(|(&id, pending)| (id, pending))
    }

    /// Like [`Self::pending_from`], for those of one consumer.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &'a Consumer,
        start: Id,
    ) -> impl Iterator<Item = (Id, &'a Pending)> {
        consumer.pending_from(start).filter_map(|id| Some((id, self.pending.get(&id)?)))
    }

    pub fn find_pending(&self, id: Id) -> Option<Pending> {
        self.pending.get(&id).copied()
    }

    /// The name of the entry's consumer; a released entry has the empty one.
    pub fn owner(&self, pending: &Pending) -> &[u8] {
        pending.consumer.map_or(b"", |consumer| self[consumer].name())
    }

    /// Makes `id` pending for a consumer, taking it from any other.
    pub fn assign(&mut self, id: Id, pending: Pending) {
        if let Some(old) = self.pending.insert(id, pending) {
            self.unlist(id, old);
        }
        let Some(consumer) = pending.consumer else { return self.released.push(id) };
        self.consumers[consumer].pending.insert(id);
        if let Some(by_age) = &mut self.by_age {
            by_age.insert((pending.delivered_at, id));
        }
    }

    /// Makes `id` pending for nobody, behind those that were released before.
    pub fn release(&mut self, id: Id, deliveries: u64) {
        note_extension();
        self.assign(id, Pending { consumer: None, delivered_at: 0, deliveries });
    }

    pub fn released(&self) -> impl ExactSizeIterator<Item = Id> {
        self.released.by_turn.values().copied()
    }

    /// Tells whether `id` was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).map(|old| self.unlist(id, old)).is_some()
    }

    fn unlist(&mut self, id: Id, old: Pending) {
        let Some(consumer) = old.consumer else { return self.released.remove(id) };
        self.consumers[consumer].pending.remove(&id);
        if let Some(by_age) = &mut self.by_age {
            by_age.remove(&(old.delivered_at, id));
        }
    }

    fn by_age(&mut self) -> &BTreeSet<(Millis, Id)> {
        self.by_age.get_or_insert_with(|| {
            let owned = self.pending.iter().filter(|(_, pending)| pending.consumer.is_some());
            owned.map(|(&id, pending)| (pending.delivered_at, id)).collect()
        })
    }

    /// The released entries, and then from the oldest on those delivered by `time`.
    pub fn idle_since(&mut self, time: Millis) -> impl Iterator<Item = Id> {
        self.by_age();
        let owned = self.by_age.iter().flat_map(move |by_age| by_age.range(..=(time, Id::MAX)));
        self.released().chain(owned.map(|&(_, id)| id))
    }

    /// The earliest time of delivery after `time`.
    pub fn next_delivery(&mut self, time: Millis) -> Option<Millis> {
        self.by_age().range((time.saturating_add(1), Id::MIN)..).next().map(|&(time, _)| time)
    }

    /// Whether the group has yet to read or to acknowledge `id`.
    pub(super) fn needs(&self, id: Id) -> bool {
        id > self.last_id || self.pending.contains_key(&id)
    }

    pub(super) fn allocations(&self) -> usize {
        1 + 3 * self.consumers.len() + self.pending.len() / 3
    }

    /// Heap bytes held, given that trees which grow at one end are about half full.
    pub(super) fn footprint(&self) -> usize {
        let per_pending = 2 * (2 * size_of::<Id>() + size_of::<Pending>());
        let per_consumer = |consumer: &Consumer| 2 * (size_of::<Consumer>() + consumer.name.len());
        let indexed = self.by_age.as_ref().map_or(0, BTreeSet::len) + self.released.turns.len();
        self.pending.len() * per_pending
            + indexed * 2 * size_of::<(Millis, Id)>()
            + self.consumers.values().map(per_consumer).sum::<usize>()
    }
}

impl Index<ConsumerId> for Group {
    type Output = Consumer;

    fn index(&self, consumer: ConsumerId) -> &Consumer {
        &self.consumers[consumer]
    }
}
