//! Loads the memory of many keys at once, ahead of the commands that will look them up.
//!
//! A lookup is a chain of cache misses: bucket, entry, value, element. Taking one step of every
//! key's chain before the next step of any lets the misses overlap.

use super::db::{Db, Home};
use crate::value::{Depth, Entry};

/// More keys than this would push the first ones out of the cache again.
const CAPACITY: usize = 192;

pub struct Prefetcher<'a> {
    db: &'a Db,
    lookups: Vec<Lookup<'a>>,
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
        Self { db, lookups: Vec::with_capacity(CAPACITY) }
    }

    /// Notes that `key` will be looked up, and `element` inside its value.
    #[inline]
    pub fn add(&mut self, key: &[u8], element: Option<&'a [u8]>) {
        if self.lookups.len() < CAPACITY {
            let home = self.db.home(key);
            self.db.dict(home.shard).prefetch_bucket(home.hash);
            self.lookups.push(Lookup { home, element, entry: None });
        }
    }

    pub fn run(mut self) {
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
