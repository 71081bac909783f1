//! The hello: how Sentinels find each other, and how the newest configuration spreads.

use tracing::debug;

use super::address::{Address, parse};
use super::context::{Level, Shared};
use super::election::Peer;
use super::node::{Purpose, Question};
use super::service::{InstanceId, Service};
use super::{Epoch, SentinelState};
use crate::resp::Answer;

pub const CHANNEL: &str = "__sentinel__:hello";

const MAX_PEERS: usize = 256;
const MAX_PARKED: usize = 256;
pub const MAX_ID: usize = 128;

pub struct Hello {
    sender: Address,
    id: Vec<u8>,
    epoch: Epoch,
    service: Vec<u8>,
    master: Address,
    config_epoch: Epoch,
}

impl Hello {
    /// The payload, if `answer` is a published message.
    pub fn payload_of<'a>(answer: &Answer<'a>) -> Option<&'a [u8]> {
        let Answer::Array(items) = answer else { return None };
        let [Answer::Bulk(b"message"), _, Answer::Bulk(payload)] = items[..] else { return None };
        Some(payload)
    }

    /// The fields are counted from both ends, so that the master's name may hold commas.
    fn parse(text: &[u8]) -> Option<Self> {
        let is_comma = |byte: &u8| *byte == b',';
        let [host, port, id, epoch, rest] = text.splitn(5, is_comma).collect::<Vec<_>>()[..] else {
            return None;
        };
        let [config_epoch, master_port, master, service] =
            rest.rsplitn(4, is_comma).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        Some(Self {
            sender: Address::parse(host, port)?,
            id: (1..=MAX_ID).contains(&id.len()).then(|| id.into())?,
            epoch: parse(epoch)?,
            service: service.into(),
            master: Address::parse(master, master_port)?,
            config_epoch: parse(config_epoch)?,
        })
    }
}

impl Service {
    /// Publishes this Sentinel's hello through an instance.
    pub fn send_hello(&mut self, cx: &mut Shared, instance: InstanceId) {
        let node = self.node(instance);
        let link = node.link(Purpose::Commands).filter(|_| node.can_be_asked());
        let Some(local) = link.and_then(|link| link.local) else { return };
        let settings = &cx.settings;
        let master = self.address();
        let host = match &settings.announce_ip[..] {
            [] => local.to_string().into(),
            host => host.to_vec(),
        };
        let port = Some(settings.announce_port).filter(|&port| port != 0);
        let fields: [Vec<u8>; _] = [
            host,
            port.unwrap_or(cx.identity.port).to_string().into(),
            cx.identity.id.clone(),
            cx.epoch.to_string().into(),
            self.name.to_vec(),
            format!("{},{},{}", cx.announced(master), master.port, self.config_epoch).into(),
        ];
        let (node, options) = self.node_mut(instance);
        node.hello_sent_at = Some(cx.now);
        let text = fields.join(&b',');
        node.ask(cx, options, Question::Command("PUBLISH"), &[CHANNEL.as_bytes(), &text]);
    }

    /// Tells the new peer's index. This Sentinel is never its own peer, which would count twice.
    pub fn add_peer(&mut self, cx: &Shared, id: &[u8], address: Address) -> Option<usize> {
        let is_new = id != cx.identity.id && self.peer(id).is_none();
        (is_new && self.peers.len() < MAX_PEERS).then(|| {
            self.peers.push(Peer::new(id.into(), address, cx.now));
            self.peers.len() - 1
        })
    }

    fn peer(&self, id: &[u8]) -> Option<usize> {
        self.peers.iter().position(|peer| peer.id == id)
    }

    /// Gives a known peer another address, and tells whether it had a different one.
    fn move_peer(&mut self, cx: &mut Shared, Hello { id, sender, .. }: &Hello) -> bool {
        let Some(index) = self.peer(id) else { return false };
        let has_moved = !cx.names.same(&self.peers[index].node.address, sender);
        if has_moved {
            self.peers[index].node.hang_up(cx);
            self.peers[index] = Peer::new(id.clone(), sender.clone(), cx.now);
            cx.is_unsaved = true;
        }
        has_moved
    }

