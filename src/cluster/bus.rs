//! The links of the cluster bus, and the sending and receiving of packets.
//!
//! Each pair of nodes has two links. A node sends on the one that it opened, and only answers on
//! the other. So a known node has one inbound link at most. Any other inbound link is from a
//! stranger, a node that is not known yet. Those links are limited in number and in buffer size.

use bytes::Bytes;
use slotmap::SlotMap;

use super::packet::{self, Body, Header, Malformed, Packet, Signals, kind};
use super::{Action, ClusterState, Flags, Name, Node, NodeId};
use crate::sys::clock::Millis;

/// The least time that a link of an unknown node may stay silent.
const STRANGER_PATIENCE: Millis = 10_000;

/// Strangers may have this many links, and one more for each known node. A node that joins is
/// called by the whole cluster before it knows anyone.
const STRANGER_LINKS: usize = 1024;

/// What a stranger's link may hold, each way: a heartbeat that tells of over 2,000 nodes.
pub const STRANGER_BUFFER: usize = 256 << 10;

slotmap::new_key_type! {
    pub struct LinkId;
}

pub struct BusLink {
    /// For an inbound link, unknown until a member speaks on it.
    pub node: Option<NodeId>,
    pub is_inbound: bool,
    pub created: Millis,
    /// Empty on an outbound link.
    pub(super) peer_ip: String,
    pub(super) local_ip: String,
    heard_at: Millis,
}

impl BusLink {
    fn new(now: Millis) -> Self {
        Self {
            node: None,
            is_inbound: false,
            created: now,
            peer_ip: String::new(),
            local_ip: String::new(),
            heard_at: now,
        }
    }
}

#[derive(Default)]
pub struct Bus {
    pub links: SlotMap<LinkId, BusLink>,
    pub sent: [u64; kind::NAMES.len()],
    pub received: [u64; kind::NAMES.len()],
    /// Packets of this type are ignored, for tests of fault handling.
    dropped_kind: Option<u16>,
}

impl ClusterState {
    pub fn links(&self) -> impl Iterator<Item = (LinkId, &BusLink)> {
        self.bus.links.iter()
    }

    /// The packets sent and received, by type.
    pub fn traffic(&self) -> [&[u64]; 2] {
        [&self.bus.sent, &self.bus.received]
    }

    pub fn reset_traffic(&mut self) {
        self.bus.sent.fill(0);
        self.bus.received.fill(0);
    }

    pub fn drop_packets(&mut self, kind: Option<u16>) {
        self.bus.dropped_kind = kind;
    }

    /// Registers an inbound link. If strangers are at their limit of links, the one that has been
    /// silent longest is closed first.
    pub fn link_accepted(&mut self, peer_ip: String, local_ip: String) -> LinkId {
        if self.strangers().count() >= STRANGER_LINKS + self.view.nodes().len() {
            let stalest = self.strangers().min_by_key(|(_, link)| link.heard_at);
            self.close(stalest.map(|(link, _)| link));
        }
        let link = BusLink { is_inbound: true, peer_ip, local_ip, ..BusLink::new(self.now()) };
        self.bus.links.insert(link)
    }

    pub(super) fn dial(&mut self, id: NodeId) {
        let now = self.now();
        let node = &mut self.view[id];
        let link = self.bus.links.insert(BusLink { node: Some(id), ..BusLink::new(now) });
        node.contact.outbound = Some(link);
        // A node that cannot be connected to is as silent as one that ignores a ping.
        node.contact.pinged_at.get_or_insert(now);
        let host = node.address.ip.clone();
        let port = node.address.bus_port;
        self.actions.push(Action::Dial { link, host, port });
    }

    pub fn link_connected(&mut self, link: LinkId) {
        let Some(id) = self.bus.links.get(link).and_then(|link| link.node) else { return };
        self.view[id].contact.is_connected = true;
        let greeting = if self.view[id].is(Flags::MEET) { kind::MEET } else { kind::PING };
        self.send_heartbeat(link, greeting);
        self.remind_of_floor(id);
    }

