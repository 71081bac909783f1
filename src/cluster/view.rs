//! One node's picture of the cluster: the members, their roles, and who owns each slot.
//!
//! Every [`NodeId`] in it names a member, and `owners` agrees with each member's `slots`.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use slotmap::SlotMap;

use super::{Flags, Name, Node, NodeId, Slots};
use crate::keyspace::HASH_SLOTS;

/// Which way the keys of a slot are moving, and the node at the other end.
#[derive(Clone, Copy, Debug, Default)]
pub struct Transfer {
    pub to: Option<NodeId>,
    pub from: Option<NodeId>,
}

pub struct View {
    nodes: SlotMap<NodeId, Node>,
    by_name: BTreeMap<Name, NodeId>,
    pub me: NodeId,
    owners: Box<[Option<NodeId>]>,
    /// Slots that their owner has stopped claiming. They stay with it, so that the cluster stays
    /// up, until anyone else claims them.
    pub(super) disowned: Slots,
    pub(super) transfers: BTreeMap<usize, Transfer>,
    pub current_epoch: u64,
    pub(super) last_vote_epoch: u64,
    /// Something that must outlast a restart has changed.
    pub(super) is_changed: bool,
}

impl View {
    pub(super) fn new(myself: Node) -> Self {
        let mut view = Self {
            nodes: SlotMap::default(),
            by_name: BTreeMap::new(),
            me: NodeId::default(),
            owners: vec![None; HASH_SLOTS].into(),
            disowned: Slots::default(),
            transfers: BTreeMap::new(),
            current_epoch: 0,
            last_vote_epoch: 0,
            is_changed: true,
        };
        view.me = view.add(myself);
        view
    }

