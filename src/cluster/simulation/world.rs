//! Nodes on a virtual network and a virtual clock, all decided by one seed.
//!
//! Connections behave like TCP: each delivers in order after a random delay, and a partition holds
//! its bytes back until it heals. A node that crashes keeps only what it was told to save.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;

use bytes::Bytes;
use rand::{Rng as _, SeedableRng};
use slotmap::SecondaryMap;

use super::durable::MASTERS;
use crate::cluster::packet::kind;
use crate::cluster::{
    Action, ClusterState, DataAction, LinkId, Name, Settings, Situation, Slots, Standing, TICK,
    file,
};
use crate::collections::Rng;
use crate::config::Config;
use crate::keyspace::HASH_SLOTS;
use crate::quorum::Trust;
use crate::quorum::simulation::{STEP, Shard};
use crate::sys::clock::Millis;

pub const IP: &str = "127.0.0.1";
pub const FIRST_PORT: u16 = 7000;
pub const FIRST_BUS_PORT: u16 = 17_000;

pub struct Machine {
    pub node: Option<ClusterState>,
    pub config: Config,
    pub offset: i64,
    pub has_synced: bool,
    pub has_missed_writes: bool,
    pub is_paused: bool,
    pub frozen_until: Millis,
    /// Hosts on different sides cannot reach each other.
    side: bool,
    disk: String,
    /// Saving is slow, so a host that never crashes may skip it.
    pub may_crash: bool,
    ends: SecondaryMap<LinkId, usize>,
}

/// One end of a connection. The other end of number `n` is number `n ^ 1`.
struct End {
    host: usize,
    link: Option<LinkId>,
    inbox: VecDeque<Segment>,
}

enum Segment {
    Open,
    Accepted,
    Packet(Bytes),
    Close,
}

#[derive(Clone, Copy)]
enum Event {
    Tick(usize),
    Arrival(usize),
}

pub struct World {
    pub now: Millis,
    pub rng: Rng,
    pub hosts: Vec<Machine>,
    /// If there is one, it does the first shard's replicating.
    pub shard: Option<Shard>,
    pub packets: usize,
    pub bytes: usize,
    /// The host that was elected in each epoch.
    pub winners: BTreeMap<u64, usize>,
    votes: BTreeSet<(usize, u64)>,
    seed: u64,
    ends: Vec<End>,
    /// What happens in each of the coming milliseconds.
    events: VecDeque<Vec<Event>>,
    held: Vec<Event>,
}

impl World {
    /// Nodes that have yet to meet.
    pub fn strangers(count: usize, timeout: Millis, seed: u64) -> Self {
        Self::start(vec![String::new(); count], timeout, seed)
    }

    /// A cluster that starts from its files. Host `n` is in the shard of master `n % masters`.
    pub fn formed(count: usize, masters: usize, timeout: Millis, seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(!seed);
        let names: Vec<_> = (0..count).map(|_| Name::random(&mut rng)).collect();
        let line = |host: usize| {
            let shard = host % masters;
            let offset = host as u16;
            let first = shard * HASH_SLOTS / masters;
            let end = (shard + 1) * HASH_SLOTS / masters;
            let role = if host < masters {
                format!("master - 0 0 {} connected {first}-{}", host + 1, end - 1)
            } else {
                format!("slave {} 0 0 0 connected", names[shard])
            };
            let place = format!("{IP}:{}@{}", FIRST_PORT + offset, FIRST_BUS_PORT + offset);
            (format!("{} {place} ", names[host]), role + "\n")
        };
        let lines: Vec<_> = (0..count).map(line).collect();
        let disk = |me: usize| {
            let flag = |host| if host == me { "myself," } else { "" };
            lines
                .iter()
                .enumerate()
                .flat_map(|(host, (start, end))| [start, flag(host), end])
                .collect()
        };
        let mut world = Self::start((0..count).map(disk).collect(), timeout, seed);
        world.run_until("the cluster is up", |world| world.running().all(|(_, node)| node.is_up()));
        world
    }