    pub fn link_closed(&mut self, link: LinkId) {
        let Some(BusLink { node: Some(id), is_inbound, .. }) = self.bus.links.remove(link) else {
            return;
        };
        let contact = &mut self.view[id].contact;
        if is_inbound {
            contact.inbound = None;
        } else {
            contact.outbound = None;
            contact.is_connected = false;
        }
    }

    pub fn close(&mut self, link: impl Into<Option<LinkId>>) {
        if let Some(link) = link.into() {
            self.link_closed(link);
            self.actions.push(Action::Close(link));
        }
    }

    fn strangers(&self) -> impl Iterator<Item = (LinkId, &BusLink)> {
        self.links().filter(|(_, link)| link.node.is_none())
    }

    pub(super) fn close_strangers(&mut self) {
        let limit = self.now() - STRANGER_PATIENCE.max(2 * self.settings.timeout);
        let silent = self.strangers().filter(|(_, link)| link.heard_at < limit);
        let silent: Vec<_> = silent.map(|(link, _)| link).collect();
        for link in silent {
            self.close(link);
        }
    }

    /// Whether a member sends the packet that begins with `start`, which may be the first on its
    /// link. An inbound link becomes that member's.
    pub fn is_from_member(&mut self, link: LinkId, start: &[u8]) -> bool {
        packet::sender(start).is_some_and(|name| self.identify(link, name).is_some())
    }

    /// Takes in one whole packet. A malformed one changes nothing.
    pub fn receive(&mut self, link: LinkId, frame: &[u8]) -> Result<(), Malformed> {
        let Packet { header, body } = Packet::decode(frame, self.settings.is_bus_tls)?;
        count(&mut self.bus.received, &body, 1);
        if !self.bus.links.contains_key(link) || self.bus.dropped_kind == Some(body.kind()) {
            return Ok(());
        }
        let sender = self.identify(link, header.sender);
        if let Some(sender) = sender {
            self.note_header(sender, &header);
        }
        match (body, sender) {
            (Body::Heartbeat { kind, gossip, extensions }, _) => {
                if let Some(sender) = self.receive_heartbeat(link, kind, sender, &header) {
                    self.hear_gossip(sender, gossip);
                    self.hear_extensions(sender, &header, extensions);
                }
            }
            (_, None) | (Body::Other(_), _) => {}
            (Body::Fail(name), Some(sender)) => self.hear_failure(sender, name),
            (Body::Publish { is_sharded, channel, message }, _) => {
                let channel = channel.to_vec();
                let message = message.to_vec();
                self.actions.push(Action::Deliver { is_sharded, channel, message });
            }
            (Body::VoteRequest, Some(sender)) => self.consider_vote(sender, &header),
            (Body::Vote, Some(sender)) => self.count_vote(sender, header.current_epoch),
            (Body::Update { owner, config_epoch, slots }, _) => {
                self.hear_update(owner, config_epoch, &slots);
            }
            (Body::Durable(message), Some(sender)) => self.hear_durable(sender, message),
            (Body::PauseRequest, Some(sender)) => self.pause_for_manual_failover(sender),
        }
        Ok(())
    }

    /// The other member that sent a packet, if any did. An inbound link becomes that member's.
    fn identify(&mut self, link: LinkId, name: Name) -> Option<NodeId> {
        self.bus.links.get_mut(link)?.heard_at = self.situation.now;
        let sender = self.view.member(name).filter(|&id| id != self.view.me)?;
        if self.bus.links[link].node.is_none() {
            self.close(self.view[sender].contact.inbound);
            self.view[sender].contact.inbound = Some(link);
            self.bus.links[link].node = Some(sender);
        }
        Some(sender)
    }

    pub(super) fn note_header(&mut self, sender: NodeId, header: &Header) {
        let now = self.now();
        let node = &mut self.view[sender];
        node.contact.heard_at = now;
        node.offset = header.offset;
        node.contact.takes_extensions = header.signals.contains(Signals::EXTENSIONS);
        self.view.raise_epoch(header.current_epoch);
        if header.signals.contains(Signals::PAUSED) {
            self.hear_final_offset(sender, header.offset);
        }
    }

