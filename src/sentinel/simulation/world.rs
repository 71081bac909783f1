//! Hosts and virtual time, with the rules that must hold after every step.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use rand::{Rng as _, SeedableRng};

use super::servers::Server;
use super::wires::{Packet, Wire};
use crate::collections::Rng;
use crate::command_spec::Args;
use crate::config::{Line, Place};
use crate::quorum::simulation::{STEP, Shard};
use crate::resp::{Argv, Reply};
use crate::sentinel::service::Service;
use crate::sentinel::{Action, Epoch, Identity, LinkId, SentinelState};
use crate::sys::clock::Millis;

pub const SERVER_PORT: u16 = 6379;

pub fn ip_of(host: usize) -> IpAddr {
    [10, 0, 0, host as u8].into()
}

/// Both `10.0.0.3` and `host.3` are host 3.
pub fn host_of(name: &str) -> usize {
    name.rsplit('.').next().unwrap().parse().unwrap()
}

/// Whether hosts are known by IP or by name.
#[derive(Clone, Copy, PartialEq)]
pub enum Addressing {
    Ips,
    Names,
}

pub enum Event {
    Replication,
    Tick(usize),
    Arrival(usize, usize),
    Lookup(usize, String),
}

pub struct World {
    pub seed: u64,
    pub rng: Rng,
    pub now: Millis,
    events: BTreeMap<(Millis, u64), Event>,
    scheduled: u64,
    /// The first hosts. The Sentinels follow them.
    pub servers: Vec<Server>,
    /// If there is one, it does the replicating, and `servers` only mirror it.
    pub shard: Option<Shard>,
    sentinels: BTreeMap<usize, SentinelState>,
    /// The `sentinel` lines on each Sentinel's disk.
    pub files: BTreeMap<usize, Vec<Vec<Vec<u8>>>>,
    pub is_up: Vec<bool>,
    pub frozen_until: Vec<Millis>,
    pub wires: Vec<Wire>,
    pub open: BTreeMap<(usize, LinkId), usize>,
    /// Pairs of hosts, in both orders, that cannot reach each other.
    pub cuts: Vec<(usize, usize)>,
    pub loss: f64,
    pub max_delay: Millis,
    pub lookup_time: Range<Millis>,
    pub sync_time: Millis,
    uses_names: bool,
    pub log: EventLog,
}

#[derive(Default)]
pub struct EventLog {
    pub events: Vec<(Millis, usize, &'static str, String)>,
    votes: BTreeMap<(usize, Epoch), String>,
    pub leaders: BTreeMap<Epoch, usize>,
    masters: BTreeMap<Epoch, usize>,
    config_epochs: BTreeMap<usize, Epoch>,
}

impl World {
    /// Server 0 is the master. The Sentinels have yet to start, with `lines` in their files.
    pub fn new(
        seed: u64,
        servers: usize,
        sentinels: usize,
        addressing: Addressing,
        lines: &[&str],
    ) -> Self {
        let uses_names = addressing == Addressing::Names;
        let hosts = servers + sentinels;
        let mut world = Self {
            seed,
            rng: Rng::seed_from_u64(seed),
            now: 0,
            events: BTreeMap::new(),
            scheduled: 0,
            servers: (0..servers).map(|index| Server::new((index > 0).then_some(0))).collect(),
            shard: None,
            sentinels: BTreeMap::new(),
            files: BTreeMap::new(),
            is_up: (0..hosts).map(|host| host < servers).collect(),
            frozen_until: vec![0; hosts],
            wires: Vec::new(),
            open: BTreeMap::new(),
            cuts: Vec::new(),
            loss: 0.0,
            max_delay: 3,
            lookup_time: 1..50,
            sync_time: 100,
            uses_names,
            log: EventLog::default(),
        };
        for host in servers..hosts {
            let mut text = vec![format!("monitor main {} {SERVER_PORT} 2", world.name(0))];
            if uses_names {
                text.extend(["resolve-hostnames yes".into(), format!("announce-ip host.{host}")]);
                if world.rng.random_bool(0.5) {
                    text.push("announce-hostnames yes".into());
                }
            }
            let text = text.iter().map(String::as_str).chain(lines.iter().copied());
            world
                .files
                .insert(host, text.map(|line| line.split(' ').map(Vec::from).collect()).collect());
            world.schedule(0, Event::Tick(host));
        }
        world.schedule(0, Event::Replication);
        world
    }

