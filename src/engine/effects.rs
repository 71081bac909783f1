//! Delivers what commands recorded: to watchers, waiters and subscribers, the AOF and replicas.

use std::mem;

use bytes::Bytes;

use super::Engine;
use crate::client::{ClientId, State};
use crate::config::sections::monitoring::Notify;
use crate::keyspace::{Audience, Targets};

impl Engine {
    /// Turns recording on or off. Whatever adds or removes a consumer calls this.
    pub(super) fn refresh_consumers(&mut self) {
        let is_observed = self.is_notifying()
            || self.is_writable_replica()
            || self.is_tracking()
            || self.is_any_key_watched()
            || self.is_any_key_awaited();
        let mut targets = Targets::empty();
        if !self.is_replacing_data() {
            targets.set(Targets::AOF, self.is_aof_open());
            targets.set(Targets::REPLICAS, self.is_producing_stream());
        }
        let effects = &mut self.keyspace.effects;
        (effects.changes.enabled, effects.journal.targets) = (is_observed, targets);
    }

    #[inline]
    pub(super) fn deliver_changes(&mut self) {
        if !self.keyspace.effects.changes.is_empty() {
            self.deliver_each_change();
        }
    }

    #[inline(never)]
    fn deliver_each_change(&mut self) {
        let mut changes = mem::take(&mut self.keyspace.effects.changes);
        for (key, change) in changes.iter() {
            if change.audience >= Audience::Watchers {
                self.break_watches(change.db, key);
                if self.is_writable_replica() {
                    self.note_local_change(key, change);
                }
            }
            if change.audience >= Audience::Caches {
                self.invalidate(
                    key,
                    self.running.client.filter(|_| {
                        !change.event.class.intersects(Notify::EXPIRED | Notify::EVICTED)
                    }),
                );
            }
            if change.event.class != Notify::MISS {
                self.ready_waiters(change.db, key);
            }
            self.notify(key, change);
        }
        changes.clear();
        self.keyspace.effects.changes = changes;
        self.refresh_consumers();
    }

    /// Hands the journal to the AOF and the replicas. If `atomic`, several records are wrapped in
    /// a transaction, so that nobody sees part of them.
    #[inline]
    pub(super) fn deliver_journal(&mut self, atomic: bool) {
        if !self.keyspace.effects.journal.is_empty() {
            self.deliver_each_record(atomic);
        }
    }

    #[inline(never)]
    fn deliver_each_record(&mut self, atomic: bool) {
        // These are the writes of a script that a shutdown has cut short.
        if self.is_stopping() {
            return self.keyspace.effects.journal.clear();
        }
        let mut journal = mem::take(&mut self.keyspace.effects.journal);
        let wrapped = atomic && journal.len() > 1;
        let all = journal.iter().fold(Targets::empty(), |all, (_, targets, _)| all | targets);
        if wrapped {
            self.feed(None, all, b"*1\r\n$5\r\nMULTI\r\n");
        }
        journal.iter().for_each(|(db, targets, command)| self.feed(Some(db), targets, command));
        if wrapped {
            self.feed(None, all, b"*1\r\n$4\r\nEXEC\r\n");
        }
        journal.clear();
        self.keyspace.effects.journal = journal;
    }

    /// Passes on one command in RESP, which must run in `db` if it has one.
    #[inline]
    fn feed(&mut self, db: Option<usize>, targets: Targets, command: &[u8]) {
        if targets.contains(Targets::AOF) {
            self.feed_aof(db, command);
        }
        if targets.contains(Targets::REPLICAS) {
            self.feed_replicas(db, command);
        }
    }

    /// Sends a client bytes that it did not ask for, but never in the middle of a reply.
    pub(super) fn push(&mut self, id: ClientId, message: &Bytes) {
        let client = &mut self.clients[id];
        if client.is(State::CLOSING | State::CLOSE_AFTER_REPLY) {
            return;
        }
        if client.is(State::RUNNING) {
            client.output.defer(message);
        } else {
            client.output.share(message);
            self.clients.queue_flush(id);
        }
        self.enforce_output_limit(id);
    }

    /// Tells the consumers that `db` is about to lose its contents: to a flush, or to a swap with
    /// the database `incoming`.
    pub(super) fn database_replaced(&mut self, db: usize, incoming: Option<usize>) {
        self.break_watches_on_all(db, incoming);
        self.ready_all_waiters(db);
    }
}