    /// Forgets a peer whose address now belongs to the sender, who would otherwise vote twice.
    fn evict_displaced(&mut self, cx: &mut Shared, hello: &Hello) {
        let is_stale =
            |peer: &Peer| peer.id != hello.id && cx.names.same(&peer.node.address, &hello.sender);
        if let Some(index) = self.peers.iter().position(is_stale) {
            self.event(cx, Level::Notice, "+sentinel-invalid-addr", InstanceId::Peer(index));
            self.peers.remove(index).node.hang_up(cx);
            cx.is_unsaved = true;
        }
    }

    /// Takes the sender's configuration if it is newer, and gives up any failover of the old one.
    fn adopt(&mut self, cx: &mut Shared, sender: InstanceId, hello: Hello) {
        self.raise_epoch(cx, hello.epoch.max(hello.config_epoch));
        if hello.config_epoch <= self.config_epoch {
            return;
        }
        let from = self.address().clone();
        self.config_epoch = hello.config_epoch;
        self.failover = None;
        cx.is_unsaved = true;
        let known = [&from, &self.master.node.address];
        if !known.iter().all(|known| cx.names.same(known, &hello.master)) {
            self.event(cx, Level::Warning, "+config-update-from", sender);
            self.switch_master(cx, &from, hello.master.clone());
            self.reconfigure_clients(cx, "observer", &from, &hello.master);
        }
    }
}

impl SentinelState {
    /// Takes a message of the hello channel. One that makes no sense is ignored.
    pub fn hear(&mut self, text: &[u8]) {
        if let Some(hello) = Hello::parse(text) {
            self.consider(hello);
        }
    }

    pub(super) fn consider(&mut self, hello: Hello) {
        let cx = &mut self.cx;
        let name = &hello.service[..];
        let Some(service) = self.services.get_mut(name) else { return };
        let mut hosts = vec![&hello.sender.host];
        if hello.config_epoch > service.config_epoch {
            hosts.push(&hello.master.host);
        }
        if let Some(host) = hosts.iter().find(|host| !cx.accepts(host)) {
            return debug!("Ignoring a hello that names {host}: resolve-hostnames is 'no'");
        }
        if !hosts.iter().all(|host| cx.can_compare(host)) {
            if self.parked.len() == MAX_PARKED {
                self.parked.pop_front();
            }
            return self.parked.push_back(hello);
        }
        service.evict_displaced(cx, &hello);
        let has_moved = service.move_peer(cx, &hello);
        if let Some(index) = service.add_peer(cx, &hello.id, hello.sender.clone()) {
            service.event(cx, Level::Notice, "+sentinel", InstanceId::Peer(index));
            cx.is_unsaved = true;
        }
        let Some(index) = service.peer(&hello.id) else { return };
        service.peers[index].hello_at = cx.now;
        if has_moved {
            self.follow_move(&hello, index);
        }
        if let Some(service) = self.services.get_mut(name) {
            service.adopt(&mut self.cx, InstanceId::Peer(index), hello);
        }
    }

    /// A peer that has moved has done so for every master.
    fn follow_move(&mut self, hello: &Hello, index: usize) {
        let cx = &mut self.cx;
        let others: usize = self
            .services
            .values_mut()
            .map(|service| usize::from(service.move_peer(cx, hello)))
            .sum();
        let service = &self.services[&hello.service[..]];
        let address = format!("ip {} port {} for ", hello.sender.host, hello.sender.port);
        let detail = [address.as_bytes(), &hello.id].concat();
        service.event_with_detail(
            cx,
            Level::Notice,
            "+sentinel-address-switch",
            InstanceId::Master,
            detail,
        );
        if others > 0 {
            let detail = format!("{others} additional matching instances");
            let kind = "+sentinel-address-update";
            service.event_with_detail(cx, Level::Notice, kind, InstanceId::Peer(index), detail);
        }
    }
}
