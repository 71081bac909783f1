//! Tells a replica that holds the service's data from one that came with keys of its own.

use std::collections::VecDeque;

use super::context::Shared;
use super::info::{InstanceInfo, Standing};
use super::server::Server;
use super::service::{InstanceId, Service};

/// A master takes a new id at each restart and promotion.
const REMEMBERED_IDS: usize = 16;

/// The replication ids that the service's masters were seen to have.
#[derive(Default)]
pub struct Lineage(VecDeque<Vec<u8>>);

impl Lineage {
    fn extend(&mut self, master: &InstanceInfo) {
        for id in &master.replication_ids {
            if !self.0.contains(id) {
                self.0.push_front(id.clone());
                self.0.truncate(REMEMBERED_IDS);
            }
        }
    }

    /// A Sentinel that has not seen a master since it started can exclude nobody.
    fn excludes(&self, replica: &InstanceInfo) -> bool {
        !self.0.is_empty() && !replica.replication_ids.iter().any(|id| self.0.contains(id))
    }
}

impl Service {
    /// Learns from the latest INFO of an instance.
    pub fn trace_lineage(&mut self, cx: &Shared, instance: InstanceId) {
        if let InstanceId::Replica(index) = instance {
            let replica = &mut self.replicas[index];
            replica.has_had_the_data |=
                replica.info.is_linked && replica.follows(cx, &self.master.node.address);
        } else {
            self.master.has_had_the_data = true;
            self.lineage.extend(&self.master.info);
        }
    }

    /// Keys that did not come from a master of this service count for nothing.
    pub fn standing_of(&self, replica: &Server) -> Standing {
        if replica.has_had_the_data || !self.lineage.excludes(&replica.info) {
            replica.info.standing
        } else {
            Standing::Blank
        }
    }
}
