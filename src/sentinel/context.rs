//! What all of a Sentinel's services share: the time, the epoch, the settings and pending actions.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use rand::Rng as _;

use super::Epoch;
use super::address::{Address, HostName, Names};
use super::scripts::{JobId, Queue};
use super::settings::{Settings, Timing};
use crate::collections::Rng;
use crate::resp::Argv;
use crate::sys::clock::Millis;

/// Names one connection, and no later one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub(super) serial: u64,
    pub(super) service: Bytes,
}

pub enum Action {
    Dial(LinkId, SocketAddr),
    Send(LinkId, Argv),
    Close(LinkId),
    /// Write [`SentinelState::lines`](super::SentinelState::lines) to disk.
    Save,
    /// Look a host name up, and answer exactly once.
    Resolve(String),
    /// Log it, and above [`Level::Debug`] publish it on the channel of its kind.
    Event(Level, &'static str, Vec<u8>),
    /// Start a program; the first word is its path.
    Run(JobId, Vec<Vec<u8>>),
    Kill(JobId),
    /// End the process now, as `SENTINEL SIMULATE-FAILURE` has asked.
    Crash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Debug,
    Verbose,
    Notice,
    /// Also goes to the notification script.
    Warning,
}

/// What a Sentinel takes from the server that it runs in.
#[derive(Clone, Default)]
pub struct Identity {
    /// Used unless the file has one.
    pub id: Vec<u8>,
    pub port: u16,
    /// Its `requirepass`, which its peers are taken to share unless `sentinel-pass` is set.
    pub password: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
pub struct Crashes {
    pub after_election: bool,
    pub after_promotion: bool,
}

pub struct Shared {
    pub now: Millis,
    pub identity: Identity,
    pub epoch: Epoch,
    pub settings: Settings,
    pub timing: Timing,
    pub names: Names,
    pub scripts: Queue,
    pub tilt_since: Option<Millis>,
    pub tilts: u64,
    pub crashes: Crashes,
    pub actions: Vec<Action>,
    pub is_unsaved: bool,
    links_dialled: u64,
    rng: Rng,
}

impl Shared {
    pub fn new(identity: Identity, rng: Rng, now: Millis) -> Self {
        Self {
            now,
            identity,
            epoch: 0,
            settings: Settings::default(),
            timing: Timing::default(),
            names: Names::default(),
            scripts: Queue::default(),
            tilt_since: None,
            tilts: 0,
            crashes: Crashes::default(),
            actions: Vec::new(),
            is_unsaved: false,
            links_dialled: 0,
            rng,
        }
    }

    /// The time since `then`, or the maximum if that is `None`.
    pub fn age(&self, then: impl Into<Option<Millis>>) -> Millis {
        then.into().map_or(Millis::MAX, |then| self.now - then)
    }

    /// The moment after `delay` and a random part of `spread`.
    pub fn after(&mut self, delay: Millis, spread: Millis) -> Millis {
        self.now.saturating_add(delay).saturating_add(self.rng.random_range(0..=spread))
    }

    pub fn publish(&mut self, level: Level, kind: &'static str, text: Vec<u8>) {
        self.actions.push(Action::Event(level, kind, text));
    }

    pub fn dial(&mut self, service: &Bytes, to: SocketAddr) -> LinkId {
        self.links_dialled += 1;
        let link = LinkId { serial: self.links_dialled, service: service.clone() };
        self.actions.push(Action::Dial(link.clone(), to));
        link
    }

    /// The last known IP of `host`. An answer older than `max_age` is renewed meanwhile.
    pub fn resolve(&mut self, host: &HostName, max_age: Millis) -> Option<IpAddr> {
        if let HostName::Name(name) = host
            && self.names.start_lookup(name, self.now, max_age)
        {
            self.actions.push(Action::Resolve(name.clone()));
        }
        self.names.ip(host)
    }

    /// Whether `host` can be compared with others: it is an IP, or its first lookup has ended.
    /// Starts a lookup if one is due.
    pub fn can_compare(&mut self, host: &HostName) -> bool {
        if self.names.has_room_for(host) {
            self.resolve(host, self.timing.info_period);
        }
        self.names.was_answered(host)
    }

    /// Whether an address that others give may be used.
    pub fn accepts(&self, host: &HostName) -> bool {
        self.settings.resolve_hostnames || matches!(host, HostName::Ip(_))
    }

    /// The host as clients, peers and servers are told it.
    pub fn announced(&self, address: &Address) -> HostName {
        match self.names.ip(&address.host) {
            Some(ip) if !self.settings.announce_hostnames => HostName::Ip(ip),
            _ => address.host.clone(),
        }
    }

    /// The announced host and the port, with a space between.
    pub fn spaced(&self, address: &Address) -> String {
        format!("{} {}", self.announced(address), address.port)
    }

    /// The name that a replica at `address` goes by.
    pub fn label(&self, address: &Address) -> String {
        Address { host: self.announced(address), port: address.port }.to_string()
    }
}
