//! Pings and pongs: when they go out, what they carry, and what their sender says of itself.

use rand::seq::{IndexedRandom, SliceRandom};

use super::packet::{Body, Extension, Header, Rumor, Signals, kind};
use super::{ClusterState, Flags, LinkId, Node, NodeId};
use crate::sys::clock::Millis;

/// Each second, this many nodes are picked at random, and the one with the oldest pong is pinged.
const PING_CANDIDATES: usize = 5;

/// A heartbeat tells of a tenth of the nodes, and of at least this many.
const MIN_RUMORS: usize = 3;

const MAX_FORGOTTEN_PER_PACKET: usize = 1024;

const MIN_HANDSHAKE_TIME: Millis = 1000;

enum Chore {
    Abandon,
    Dial,
    Disconnect,
    Ping(LinkId),
    Suspect,
}

impl ClusterState {
    pub(super) fn peers_cron(&mut self) {
        let mut chores = Vec::new();
        for (id, node) in self.view.nodes() {
            if !node.is(Flags::MYSELF)
                && let Some(chore) = self.chore_for(node)
            {
                chores.push((id, chore));
            }
        }
        let mut has_news = false;
        for (id, chore) in chores {
            match chore {
                Chore::Abandon => self.remove(id),
                Chore::Dial => self.dial(id),
                Chore::Disconnect => self.close(self.view[id].contact.outbound),
                Chore::Ping(link) => self.send_heartbeat(link, kind::PING),
                Chore::Suspect => {
                    self.suspect(id);
                    has_news |= self.view[id].is(Flags::SUSPECTED) && self.view[id].is_voter();
                }
            }
        }
        // Tell the other masters now. Waiting for the next round of pings could delay the majority
        // by half a node timeout.
        if has_news && self.view.myself().is_voter() {
            self.announce(Node::is_voter);
        }
    }

    fn chore_for(&self, node: &Node) -> Option<Chore> {
        let now = self.now();
        let timeout = self.settings.timeout;
        let contact = &node.contact;
        if node.is(Flags::NO_ADDRESS) {
            // It cannot be pinged. If it has only moved, it calls us from its new address.
            let silence = now - contact.heard_at.max(contact.added_at);
            return (silence > timeout && !node.is(Flags::UNREACHABLE)).then_some(Chore::Suspect);
        }
        if node.is(Flags::HANDSHAKE) {
            let is_late = now - contact.added_at > timeout.max(MIN_HANDSHAKE_TIME);
            return if is_late {
                Some(Chore::Abandon)
            } else {
                contact.outbound.is_none().then_some(Chore::Dial)
            };
        }
        let Some(pinged_at) = contact.pinged_at else {
            let Some(link) = contact.outbound else { return Some(Chore::Dial) };
            let is_due = now - contact.answered_at > self.settings.ping_interval;
            return is_due.then_some(Chore::Ping(link));
        };
        // Any packet is a sign of life: the pong may be queued behind publications.
        let silence = now - pinged_at.max(contact.heard_at);
        if silence > timeout && !node.is(Flags::UNREACHABLE) {
            return Some(Chore::Suspect);
        }
        let Some(link) = contact.outbound else { return Some(Chore::Dial) };
        let may_be_broken =
            silence > timeout / 2 || node.is(Flags::UNREACHABLE) || !contact.is_connected;
        let is_old = now - self.bus.links[link].created > timeout;
        (may_be_broken && is_old && now - pinged_at > timeout / 2).then_some(Chore::Disconnect)
    }

    pub(super) fn ping_someone(&mut self) {
        let contacts = self.view.nodes().map(|(_, node)| &node.contact);
        let idle: Vec<_> = contacts
            .filter(|contact| contact.pinged_at.is_none())
            .filter_map(|contact| Some((contact.answered_at, contact.outbound?)))
            .collect();
        if let Some(&(_, link)) = idle.choose_multiple(&mut self.rng, PING_CANDIDATES).min() {
            self.send_heartbeat(link, kind::PING);
        }
    }

    /// Tells the members that `is_wanted` picks of our state, without waiting for their pings.
    pub(super) fn announce(&mut self, is_wanted: impl Fn(&Node) -> bool) {
        for link in self.outbound_links(is_wanted) {
            self.send_heartbeat(link, kind::PONG);
        }
    }

