//! The keys that clients gave a deadline on a writable replica. No master will delete these.

use std::collections::BTreeSet;

use crate::collections::deadlines::NEVER;
use crate::collections::map::Map;
use crate::config::Config;
use crate::keyspace::{Db, Hook, Keyspace, WriteCause};
use crate::sys::clock::Millis;
use crate::value::Entry;

/// The hook of one database. It lists the keys whose last write was not the master's, by when they
/// or their first field are due.
#[derive(Default)]
pub struct LocalDeadlines {
    by_key: Map<Millis>,
    in_order: BTreeSet<(Millis, Box<[u8]>)>,
}

impl LocalDeadlines {
    /// The number of such keys in all databases.
    pub fn count(keyspace: &Keyspace) -> usize {
        let hooks = keyspace.databases().iter().filter_map(Db::hook::<Self>);
        hooks.map(|hook| hook.by_key.len()).sum()
    }

    /// Expires one such key of `db`, or some of its fields. Tells whether any was due.
    pub fn expire_next(keyspace: &mut Keyspace, db: usize, config: &Config) -> bool {
        let now = keyspace.now;
        let Some(key) = keyspace.hook_mut::<Self>(db).and_then(|hook| hook.pop_due(now)) else {
            return false;
        };
        // A hash that keeps some fields comes back through `after_write`.
        keyspace.expire_locally(db, &key, config);
        true
    }

    fn pop_due(&mut self, now: Millis) -> Option<Box<[u8]>> {
        self.in_order.first().filter(|(due, _)| *due < now)?;
        let (_, key) = self.in_order.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}

impl Hook for LocalDeadlines {
    fn before_write(&mut self, old: &Entry, _: WriteCause) {
        if let Some(due) = self.by_key.remove(old.key()) {
            self.in_order.remove(&(due, old.key().into()));
        }
    }

    fn after_write(&mut self, new: &Entry, cause: WriteCause) {
        let due = new.next_due();
        if due != NEVER && !matches!(cause, WriteCause::Replay | WriteCause::Load) {
            self.by_key.get_or_insert_with(new.key(), || due);
            self.in_order.insert((due, new.key().into()));
        }
    }

    fn replace_all(&self) -> Box<dyn Hook> {
        Box::new(Self::default())
    }
}
