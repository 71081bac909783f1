//! Delivers what commands recorded: to watchers, waiters and subscribers, the AOF and replicas.

use std::mem;

use crate::client::Role;
use crate::config::sections::monitoring::Notify;
use crate::engine::Engine;
use crate::keyspace::{Audience, ExpiryMode, Freeing, Targets};

/// How several records of the journal are passed on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrapping {
    None,
    /// In MULTI and EXEC, so that nobody sees part of them.
    Transaction,
}

impl Engine {
    /// Works out what the keyspace must record, and what becomes of due keys, for a caller in this
    /// role. Every command, background job and load starts here, so no subsystem has to report
    /// that it has changed its mind.
    #[inline]
    pub(crate) fn prepare_keyspace(&mut self, caller: Role) {
        let core = &mut self.core;
        let is_observed = self.tracking.table.is_active()
            || !self.watches.is_empty()
            || !self.blocking.waiters.queues().is_empty()
            || self.pubsub.is_notifying(&core.config);
        let is_replacing = core.is_replacing_data();
        let mut targets = Targets::empty();
        if !is_replacing {
            targets.set(Targets::AOF, self.aof.is_open());
            targets.set(Targets::REPLICAS, self.replication.state.is_producing());
        }
        core.keyspace.effects.changes.enabled = is_observed;
        core.keyspace.effects.journal.targets = targets;
        // The master says when a key is gone, so until then its commands must find it.
        core.keyspace.expiry = if is_replacing || caller == Role::Master {
            ExpiryMode::Ignore
        } else if self.pauses.is_active() || self.replication.is_replica() {
            ExpiryMode::Hide
        } else {
            ExpiryMode::Delete
        };
    }

    /// The way in which the server changes keys when no command has asked it to.
    pub(crate) fn change_keys<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        self.prepare_keyspace(Role::Internal);
        let result = change(self);
        self.deliver_changes();
        self.deliver_journal(Wrapping::None);
        result
    }

    #[inline]
    pub(crate) fn deliver_changes(&mut self) {
        if !self.core.keyspace.effects.changes.is_empty() {
            self.deliver_each_change();
        }
    }

    #[inline(never)]
    fn deliver_each_change(&mut self) {
        let core = &mut self.core;
        let mut changes = mem::take(&mut core.keyspace.effects.changes);
        for (key, change, fields) in changes.iter() {
            if change.audience >= Audience::Watchers {
                self.watches.break_on(core, change.db, key);
            }
            if change.audience >= Audience::Caches {
                let is_servers_own =
                    change.event.class.intersects(Notify::EXPIRED | Notify::EVICTED);
                let writer = core.running.client.filter(|_| !is_servers_own);
                self.tracking.invalidate(core, key, writer);
            }
            if change.event.class != Notify::MISS {
                self.blocking.waiters.key_changed(change.db, key);
            }
            self.pubsub.notify(core, key, change, fields);
        }
        changes.clear();
        core.keyspace.effects.changes = changes;
    }

    /// Hands the journal to the AOF and the replicas.
    #[inline(never)]
    pub(crate) fn deliver_journal(&mut self, wrapping: Wrapping) {
        let now = self.core.now();
        let journal = &mut self.core.keyspace.effects.journal;
        // When the server stops, these are the writes of a script that was cut short.
        if journal.is_empty() || self.core.is_stopping {
            return journal.clear();
        }
        let mut feed = |db: Option<usize>, targets: Targets, command: &[u8]| {
            if targets.contains(Targets::AOF) {
                self.aof.feed(db, command, now);
            }
            if targets.contains(Targets::REPLICAS) {
                self.replication.feed(db, command);
            }
        };
        let is_wrapped = wrapping == Wrapping::Transaction && journal.len() > 1;
        let all = journal.iter().fold(Targets::empty(), |all, (_, targets, _)| all | targets);
        if is_wrapped {
            feed(None, all, b"*1\r\n$5\r\nMULTI\r\n");
        }
        for (db, targets, command) in journal.iter() {
            feed(Some(db), targets, command);
        }
        if is_wrapped {
            feed(None, all, b"*1\r\n$4\r\nEXEC\r\n");
        }
        journal.clear();
    }

    /// Empties one database, or all, and tells the consumers. The caller propagates it.
    pub(crate) fn flush_databases(&mut self, only: Option<usize>, freeing: Freeing) {
        for db in only.map_or(0..self.core.keyspace.databases().len(), |db| db..db + 1) {
            self.announce_replacement(db, None);
            self.core.keyspace.effects.dirty += self.core.keyspace.flush(db, freeing) as u64;
        }
        self.tracking.invalidate_all(&mut self.core);
    }

    pub(crate) fn swap_databases(&mut self, first: usize, second: usize) {
        self.watches.expire_incoming(&mut self.core, first, second);
        self.watches.expire_incoming(&mut self.core, second, first);
        self.deliver_changes();
        self.announce_replacement(first, Some(second));
        self.announce_replacement(second, Some(first));
        self.core.keyspace.swap(first, second);
        self.tracking.invalidate_all(&mut self.core);
    }

    /// Tells watchers and waiters that every key of `db` changes, and every key of the database
    /// `incoming` that takes its place.
    pub(crate) fn announce_replacement(&mut self, db: usize, incoming: Option<usize>) {
        self.watches.break_on_all(&mut self.core, db, incoming);
        self.blocking.waiters.database_changed(db);
    }
}
