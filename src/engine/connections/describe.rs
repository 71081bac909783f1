//! What all subsystems together know of one client.

use std::fmt::Display;

use crate::client::{ClientId, Endpoints, Role, State};
use crate::engine::Engine;
use crate::pubsub::Topic;
use crate::tracking::Mode;

impl Engine {
    /// A client's line in CLIENT LIST.
    pub(crate) fn describe(&self, id: ClientId) -> String {
        let client = &self.core.clients[id];
        let now = self.core.now();
        let profile = &client.profile;
        let transaction = client.transaction.as_deref();
        let (address, local) = profile.endpoints.names();
        let pending = client.input.pending().len();
        let parsed = client.input.progress.parsed(client.input.pending());
        let behind = self.replication.bytes_behind(id);
        let subscriptions = |topic| self.pubsub.subscriptions.of(topic).count_of(id);
        let fields: [(&str, &dyn Display); _] = [
            ("id", &profile.number),
            ("addr", &address),
            ("laddr", &local),
            ("fd", &profile.descriptor),
            ("name", &profile.name),
            ("age", &((now - profile.created).max(0) / 1000)),
            ("idle", &((now - client.last_active).max(0) / 1000)),
            ("flags", &self.flag_letters(id)),
            ("db", &client.db),
            ("sub", &subscriptions(Topic::Channel)),
            ("psub", &subscriptions(Topic::Pattern)),
            ("ssub", &subscriptions(Topic::Shard)),
            ("multi", &transaction.map_or(-1, |transaction| transaction.queued.len() as i64)),
            ("watch", &self.watches.keys.count_of(id)),
            ("qbuf", &(pending - parsed)),
            ("qbuf-free", &(client.input.capacity() - pending)),
            ("argv-mem", &parsed),
            ("multi-mem", &transaction.map_or(0, |transaction| transaction.footprint)),
            ("rbs", &client.output.tail_capacity()),
            ("rbp", &client.output.tail_len()),
            ("obl", &client.output.tail_len()),
            ("oll", &(client.output.slices().count() - 1)),
            ("omem", &client.output.owed_len().max(behind)),
            ("tot-mem", &self.client_memory(id)),
            ("events", &if client.output.is_empty() { "r" } else { "rw" }),
            ("cmd", &client.last_command.map_or("NULL", |command| self.core.spec(command).name)),
            (
                "user",
                &String::from_utf8_lossy(self.acl.directory.user_of(id).unwrap_or(b"(superuser)")),
            ),
            ("redir", &self.tracking.redirection(id)),
            ("resp", &(client.protocol as u8)),
            ("lib-name", &profile.library_name),
            ("lib-ver", &profile.library_version),
            ("io-thread", &profile.io_thread),
            ("tot-net-in", &client.traffic.bytes_in),
            ("tot-net-out", &client.output.sent),
            ("tot-cmds", &client.traffic.commands),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }

    pub(crate) fn flag_letters(&self, id: ClientId) -> String {
        let client = &self.core.clients[id];
        let tracking = self.tracking.table.settings(id);
        let letters = [
            ('O', client.is(State::MONITOR)),
            ('S', client.role == Role::Replica),
            ('M', client.role == Role::Master),
            ('P', client.is(State::SUBSCRIBED)),
            ('x', client.transaction.is_some()),
            ('b', client.is(State::BLOCKED | State::HELD)),
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|settings| settings.is_redirect_broken)),
            ('B', tracking.is_some_and(|settings| settings.mode == Mode::Broadcast)),
            ('d', client.is(State::WATCH_BROKEN)),
            ('c', client.is(State::CLOSE_AFTER_REPLY)),
            ('A', client.is(State::CLOSING)),
            ('U', matches!(client.profile.endpoints, Endpoints::Unix { .. })),
            ('r', client.is(State::READONLY)),
            ('e', client.is(State::NO_EVICT)),
            ('T', client.is(State::NO_TOUCH)),
        ];
        let letters: String =
            letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    /// The heap bytes that are held for a client, in every subsystem.
    pub(crate) fn client_memory(&self, id: ClientId) -> usize {
        let subscriptions =
            Topic::ALL.map(|topic| self.pubsub.subscriptions.of(topic).footprint_of(id));
        let prefixes =
            self.tracking.table.settings(id).map_or(0, |settings| {
                settings.prefixes.iter().map(|prefix| 2 * prefix.len()).sum()
            });
        self.core.clients[id].footprint()
            + self.watches.keys.footprint_of(id)
            + subscriptions.iter().sum::<usize>()
            + prefixes
            + self.blocking.waiters.get(id).map_or(0, |waiter| waiter.words.footprint())
    }
}