    /// Passes a client's message on: to every node, or to those of our shard.
    pub fn publish(&mut self, is_sharded: bool, channel: &[u8], message: &[u8]) {
        let shard = self.view.myself().shard;
        let links = self.outbound_links(|node| !is_sharded || node.shard == shard);
        self.send(&links, Body::Publish { is_sharded, channel, message });
    }

    /// Our links to the members that `is_wanted` picks.
    pub(super) fn outbound_links(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<LinkId> {
        let nodes = self.view.nodes().map(|(_, node)| node);
        let wanted = nodes.filter(|node| !node.is(Flags::HANDSHAKE) && is_wanted(node));
        wanted.filter_map(|node| node.contact.outbound).collect()
    }

    pub(super) fn broadcast(&mut self, body: Body<'_>) {
        self.send(&self.outbound_links(|_| true), body);
    }

    /// Sends nothing if there is no link. That is safe, as the protocol repeats what must arrive.
    pub(super) fn send_to(&mut self, id: NodeId, body: Body<'_>) {
        let link = self.view[id].contact.outbound;
        self.send(link.as_slice(), body);
    }

    pub(super) fn send(&mut self, links: &[LinkId], body: Body<'_>) {
        if links.is_empty() {
            return;
        }
        count(&mut self.bus.sent, &body, links.len());
        let packet = Packet { header: self.header(), body };
        let bytes = Bytes::from(packet.encode(self.settings.is_bus_tls));
        self.actions.extend(links.iter().map(|&link| Action::Send(link, bytes.clone())));
    }

    fn header(&self) -> Header {
        let myself = self.view.myself();
        let shard_master = self.view.shard_master_of(self.view.me);
        Header {
            sender: myself.name,
            master: myself.master.map(|_| shard_master.name),
            address: self.settings.address.clone(),
            flags: myself.flags,
            signals: Signals::EXTENSIONS | self.manual_failover_signals(),
            is_down: !self.is_up(),
            current_epoch: self.view.current_epoch,
            config_epoch: shard_master.config_epoch,
            // Replicas are ranked by offset, so one that has missed a write reports 0 to come last.
            offset: if self.situation.has_missed_writes { 0 } else { self.situation.offset },
            slots: shard_master.slots.clone(),
        }
    }
}

fn count(by_kind: &mut [u64], body: &Body<'_>, packets: usize) {
    if let Some(count) = by_kind.get_mut(usize::from(body.kind())) {
        *count += packets as u64;
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::cluster::{Settings, Situation};
    use crate::collections::Rng;
    use crate::config::Config;

    #[test]
    fn a_crowd_of_strangers_displaces_its_own_oldest_and_no_member() {
        let [me, other] = ["a", "b"].map(|digit| digit.repeat(Name::LEN));
        let saved = format!(
            "{me} :0@0 myself,master - 0 0 1 connected\n\
             {other} 127.0.0.1:1@2 master - 0 0 2 connected"
        );
        let settings = Settings::new(&Config::default());
        let mut node = ClusterState::new(&saved, settings, 0, Rng::seed_from_u64(0)).unwrap();
        let accept = |node: &mut ClusterState, now| {
            node.observe(Situation { now, ..Situation::default() });
            node.link_accepted("::1".into(), "::1".into())
        };
        let member = accept(&mut node, 0);
        node.identify(member, Name::parse(other).unwrap()).unwrap();
        let strangers: Vec<_> = (1..=1500).map(|now| accept(&mut node, now)).collect();
        let closed = node.settle().into_iter().filter_map(|action| match action {
            Action::Close(link) => Some(link),
            _ => None,
        });
        assert_eq!(closed.collect::<Vec<_>>(), strangers[..1500 - (STRANGER_LINKS + 2)]);
    }
}