    pub(super) fn send_heartbeat(&mut self, link: LinkId, kind: u16) {
        let now = self.now();
        let receiver = self.bus.links[link].node;
        let mut extensions = Vec::new();
        if let Some(id) = receiver {
            let contact = &mut self.view[id].contact;
            if kind == kind::PING && contact.outbound == Some(link) {
                contact.pinged_at.get_or_insert(now);
            }
            if contact.takes_extensions {
                extensions = self.extensions();
            }
        }
        // An unknown node gets no gossip, which would give it the names that it could impersonate.
        let gossip = receiver.map_or(Vec::new(), |receiver| self.gossip(receiver));
        self.send(&[link], Body::Heartbeat { kind, gossip, extensions });
    }

    /// A sample of the nodes, and every suspect, so that a majority soon hears of a failure.
    fn gossip(&mut self, receiver: NodeId) -> Vec<Rumor> {
        const UNTOLD: Flags = Flags::MYSELF.union(Flags::HANDSHAKE);
        let mut suspects = Vec::new();
        let mut others = Vec::with_capacity(self.view.nodes().len());
        for (id, node) in self.view.nodes() {
            let is_unjudged = node.is(Flags::NO_ADDRESS) && !node.is(Flags::UNREACHABLE);
            if node.is(UNTOLD) || is_unjudged || id == receiver {
                continue;
            }
            if node.is(Flags::SUSPECTED) {
                suspects.push(node);
            } else if node.contact.is_connected || node.slot_count > 0 {
                others.push(node);
            }
        }
        let wanted = (self.view.nodes().len() / 10).max(MIN_RUMORS);
        let (sample, _) = others.partial_shuffle(&mut self.rng, wanted);
        let rumor = |node: &&Node| Rumor {
            name: node.name,
            address: node.address.clone(),
            flags: node.flags,
            pinged_at: (node.contact.pinged_at.unwrap_or(0) / 1000) as u32,
            answered_at: (node.contact.answered_at / 1000) as u32,
        };
        sample.iter().chain(&suspects).map(rumor).collect()
    }

    fn extensions(&self) -> Vec<Extension> {
        let myself = self.view.myself();
        let mut extensions = vec![Extension::Shard(myself.shard)];
        if !myself.hostname.is_empty() {
            extensions.push(Extension::Hostname(myself.hostname.clone()));
        }
        if !myself.label.is_empty() {
            extensions.push(Extension::Label(myself.label.clone()));
        }
        for (&name, until) in self.forgotten.iter().take(MAX_FORGOTTEN_PER_PACKET) {
            let seconds = (until - self.now()).max(0) as u64 / 1000;
            extensions.push(Extension::Forgotten { name, seconds });
        }
        extensions
    }

    /// Returns the sender, if it is a member by now.
    pub(super) fn receive_heartbeat(
        &mut self,
        link: LinkId,
        kind: u16,
        mut sender: Option<NodeId>,
        header: &Header,
    ) -> Option<NodeId> {
        if self.bus.links[link].is_inbound {
            self.hear_caller(link, kind, sender, header);
        } else {
            let id = self.hear_callee(link, sender, header)?;
            if kind == kind::PONG {
                self.hear_pong(id);
            }
            sender = Some(id);
        }
        if let Some(sender) = sender {
            let is_barred = header.flags.contains(Flags::NO_FAILOVER);
            if self.view[sender].is(Flags::NO_FAILOVER) != is_barred {
                self.view.edit(sender).flags.toggle(Flags::NO_FAILOVER);
            }
            self.hear_role(sender, header);
            self.note_role(sender);
        }
        if kind != kind::PONG {
            self.send_heartbeat(link, kind::PONG);
        }
        sender
    }

    pub(super) fn hear_extensions(
        &mut self,
        sender: NodeId,
        header: &Header,
        extensions: Vec<Extension>,
    ) {
        // A node leaves them out until it knows that we understand them.
        if extensions.is_empty() && header.signals.contains(Signals::EXTENSIONS) {
            return;
        }
        let mut hostname = String::new();
        let mut label = String::new();
        for extension in extensions {
            match extension {
                Extension::Hostname(text) => hostname = text,
                Extension::Label(text) => label = text,
                // A replica takes its master's shard id, even if it still announces another.
                Extension::Shard(_) if header.master.is_some() => {}
                Extension::Shard(shard) => self.view.set_shard(sender, shard),
                Extension::Forgotten { name, .. } if name == header.sender => {}
                Extension::Forgotten { name, seconds } => self.hear_forgotten(name, seconds),
            }
        }
        if self.view[sender].hostname != hostname || self.view[sender].label != label {
            let node = self.view.edit(sender);
            node.hostname = hostname;
            node.label = label;
        }
    }
}
