//! Clients coming and going, and the limits that send them away.

mod describe;
mod links;

use std::mem;

use tracing::{debug, info, warn};

use super::{Core, Engine};
use crate::client::{ClientId, Endpoints, Role, State};
use crate::resp::Protocol;
use crate::sys::clock::{self, Millis};

const PROTECTED_MODE: &str = "-DENIED Larder is running in protected mode: the default user has no password, so only \
    clients on this machine may connect. To let others in, either set a password (requirepass, or an ACL rule for the \
    default user), or, on a network that you trust, start the server with '--protected-mode no' or send \
    'CONFIG SET protected-mode no' from this machine.\r\n";

/// Milliseconds between two warnings about clients that have not logged in.
const STRANGER_WARNING_GAP: u64 = 1000;

/// Milliseconds without a request after which a client's buffers are given back.
const IDLE_BUFFERS: Millis = 2000;

impl Engine {
    /// Takes on a new connection. One that is not welcome is told why, and then closed.
    pub fn connect(&mut self, role: Role, endpoints: Endpoints, descriptor: i32) -> ClientId {
        let core = &mut self.core;
        if role != Role::Normal {
            let id = core.clients.add(role, Endpoints::None, descriptor, clock::now());
            self.link_opened(id, endpoints, descriptor);
            return id;
        }
        let refusal = if core.clients.connected() >= core.config.network.maxclients {
            Some("-ERR max number of clients reached\r\n")
        } else if core.config.security.protected_mode
            && self.acl.default_user_needs_no_password()
            && !endpoints.is_local()
        {
            Some(PROTECTED_MODE)
        } else {
            None
        };
        debug!("Accepted {}", endpoints.names().0);
        let id = core.clients.add(Role::Normal, endpoints, descriptor, clock::now());
        self.acl.welcome(core, id);
        if let Some(refusal) = refusal {
            core.stats.rejected_connections += 1;
            core.send(id, refusal.as_bytes());
            core.clients[id].state |= State::CLOSE_AFTER_REPLY;
        } else {
            core.stats.connections += 1;
        }
        id
    }

    /// The client will send no more. It still gets the replies that it has earned, but waits for
    /// nothing.
    pub fn hang_up(&mut self, id: ClientId) {
        self.blocking.unblock(&mut self.core, id);
        self.core.clients[id].state |= State::CLOSE_AFTER_REPLY;
        self.core.clients.queue_flush(id);
    }

    /// Forgets a client whose connection has ended.
    pub fn disconnect(&mut self, id: ClientId) {
        debug_assert!(!self.core.clients[id].is(State::RUNNING));
        if self.core.clients[id].is(State::OVER_OUTPUT_LIMIT) {
            self.warn_of_client(id, |client| {
                format!(
                    "Client {client} scheduled to be closed ASAP for overcoming of output buffer limits."
                )
            });
        }
        self.connection_ended(id);
        self.blocking.unblock(&mut self.core, id);
        self.reset(id);
        self.acl.directory.log_out(id);
        self.core.clients.remove(id);
    }

    /// Returns a client to the state of a new connection, out of every subsystem.
    pub(super) fn reset(&mut self, id: ClientId) {
        const KEPT: State = State::STOPPED
            .union(State::RUNNING)
            .union(State::FLUSH_QUEUED)
            .union(State::RUN_QUEUED)
            .union(State::STRANGER)
            .union(State::OVER_OUTPUT_LIMIT);
        let core = &mut self.core;
        self.watches.discard(core, id);
        self.pubsub.unsubscribe_all(core, id);
        self.tracking.stop(core, id);
        self.monitors.remove(id);
        let client = &mut core.clients[id];
        client.db = 0;
        client.protocol = Protocol::Resp2;
        client.profile.name.clear();
        client.profile.fieldsets = Default::default();
        client.state &= KEPT;
        self.acl.reset_login(core, id);
    }

    /// Logs what a client has done. Strangers cannot flood the log: together they get one line in
    /// [`STRANGER_WARNING_GAP`].
    #[cold]
    pub(super) fn warn_of_client(&mut self, id: ClientId, message: impl FnOnce(String) -> String) {
        if self.core.clients[id].is(State::STRANGER) {
            let now = self.core.now();
            if now.abs_diff(self.timers.last_stranger_warning) < STRANGER_WARNING_GAP {
                return;
            }
            self.timers.last_stranger_warning = now;
        }
        warn!("{}", message(self.describe(id)));
    }

    /// Looks after a share of the clients, so that each has a turn about once a second.
    pub(super) fn clients_cron(&mut self) {
        let core = &mut self.core;
        let share = (core.clients.connected() / core.hz() as usize).max(5);
        let ids: Vec<_> =
            core.clients.range(self.timers.next_client..).take(share).map(|(id, _)| id).collect();
        self.timers.next_client =
            ids.get(share - 1).map_or(0, |&last| core.clients[last].profile.number + 1);
        for id in ids {
            if has_timed_out(core, id) {
                debug!("Closing idle client");
                core.clients.close(id);
                continue;
            }
            if !self.timers.trimming_paused {
                trim_buffers(core, id);
            }
            core.enforce_output_limit(id);
        }
    }

    /// Counts a client whose memory may have grown, and applies `maxmemory-clients`.
    pub fn limit_memory_of(&mut self, id: ClientId) {
        if self.memory.clients.is_limited() {
            self.recount_clients([id]);
        }
    }

    pub(super) fn recount_clients(&mut self, ids: impl IntoIterator<Item = ClientId>) {
        for id in ids {
            if is_evictable(&self.core, id) {
                self.memory.clients.record(id, self.client_memory(id));
            }
        }
        if !self.memory.clients.is_over_limit() {
            return;
        }
        let evictable = self.core.select_clients(|id, _| is_evictable(&self.core, id));
        let usage = evictable.into_iter().map(|id| (id, self.client_memory(id))).collect();
        for id in self.memory.clients.choose_victims(usage) {
            info!("Evicting client: {}", self.describe(id));
            self.core.stats.evicted_clients += 1;
            self.core.clients.close(id);
        }
    }
}

fn is_evictable(core: &Core, id: ClientId) -> bool {
    core.clients.get(id).is_some_and(|client| {
        client.role == Role::Normal && !client.is(State::NO_EVICT | State::CLOSING)
    })
}

fn has_timed_out(core: &Core, id: ClientId) -> bool {
    let client = &core.clients[id];
    let timeout = Millis::from(core.config.network.timeout) * 1000;
    let may_idle = client.role != Role::Normal
        || client.is(State::BLOCKED | State::HELD | State::SUBSCRIBED | State::MONITOR);
    timeout > 0 && core.now() - client.last_active > timeout && !may_idle
}

/// Gives an idle client's buffers back, and counts how its reply buffer has changed.
fn trim_buffers(core: &mut Core, id: ClientId) {
    let client = &mut core.clients[id];
    if core.keyspace.now - client.last_active > IDLE_BUFFERS {
        client.input.shrink();
        client.output.shrink();
    }
    let room = client.output.tail_capacity();
    let last_room = mem::replace(&mut client.profile.reply_room, room);
    core.stats.reply_buffer_expands += u64::from(room > last_room);
    core.stats.reply_buffer_shrinks += u64::from(room < last_room);
}
