//! Entries that come from a snapshot: many at a time. Hooks hear of them, but no client does.

use super::{Home, WriteCause};
use crate::collections::dict::Dict;
use crate::collections::schedule::Timed;
use crate::config::sections::memory::Memory;
use crate::keyspace::{Keyspace, usage};
use crate::sys::clock::Millis;
use crate::value::Entry;

/// The most entries to import at once; their buckets are all loaded before the first goes in.
pub const IMPORT_BATCH: usize = 64;

/// What a snapshot or RESTORE says about the use of a key.
#[derive(Clone, Copy, Debug, Default)]
pub struct SavedUsage {
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

impl SavedUsage {
    /// The usage bits that keep the part of it that the eviction policy cares for.
    #[inline]
    pub fn usage(self, now: Millis, config: &Memory) -> u32 {
        /// Longer times would wrap around and read as recent.
        const LONGEST_IDLE: u64 = 1 << 23;
        match (config.maxmemory_policy.is_lfu(), self.frequency, self.idle_seconds) {
            (true, Some(count), _) => usage::with_frequency(count, now),
            (false, _, Some(idle)) => usage::used_at(now - idle.min(LONGEST_IDLE) as Millis * 1000),
            _ => usage::fresh(now, config),
        }
    }
}

impl Keyspace {
    /// Sizes an empty table for `keys` keys: that of a cluster's `slot`, or of a whole database.
    /// Tells whether there was such a table.
    pub fn reserve(&mut self, db: usize, slot: Option<usize>, keys: usize) -> bool {
        let partition = match (&mut *self.databases[db].partitions, slot) {
            ([only], None) => Some(only),
            ([_], Some(_)) | (_, None) => None,
            (partitions, Some(slot)) => partitions.get_mut(slot),
        };
        let Some(partition) = partition.filter(|partition| partition.dict.is_empty()) else {
            return false;
        };
        partition.dict = Dict::with_capacity(keys);
        self.databases[db].disturb(slot.unwrap_or(0));
        true
    }

    /// Moves up to [`IMPORT_BATCH`] entries into a database. Unless it may `replace`, it stops at
    /// an entry whose key exists, and returns that.
    pub fn import(
        &mut self,
        db: usize,
        entries: &mut Vec<Entry>,
        replace: bool,
    ) -> Result<(), Entry> {
        assert!(entries.len() <= IMPORT_BATCH);
        let mut homes = [Home::default(); IMPORT_BATCH];
        for (entry, home) in entries.iter().zip(&mut homes) {
            *home = self.databases[db].home(entry.key());
            self.databases[db].dict(home.partition).prefetch_bucket(home.hash);
        }
        for (entry, home) in entries.drain(..).zip(homes) {
            let database = &mut self.databases[db];
            let due = entry.due();
            match database.find(home, entry.key()) {
                Some((place, _)) if replace => drop(database.remove(home, place, WriteCause::Load)),
                Some(_) => return Err(entry),
                None => {}
            }
            database.insert(home, entry, WriteCause::Load);
            self.schedule(db, home, due);
        }
        Ok(())
    }
}