    fn start(disks: Vec<String>, timeout: Millis, seed: u64) -> Self {
        let host = |(disk, number)| {
            let mut config = Config::default();
            config.network.port = FIRST_PORT + number;
            config.cluster.node_timeout = timeout;
            Machine {
                node: None,
                config,
                offset: 1,
                has_synced: true,
                has_missed_writes: false,
                is_paused: false,
                frozen_until: 0,
                side: false,
                disk,
                may_crash: true,
                ends: SecondaryMap::new(),
            }
        };
        let mut world = Self {
            now: 1_700_000_000_000,
            rng: Rng::seed_from_u64(seed),
            hosts: disks.into_iter().zip(0..).map(host).collect(),
            shard: None,
            packets: 0,
            bytes: 0,
            winners: BTreeMap::new(),
            votes: BTreeSet::new(),
            seed,
            ends: Vec::new(),
            events: VecDeque::new(),
            held: Vec::new(),
        };
        for host in 0..world.hosts.len() {
            world.restart(host);
            let phase = world.rng.random_range(0..TICK);
            world.schedule(phase, Event::Tick(host));
        }
        world
    }

    pub fn node(&self, host: usize) -> &ClusterState {
        self.hosts[host].node.as_ref().expect("the host runs")
    }

    pub fn name(&self, host: usize) -> Name {
        self.node(host).view().myself().name
    }

    /// The master that a host follows, by its own account.
    pub fn master_of(&self, host: usize) -> Option<usize> {
        let view = self.node(host).view();
        view.myself().master.map(|master| usize::from(view[master].address.tcp_port - FIRST_PORT))
    }

    pub fn running(&self) -> impl Iterator<Item = (usize, &ClusterState)> {
        self.hosts.iter().enumerate().filter_map(|(index, host)| Some((index, host.node.as_ref()?)))
    }

    pub fn crash(&mut self, host: usize) {
        assert!(self.hosts[host].may_crash);
        self.hosts[host].node = None;
        self.hosts[host].is_paused = false;
        for &end in mem::take(&mut self.hosts[host].ends).values() {
            self.hang_up(end);
        }
    }

    /// Starts a host that is not running.
    pub fn restart(&mut self, host: usize) {
        let Machine { node, config, disk, .. } = &mut self.hosts[host];
        if node.is_none() {
            let rng = Rng::from_rng(&mut self.rng);
            *node = Some(ClusterState::new(disk, Settings::new(config), self.now, rng).unwrap());
            let master = self.master_of(host).map(|master| master / MASTERS);
            if let Some(shard) = self.shard.as_mut().filter(|_| host.is_multiple_of(MASTERS)) {
                shard.restart(host / MASTERS, master);
                // The engine starts in the role that the file gives it.
                self.hosts[host].node.as_mut().expect("it runs").settle();
            }
            self.tell(host, |_| ());
        }
    }

    /// Starts another node in a host's place, without its file.
    pub fn replace(&mut self, host: usize) {
        self.crash(host);
        self.hosts[host].disk.clear();
        self.restart(host);
    }

    /// Cuts off the hosts that `is_cut_off` picks, in place of any earlier partition.
    pub fn partition(&mut self, mut is_cut_off: impl FnMut(usize) -> bool) {
        for (index, host) in self.hosts.iter_mut().enumerate() {
            host.side = is_cut_off(index);
        }
        for event in mem::take(&mut self.held) {
            self.schedule_soon(event);
        }
    }

    pub fn heal(&mut self) {
        self.partition(|_| false);
    }

    pub fn run_for(&mut self, duration: Millis) {
        for _ in 0..duration {
            self.now += 1;
            if self.now % STEP == 0 {
                self.replicate();
            }
            for event in self.events.pop_front().unwrap_or_default() {
                let host = match event {
                    Event::Tick(host) => host,
                    Event::Arrival(end) => self.ends[end].host,
                };
                match event {
                    _ if self.now < self.hosts[host].frozen_until => self.schedule(TICK, event),
                    Event::Tick(host) => {
                        self.tell(host, ClusterState::tick);
                        self.schedule(TICK - 1, event);
                    }
                    Event::Arrival(end) => self.arrive(end),
                }
            }
        }
    }

