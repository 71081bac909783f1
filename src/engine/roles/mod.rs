//! What puts several subsystems in order: start-up, loading, the forked child, a change of role,
//! and shutdown.

mod aof_loading;
mod children;
mod cluster;
mod full_sync;
mod link_reader;
mod loading;
mod replication;
mod shutdown;

use std::mem;

use tracing::info;

use super::cluster::Cluster;
use super::core::environment;
use super::quorum::Proof;
use super::replication::saved_position;
use super::{Engine, EventLoop};
use crate::replication::Cause;
use crate::sys::process;

impl Engine {
    /// Does what must happen before the first command; the listeners are open by now.
    pub fn start(&mut self, reactor: &mut dyn EventLoop) -> Result<(), String> {
        process::prepare_signals();
        let core = &mut self.core;
        environment::start(&core.config);
        core.table.apply_renames(&core.config)?;
        self.acl.load_at_start(core, &self.pubsub)?;
        self.memory.configure(core)?;
        if core.config.cluster.enabled {
            // The node's place in the cluster decides the role in which the data is loaded.
            self.cluster = Some(Box::new(Cluster::open(core)?));
        }
        info!("Server initialized");
        if core.is_sentinel() {
            self.sentinel.start(core)?;
            self.sentinel.settle(core, &self.acl, &self.pubsub);
            return Ok(());
        }
        if let Some((host, port)) = core.config.replication.replicaof.clone() {
            // The master is dialled once the data is loaded.
            self.drive_replication(|replication, core| {
                replication.state.follow(&host, port, Cause::Reconnection, core.now())
            });
        }
        self.quorum.recall(&self.core, &mut self.replication)?;
        let loaded = if self.core.config.persistence.appendonly {
            self.start_from_aof(reactor).map_err(|failure| failure.to_string())
        } else {
            self.start_from_snapshot(reactor)
        };
        match loaded {
            Ok(proof) => {
                self.quorum.resume(&mut self.core, &mut self.replication, proof);
                self.drive_cluster(|cluster, core| cluster.reconcile(core));
            }
            Err(_) if self.core.is_stopping => {}
            Err(cause) => return Err(cause),
        }
        Ok(())
    }

    /// Loads the snapshot, and goes on in the history from where that was saved.
    fn start_from_snapshot(
        &mut self,
        reactor: &mut dyn EventLoop,
    ) -> Result<Option<Proof>, String> {
        let position = saved_position(&self.core);
        if let Some(position) = position {
            self.replication.state.history.restart_at(position);
        }
        let Some(loaded) = self.load_snapshot(reactor)? else { return Ok(None) };
        self.replication.adopt_missed_writes(&loaded);
        let Some(position) = position else { return Ok(None) };
        info!(
            "The snapshot stands at offset {} of the replication ID {}",
            position.offset, position.id
        );
        if !self.replication.is_replica() {
            // Replicas may have had writes that the snapshot has not.
            self.replication.state.history.branch();
            // The replicas still hold the keys that became due meanwhile, and must be told.
            while self.change_keys(|Self { core, .. }| core.keyspace.expire_some(&core.config)) {}
            let expired = mem::take(&mut self.core.keyspace.stats).expired_keys;
            self.persistence.note_loaded_keys(loaded.keys.saturating_sub(expired), expired);
        }
        Ok(Some(Proof::Snapshot { offset: position.offset }))
    }
}
