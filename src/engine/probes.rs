//! Answers the connections of `metrics-port`: one request each, then they close.

use std::collections::VecDeque;

use super::Engine;
use crate::client::{ClientId, State};
use crate::metrics::{self, Request, Route};
use crate::sys::clock::Millis;

/// Beyond this many connections the oldest is closed, so idle ones cannot shut a scraper out.
const MAX_CONNECTIONS: usize = 16;

const PATIENCE: Millis = 10_000;

/// The open connections, oldest first.
#[derive(Default)]
pub struct Probes(VecDeque<ClientId>);

impl Engine {
    pub(super) fn probe_opened(&mut self, id: ClientId) {
        self.probes.0.push_back(id);
        self.probes_cron();
    }

    pub(super) fn probe_closed(&mut self, id: ClientId) {
        self.probes.0.retain(|&open| open != id);
    }

    pub(super) fn probes_cron(&mut self) {
        while let Some(&oldest) = self.probes.0.front()
            && (self.probes.0.len() > MAX_CONNECTIONS
                || self.keyspace.now - self.clients[oldest].profile.created > PATIENCE)
        {
            self.probes.0.pop_front();
            self.clients.close(oldest);
        }
    }

    pub(super) fn probe_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let Some(request) = Request::parse(input) else { return 0 };
        let (status, body) = match request.route {
            Ok(Route::Metrics) => {
                ("200 OK", metrics::render(&self.info(&[b"everything"]), self.slow_log_len()))
            }
            Ok(Route::Readiness) if let Some(cause) = self.unreadiness() => {
                ("503 Service Unavailable", format!("{cause}\n"))
            }
            Ok(Route::Health | Route::Readiness) => ("200 OK", "ok\n".into()),
            Err(status) => (status, "The paths are /metrics, /healthz and /readyz.\n".into()),
        };
        self.send(id, request.response(status, &body).as_bytes());
        self.clients[id].state |= State::CLOSE_AFTER_REPLY;
        input.len()
    }

    /// Why clients should be sent elsewhere for now.
    fn unreadiness(&self) -> Option<&'static str> {
        let causes = [
            (self.is_loading(), "loading"),
            (self.running.depth > 0, "busy with a script"),
            (self.master_link().is_some_and(|link| !link.is_up), "no link to the master"),
            (self.has_missed_writes(), "missed a write of the master's"),
            (self.is_cluster_down(), "cluster down"),
        ];
        causes.into_iter().find_map(|(applies, cause)| applies.then_some(cause))
    }
}
