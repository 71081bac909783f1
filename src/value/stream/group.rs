//! A consumer group: how far it has read, and what its consumers have yet to acknowledge.
//!
//! Every pending entry belongs to exactly one consumer, and is listed by both it and the group.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;

use slotmap::SlotMap;

use super::Id;
use crate::collections::Corrupt;
use crate::sys::clock::Millis;

slotmap::new_key_type! {
    /// Names a consumer within its group.
    pub struct ConsumerId;
}

/// An entry that was delivered and is not yet acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub consumer: ConsumerId,
    pub delivered_at: Millis,
    pub deliveries: u64,
}

impl Pending {
    /// The time since it was last delivered.
    pub fn idle(&self, now: Millis) -> Millis {
        now.saturating_sub(self.delivered_at).max(0)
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

#[derive(Clone, Debug, Default)]
pub struct Group {
    /// The last entry delivered.
    pub last_id: Id,
    /// How many entries were ever added up to `last_id`, if that is known.
    pub entries_read: Option<i64>,
    pending: BTreeMap<Id, Pending>,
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
                group.assign(id, Pending { consumer, delivered_at, deliveries });
            }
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
        let consumer = self.consumers.remove(self.names.remove(name)?)?;
        Some(consumer.pending().filter_map(|id| self.pending.remove(&id)).count())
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

    /// Makes `id` pending for a consumer, taking it from any other.
    pub fn assign(&mut self, id: Id, pending: Pending) {
        let old_owner = self.pending.insert(id, pending).map(|old| old.consumer);
        if old_owner != Some(pending.consumer) {
            if let Some(owner) = old_owner {
                self.consumers[owner].pending.remove(&id);
            }
            self.consumers[pending.consumer].pending.insert(id);
        }
    }

    /// Tells whether `id` was pending.
    pub fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).is_some_and(|old| self.consumers[old.consumer].pending.remove(&id))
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
        self.pending.len() * per_pending + self.consumers.values().map(per_consumer).sum::<usize>()
    }
}

impl Index<ConsumerId> for Group {
    type Output = Consumer;

    fn index(&self, consumer: ConsumerId) -> &Consumer {
        &self.consumers[consumer]
    }
}
