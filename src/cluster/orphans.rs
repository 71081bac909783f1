//! Replica migration: a spare replica moves to a master that has lost all of its own.
//!
//! Every replica applies the same rule to its view, so usually just one moves: among the masters
//! with the most working replicas, the replica with the smallest name.

use slotmap::SecondaryMap;
use tracing::info;

use super::{ClusterState, Flags, NodeId};
use crate::sys::clock::Millis;

/// After a failover, the siblings need this long to find their new master.
const DELAY: Millis = 5000;

impl ClusterState {
    pub(super) fn replica_migration_cron(&mut self) {
        let Some(my_master) = self.view.myself().master else { return };
        let working = self.working_replicas();
        let Some(orphan) = self.find_orphan(&working) else { return };
        let directives = &self.settings.directives;
        let siblings =
            self.view.replicas_of(my_master).filter(|(_, node)| !node.is(Flags::UNREACHABLE));
        let is_spare = siblings.count() > directives.migration_barrier.max(1);
        let most = working.values().max();
        let candidates = self.view.nodes().filter(|(_, node)| {
            !node.is(Flags::FAILED) && node.master.is_some_and(|master| working.get(master) == most)
        });
        let is_chosen =
            candidates.min_by_key(|(_, node)| node.name).is_some_and(|(id, _)| id == self.view.me);
        if directives.allow_replica_migration && self.is_up() && is_spare && is_chosen {
            info!("Migrating to orphaned master {}", self.view[orphan].name);
            self.follow(orphan);
            self.announce(|_| true);
        }
    }

    /// For each master that has not failed, its replicas that have not either.
    fn working_replicas(&self) -> SecondaryMap<NodeId, usize> {
        let alive = || self.view.nodes().filter(|(_, node)| !node.is(Flags::FAILED));
        let mut counts: SecondaryMap<_, _> =
            alive().filter(|(_, node)| node.is(Flags::MASTER)).map(|(id, _)| (id, 0)).collect();
        for master in alive().filter_map(|(_, node)| node.master) {
            if let Some(count) = counts.get_mut(master) {
                *count += 1;
            }
        }
        counts
    }

    /// A master that has wanted a replica for long enough.
    fn find_orphan(&mut self, working: &SecondaryMap<NodeId, usize>) -> Option<NodeId> {
        let now = self.now();
        let mut found = None;
        for id in self.view.nodes().map(|(id, _)| id).collect::<Vec<_>>() {
            let node = &mut self.view[id];
            let is_orphan =
                working.get(id) == Some(&0) && node.is_voter() && node.is(Flags::WANTS_REPLICA);
            node.orphaned_at = is_orphan.then(|| node.orphaned_at.unwrap_or(now));
            if node.orphaned_at.is_some_and(|since| now - since >= DELAY) {
                found.get_or_insert(id);
            }
        }
        found
    }
}