    pub fn hosts(&self) -> Range<usize> {
        0..self.is_up.len()
    }

    pub fn name(&self, host: usize) -> String {
        if self.uses_names { format!("host.{host}") } else { ip_of(host).to_string() }
    }

    pub fn is_cut(&self, one: usize, other: usize) -> bool {
        self.cuts.contains(&(one, other))
    }

    pub fn cut(&mut self, one: usize, other: usize) {
        self.cuts.extend([(one, other), (other, one)]);
    }

    pub fn partition(&mut self, side: &[usize]) {
        for other in self.hosts().filter(|host| !side.contains(host)) {
            for &host in side {
                self.cut(host, other);
            }
        }
    }

    pub fn kill(&mut self, host: usize) {
        self.is_up[host] = false;
        self.sentinels.remove(&host);
        self.break_wires(|_, wire| wire.ends[1] == host);
        let own = self.open.iter().filter(|((owner, _), _)| *owner == host).map(|(_, &wire)| wire);
        for wire in own.collect::<Vec<_>>() {
            self.abandon(wire);
        }
    }

    /// Starts a host that is down. A Sentinel knows only what its file says.
    pub fn start(&mut self, host: usize) {
        if std::mem::replace(&mut self.is_up[host], true) {
            return;
        }
        let Some(file) = self.files.get(&host) else {
            if let Some(shard) = &mut self.shard {
                shard.restart(host, self.servers[host].master);
            }
            return self.servers[host].restart(self.now);
        };
        let line = |args: &Vec<_>| Line {
            name: String::new(),
            args: args.clone(),
            place: Place::CommandLine,
        };
        let lines: Vec<_> = file.iter().map(line).collect();
        let id = format!("{:040x}", self.rng.random::<u128>()).into();
        let identity = Identity { id, port: 26379, password: Vec::new() };
        let mut sentinel = SentinelState::new(identity, Rng::from_rng(&mut self.rng), self.now);
        sentinel.load(lines.iter(), |_| true, |_| true).expect("its own file loads");
        self.sentinels.insert(host, sentinel);
        self.drive(host, |_| {});
    }

    pub fn schedule(&mut self, delay: Millis, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    pub fn run_for(&mut self, span: Millis) {
        let end = self.now + span;
        while let Some(entry) = self.events.first_entry().filter(|entry| entry.key().0 <= end) {
            self.now = entry.key().0;
            match entry.remove() {
                Event::Replication if self.shard.is_some() => {
                    self.replicate_durably();
                    self.schedule(STEP, Event::Replication);
                }
                Event::Replication => {
                    self.replicate();
                    self.schedule(100, Event::Replication);
                }
                Event::Tick(host) => {
                    let gap = self.rng.random_range(50..150);
                    self.schedule(gap, Event::Tick(host));
                    if self.now >= self.frozen_until[host] {
                        self.drive(host, SentinelState::tick);
                    }
                }
                Event::Arrival(wire, end) => self.arrive(wire, end),
                Event::Lookup(host, name) if self.now < self.frozen_until[host] => {
                    self.schedule(100, Event::Lookup(host, name));
                }
                Event::Lookup(host, name) => {
                    let found = (!self.rng.random_bool(self.loss)).then(|| ip_of(host_of(&name)));
                    self.drive(host, |sentinel| sentinel.resolved(&name, Vec::from_iter(found)));
                }
            }
        }
        self.now = end;
    }

    #[track_caller]
    pub fn run_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        let deadline = self.now + 240_000;
        while !holds(self) {
            assert!(self.now < deadline, "it never came about that {what}");
            self.run_for(100);
        }
    }

