//! Hands the events of a link to the subsystem that owns it.

use crate::client::{ClientId, Endpoints, Owner, Role, State};
use crate::engine::Engine;
use crate::metrics::{self, Request, Route};

impl Engine {
    /// A dialled link has connected, or a listener for links has accepted one.
    pub fn link_opened(&mut self, id: ClientId, endpoints: Endpoints, descriptor: i32) {
        let client = &mut self.core.clients[id];
        client.profile.endpoints = endpoints;
        client.profile.descriptor = descriptor;
        let Role::Link(owner) = client.role else { return };
        match owner {
            Owner::Metrics => self.metrics.opened(&mut self.core, id),
            Owner::Replication => self.replication.state.connected(id),
            Owner::Sentinel => self.sentinel.link_opened(&self.core, id),
            Owner::Cluster => {
                // A master that is loading stays silent, so that a replica takes over meanwhile.
                let is_absent = self.core.is_loading() && !self.replication.is_replica();
                self.drive_cluster(|cluster, core| cluster.link_opened(core, id, is_absent));
            }
        }
    }

    /// Hands the owner all input that it has not consumed yet, and returns how much it takes now.
    pub(crate) fn link_input(&mut self, id: ClientId, owner: Owner, input: &[u8]) -> usize {
        self.core.clients[id].state |= State::RUNNING;
        self.core.refresh_clock();
        let consumed = match owner {
            Owner::Metrics => self.http_input(id, input),
            Owner::Replication => self.master_link_input(id, input),
            Owner::Sentinel => self.sentinel.link_input(&mut self.core, id, input),
            Owner::Cluster => self.cluster_link_input(id, input),
        };
        self.core.clients[id].state -= State::RUNNING;
        self.core.clients.queue_flush(id);
        consumed
    }

    /// The client still exists during this call; `profile.failure` has the cause, if there was one.
    pub(super) fn connection_ended(&mut self, id: ClientId) {
        match self.core.clients[id].role {
            Role::Link(Owner::Metrics) => self.metrics.closed(id),
            Role::Link(Owner::Sentinel) => self.sentinel.link_closed(&self.core, id),
            Role::Link(Owner::Cluster) => {
                if let Some(cluster) = &mut self.cluster {
                    cluster.link_closed(&self.core, id);
                }
            }
            // It may have meant to become a replica.
            Role::Normal => self.replication.peer_left(&self.core, id),
            Role::Link(Owner::Replication) | Role::Master | Role::Replica | Role::Internal => {
                self.drive_replication(|replication, core| {
                    replication.peer_left(core, id);
                    replication.dial_if_due(core);
                });
            }
        }
    }

    /// The role and the data follow each packet before the next is read.
    fn cluster_link_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let mut consumed = 0;
        while consumed < input.len()
            && let Some(len @ 1..) =
                self.drive_cluster(|cluster, core| cluster.receive(core, id, &input[consumed..]))
        {
            consumed += len;
        }
        consumed
    }

    /// Answers the one request of a connection to `metrics-port`.
    fn http_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let Some(request) = Request::parse(input) else { return 0 };
        let causes_of_unreadiness = [
            (self.core.is_loading(), "loading"),
            (self.core.running.depth > 0, "busy with a script"),
            (self.replication.is_link_down(), "no link to the master"),
            (self.replication.has_missed_writes(), "missed a write of the master's"),
            (self.replication.state.member.is_lost(), "may lack confirmed writes"),
            (self.cluster.as_ref().is_some_and(|cluster| !cluster.state.is_up()), "cluster down"),
        ];
        let unreadiness = causes_of_unreadiness.into_iter().find(|(applies, _)| *applies);
        let (status, body) = match request.route {
            Ok(Route::Metrics) => {
                let info = self.info(&[b"everything"]);
                (
                    "200 OK",
                    metrics::render(
                        &String::from_utf8_lossy(info.text()),
                        self.latency.slow_log_len(),
                    ),
                )
            }
            Ok(Route::Readiness) if let Some((_, cause)) = unreadiness => {
                ("503 Service Unavailable", format!("{cause}\n"))
            }
            Ok(Route::Health | Route::Readiness) => ("200 OK", "ok\n".into()),
            Err(status) => (status, "The paths are /metrics, /healthz and /readyz.\n".into()),
        };
        self.core.send(id, request.response(status, &body).as_bytes());
        self.core.clients[id].state |= State::CLOSE_AFTER_REPLY;
        input.len()
    }
}
