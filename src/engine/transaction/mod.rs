//! Queues the commands of a transaction, and breaks the watches on keys that change.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::Engine;
use crate::client::{ClientId, State};
use crate::command_spec::{CommandId, Flags, Spec};
use crate::resp::{Argv, Words};

impl Engine {
    /// A command's flags, with those of the commands that it would run.
    #[inline]
    pub(super) fn effective_flags(&self, id: ClientId, spec: &Spec, words: Words<'_>) -> Flags {
        match &self.clients[id].transaction {
            Some(transaction) if spec.name == "exec" => spec.flags | transaction.flags,
            _ => self.declared_flags(spec, words),
        }
    }

    pub(super) fn enqueue(&mut self, id: ClientId, command: CommandId, words: Words<'_>) {
        let flags = self.declared_flags(self.table[command].spec, words);
        let client = &mut self.clients[id];
        if let Some(transaction) =
            client.transaction.as_mut().filter(|transaction| !transaction.failed)
        {
            let words = Argv::from(words);
            transaction.flags |= flags;
            transaction.footprint += words.footprint() + size_of::<(CommandId, Argv)>();
            transaction.queued.push((command, words));
        }
        client.reply().raw(b"+QUEUED\r\n");
    }

    /// Ends a client's transaction and its watches.
    pub(super) fn discard(&mut self, id: ClientId) {
        self.clients[id].transaction = None;
        self.unwatch(id);
    }

    fn unwatch(&mut self, id: ClientId) {
        self.clients[id].state -= State::WATCH_BROKEN;
        self.watches.remove_client(id);
        self.refresh_consumers();
    }

    #[inline]
    pub(super) fn is_any_key_watched(&self) -> bool {
        !self.watches.is_empty()
    }

    pub(super) fn watched_key_count(&self) -> usize {
        self.watches.key_count()
    }

    pub(super) fn watch_count(&self, id: ClientId) -> usize {
        self.watches.count_of(id)
    }

    pub(super) fn watch_memory(&self, id: ClientId) -> usize {
        self.watches.footprint_of(id)
    }

    pub(super) fn break_watches(&mut self, db: usize, key: &[u8]) {
        for id in self.watches.get(db).into_iter().flat_map(|watches| watches.clients(key)) {
            self.clients[id].state |= State::WATCH_BROKEN;
        }
    }

    /// Breaks the watches in `db` on keys that it has, or that the database `incoming` brings.
    pub(super) fn break_watches_on_all(&mut self, db: usize, incoming: Option<usize>) {
        let holds = |db: usize, key: &[u8]| self.keyspace.databases()[db].get(key).is_some();
        let is_affected =
            |key: &&[u8]| holds(db, key) || incoming.is_some_and(|db| self.is_alive(db, key));
        let keys: Argv = self
            .watches
            .get(db)
            .into_iter()
            .flat_map(|watches| watches.names())
            .filter(is_affected)
            .collect();
        keys.words().iter().for_each(|key| self.break_watches(db, key));
    }

    fn is_alive(&self, db: usize, key: &[u8]) -> bool {
        self.keyspace.databases()[db].get(key).is_some_and(|entry| !self.keyspace.is_expired(entry))
    }

    /// Before a swap, removes the due keys of `incoming` that are watched in `db`. To those watchers
    /// they never exist, so their expiry must not break a watch later.
    pub(super) fn expire_incoming(&mut self, db: usize, incoming: usize) {
        for key in self.watches.get(db).into_iter().flat_map(|watches| watches.names()) {
            self.keyspace.keys(incoming, &self.config).is_alive(key);
        }
        self.deliver_changes();
    }

    /// Removes the watched keys that are due, which breaks the watches on them.
    fn expire_watched(&mut self, id: ClientId) {
        for (db, watches) in self.watches.iter() {
            for key in watches.names_of(id) {
                self.keyspace.keys(db, &self.config).is_alive(&key);
            }
        }
        self.deliver_changes();
    }
}
