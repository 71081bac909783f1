//! Bounds the connections of `metrics-port`, in number and in time.

use std::collections::VecDeque;

use super::Core;
use crate::client::ClientId;
use crate::sys::clock::Millis;

/// Beyond this many connections the oldest is closed, so idle ones cannot shut a scraper out.
const MAX_CONNECTIONS: usize = 16;

const PATIENCE: Millis = 10_000;

#[derive(Default)]
pub struct Metrics {
    /// Oldest first.
    connections: VecDeque<ClientId>,
}

impl Metrics {
    pub fn opened(&mut self, core: &mut Core, id: ClientId) {
        self.connections.push_back(id);
        self.cron(core);
    }

    pub fn closed(&mut self, id: ClientId) {
        self.connections.retain(|&open| open != id);
    }

    pub fn cron(&mut self, core: &mut Core) {
        while let Some(&oldest) = self.connections.front()
            && (self.connections.len() > MAX_CONNECTIONS
                || core.now() - core.clients[oldest].profile.created > PATIENCE)
        {
            self.connections.pop_front();
            core.clients.close(oldest);
        }
    }
}
