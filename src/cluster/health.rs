//! Whether this node may serve keys at all.

use tracing::{info, warn};

use super::{Action, Cluster, Flags};
use crate::keyspace::HASH_SLOTS;
use crate::sys::clock::Millis;

/// A master that has just started may have been replaced, and needs time to hear of it.
const START_DELAY: Millis = 2000;

/// So does one that was cut off; it waits for a node timeout, within these bounds.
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

impl Cluster {
    #[inline]
    pub fn is_up(&self) -> bool {
        self.health.is_up
    }

    pub(super) fn review_health(&mut self) {
        let (mut voters, mut reachable, mut covered) = (0, 0, 0);
        for node in self.view.voters() {
            voters += 1;
            reachable += usize::from(!node.is(Flags::UNREACHABLE));
            covered += if node.is(Flags::FAILED) { 0 } else { node.slot_count };
        }
        let (now, has_majority) = (self.now(), reachable > voters / 2);
        let is_covered = covered == HASH_SLOTS || !self.settings.directives.require_full_coverage;
        let Health { is_up, started_at, in_minority_at } = &mut self.health;
        if !has_majority && voters > 0 {
            *in_minority_at = Some(now);
        }
        let rejoin_delay = self.settings.timeout.clamp(REJOIN_DELAY.0, REJOIN_DELAY.1);
        let is_recent = |at: Millis, delay| (0..delay).contains(&(now - at));
        let must_wait = !*is_up
            && self.view.myself().is(Flags::MASTER)
            && (is_recent(*started_at, START_DELAY)
                || in_minority_at.is_some_and(|at| is_recent(at, rejoin_delay)));
        if *is_up != (has_majority && is_covered && !must_wait) {
            *is_up = !*is_up;
            match *is_up {
                true => info!("Cluster state changed: ok"),
                false => warn!("Cluster state changed: fail"),
            }
            self.actions.push(Action::Reroute);
        }
    }
}
