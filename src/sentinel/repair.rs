//! Outside a failover, brings back in line a replica that is a master or follows another one.

use super::context::{Level, Shared};
use super::info::Role;
use super::service::{InstanceId, Service};

impl Service {
    /// Acts on a replica's fresh INFO. It may be this Sentinel that is behind, so the replica must
    /// have stayed so for long enough that a newer configuration would have been heard of.
    pub fn repair(&mut self, cx: &mut Shared, index: usize) {
        let replica = &self.replicas[index];
        let master = self.master.node.address.clone();
        let is_comparable = replica.info.master.as_ref().is_none_or(|named| {
            !cx.accepts(&named.host)
                || (cx.can_compare(&named.host) && cx.can_compare(&master.host))
        });
        let (wait, kind) = match replica.info.role {
            Role::Master => (cx.timing.publish_period.saturating_mul(4), "+convert-to-slave"),
            // The leader of a failover may be telling the replicas a few at a time.
            Role::Replica if is_comparable && !replica.follows(cx, &master) => {
                (self.options.failover_timeout, "+fix-slave-config")
            }
            Role::Replica => return,
        };
        if cx.age(replica.steady_since) > wait
            && !replica.node.is_down()
            && !replica.is_alias_of(cx, &self.master)
            && self.is_sure_of_master(cx)
            && self.replicas[index].send_replicaof(cx, &self.options, Some(&master))
        {
            self.event(cx, Level::Notice, kind, InstanceId::Replica(index));
        }
    }

    fn is_sure_of_master(&self, cx: &Shared) -> bool {
        let master = &self.master;
        cx.tilt_since.is_none()
            && self.failover.is_none()
            && master.info.role == Role::Master
            && !master.node.is_down()
            && cx.age(master.informed_at) < cx.timing.info_period.saturating_mul(2)
    }
}
