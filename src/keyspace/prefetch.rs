//! Loads the memory of many keys ahead of the commands that will look them up.
//!
//! A lookup is a chain of cache misses: bucket, entry, value, element. Taking one step of every
//! key's chain before the next step of any lets the misses overlap.

use arrayvec::ArrayVec;

use super::db::{Db, Home};
use super::{SlotHint, hash_slot};
use crate::collections::dict::{KeyHash, Keyed, Probe};
use crate::resp::Words;
use crate::value::{Depth, Entry};

/// More keys than this would push the first ones out of the cache again.
const CAPACITY: usize = 192;

/// What a command will read, beyond its key's entry.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    Entry,
    /// The value, and perhaps one element of it.
    Value(Option<&'a [u8]>),
}

/// A lookup that goes on into the value.
struct Deep<'a> {
    probe: Probe<'a, Entry>,
    element: Option<&'a [u8]>,
    entry: Option<&'a Entry>,
}

pub struct Prefetcher<'a> {
    db: &'a Db,
    /// In a cluster the chain starts a step earlier, at the slot's partition.
    at_partitions: ArrayVec<(Home, Reach<'a>), CAPACITY>,
    shallow: ArrayVec<Probe<'a, Entry>, CAPACITY>,
    deep: ArrayVec<Deep<'a>, CAPACITY>,
    /// In a cluster: about the keys added since [`Self::end_request`].
    hint: Option<SlotHint>,
}

impl<'a> Prefetcher<'a> {
    #[inline(always)]
    pub fn new(db: &'a Db) -> Self {
        let at_partitions = ArrayVec::new();
        let shallow = ArrayVec::new();
        let deep = ArrayVec::new();
        Self { db, at_partitions, shallow, deep, hint: None }
    }

    /// Takes the first step towards a key.
    #[inline(always)]
    pub fn add(&mut self, key: &[u8], reach: Reach<'a>) {
        if self.db.is_partitioned() {
            self.load_partition(key, reach);
        } else {
            self.load_bucket(Home { partition: 0, hash: KeyHash::of(key) }, reach);
        }
    }

    /// In a cluster: what the keys added since the last call, all those of `words`, have in common.
    #[inline]
    pub fn end_request(&mut self, words: Words<'_>) -> SlotHint {
        self.hint.take().unwrap_or_default().for_request(words)
    }

    /// Takes the remaining steps towards every key.
    #[inline(always)]
    pub fn finish(&mut self) {
        for index in 0..self.at_partitions.len() {
            let (home, reach) = self.at_partitions[index];
            self.load_bucket(home, reach);
        }
        self.shallow.iter().for_each(|probe| probe.candidates(Entry::prefetch));
        if self.deep.len() > 1 {
            self.load_values();
        }
    }

    fn load_partition(&mut self, key: &[u8], reach: Reach<'a>) {
        let partition = hash_slot(key);
        let hint = SlotHint::new(key, partition);
        self.hint = Some(self.hint.map_or(hint, |earlier| earlier.and(hint)));
        if self.at_partitions.try_push((Home { partition, hash: KeyHash::of(key) }, reach)).is_ok()
        {
            self.db.prefetch_partition(partition);
        }
    }

    #[inline(always)]
    fn load_bucket(&mut self, home: Home, reach: Reach<'a>) {
        let Some(probe) = self.db.dict(home.partition).probe(home.hash) else { return };
        let is_added = match reach {
            Reach::Entry => self.shallow.try_push(probe).is_ok(),
            // A run of commands on one key loads it once.
            Reach::Value(None) if self.deep.last().is_some_and(|last| last.probe == probe) => false,
            Reach::Value(element) => {
                self.deep.try_push(Deep { probe, element, entry: None }).is_ok()
            }
        };
        if is_added {
            probe.prefetch();
        }
    }

    fn load_values(&mut self) {
        for Deep { probe, entry, .. } in &mut self.deep {
            probe.candidates(|candidate| entry.insert(candidate).prefetch());
        }
        for depth in [Depth::Near, Depth::Far] {
            for Deep { element, entry, .. } in &self.deep {
                if let Some(value) = entry.and_then(Entry::value) {
                    value.stored().prefetch(*element, depth);
                }
            }
        }
    }
}