    fn replicate(&mut self) {
        let Some(shard) = &mut self.shard else { return };
        for (server, host) in shard.servers.iter_mut().zip(self.hosts.iter().step_by(MASTERS)) {
            server.frozen_until = host.frozen_until;
            server.is_paused = host.is_paused;
            server.member.expect_electors();
        }
        let side = |server: usize| self.hosts[server * MASTERS].side;
        shard.step(self.now, |one, other| side(one) != side(other));
    }

    /// Carries out what a node of the first shard wants of its server.
    fn steer(&mut self, host: usize, action: DataAction) {
        let Some(shard) = self.shard.as_mut().filter(|_| host.is_multiple_of(MASTERS)) else {
            return;
        };
        let index = host / MASTERS;
        let member = &mut shard.servers[index].member;
        match action {
            DataAction::Follow { port, .. } => {
                shard.follow(index, usize::from(port - FIRST_PORT) / MASTERS, Trust::Cluster);
            }
            DataAction::BecomeMaster => shard.force(index),
            DataAction::Succeed(term) => {
                if shard.succeed(index, term).is_err() {
                    shard.servers[index].member.lose();
                    shard.take_over(index);
                }
            }
            DataAction::Promise(term) => member.promise(term),
            DataAction::Consent { elector, electors, claim } => {
                member.hear_consent(elector, electors, Some(claim));
            }
            DataAction::DropKeys(_) | DataAction::DropAllKeys => {}
        }
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + 120_000;
        while !holds(self) {
            if self.now > deadline {
                let views = self.running().take(12).map(|(_, node)| file::contents(node.view()));
                panic!("seed {}: never saw that {what}\n{}", self.seed, views.collect::<String>());
            }
            self.run_for(500);
        }
    }

    /// Every running node is up, and all agree on each node's master and slots. So every slot has
    /// one owner, which knows that it is.
    pub fn has_converged(&self) -> bool {
        fn summary(node: &ClusterState) -> BTreeMap<Name, (Option<Name>, &Slots)> {
            let view = node.view();
            let master = |id| view[id].master.map(|master| view[master].name);
            view.nodes().map(|(id, node)| (node.name, (master(id), &node.slots))).collect()
        }
        let mut summaries = self.running().map(|(_, node)| summary(node));
        let first = summaries.next();
        self.running().all(|(_, node)| node.is_up() && node.view().disowned.is_empty())
            && summaries.all(|summary| Some(summary) == first)
    }

    /// Gives a host's node one input, if it runs, and carries out what it asks for.
    pub fn tell<T>(
        &mut self,
        host: usize,
        input: impl FnOnce(&mut ClusterState) -> T,
    ) -> Option<T> {
        let Machine { node, offset, has_synced, has_missed_writes, .. } = &mut self.hosts[host];
        let node = node.as_mut()?;
        let shard = self.shard.as_ref().filter(|_| host.is_multiple_of(MASTERS));
        let server = shard.map(|shard| &shard.servers[host / MASTERS]);
        if let Some(server) = server {
            *offset = server.offset();
        }
        node.observe(Situation {
            now: self.now,
            offset: *offset,
            is_synced: *has_synced,
            master_heard_at: has_synced.then_some(self.now),
            lacks_data: !*has_synced,
            has_missed_writes: *has_missed_writes,
            offered_at: None,
            is_busy: false,
        });
        if let Some(server) = server {
            node.observe_standing(Standing::of(&server.member, server.testimony()));
        }
        let result = input(node);
        for action in node.settle() {
            self.carry_out(host, action);
        }
        Some(result)
    }

