//! The databases, and the way in which commands read and write them.
//!
//! A command gets [`Keys`]. Reading expires a due key first and counts the hit; writing goes
//! through an [`OpenKey`], whose commit records the change in [`Effects`] for the engine to deliver.
//! Every change, whoever makes it, passes the door in `db`, which calls the [`Hook`]s.

mod db;
mod defrag;
mod effects;
mod eviction;
mod expiry;
mod fields;
mod hash_slot;
mod keys;
mod lazy_free;
mod prefetch;
mod resizes;
mod transfer;
pub mod usage;

use rand::SeedableRng;

use self::db::Removal;
pub use self::db::{Db, Hook, IMPORT_BATCH, OpenKey, SavedUsage, Ttl, WriteCause};
pub use self::defrag::DefragPass;
pub use self::effects::{Audience, Change, Effects, Event, Targets};
pub use self::eviction::Eviction;
pub use self::expiry::ExpiryMode;
pub use self::hash_slot::{HASH_SLOTS, SlotHint, hash_slot};
pub use self::keys::Keys;
pub use self::lazy_free::{Freeing, LazyFree};
pub use self::prefetch::{Prefetcher, Reach};
use crate::collections::Rng;
use crate::collections::deadlines::NEVER;
use crate::config::Config;
use crate::resp::Argv;
use crate::sys::clock::Millis;
use crate::value::Entry;

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    /// Keys that defragmentation has copied, and keys that it has left where they were.
    pub defrag_key_hits: u64,
    pub defrag_key_misses: u64,
    /// About how many allocations the copied keys had.
    pub defrag_hits: u64,
    /// Payloads of RESTORE that were checked in depth, which all are.
    pub checked_payloads: u64,
    pub expired_fields: u64,
    /// Those of the expired keys and fields that no command came across.
    pub expired_keys_active: u64,
    pub expired_fields_active: u64,
}

pub struct Keyspace {
    databases: Vec<Db>,
    /// The time that commands see. It stands still during a transaction or a script.
    pub now: Millis,
    pub expiry: ExpiryMode,
    /// No key of any database is due before this. Lookups skip the deadline until then, so every
    /// deadline that is new or earlier must go through [`Self::schedule`].
    next_due: Millis,
    /// Reads leave usage alone while this is set, so that a forked child keeps sharing the pages.
    pub usage_frozen: bool,
    pub effects: Effects,
    pub stats: Stats,
    pub lazy_free: LazyFree,
    pool: eviction::Pool,
    resizes: resizes::Resizes,
    rng: Rng,
}

impl Keyspace {
    pub fn new(config: &Config, now: Millis) -> Self {
        let databases = if config.cluster.enabled {
            vec![Db::new(HASH_SLOTS)]
        } else {
            (0..config.general.databases).map(|_| Db::new(1)).collect()
        };
        Self::of(databases, now)
    }

    fn of(databases: Vec<Db>, now: Millis) -> Self {
        Self {
            databases,
            now,
            expiry: ExpiryMode::Delete,
            next_due: NEVER,
            usage_frozen: false,
            effects: Effects::default(),
            stats: Stats::default(),
            lazy_free: LazyFree::default(),
            pool: eviction::Pool::default(),
            resizes: resizes::Resizes::default(),
            rng: Rng::from_os_rng(),
        }
    }

    #[inline]
    pub fn keys<'a>(&'a mut self, db: usize, config: &'a Config) -> Keys<'a> {
        Keys::new(self, db, config)
    }

    #[inline]
    pub fn databases(&self) -> &[Db] {
        &self.databases
    }

    /// The number of keys in all databases.
    pub fn key_count(&self) -> usize {
        self.databases.iter().map(Db::len).sum()
    }

    /// The entry of a key that is not past its deadline. This has no side effect.
    pub fn peek(&self, db: usize, key: &[u8]) -> Option<&Entry> {
        self.databases[db].get(key).filter(|entry| !self.is_expired(entry))
    }

    /// In a cluster, spares the lookups of one request the work of finding their slot. Pass the
    /// default before the request's bytes go.
    #[inline]
    pub fn hint_slot(&mut self, hint: SlotHint) {
        self.databases[0].hint = hint;
    }

    /// Deletes a few keys of a cluster's slot, without a notification. The cursor is a scan's.
    pub fn drop_some_of_slot(&mut self, slot: usize, cursor: u64, config: &Config) -> u64 {
        let mut keys = Argv::default();
        let next = self.databases[0].dict(slot).scan(cursor, |entry| keys.push(entry.key()));
        for key in keys.words().iter() {
            let home = self.databases[0].home(key);
            if let Some((place, _)) = self.databases[0].find(home, key) {
                self.discard(0, home, place, Removal::DroppedSlot, config);
            }
        }
        next
    }

    /// Does one small step of resizing tables. Tells whether there was any to do.
    pub fn tidy(&mut self) -> bool {
        self.databases.iter_mut().any(Db::tidy) || self.advance_resize()
    }
}
