//! Who belongs to the cluster, and where they are: handshakes, gossip and forgetting.
//!
//! A node is added after a CLUSTER MEET, on either side, or when a known node gossips about it.

use tracing::{debug, info, warn};

use super::packet::{Header, Rumor, kind};
use super::{Address, ClusterState, Flags, LinkId, Name, Node, NodeId};
use crate::sys::clock::Millis;

/// Peers cannot make the table of nodes grow beyond this.
pub(super) const MAX_NODES: usize = 4096;

/// Strangers' MEETs are passed over while so many handshakes are under way, which leaves room in
/// the table for the nodes that operators and members name.
const MAX_HANDSHAKES: usize = 1024;

/// How long gossip may not bring back a node that an operator has removed.
pub(super) const FORGET_TIME: Millis = 60_000;

const LONGEST_FORGET_SECONDS: u64 = 86_400;

/// How far ahead of ours a peer's clock may be for its reports of pongs to count.
const CLOCK_SKEW: Millis = 500;

impl ClusterState {
    /// Starts to find out who is at `address`. Tells whether there was room.
    pub(super) fn start_handshake(&mut self, address: Address, flags: Flags) -> bool {
        let is_same = |node: &Node| {
            (&node.address.ip, node.address.bus_port) == (&address.ip, address.bus_port)
        };
        if self.view.nodes().any(|(_, node)| node.is(Flags::HANDSHAKE) && is_same(node)) {
            return true;
        }
        let name = Name::random(&mut self.rng);
        self.admit(Node::new(name, Flags::HANDSHAKE | flags, address, self.now()))
    }

    fn admit(&mut self, node: Node) -> bool {
        let has_room = self.view.nodes().len() < MAX_NODES;
        if has_room {
            self.view.add(node);
        } else {
            debug!("Not adding node {node}: {MAX_NODES} nodes are known already.");
        }
        has_room
    }

    pub(super) fn remove(&mut self, id: NodeId) {
        self.close(self.view[id].contact.outbound);
        self.close(self.view[id].contact.inbound);
        self.view.remove(id);
    }

    /// Learns addresses from a heartbeat on a link that its sender opened.
    pub(super) fn hear_caller(
        &mut self,
        link: LinkId,
        kind: u16,
        sender: Option<NodeId>,
        header: &Header,
    ) {
        if kind == kind::PONG {
            return;
        }
        let link = &self.bus.links[link];
        let me = self.view.me;
        let own_ip = &self.view.myself().address.ip;
        if (kind == kind::MEET || own_ip.is_empty())
            && self.settings.address.ip.is_empty()
            && *own_ip != link.local_ip
        {
            info!("IP address for this node updated to {}", link.local_ip);
            self.view.edit(me).address.ip.clone_from(&link.local_ip);
        }
        let address = announced(header, &link.peer_ip);
        match sender {
            Some(sender) => self.relocate(sender, address),
            None if kind == kind::MEET && header.sender != self.view.myself().name => {
                let handshakes = self.view.nodes().filter(|(_, node)| node.is(Flags::HANDSHAKE));
                if handshakes.count() < MAX_HANDSHAKES {
                    self.start_handshake(address, Flags::empty());
                }
            }
            None => {}
        }
    }

    /// Checks who has answered on a link that we opened. Returns the node, if the link stays.
    pub(super) fn hear_callee(
        &mut self,
        link: LinkId,
        sender: Option<NodeId>,
        header: &Header,
    ) -> Option<NodeId> {
        let dialled = self.bus.links[link].node?;
        if sender == Some(dialled) {
            return sender;
        }
        if !self.view[dialled].is(Flags::HANDSHAKE) {
            warn!("Node {} answers at the address of node {}.", header.sender, self.view[dialled]);
            let node = self.view.edit(dialled);
            node.address = Address::default();
            node.flags |= Flags::NO_ADDRESS;
            self.close(link);
            return None;
        }
        if self.view.find(header.sender).is_some() {
            if let Some(sender) = sender {
                self.relocate(sender, announced(header, &self.view[dialled].address.ip));
            }
            self.remove(dialled);
            return None;
        }
        self.view.rename(dialled, header.sender);
        self.view[dialled].flags -= Flags::HANDSHAKE | Flags::MEET;
        self.note_header(dialled, header);
        Some(dialled)
    }

    fn relocate(&mut self, id: NodeId, address: Address) {
        if self.view[id].address == address || address.ip.is_empty() {
            return;
        }
        let node = self.view.edit(id);
        info!(
            "Address updated for node {node}, now {}:{}",
            address.ip,
            address.port(self.settings.is_bus_tls)
        );
        let has_moved =
            (&node.address.ip, node.address.bus_port) != (&address.ip, address.bus_port);
        node.address = address;
        node.flags -= Flags::NO_ADDRESS;
        if has_moved {
            self.close(self.view[id].contact.outbound);
        }
    }

    pub(super) fn hear_gossip(&mut self, sender: NodeId, gossip: Vec<Rumor>) {
        for rumor in gossip {
            let has_address =
                !rumor.flags.contains(Flags::NO_ADDRESS) && !rumor.address.ip.is_empty();
            match self.view.find(rumor.name) {
                Some(id) if id == self.view.me || id == sender => {}
                Some(id) if rumor.flags.intersects(Flags::UNREACHABLE) => {
                    self.hear_suspicion(sender, id);
                }
                Some(id) => {
                    self.hear_reachable(sender, id);
                    self.hear_pong_time(id, Millis::from(rumor.answered_at) * 1000);
                    if has_address && self.view[id].is(Flags::UNREACHABLE.union(Flags::NO_ADDRESS))
                    {
                        self.relocate(id, rumor.address);
                    }
                }
                None if has_address && !self.forgotten.contains_key(&rumor.name) => {
                    let is_replica = rumor.flags.contains(Flags::REPLICA);
                    let role = if is_replica { Flags::REPLICA } else { Flags::MASTER };
                    self.admit(Node::new(rumor.name, role, rumor.address, self.now()));
                }
                None => {}
            }
        }
    }

    /// A pong that another node got saves us a ping, unless there is any doubt.
    fn hear_pong_time(&mut self, id: NodeId, answered_at: Millis) {
        let now = self.now();
        let Node { contact, reports, .. } = &mut self.view[id];
        if contact.pinged_at.is_none() && reports.is_empty() && answered_at <= now + CLOCK_SKEW {
            contact.answered_at = contact.answered_at.max(answered_at);
        }
    }

    pub(super) fn hear_forgotten(&mut self, name: Name, seconds: u64) {
        if let Some(id) = self.view.find(name)
            && id != self.view.me
            && Some(id) != self.view.myself().master
        {
            self.blacklist(id, seconds.min(LONGEST_FORGET_SECONDS) as Millis * 1000);
        }
    }

    pub(super) fn blacklist(&mut self, id: NodeId, duration: Millis) {
        if self.forgotten.len() >= MAX_NODES {
            self.forgotten.pop_first();
        }
        self.forgotten.insert(self.view[id].name, self.now() + duration);
        self.remove(id);
    }
}

/// The sender's address; its IP is the one it was `seen_at` unless it announces another.
fn announced(header: &Header, seen_at: &str) -> Address {
    let ip = if header.address.ip.is_empty() { seen_at } else { &header.address.ip };
    Address { ip: ip.into(), ..header.address }
}