    fn carry_out(&mut self, host: usize, action: Action) {
        match action {
            Action::Dial { link, port, .. } => {
                let end = self.ends.len();
                self.ends.push(End { host, link: Some(link), inbox: VecDeque::new() });
                let callee = usize::from(port - FIRST_BUS_PORT);
                self.ends.push(End { host: callee, link: None, inbox: VecDeque::new() });
                self.hosts[host].ends.insert(link, end);
                self.transmit(end, Segment::Open);
            }
            Action::Send(link, packet) => {
                self.packets += 1;
                self.bytes += packet.len();
                if kind_of(&packet) == kind::VOTE {
                    let epoch = self.node(host).view().current_epoch;
                    assert!(self.votes.insert((host, epoch)), "seed {}: a second vote", self.seed);
                }
                self.transmit(self.hosts[host].ends[link], Segment::Packet(packet));
            }
            Action::Close(link) => {
                let end = self.hosts[host].ends.remove(link).expect("an open link");
                self.hang_up(end);
            }
            Action::Save if self.hosts[host].may_crash => {
                self.hosts[host].disk = file::contents(self.node(host).view());
            }
            Action::PauseWrites { .. } => self.hosts[host].is_paused = true,
            Action::ResumeWrites => self.hosts[host].is_paused = false,
            Action::Data(DataAction::DropKeys(slots)) => {
                assert!(slots.within(&self.node(host).view().myself().slots).is_empty());
            }
            Action::Data(action) => self.steer(host, action),
            Action::Save | Action::Reroute | Action::Deliver { .. } => {}
        }
    }

    fn hang_up(&mut self, end: usize) {
        self.ends[end].link = None;
        self.transmit(end, Segment::Close);
    }

    fn transmit(&mut self, from: usize, segment: Segment) {
        self.ends[from ^ 1].inbox.push_back(segment);
        self.schedule_soon(Event::Arrival(from ^ 1));
    }

    /// The long delays let a node's two links overtake each other.
    fn schedule_soon(&mut self, event: Event) {
        let chance = self.rng.random::<u32>();
        let delay = (chance >> 8) % if chance.is_multiple_of(16) { 150 } else { 8 };
        self.schedule(delay.into(), event);
    }

    fn schedule(&mut self, delay: Millis, event: Event) {
        if self.events.len() <= delay as usize {
            self.events.resize(delay as usize + 1, Vec::new());
        }
        self.events[delay as usize].push(event);
    }

    fn arrive(&mut self, end: usize) {
        let End { host, link, .. } = self.ends[end];
        if self.hosts[host].side != self.hosts[self.ends[end ^ 1].host].side {
            return self.held.push(Event::Arrival(end));
        }
        match (self.ends[end].inbox.pop_front().expect("one segment per arrival"), link) {
            (Segment::Open, _) => {
                match self.tell(host, |node| node.link_accepted(IP.into(), IP.into())) {
                    Some(link) => {
                        self.ends[end].link = Some(link);
                        self.hosts[host].ends.insert(link, end);
                        self.transmit(end, Segment::Accepted);
                    }
                    None => self.hang_up(end),
                }
            }
            (_, None) => {}
            (Segment::Accepted, Some(link)) => {
                _ = self.tell(host, |node| node.link_connected(link))
            }
            (Segment::Packet(packet), Some(link)) => self.deliver(host, link, &packet),
            (Segment::Close, Some(link)) => {
                self.ends[end].link = None;
                self.tell(host, |node| node.link_closed(link));
                self.hosts[host].ends.remove(link);
            }
        }
    }

    fn deliver(&mut self, host: usize, link: LinkId, packet: &[u8]) {
        let is_replica = |world: &Self| world.node(host).view().myself().master.is_some();
        let may_win = kind_of(packet) == kind::VOTE && is_replica(self);
        self.tell(host, |node| node.receive(link, packet).unwrap());
        if may_win && !is_replica(self) {
            let epoch = self.node(host).view().myself().config_epoch;
            let earlier = self.winners.insert(epoch, host);
            assert_eq!(earlier, None, "seed {}: epoch {epoch} has two winners", self.seed);
        }
    }
}

fn kind_of(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[12], packet[13]])
}