    pub fn nodes(&self) -> slotmap::basic::Iter<'_, NodeId, Node> {
        self.nodes.iter()
    }

    pub fn find(&self, name: Name) -> Option<NodeId> {
        self.by_name.get(&name).copied()
    }

    /// Like [`Self::find`], but not by the placeholder of a node in a handshake.
    pub(super) fn member(&self, name: Name) -> Option<NodeId> {
        self.find(name).filter(|&id| !self[id].is(Flags::HANDSHAKE))
    }

    pub fn myself(&self) -> &Node {
        &self[self.me]
    }

    /// The node whose slots and epoch `id` goes by: its master, or itself.
    pub fn shard_master_of(&self, id: NodeId) -> &Node {
        &self[self[id].master.unwrap_or(id)]
    }

    pub fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = (NodeId, &Node)> {
        self.nodes().filter(move |(_, node)| node.master == Some(master))
    }

    pub fn voters(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| node.is_voter())
    }

    pub(super) fn majority(&self) -> usize {
        self.voters().count() / 2 + 1
    }

    pub fn owner(&self, slot: usize) -> Option<NodeId> {
        self.owners[slot]
    }

    /// The owner of a slot, unless it has stopped claiming it.
    pub(super) fn claimant(&self, slot: usize) -> Option<NodeId> {
        self.owners[slot].filter(|_| !self.disowned.contains(slot))
    }

    pub fn transfer(&self, slot: usize) -> Transfer {
        self.transfers.get(&slot).copied().unwrap_or_default()
    }

    pub(super) fn set_transfer(&mut self, slot: usize, transfer: Transfer) {
        match transfer {
            Transfer { to: None, from: None } => self.transfers.remove(&slot),
            _ => self.transfers.insert(slot, transfer),
        };
        self.is_changed = true;
    }

    /// The node's name must be new.
    pub(super) fn add(&mut self, node: Node) -> NodeId {
        self.is_changed |= !node.is(Flags::HANDSHAKE);
        let name = node.name;
        let id = self.nodes.insert(node);
        self.by_name.insert(name, id);
        id
    }

    pub(super) fn rename(&mut self, id: NodeId, name: Name) {
        self.by_name.remove(&self.nodes[id].name);
        self.by_name.insert(name, id);
        self.edit(id).name = name;
    }

    /// Removes a node, and every mention of it.
    pub(super) fn remove(&mut self, id: NodeId) {
        self.release_all(id);
        self.detach(id);
        self.transfers.retain(|_, Transfer { to, from }| {
            to.take_if(|to| *to == id);
            from.take_if(|from| *from == id);
            to.is_some() || from.is_some()
        });
        for node in self.nodes.values_mut() {
            node.master.take_if(|master| *master == id);
            node.reports.retain(|&(reporter, _)| reporter != id);
        }
        if let Some(node) = self.nodes.remove(id) {
            self.by_name.remove(&node.name);
            self.is_changed |= !node.is(Flags::HANDSHAKE);
        }
    }

    /// A node, to change in a way that must be saved.
    pub(super) fn edit(&mut self, id: NodeId) -> &mut Node {
        self.is_changed = true;
        &mut self.nodes[id]
    }

    pub(super) fn assign(&mut self, slot: usize, owner: Option<NodeId>) {
        self.disowned.remove(slot);
        if let Some(old) = std::mem::replace(&mut self.owners[slot], owner) {
            let old = self.edit(old);
            old.slots.remove(slot);
            old.slot_count -= 1;
        }
        let Some(owner) = owner else { return };
        if self[owner].slot_count == 0 && self.nodes.values().any(|node| node.master.is_some()) {
            self[owner].flags |= Flags::WANTS_REPLICA;
        }
        let owner = self.edit(owner);
        owner.slots.insert(slot);
        owner.slot_count += 1;
    }

    pub(super) fn release_all(&mut self, owner: NodeId) {
        for slot in self[owner].slots.clone().iter() {
            self.assign(slot, None);
        }
    }

    pub(super) fn make_master(&mut self, id: NodeId) {
        if !self[id].is(Flags::MASTER) {
            let had_master = self[id].master.is_some();
            self.detach(id);
            let flags = &mut self.edit(id).flags;
            *flags = (*flags - Flags::REPLICA) | Flags::MASTER;
            flags.set(Flags::WANTS_REPLICA, had_master);
        }
    }

    /// `master` is `None` if we do not know that node yet. A replica has no slots.
    pub(super) fn make_replica(&mut self, id: NodeId, master: Option<NodeId>) {
        if self[id].is(Flags::REPLICA) && self[id].master == master {
            return;
        }
        self.release_all(id);
        self.detach(id);
        let node = self.edit(id);
        node.flags = (node.flags - Flags::MASTER - Flags::WANTS_REPLICA) | Flags::REPLICA;
        node.master = master;
        if let Some(master) = master {
            self[master].flags |= Flags::WANTS_REPLICA;
            self[id].shard = self[master].shard;
        }
    }

    /// Takes a node from its master. If it was the last replica, that master stops being a target
    /// of replica migration, as the replica left and did not fail.
    fn detach(&mut self, id: NodeId) {
        if let Some(master) = self[id].master.take()
            && self.replicas_of(master).next().is_none()
        {
            self[master].flags -= Flags::WANTS_REPLICA;
        }
    }

    /// Puts a node and its replicas in a shard.
    pub(super) fn set_shard(&mut self, id: NodeId, shard: Name) {
        if self[id].shard != shard {
            self.edit(id).shard = shard;
            let replicas = self.nodes.values_mut().filter(|node| node.master == Some(id));
            for replica in replicas {
                replica.shard = shard;
            }
        }
    }

    pub(super) fn raise_epoch(&mut self, epoch: u64) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.is_changed = true;
        }
    }

    /// Starts an epoch that is greater than any we know of.
    pub(super) fn next_epoch(&mut self) -> u64 {
        self.raise_epoch(self.current_epoch.saturating_add(1));
        self.current_epoch
    }

    pub(super) fn set_config_epoch(&mut self, id: NodeId, epoch: u64) {
        self.edit(id).config_epoch = epoch;
        self.raise_epoch(epoch);
    }
}

impl Index<NodeId> for View {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }
}

impl IndexMut<NodeId> for View {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id]
    }
}
