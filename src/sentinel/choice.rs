//! Which replica a failover promotes.

use std::cmp::Reverse;

use super::context::Shared;
use super::info::{Role, Standing};
use super::server::Server;
use super::service::Service;

/// Who wants a failover.
#[derive(Clone, Copy)]
pub enum Initiator {
    Quorum,
    Operator,
}

impl Service {
    /// The worst standing with which a replica may be promoted.
    pub fn worst_standing(&self, initiator: Initiator) -> Standing {
        match initiator {
            Initiator::Quorum => Standing::Incomplete,
            Initiator::Operator if self.master.node.is_down() => Standing::Blank,
            // A manual failover must lose nothing that the master has.
            Initiator::Operator => Standing::Whole,
        }
    }

    /// The fit replica with the best standing, then the lowest priority, then the most data, then
    /// the lowest run id.
    pub fn best_replica(&self, cx: &Shared, initiator: Initiator) -> Option<usize> {
        let worst = self.worst_standing(initiator);
        let replicas = self.replicas.iter().enumerate();
        let fit = replicas
            .filter(|(_, replica)| self.standing_of(replica) <= worst && self.is_fit(cx, replica));
        fit.min_by_key(|(_, replica @ Server { info, .. })| {
            (self.standing_of(replica), info.priority, Reverse(info.offset), &info.run_id)
        })
        .map(|(index, _)| index)
    }

    fn is_fit(&self, cx: &Shared, replica: &Server) -> bool {
        replica.info.priority != 0
            && self.is_in_touch(cx, replica)
            && self.has_the_data(cx, replica)
            && !replica.is_alias_of(cx, &self.master)
    }

    /// Whether it answers, and its INFO is recent enough to go by.
    pub fn is_in_touch(&self, cx: &Shared, replica: &Server) -> bool {
        let recently = cx.timing.ping_period.saturating_mul(5);
        // While the master is down, replicas are asked for INFO every second.
        let info_lifetime = if self.master.node.is_down() {
            recently.max(2000)
        } else {
            cx.timing.info_period.saturating_mul(3)
        };
        replica.node.can_be_asked()
            && !replica.node.is_down()
            && replica.node.silence(cx) <= recently
            && cx.age(replica.informed_at) <= info_lifetime
    }

    /// Whether it followed the master until shortly before that failed.
    fn has_the_data(&self, cx: &Shared, replica: &Server) -> bool {
        if self.is_refused {
            // The others have copied the empty master.
            return self.is_refused_by(cx, replica);
        }
        let master = &self.master;
        let demoted_at = (master.info.role == Role::Replica).then_some(master.role_since);
        let failed_at = [master.node.down_since, demoted_at].into_iter().flatten().min();
        let outage = failed_at.map_or(0, |at| cx.age(at));
        let lag = self.options.down_after.saturating_mul(10);
        replica.info.unlinked_for <= lag.saturating_add(outage)
    }
}
