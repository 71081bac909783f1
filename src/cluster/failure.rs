//! Failure detection: a node is suspected when it is silent to us, and has failed when it is
//! silent to most masters too.

use tracing::{debug, info};

use super::packet::Body;
use super::{ClusterState, Flags, Name, NodeId};
use crate::sys::clock::Millis;

/// A report of silence counts for this many node timeouts.
const REPORT_TIMEOUTS: i64 = 2;

/// A master with slots stays failed for this many node timeouts, so that a replica can take over.
const FAILURE_TIMEOUTS: i64 = 2;

impl ClusterState {
    /// The masters that have lately said that they cannot reach a node.
    pub fn reporters(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        let oldest = self.oldest_valid_report();
        self.view[id].reports.iter().filter(move |(_, at)| *at >= oldest).map(|&(node, _)| node)
    }

    fn oldest_valid_report(&self) -> Millis {
        self.now() - REPORT_TIMEOUTS * self.settings.timeout
    }

    pub(super) fn suspect(&mut self, id: NodeId) {
        debug!("Node {} is possibly failing.", self.view[id]);
        self.view[id].flags |= Flags::SUSPECTED;
        self.judge(id);
    }

    pub(super) fn hear_suspicion(&mut self, reporter: NodeId, id: NodeId) {
        if !self.view[reporter].is(Flags::MASTER) {
            return;
        }
        let now = self.now();
        match self.view[id].reports.iter_mut().find(|(known, _)| *known == reporter) {
            Some((_, at)) => *at = now,
            None => {
                debug!(
                    "Node {} reported node {} as not reachable.",
                    self.view[reporter], self.view[id]
                );
                self.view[id].reports.push((reporter, now));
            }
        }
        self.judge(id);
    }

    pub(super) fn hear_reachable(&mut self, reporter: NodeId, id: NodeId) {
        let oldest = self.oldest_valid_report();
        self.view[id].reports.retain(|&(known, at)| known != reporter && at >= oldest);
    }

    fn judge(&mut self, id: NodeId) {
        if !self.view[id].is(Flags::SUSPECTED) {
            return;
        }
        // Before any slot is assigned, every master has a say.
        let has_voters = self.view.voters().next().is_some();
        let witnesses = self.reporters(id).chain([self.view.me]).map(|id| &self.view[id]);
        let counted = witnesses
            .filter(|node| if has_voters { node.is_voter() } else { node.is(Flags::MASTER) });
        if counted.count() >= self.view.majority() {
            info!("Marking node {} as failing (quorum reached).", self.view[id]);
            self.mark_failed(id);
            self.broadcast(Body::Fail(self.view[id].name));
        }
    }

    pub(super) fn hear_failure(&mut self, sender: NodeId, name: Name) {
        if let Some(id) = self.view.member(name)
            && !self.view[id].is(Flags::FAILED | Flags::MYSELF)
        {
            info!("FAIL message received from {} about {}", self.view[sender], self.view[id]);
            self.mark_failed(id);
        }
    }

    fn mark_failed(&mut self, id: NodeId) {
        let now = self.now();
        let node = self.view.edit(id);
        node.flags = (node.flags - Flags::SUSPECTED) | Flags::FAILED;
        node.failed_at = now;
    }

    /// The node has answered our own ping.
    pub(super) fn hear_pong(&mut self, id: NodeId) {
        let now = self.now();
        let node = &mut self.view[id];
        node.contact.pinged_at = None;
        node.contact.answered_at = now;
        node.flags -= Flags::SUSPECTED;
        let may_be_replaced =
            node.is_voter() && now - node.failed_at <= FAILURE_TIMEOUTS * self.settings.timeout;
        if node.is(Flags::FAILED) && !may_be_replaced {
            info!("Clear FAIL state for node {node}: it is reachable again.");
            self.view.edit(id).flags -= Flags::FAILED;
        }
    }
}
