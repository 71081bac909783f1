//! Loads the memory of many keys ahead of the commands that will look them up.
//!
//! A lookup is a chain of cache misses: bucket, entry, value, element. Taking one step of every
//! key's chain before the next step of any lets the misses overlap. A string's chain ends at its
//! entry, so that step is left to a [`Trail`], and overlaps with running the commands before it.

use super::db::{Db, Home};
use super::{SlotHint, hash_slot};
use crate::collections::dict::KeyHash;
use crate::resp::Words;
use crate::sys::cpu;
use crate::value::{Depth, Entry, EntryAddress};

/// More keys than this would push the first ones out of the cache again.
const CAPACITY: usize = 192;

/// Entries are asked for so many at a time, once fewer than `LEAD` are under way. A prefetch holds
/// up the core until its address is translated, and only neighbouring ones share that wait.
const BURST: usize = 16;
const LEAD: usize = 4;

/// What a command will read, beyond its key's entry.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    Entry,
    /// The value, and perhaps one element of it.
    Value(Option<&'a [u8]>),
}

struct Lookup<'a> {
    home: Home,
    reach: Reach<'a>,
    entry: Option<&'a Entry>,
}

pub struct Prefetcher<'a> {
    db: &'a Db,
    lookups: Vec<Lookup<'a>>,
    /// In a cluster: about the keys added since [`Self::end_request`].
    hint: Option<SlotHint>,
}

impl<'a> Prefetcher<'a> {
    #[inline]
    pub fn new(db: &'a Db) -> Self {
        Self { db, lookups: Vec::with_capacity(CAPACITY), hint: None }
    }

    #[inline(always)]
    pub fn add(&mut self, key: &[u8], reach: Reach<'a>) {
        if self.db.is_sharded() {
            self.add_in_slot(key, reach);
        } else if self.lookups.len() < CAPACITY {
            let home = self.db.home(key);
            self.lookups.push(Lookup { home, reach, entry: None });
        }
    }

    /// In a cluster the chain starts a step earlier, at the slot's shard.
    fn add_in_slot(&mut self, key: &[u8], reach: Reach<'a>) {
        let shard = hash_slot(key);
        let hint = SlotHint::new(key, shard);
        self.hint = Some(self.hint.map_or(hint, |earlier| earlier.and(hint)));
        if self.lookups.len() < CAPACITY {
            cpu::prefetch(&self.db.shards[shard]);
            let home = Home { shard, hash: KeyHash::of(key) };
            self.lookups.push(Lookup { home, reach, entry: None });
        }
    }

    /// In a cluster: what the keys added since the last call, all those of `words`, have in common.
    #[inline]
    pub fn end_request(&mut self, words: Words<'_>) -> SlotHint {
        self.hint.take().unwrap_or_default().for_request(words)
    }

    /// Takes the steps that cannot wait. The trail is to be followed over so many `commands`.
    #[inline]
    pub fn run(mut self, commands: usize) -> Trail {
        let mut addresses = Vec::with_capacity(CAPACITY);
        if self.lookups.len() > 1 {
            for Lookup { home, .. } in &self.lookups {
                self.db.dict(home.shard).prefetch_bucket(home.hash);
            }
            self.find_entries(&mut addresses);
            self.load_values();
        }
        Trail {
            step: addresses.len().div_ceil(commands),
            addresses: addresses.into_iter(),
            ahead: 0,
        }
    }

    fn find_entries(&mut self, addresses: &mut Vec<EntryAddress>) {
        for Lookup { home, reach, entry } in &mut self.lookups {
            self.db.dict(home.shard).candidates(home.hash, |candidate| match reach {
                Reach::Entry => addresses.push(candidate.address()),
                Reach::Value(_) => *entry = Some(candidate),
            });
        }
    }

    fn load_values(&self) {
        let found = || self.lookups.iter().filter_map(|lookup| Some((lookup.entry?, lookup.reach)));
        found().for_each(|(entry, _)| entry.address().prefetch());
        for depth in [Depth::Near, Depth::Far] {
            for (entry, reach) in found() {
                if let (Reach::Value(element), Some(value)) = (reach, entry.value()) {
                    value.stored().prefetch(element, depth);
                }
            }
        }
    }
}

/// Where entries were when the batch was looked over. One that has moved since just misses.
pub struct Trail {
    addresses: std::vec::IntoIter<EntryAddress>,
    /// Entries per command, and entries asked for that no command has reached.
    step: usize,
    ahead: usize,
}

impl Trail {
    /// Called before each command.
    #[inline(always)]
    pub fn advance(&mut self) {
        while self.ahead < self.step + LEAD {
            self.addresses.by_ref().take(BURST).for_each(EntryAddress::prefetch);
            self.ahead += BURST;
        }
        self.ahead -= self.step;
    }
}
