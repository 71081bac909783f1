//! One monitored master with its replicas and the peers that watch it too.

use std::{iter, mem};

use bytes::Bytes;
use tracing::debug;

use super::Epoch;
use super::address::{Address, HostName};
use super::context::{Level, Shared};
use super::election::{Peer, Vote};
use super::failover::Failover;
use super::info::{MAX_REPLICAS, Role};
use super::lineage::Lineage;
use super::node::Node;
use super::options::Options;
use super::server::Server;
use crate::quorum::Stamp;
use crate::sys::clock::Millis;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InstanceId {
    Master,
    Replica(usize),
    Peer(usize),
}

pub struct Service {
    pub name: Bytes,
    pub options: Options,
    pub master: Server,
    /// No replica is removed during a failover, which refers to one by its index.
    pub replicas: Vec<Server>,
    pub peers: Vec<Peer>,
    pub lineage: Lineage,
    /// With `durable-replicas`: no replica that has yet to reach this may be promoted.
    pub floor: Option<Stamp>,
    /// The epoch of the failover that chose the master.
    pub config_epoch: Epoch,
    pub vote: Vote,
    /// Since when enough Sentinels have seen the master down.
    pub agreed_down_since: Option<Millis>,
    /// The master has lost its data, and a replica keeps it.
    pub is_refused: bool,
    /// This Sentinel starts no election earlier.
    pub next_election: Millis,
    pub failover: Option<Failover>,
}

impl Service {
    pub fn new(name: Bytes, address: Address, options: Options, now: Millis) -> Self {
        Self {
            name,
            options,
            master: Server::new(address, Role::Master, now),
            replicas: Vec::new(),
            peers: Vec::new(),
            lineage: Lineage::default(),
            floor: None,
            config_epoch: 0,
            vote: Vote::default(),
            agreed_down_since: None,
            is_refused: false,
            next_election: now,
            failover: None,
        }
    }

    pub fn instances(&self) -> impl Iterator<Item = InstanceId> + use<> {
        let replicas = (0..self.replicas.len()).map(InstanceId::Replica);
        iter::once(InstanceId::Master)
            .chain(replicas)
            .chain((0..self.peers.len()).map(InstanceId::Peer))
    }

    pub fn node(&self, instance: InstanceId) -> &Node {
        match instance {
            InstanceId::Master => &self.master.node,
            InstanceId::Replica(index) => &self.replicas[index].node,
            InstanceId::Peer(index) => &self.peers[index].node,
        }
    }

    pub fn node_mut(&mut self, instance: InstanceId) -> (&mut Node, &Options) {
        let node = match instance {
            InstanceId::Master => &mut self.master.node,
            InstanceId::Replica(index) => &mut self.replicas[index].node,
            InstanceId::Peer(index) => &mut self.peers[index].node,
        };
        (node, &self.options)
    }

    pub fn server(&self, instance: InstanceId) -> Option<&Server> {
        match instance {
            InstanceId::Master => Some(&self.master),
            InstanceId::Replica(index) => Some(&self.replicas[index]),
            InstanceId::Peer(_) => None,
        }
    }

    pub fn server_mut(&mut self, instance: InstanceId) -> Option<(&mut Server, &Options)> {
        match instance {
            InstanceId::Master => Some((&mut self.master, &self.options)),
            InstanceId::Replica(index) => Some((&mut self.replicas[index], &self.options)),
            InstanceId::Peer(_) => None,
        }
    }

    /// Where clients should go: the promoted replica, even while the others are being told.
    pub fn address(&self) -> &Address {
        &self.promoted().map_or(&self.master, |index| &self.replicas[index]).node.address
    }

    /// Emits an event about an instance.
    pub fn event(&self, cx: &mut Shared, level: Level, kind: &'static str, instance: InstanceId) {
        self.event_with_detail(cx, level, kind, instance, "");
    }

    pub fn event_with_detail(
        &self,
        cx: &mut Shared,
        level: Level,
        kind: &'static str,
        instance: InstanceId,
        detail: impl AsRef<[u8]>,
    ) {
        let (role, name) = self.identify(cx, instance);
        let address = cx.spaced(&self.node(instance).address);
        let mut words = vec![role.as_bytes(), &name, address.as_bytes()];
        let master = cx.spaced(&self.master.node.address);
        if instance != InstanceId::Master {
            words.extend([b"@", &self.name[..], master.as_bytes()]);
        }
        if !detail.as_ref().is_empty() {
            words.push(detail.as_ref());
        }
        self.announce(cx, level, kind, words.join(&b' '));
    }

