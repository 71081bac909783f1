//! Clients coming and going, and the limits that send them away.

use std::mem;

use tracing::{debug, warn};

use super::Engine;
use crate::client::{Client, ClientId, Endpoints, Role, State};
use crate::config::sections::network::OutputLimit;
use crate::resp::Protocol;
use crate::sys::clock::{self, Millis};

const PROTECTED_MODE: &str = "-DENIED Larder is running in protected mode: the default user has no password, so only \
    clients on this machine may connect. To let others in, either set a password (requirepass, or an ACL rule for the \
    default user), or, on a network that you trust, start the server with '--protected-mode no' or send \
    'CONFIG SET protected-mode no' from this machine.\r\n";

/// The unsent replies at which a client that has never logged in is closed.
const STRANGER_OUTPUT: usize = 64 << 10;

const STRANGER_WARNING_GAP: u64 = 1000;

/// Milliseconds without a request after which a client's buffers are given back.
const IDLE_BUFFERS: Millis = 2000;

impl Engine {
    /// Takes on a new connection. One that is not welcome is told why, and then closed.
    pub fn connect(&mut self, role: Role, endpoints: Endpoints, descriptor: i32) -> ClientId {
        if role != Role::Normal {
            let id = self.clients.add(role, Endpoints::None, descriptor, clock::now());
            self.link_opened(id, endpoints, descriptor);
            return id;
        }
        let refusal = if self.clients.connected() >= self.config.network.maxclients {
            Some("-ERR max number of clients reached\r\n")
        } else if self.config.security.protected_mode
            && self.default_user_needs_no_password()
            && !endpoints.is_local()
        {
            Some(PROTECTED_MODE)
        } else {
            None
        };
        debug!("Accepted {}", endpoints.names().0);
        let id = self.clients.add(Role::Normal, endpoints, descriptor, clock::now());
        self.reset(id);
        if self.must_log_in(id) {
            self.clients[id].state |= State::STRANGER;
        }
        if let Some(refusal) = refusal {
            self.stats.rejected_connections += 1;
            self.clients[id].reply().raw(refusal.as_bytes());
            self.clients[id].state |= State::CLOSE_AFTER_REPLY;
            self.clients.queue_flush(id);
        } else {
            self.stats.connections += 1;
        }
        id
    }

    /// The client will send no more. It still gets the replies that it has earned, but waits for
    /// nothing.
    pub fn hang_up(&mut self, id: ClientId) {
        self.unblock(id);
        self.clients[id].state |= State::CLOSE_AFTER_REPLY;
        self.clients.queue_flush(id);
    }

    /// Forgets a client whose connection has ended.
    pub fn disconnect(&mut self, id: ClientId) {
        debug_assert!(!self.clients[id].is(State::RUNNING));
        match self.clients[id].role {
            Role::Link(owner) => self.link_closed(id, owner),
            _ => self.replication_peer_left(id),
        }
        self.unblock(id);
        self.reset(id);
        self.log_out(id);
        self.clients.remove(id);
    }

    /// Returns a client to the state of a new connection, out of every subsystem.
    pub(super) fn reset(&mut self, id: ClientId) {
        self.discard(id);
        self.unsubscribe_all(id);
        self.stop_tracking(id);
        self.stop_monitoring(id);
        let client = &mut self.clients[id];
        (client.db, client.protocol) = (0, Protocol::Resp2);
        client.profile.name.clear();
        client.state &= State::STOPPED
            | State::RUNNING
            | State::FLUSH_QUEUED
            | State::RUN_QUEUED
            | State::STRANGER;
        self.reset_login(id);
    }

    /// The connected clients that satisfy `filter` and are not being closed already.
    pub(super) fn select_clients(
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
    pub(super) fn kill(&mut self, id: ClientId) {
        if self.running.client == Some(id) {
            self.clients[id].state |= State::CLOSE_AFTER_REPLY;
        } else {
            self.clients.close(id);
        }
    }

    /// Whether the client repeats what has happened elsewhere, so that no write may be refused.
    #[inline]
    pub(super) fn must_obey(&self, id: ClientId) -> bool {
        matches!(self.clients[id].role, Role::Master | Role::Internal)
    }

    #[inline]
    pub(super) fn output_limit(&self, id: ClientId) -> OutputLimit {
        if self.clients[id].is(State::STRANGER) && self.must_log_in(id) {
            return OutputLimit { hard: STRANGER_OUTPUT, ..OutputLimit::default() };
        }
        self.clients[id].output_limit(&self.config.network.client_output_buffer_limit)
    }

    #[inline]
    pub(super) fn enforce_output_limit(&mut self, id: ClientId) {
        let (limit, client) = (self.output_limit(id), &mut self.clients[id]);
        if limit.hard | limit.soft != 0 && client.output.exceeds(limit, self.keyspace.now) {
            self.close_for_output(id);
        }
    }

    #[cold]
    pub(super) fn close_for_output(&mut self, id: ClientId) {
        if !self.clients[id].is(State::CLOSING) {
            self.warn_of_client(id, |client| {
                format!(
                    "Client {client} scheduled to be closed ASAP for overcoming of output buffer limits."
                )
            });
            self.stats.output_limit_disconnections += 1;
            self.clients.close(id);
        }
    }

    /// Logs what a client has done. Strangers cannot flood the log: together they get one line in
    /// [`STRANGER_WARNING_GAP`].
    #[cold]
    pub(super) fn warn_of_client(&mut self, id: ClientId, message: impl FnOnce(String) -> String) {
        if self.clients[id].is(State::STRANGER) {
            let now = self.keyspace.now;
            if now.abs_diff(self.timers.last_stranger_warning) < STRANGER_WARNING_GAP {
                return;
            }
            self.timers.last_stranger_warning = now;
        }
        warn!("{}", message(self.describe(id)));
    }

    /// Looks after a share of the clients, so that each has a turn about once a second.
    pub(super) fn clients_cron(&mut self) {
        let share = (self.clients.connected() / self.hz() as usize).max(5);
        let ids: Vec<_> =
            self.clients.range(self.timers.next_client..).take(share).map(|(id, _)| id).collect();
        self.timers.next_client =
            ids.get(share - 1).map_or(0, |&last| self.clients[last].profile.number + 1);
        ids.into_iter().for_each(|id| self.client_cron(id));
    }

    fn client_cron(&mut self, id: ClientId) {
        let (client, timeout) = (&mut self.clients[id], i64::from(self.config.network.timeout));
        let idle = self.keyspace.now - client.last_active;
        let may_idle = client.role != Role::Normal
            || client.is(State::BLOCKED | State::HELD | State::SUBSCRIBED | State::MONITOR);
        if timeout > 0 && idle > timeout * 1000 && !may_idle {
            debug!("Closing idle client");
            return self.clients.close(id);
        }
        if idle > IDLE_BUFFERS && !self.timers.trimming_paused {
            client.input.shrink();
            client.output.shrink();
        }
        let room = client.output.tail_capacity();
        let last_room = mem::replace(&mut client.profile.reply_room, room);
        self.stats.reply_buffer_expands += u64::from(room > last_room);
        self.stats.reply_buffer_shrinks += u64::from(room < last_room);
        self.enforce_output_limit(id);
    }
}
