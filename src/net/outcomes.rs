//! What the outcome of a read or a write means for a client, whichever thread made the call.

use std::io::{self, ErrorKind};

use tracing::debug;

use crate::client::{ClientId, Role, State};
use crate::engine::{Core, Engine};

/// Clients beyond `maxclients` that may finish a TLS handshake, to be told why they are refused.
const SPARE_CLIENTS: usize = 8;

pub fn end_input(engine: &mut Engine, id: ClientId, failure: Option<io::Error>) {
    if let Some(error) = failure {
        debug!("Reading from client: {error}");
        engine.core.clients.fail(id, error);
    } else {
        debug!("Client closed connection");
        engine.hang_up(id);
    }
}

#[inline]
pub fn note_sent(core: &mut Core, id: ClientId, thread: usize, len: usize) {
    core.stats.record_write(thread, len);
    let now = core.now();
    let client = &mut core.clients[id];
    // A client that is receiving is not idle. Other servers are judged by what they send.
    if len > 0 && client.role == Role::Normal {
        client.last_active = now;
    }
}

/// A client that has gone gets no replies, but the commands that it sent before still run. Any
/// other is closed.
#[cold]
pub fn outlives_write_error(engine: &mut Engine, id: ClientId, error: io::Error) -> bool {
    debug!("Error writing to client: {error}");
    let client = &mut engine.core.clients[id];
    let has_gone = matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
    let may_run_more = !client.is(State::CLOSE_AFTER_REPLY | State::BLOCKED);
    if !has_gone || !may_run_more || client.role != Role::Normal {
        engine.core.clients.fail(id, error);
        return false;
    }
    // The reply of a command that is still running must keep its beginning.
    if !client.is(State::RUNNING) {
        client.output.clear();
    }
    true
}

/// Whether a client that was refused on arrival may finish its TLS handshake, to be told why.
pub fn may_await_handshake(engine: &Engine, id: ClientId) -> bool {
    engine.core.clients[id].role == Role::Normal
        && engine.core.clients.connected() <= engine.core.config.network.maxclients + SPARE_CLIENTS
}
