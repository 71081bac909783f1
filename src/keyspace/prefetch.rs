//! Loads the memory of many keys at once, ahead of the commands that will look them up.
//!
//! A lookup is a chain of cache misses: bucket, entry, value, element. Taking one step of every
//! key's chain before the next step of any lets the misses overlap.

use super::db::{Db, Home};
use super::{SlotHint, hash_slot};
use crate::collections::dict::KeyHash;
use crate::resp::Words;
use crate::sys::cpu;
use crate::value::{Depth, Entry};

/// More keys than this would push the first ones out of the cache again.
const CAPACITY: usize = 192;

pub struct Prefetcher<'a> {
    db: &'a Db,
    lookups: Vec<Lookup<'a>>,
    /// In a cluster: about the keys added since [`Self::end_request`].
    hint: Option<SlotHint>,
}

#[derive(Clone, Copy)]
struct Lookup<'a> {
    home: Home,
    element: Option<&'a [u8]>,
    entry: Option<&'a Entry>,
}

impl<'a> Prefetcher<'a> {
    #[inline]
    pub fn new(db: &'a Db) -> Self {
        Self { db, lookups: Vec::with_capacity(CAPACITY), hint: None }
    }

    /// Notes that `key` will be looked up, and `element` inside its value.
    #[inline]
    pub fn add(&mut self, key: &[u8], element: Option<&'a [u8]>) {
        if self.db.is_sharded() {
            self.add_in_slot(key, element);
        } else if self.lookups.len() < CAPACITY {
            let home = self.db.home(key);
            self.db.dict(home.shard).prefetch_bucket(home.hash);
            self.lookups.push(Lookup { home, element, entry: None });
        }
    }

    /// In a cluster the chain starts a step earlier, at the slot's shard.
    #[inline]
    fn add_in_slot(&mut self, key: &[u8], element: Option<&'a [u8]>) {
        let shard = hash_slot(key);
        let hint = SlotHint::new(key, shard);
        self.hint = Some(self.hint.map_or(hint, |earlier| earlier.and(hint)));
        if self.lookups.len() < CAPACITY {
            cpu::prefetch(&self.db.shards[shard]);
            let home = Home { shard, hash: KeyHash::of(key) };
            self.lookups.push(Lookup { home, element, entry: None });
        }
    }

    /// In a cluster: what the keys added since the last call, all those of `words`, have in common.
    #[inline]
    pub fn end_request(&mut self, words: Words<'_>) -> SlotHint {
        self.hint.take().unwrap_or_default().for_request(words)
    }

    pub fn run(mut self) {
        if self.db.is_sharded() {
            for Lookup { home, .. } in &self.lookups {
                self.db.dict(home.shard).prefetch_bucket(home.hash);
            }
        }
        for Lookup { home, entry, .. } in &mut self.lookups {
            *entry = self.db.dict(home.shard).prefetch_item(home.hash);
        }
        for Lookup { home, entry, .. } in
            self.lookups.iter_mut().filter(|lookup| lookup.entry.is_none())
        {
            *entry = self.db.dict(home.shard).prefetch_overflow_item(home.hash);
        }
        for depth in [Depth::Near, Depth::Far] {
            self.lookups.retain(|lookup| {
                let value = lookup.entry.and_then(Entry::value);
                value.inspect(|value| value.stored().prefetch(lookup.element, depth)).is_some()
            });
        }
    }
}
