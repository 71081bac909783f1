//! Removes keys when they are due: on access, and by deadline in the background, where the due
//! fields of hashes go too.

use std::mem;

use super::Keyspace;
use super::db::{Db, Home, Removal};
use crate::collections::deadlines::{Due, NEVER};
use crate::collections::schedule::Timed;
use crate::config::Config;
use crate::resp::Argv;
use crate::sys::clock::Millis;
use crate::value::Entry;

/// Groups to visit between two looks at the clock.
const GROUPS_PER_STEP: usize = 16;

/// What to do with a key that is past its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryMode {
    Delete,
    /// Readers miss it, but only a write removes it: on a replica, or while writes are paused.
    Hide,
    /// It counts as alive: while loading, and for the master's commands.
    Ignore,
}

impl Keyspace {
    #[inline]
    pub fn is_expired(&self, entry: &Entry) -> bool {
        entry.deadline().is_some_and(|deadline| deadline < self.now)
            && self.expiry != ExpiryMode::Ignore
    }

    /// The time from which [`Self::expire_some`] may have work to do, if keys may be deleted.
    pub fn next_expiry(&self) -> Millis {
        self.next_due.saturating_add(1)
    }

    /// Removes a few keys that are due. Tells whether there may be more.
    pub fn expire_some(&mut self, config: &Config) -> bool {
        if self.expiry != ExpiryMode::Delete || self.now < self.next_expiry() {
            return false;
        }
        let bounds = self.databases.iter().map(Db::earliest_deadline);
        let (bound, db) = bounds.zip(0..).min().unwrap_or((NEVER, 0));
        self.next_due = bound;
        let mut due_keys = Argv::default();
        for _ in 0..GROUPS_PER_STEP {
            if self.databases[db].earliest_deadline() >= self.now {
                break;
            }
            due_keys.clear();
            self.databases[db].review_earliest(|entry| {
                let stays = entry.next_due() >= self.now;
                if !stays {
                    due_keys.push(entry.key());
                }
                stays
            });
            for key in due_keys.words().iter() {
                self.expire_key_or_fields(db, key, config);
            }
        }
        bound < self.now
    }

    /// Expires what is due of one key, even on a replica, for a key that its master does not know.
    pub fn expire_locally(&mut self, db: usize, key: &[u8], config: &Config) {
        let mode = mem::replace(&mut self.expiry, ExpiryMode::Delete);
        self.expire_key_or_fields(db, key, config);
        self.expiry = mode;
    }

    fn expire_key_or_fields(&mut self, db: usize, key: &[u8], config: &Config) {
        let home = self.databases[db].home(key);
        match self.databases[db].find(home, key) {
            Some((place, entry)) if self.is_expired(entry) => {
                self.discard(db, home, place, Removal::Expiry, config);
                self.stats.expired_keys_active += 1;
            }
            Some(_) => self.expire_fields(db, home, key, config),
            None => {}
        }
    }

    /// Takes one step on a hash with due fields, and brings it back when it is due again.
    fn expire_fields(&mut self, db: usize, home: Home, key: &[u8], config: &Config) {
        let before = self.stats.expired_fields;
        self.keys(db, config).reclaim_some_fields(key);
        self.stats.expired_fields_active += self.stats.expired_fields - before;
        let Some((_, entry)) = self.databases[db].find(home, key) else { return };
        // A hash that is still due queues behind the keys that were, so that it cannot starve them.
        let due = Due::at(entry.next_due().max(self.now - 1)).marked_if(entry.due().is_marked());
        self.schedule(db, home, due);
    }

    /// The percentage of the keys with a deadline that are past it, from a small sample.
    pub fn stale_percentage(&self) -> f64 {
        const VISITS: usize = 100;
        if self.next_due >= self.now {
            return 0.0;
        }
        let mut volatile = 0;
        let mut stale = 0;
        for db in self.databases.iter().filter(|db| db.volatile() > 0) {
            for entry in db.iter().take(VISITS).filter(|entry| entry.deadline().is_some()) {
                volatile += 1;
                stale += u32::from(self.is_expired(entry));
            }
        }
        f64::from(stale) * 100.0 / f64::from(volatile.max(1))
    }

    #[inline(always)]
    pub(super) fn schedule(&mut self, db: usize, home: Home, due: Due) {
        if due != Due::NEVER {
            self.databases[db].schedule(home, due);
            self.next_due = self.next_due.min(due.time());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::keyspace::Ttl;

    proptest! {
            #![proptest_config(ProptestConfig::with_cases(24))]

            #[test]
            fn exactly_the_due_keys_leave(
                rounds in prop::collection::vec((0..900u32, 0..600u32, 0..4i64, any::<bool>()), 1..12),
                cluster: bool,
            ) {
                let mut config = Config::default();
                config.cluster.enabled = cluster;
                let mut space = Keyspace::new(&config, 0);
    let mut model = std::collections::HashMap::new();
                for (first, count, spread, tidy) in rounds {
                    for number in first..first + count {
                        let deadline = (spread > 0).then(|| space.now + i64::from(number % 10) * spread);
                        let key = number.to_le_bytes();
    let mut keys = space.keys(0, &config);
                        keys.open(&key).put_string(b"v", deadline.map_or(Ttl::Clear, Ttl::At));
                        model.insert(key, deadline);
                    }
                    while tidy && space.tidy() {}
                    space.now += 10;
                    while space.expire_some(&config) {}
                    model.retain(|_, deadline| deadline.is_none_or(|deadline| deadline >= space.now));
                    let db = &space.databases()[0];
                    prop_assert!(model.keys().all(|key| db.get(key).is_some()));
                    prop_assert_eq!((db.len(), db.volatile()), (model.len(), model.values().flatten().count()));
                }
            }
        }
}
