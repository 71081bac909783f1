//! Writing to clients, within their limits, and closing them.

use std::mem;

use bytes::Bytes;

use super::Core;
use crate::client::{Client, ClientId, Role, Round, State};
use crate::command_spec::CommandError;
use crate::config::sections::network::OutputLimit;

/// The unsent replies at which a client that has never logged in is closed.
const STRANGER_OUTPUT: usize = 64 << 10;

impl Core {
    /// Whether the client repeats what has happened elsewhere, so that no write may be refused.
    #[inline]
    pub(crate) fn must_obey(&self, id: ClientId) -> bool {
        matches!(self.clients[id].role, Role::Master | Role::Internal)
    }

    /// The connected clients that satisfy `filter` and are not being closed already.
    pub(crate) fn select_clients(
        &self,
        filter: impl Fn(ClientId, &Client) -> bool,
    ) -> Vec<ClientId> {
        self.clients
            .iter()
            .filter(|&(id, client)| !client.is(State::CLOSING) && filter(id, client))
            .map(|(id, _)| id)
            .collect()
    }

    /// Closes a client; if it is the one that asks, after its reply.
    pub(crate) fn kill(&mut self, id: ClientId) {
        if self.running.client == Some(id) {
            self.clients[id].state |= State::CLOSE_AFTER_REPLY;
        } else {
            self.clients.close(id);
        }
    }

    /// Lets every client that a gate has put off try again.
    pub(crate) fn release_held(&mut self) {
        for id in self.select_clients(|_, client| client.is(State::HELD)) {
            self.clients[id].state -= State::HELD;
            self.clients.queue_run(id);
        }
    }

    /// Replies with an error of the command called `name`, and counts it.
    #[cold]
    pub(crate) fn reply_error(&mut self, id: ClientId, name: &str, error: &CommandError) {
        let text = error.text(name);
        self.stats.record_error(&text);
        self.clients[id].reply().error(text);
    }

    /// Sends a client bytes that it did not ask for, but never in the middle of a reply.
    pub(crate) fn push(&mut self, id: ClientId, message: &Bytes) {
        let client = &mut self.clients[id];
        if client.is(State::CLOSING | State::CLOSE_AFTER_REPLY) {
            return;
        }
        client.awaits = client.awaits.max(self.push_round);
        if client.is(State::RUNNING) {
            client.output.defer(message);
        } else {
            client.output.share(message);
            self.clients.queue_flush(id);
        }
        self.enforce_output_limit(id);
    }

    /// Runs `send`, whose messages show nothing of the data that is later than `round`.
    pub(crate) fn pushing_after<T>(
        &mut self,
        round: Round,
        send: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let usual = mem::replace(&mut self.push_round, round);
        let result = send(self);
        self.push_round = usual;
        result
    }

    /// Sends the messages that waited for a reply to end, and checks the client's output.
    #[inline(always)]
    pub(crate) fn finish_reply(&mut self, id: ClientId) {
        let limit = self.output_limit(id);
        if self.clients[id].output.has_deferred() || limit.hard | limit.soft != 0 {
            self.clients[id].output.release_deferred();
            self.enforce_output_limit(id);
        }
    }

    #[inline]
    pub(crate) fn output_limit(&self, id: ClientId) -> OutputLimit {
        let client = &self.clients[id];
        let limits = &self.config.network.client_output_buffer_limit;
        match client.role {
            Role::Normal if !client.is(State::STRANGER | State::SUBSCRIBED) => limits.normal,
            Role::Normal if client.is(State::SUBSCRIBED) => limits.pubsub,
            Role::Normal => OutputLimit { hard: STRANGER_OUTPUT, ..OutputLimit::default() },
            // What waits for a replica is in the backlog, and is limited there.
            Role::Master | Role::Replica | Role::Internal | Role::Link(_) => OutputLimit::default(),
        }
    }

    /// The bytes at which a client's reply stops growing; 0 is no limit. What a script's command
    /// replies must fit in the interpreter.
    #[inline]
    pub(crate) fn reply_limit(&self, id: ClientId) -> usize {
        if self.clients[id].is(State::SCRIPT) {
            self.config.scripting.lua_memory_limit
        } else {
            self.output_limit(id).hard
        }
    }

    #[inline]
    pub(crate) fn enforce_output_limit(&mut self, id: ClientId) {
        let limit = self.output_limit(id);
        if limit.hard | limit.soft != 0 && self.clients[id].output.exceeds(limit, self.keyspace.now)
        {
            self.close_for_output(id);
        }
    }

    /// The log hears of it when the client is disconnected, at the end of this turn.
    #[cold]
    pub(crate) fn close_for_output(&mut self, id: ClientId) {
        if !self.clients[id].is(State::CLOSING) {
            self.stats.output_limit_disconnections += 1;
            self.clients[id].state |= State::OVER_OUTPUT_LIMIT;
            self.clients.close(id);
        }
    }
}
