//! The fields of a large hash in a dict, with an index of their deadlines while there are any.

use super::Field;
use super::record::Record;
use crate::collections::deadlines::{Due, NEVER};
use crate::collections::dict::{Dict, DictStats, KeyHash, Keyed};
use crate::collections::schedule::{Schedule, Timed};
use crate::collections::{Rng, estimate_total};
use crate::resp::Argv;
use crate::sys::clock::Millis;

/// Groups that one step of expiry visits.
const EXPIRY_STEP: usize = 4;

#[derive(Clone)]
pub struct Table {
    records: Dict<Record>,
    index: Option<Box<Index>>,
}

#[derive(Clone, Default)]
struct Index {
    schedule: Schedule,
    /// Fields with a deadline; never 0.
    volatile: usize,
}

impl Timed for Record {
    #[inline]
    fn due(&self) -> Due {
        self.deadline().map_or(Due::NEVER, Due::at)
    }
}

impl Table {
    pub fn with_capacity(fields: usize) -> Self {
        Self { records: Dict::with_capacity(fields), index: None }
    }

    pub fn dict_stats(&self) -> DictStats {
        DictStats::of([&self.records])
    }

    #[inline]
    pub fn is_in_long_resize(&self) -> bool {
        self.records.is_in_long_resize()
    }

    pub fn rehash(&mut self, buckets: usize) {
        self.records.rehash(buckets);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.records.len()
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.records.get(name).map(Record::field)
    }

    pub fn rewrite_some(&mut self, cursor: u64) -> u64 {
        self.records.rewrite_some(cursor)
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.records.iter().map(Record::field)
    }

    pub fn scan(&self, cursor: u64, mut visit: impl FnMut(Field<'_>)) -> u64 {
        self.records.scan(cursor, |record| visit(record.field()))
    }

    pub fn random(&self, rng: &mut Rng) -> Option<Field<'_>> {
        self.records.random(rng).map(Record::field)
    }

    /// Tells whether the field is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8], deadline: Option<Millis>) -> bool {
        let hash = KeyHash::of(name);
        let found = self.records.find(hash, name).map(|(place, old)| (place, old.deadline()));
        if let Some((place, _)) = found {
            self.records.at_mut(place).overwrite(value, deadline);
        } else {
            self.records.insert_new(hash, Record::new(name, value, deadline));
        }
        self.reindex(hash, found.and_then(|(_, old)| old), deadline);
        found.is_none()
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Millis>) {
        let hash = KeyHash::of(name);
        let Some((place, record)) = self.records.find(hash, name) else { return };
        let old = record.deadline();
        self.records.at_mut(place).set_deadline(deadline);
        self.reindex(hash, old, deadline);
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let hash = KeyHash::of(name);
        let Some((place, _)) = self.records.find(hash, name) else { return false };
        let old = self.records.remove_at(place).deadline();
        self.reindex(hash, old, None);
        true
    }

    #[inline]
    pub fn next_due(&self) -> Millis {
        self.index.as_ref().map_or(NEVER, |index| index.schedule.bounds().earliest())
    }

    /// Removes the due fields of the earliest few groups, and recomputes those groups' bounds.
    pub fn remove_some_due(&mut self, horizon: Millis, removed: &mut Argv) {
        let Some(Index { schedule, .. }) = self.index.as_deref_mut() else { return };
        let first = removed.words().len();
        for _ in 0..EXPIRY_STEP {
            let bounds = schedule.bounds();
            let Some(group) = bounds.earliest_group().filter(|_| bounds.earliest() < horizon)
            else {
                break;
            };
            schedule.review(&self.records, group, |record| {
                let stays = record.deadline().is_none_or(|deadline| deadline >= horizon);
                if !stays {
                    removed.push(record.key());
                }
                stays
            });
        }
        for name in removed.words().skip(first).iter() {
            self.remove(name);
        }
    }

    /// Heap bytes held, the fields' estimated from up to `samples` of them.
    pub fn footprint(&self, samples: usize) -> usize {
        let records =
            estimate_total(self.records.iter().map(Record::footprint), self.len(), samples);
        let index = self
            .index
            .as_ref()
            .map(|index| size_of::<Index>() + index.schedule.bounds().footprint());
        self.records.footprint() + index.unwrap_or(0) + records
    }

    pub fn prefetch(&self, name: &[u8]) {
        self.records.prefetch_bucket(KeyHash::of(name));
    }

    #[inline]
    fn reindex(&mut self, hash: KeyHash, old: Option<Millis>, new: Option<Millis>) {
        if let Some(index) = &mut self.index {
            index.schedule.regroup(&self.records, 1);
        }
        if old == new {
            return;
        }
        let index = self.index.get_or_insert_default();
        index.volatile = index.volatile + usize::from(new.is_some()) - usize::from(old.is_some());
        if let Some(new) = new {
            index.schedule.note(&self.records, hash, Due::at(new));
        } else if index.volatile == 0 {
            self.index = None;
        }
    }
}
