//! Whether this node may serve keys at all.

use tracing::{info, warn};

use super::{Action, ClusterState, Flags};
use crate::keyspace::HASH_SLOTS;
use crate::sys::clock::Millis;

/// A master that has just started may have been replaced, and needs time to hear of it.
const START_DELAY: Millis = 2000;

/// A master that was cut off needs that time too. It waits for a node timeout, within these bounds.
const REJOIN_DELAY: (Millis, Millis) = (500, 5000);

pub struct Health {
    is_up: bool,
    started_at: Millis,
    in_minority_at: Option<Millis>,
}

impl Health {
    pub fn new(now: Millis) -> Self {
        Self { is_up: false, started_at: now, in_minority_at: None }
    }
}

impl ClusterState {
    #[inline]
    pub fn is_up(&self) -> bool {
        self.health.is_up
    }

    pub(super) fn review_health(&mut self) {
        let mut voters = 0;
        let mut reachable = 0;
        let mut covered = 0;
        for node in self.view.voters() {
            voters += 1;
            reachable += usize::from(!node.is(Flags::UNREACHABLE));
            covered += if node.is(Flags::FAILED) { 0 } else { node.slot_count };
        }
        let has_majority = reachable > voters / 2;
        if !has_majority && voters > 0 {
            self.health.in_minority_at = Some(self.now());
        }
        let is_covered = covered == HASH_SLOTS || !self.settings.directives.require_full_coverage;
        let is_up = has_majority && is_covered && (self.health.is_up || !self.may_be_replaced());
        if is_up == self.health.is_up {
            return;
        }
        self.health.is_up = is_up;
        if is_up {
            info!("Cluster state changed: ok");
        } else {
            warn!("Cluster state changed: fail");
        }
        self.actions.push(Action::Reroute);
    }

    /// Whether this node is a master that has been away too recently to know that it still is one.
    fn may_be_replaced(&self) -> bool {
        let is_recent = |at: Millis, delay| (0..delay).contains(&(self.now() - at));
        let rejoin_delay = self.settings.timeout.clamp(REJOIN_DELAY.0, REJOIN_DELAY.1);
        self.view.myself().is(Flags::MASTER)
            && (is_recent(self.health.started_at, START_DELAY)
                || self.health.in_minority_at.is_some_and(|at| is_recent(at, rejoin_delay)))
    }
}
