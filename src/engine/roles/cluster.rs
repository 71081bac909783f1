//! Makes the role and the data follow the cluster's view.

use tracing::warn;

use crate::cluster::DataAction;
use crate::engine::cluster::Cluster;
use crate::engine::{Core, Engine};
use crate::keyspace::{Freeing, Targets};
use crate::quorum::Term;
use crate::replication::Cause;

impl Engine {
    /// Gives the cluster one input, and acts on it. Outside cluster mode it does nothing.
    pub(crate) fn drive_cluster<T>(
        &mut self,
        input: impl FnOnce(&mut Cluster, &mut Core) -> T,
    ) -> Option<T> {
        let cluster = self.cluster.as_mut()?;
        cluster.observe(&self.core, &self.replication, &self.scripting);
        let result = input(cluster, &mut self.core);
        cluster.settle(&mut self.core, &self.pubsub, &mut self.pauses);
        if self.core.running.depth == 0 {
            self.catch_up_with_cluster();
        }
        Some(result)
    }

    /// Ends a turn, before anything is sent.
    pub(crate) fn flush_cluster(&mut self) {
        self.drive_cluster(|_, _| ());
        if let Some(cluster) = &mut self.cluster {
            cluster.save_if_due(&mut self.core);
        }
    }

    /// Makes the data, the role and the waiting clients follow the view. No command that reads or
    /// writes keys may be half done.
    pub(crate) fn catch_up_with_cluster(&mut self) {
        if self.core.is_loading() {
            return;
        }
        while let Some(action) = self.cluster.as_mut().and_then(|cluster| cluster.next_request()) {
            match action {
                DataAction::Follow { host, port } => _ = self.follow(&host, port, Cause::Failover),
                DataAction::BecomeMaster => _ = self.become_master(),
                DataAction::Succeed(term) => self.succeed_in_cluster(term),
                DataAction::Promise(term) => self.replication.state.member.promise(term),
                DataAction::Consent { elector, electors, claim } => {
                    self.replication.state.member.hear_consent(elector, electors, Some(claim));
                }
                DataAction::DropKeys(slots) => {
                    for slot in slots.iter() {
                        self.drop_slot(slot);
                    }
                }
                DataAction::DropAllKeys => self.change_keys(|engine| {
                    let freeing = Freeing::lazy_if(engine.core.config.memory.lazy_user_flush);
                    engine.flush_databases(None, freeing);
                    // Without this, a restart would replay the keys.
                    engine.core.keyspace.effects.journal.record(0, Targets::all(), [b"FLUSHALL"]);
                }),
            }
        }
        if let Some(cluster) = &mut self.cluster {
            cluster.follow_routes(&mut self.core, &mut self.blocking, &mut self.pubsub);
        }
    }

    /// The cluster has given it the slots, even if it has lost their data since it stood.
    fn succeed_in_cluster(&mut self, term: Term) {
        if let Err(cause) = self.succeed(term) {
            warn!("{cause}");
            self.drive_replication(|replication, core| {
                replication.state.take_over_as_lost(core.now())
            });
        }
    }

    pub(crate) fn drop_slot(&mut self, slot: usize) {
        let mut cursor = 0;
        while self.core.keyspace.databases()[0].slot_len(slot) > 0 {
            cursor = self.change_keys(|Self { core, .. }| {
                core.keyspace.drop_some_of_slot(slot, cursor, &core.config)
            });
        }
    }
}