    pub fn announce(&self, cx: &mut Shared, level: Level, kind: &'static str, text: Vec<u8>) {
        if level == Level::Warning {
            cx.schedule(&self.options.notification_script, &[kind.as_bytes(), &text]);
        }
        cx.publish(level, kind, text);
    }

    /// An instance's role and name, as replies and events give them.
    pub fn identify(&self, cx: &Shared, instance: InstanceId) -> (&'static str, Vec<u8>) {
        match instance {
            InstanceId::Master => ("master", self.name.to_vec()),
            InstanceId::Replica(_) => ("slave", cx.label(&self.node(instance).address).into()),
            InstanceId::Peer(index) => ("sentinel", self.peers[index].id.clone()),
        }
    }

    /// Starts to watch the replicas that the master lists.
    pub fn discover_replicas(&mut self, cx: &mut Shared) {
        for address in self.master.info.replicas.clone() {
            if !cx.accepts(&address.host) {
                debug!("Ignoring the replica {address}: resolve-hostnames is 'no'");
            } else if cx.can_compare(&address.host) && self.add_replica(cx, address) {
                self.event(
                    cx,
                    Level::Notice,
                    "+slave",
                    InstanceId::Replica(self.replicas.len() - 1),
                );
                cx.is_unsaved = true;
            }
        }
    }

    /// Forgets the replicas that were taken for new because a name had not been resolved yet. Of a
    /// name and its IP, the name stays. Two names are not compared, as one's IP may be out of date.
    pub fn merge_aliases(&mut self, cx: &mut Shared) {
        if self.failover.is_some() {
            return;
        }
        let is_name = |address: &Address| matches!(address.host, HostName::Name(_));
        for index in (0..self.replicas.len()).rev() {
            let address = &self.replicas[index].node.address;
            let is_same = |other: &Server| {
                let other = &other.node.address;
                is_name(other) != is_name(address) && cx.names.same(other, address)
            };
            if is_same(&self.master) || (!is_name(address) && self.replicas.iter().any(is_same)) {
                self.replicas.remove(index).node.hang_up(cx);
                cx.is_unsaved = true;
            }
        }
    }

    /// Tells whether it is new.
    pub fn add_replica(&mut self, cx: &Shared, address: Address) -> bool {
        let mut known = self.replicas.iter().chain(iter::once(&self.master));
        let is_new = self.replicas.len() < MAX_REPLICAS
            && !known.any(|server| cx.names.same(&server.node.address, &address));
        if is_new {
            self.replicas.push(Server::new(address, Role::Replica, cx.now));
        }
        is_new
    }

    /// Takes the server at `address` as the master, and all the others as its replicas.
    pub fn switch_master(&mut self, cx: &mut Shared, from: &Address, address: Address) {
        let text = format!(" {} {}", cx.spaced(from), cx.spaced(&address));
        self.announce(cx, Level::Warning, "+switch-master", [&self.name, text.as_bytes()].concat());
        let fresh = Server::new(address.clone(), Role::Master, cx.now);
        let old = mem::replace(&mut self.master, fresh);
        for mut server in mem::take(&mut self.replicas).into_iter().chain([old]) {
            if cx.names.same(&server.node.address, &address) {
                server.recast(Role::Master, cx.now);
                mem::replace(&mut self.master, server).node.hang_up(cx);
            } else if self.replicas.len() < MAX_REPLICAS {
                server.recast(Role::Replica, cx.now);
                self.replicas.push(server);
            } else {
                server.node.hang_up(cx);
            }
        }
        self.forget_trouble(cx);
        self.merge_aliases(cx);
        for index in 0..self.replicas.len() {
            self.event(cx, Level::Notice, "+slave", InstanceId::Replica(index));
        }
    }

    /// Forgets all that was discovered.
    pub fn reset(&mut self, cx: &mut Shared) {
        self.hang_up(cx, |_| true);
        self.master = Server::new(self.address().clone(), Role::Master, cx.now);
        self.replicas = Vec::new();
        self.peers = Vec::new();
        self.lineage = Lineage::default();
        self.floor = None;
        self.forget_trouble(cx);
        self.event(cx, Level::Warning, "+reset-master", InstanceId::Master);
    }

    fn forget_trouble(&mut self, cx: &mut Shared) {
        self.failover = None;
        self.agreed_down_since = None;
        self.is_refused = false;
        self.next_election = cx.now;
        cx.is_unsaved = true;
        for peer in &mut self.peers {
            peer.forget_opinion();
        }
    }

    pub fn hang_up(&mut self, cx: &mut Shared, which: impl Fn(&InstanceId) -> bool) {
        for instance in self.instances().filter(which) {
            self.node_mut(instance).0.hang_up(cx);
        }
    }
}