    /// Gives a Sentinel that is up one input, and does what it asks.
    pub fn drive(&mut self, host: usize, input: impl FnOnce(&mut SentinelState)) {
        let Some(sentinel) = self.sentinels.get_mut(&host) else { return };
        sentinel.observe(self.now);
        input(sentinel);
        for action in sentinel.settle() {
            match action {
                Action::Save => {
                    let sentinel = &self.sentinels[&host];
                    self.files.insert(host, sentinel.lines());
                    self.log.check_configuration(host, &sentinel.services[&b"main"[..]]);
                }
                Action::Dial(link, to) => self.connect(host, host_of(&to.ip().to_string()), link),
                Action::Send(link, words) => {
                    self.transmit(self.open[&(host, link)], 1, Packet::Request(words));
                }
                Action::Close(link) => _ = self.abandon(self.open[&(host, link)]),
                Action::Resolve(name) => {
                    let delay = self.rng.random_range(self.lookup_time.clone());
                    self.schedule(delay, Event::Lookup(host, name));
                }
                Action::Event(_, kind, text) => self.log.record(self.now, host, kind, &text),
                Action::Crash => return self.kill(host),
                Action::Run(..) | Action::Kill(_) => panic!("no script is configured"),
            }
        }
    }

    pub fn serve_peer(&mut self, host: usize, request: &Argv, out: &mut Reply<'_>) {
        let words = request.words();
        self.drive(host, |sentinel| match &words[0] {
            b"PING" => out.status("PONG"),
            b"SENTINEL" => sentinel.give_opinion(Args::new(words, 2), out).unwrap(),
            b"PUBLISH" => {
                sentinel.hear(&words[2]);
                out.int(1);
            }
            _ => out.ok(),
        });
    }

    pub fn services(&self) -> impl Iterator<Item = &Service> {
        self.sentinels.values().flat_map(|sentinel| sentinel.services.values())
    }

    /// The one master, if every running Sentinel names it and every running server follows it.
    pub fn agreed_master(&self) -> Option<usize> {
        let running = || self.servers.iter().enumerate().filter(|&(host, _)| self.is_up[host]);
        let (master, _) = running().find(|(_, server)| server.master.is_none())?;
        let is_followed = running().all(|(host, server)| {
            host == master || (server.master == Some(master) && server.is_linked)
        });
        let is_named = self.services().all(|service| {
            master_of(service) == master
                && service.failover.is_none()
                && !service.master.node.is_down()
        });
        (is_followed && is_named).then_some(master)
    }

    pub fn is_calm(&self) -> bool {
        self.sentinels.values().all(|sentinel| sentinel.cx.tilt_since.is_none())
    }

    pub fn count(&self, kind: &str) -> usize {
        self.log.events.iter().filter(|event| event.2 == kind).count()
    }
}

pub fn master_of(service: &Service) -> usize {
    host_of(&service.address().host.to_string())
}

impl EventLog {
    fn record(&mut self, now: Millis, host: usize, kind: &'static str, text: &[u8]) {
        let text = String::from_utf8_lossy(text).into_owned();
        if !kind.ends_with("reconnection") {
            self.events.push((now, host, kind, text.clone()));
        }
        if kind == "+vote-for-leader"
            && let Some((leader, epoch)) = text.split_once(' ')
        {
            let earlier = self.votes.insert((host, epoch.parse().unwrap()), leader.into());
            assert_eq!(earlier, None, "{host} voted twice in epoch {epoch}");
        } else if kind == "+elected-leader" {
            // A candidate's last vote is the one for itself.
            let (&(_, epoch), _) = self.votes.range((host, 0)..(host + 1, 0)).next_back().unwrap();
            assert_eq!(self.leaders.insert(epoch, host), None, "epoch {epoch} has two leaders");
        }
    }

    fn check_configuration(&mut self, host: usize, service: &Service) {
        let epoch = service.config_epoch;
        let master = master_of(service);
        assert_eq!(
            *self.masters.entry(epoch).or_insert(master),
            master,
            "epoch {epoch} has two masters"
        );
        let earlier = self.config_epochs.insert(host, epoch);
        assert!(earlier <= Some(epoch), "{host} went back to epoch {epoch}");
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for (time, host, kind, text) in &self.log.events {
                eprintln!("{time:>7} {host} {kind} {text}");
            }
            let masters: Vec<_> = self.servers.iter().map(|server| server.master).collect();
            eprintln!("seed {}: up {:?}, following {masters:?}", self.seed, self.is_up);
        }
    }
}
