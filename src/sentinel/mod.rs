//! A Sentinel, as a state machine without I/O: it watches masters and their replicas, and agrees
//! with its peers on failing over.
//!
//! The driver reports the time, which is monotonic from any origin, then feeds in replies, ticks
//! and clients' requests. It calls [`SentinelState::settle`] and carries out the [`Action`]s. One
//! rule makes elections safe across restarts: after an [`Action::Save`], no other action and no
//! reply may leave until the file is on disk.

mod address;
mod choice;
mod context;
mod describe;
mod election;
mod failover;
mod file;
mod health;
mod hello;
mod info;
mod lineage;
mod node;
mod options;
mod probing;
mod repair;
mod requests;
mod scripts;
mod server;
mod service;
mod settings;
#[cfg(test)]
mod simulation;
mod succession;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::net::IpAddr;

use bytes::Bytes;

use self::address::HostName;
use self::context::Shared;
pub use self::context::{Action, Identity, Level, LinkId};
use self::file::Words;
pub use self::hello::CHANNEL as HELLO_CHANNEL;
use self::hello::Hello;
pub use self::requests::Admission;
pub use self::scripts::{Exit, JobId};
use self::service::Service;
use crate::collections::Rng;
use crate::resp::{Answer, BadAnswer};
use crate::sys::clock::Millis;

/// Numbers the elections. The configuration with the highest one wins.
type Epoch = i64;

/// Tells whether the file at a path can be run.
pub type ScriptCheck = fn(&[u8]) -> bool;

pub struct SentinelState {
    cx: Shared,
    services: BTreeMap<Bytes, Service>,
    /// Hellos with a host name that is still being looked up.
    parked: VecDeque<Hello>,
    /// The lines of included files and flags, less their values. The saved file must override
    /// each, even with a default.
    inherited: BTreeSet<Words>,
}

impl SentinelState {
    pub fn new(identity: Identity, rng: Rng, now: Millis) -> Self {
        let cx = Shared::new(identity, rng, now);
        Self { cx, services: BTreeMap::new(), parked: VecDeque::new(), inherited: BTreeSet::new() }
    }

    pub fn id(&self) -> &[u8] {
        &self.cx.identity.id
    }

    /// What is to be done about the inputs so far, in order.
    pub fn settle(&mut self) -> Vec<Action> {
        let save = mem::take(&mut self.cx.is_unsaved).then_some(Action::Save);
        save.into_iter().chain(self.cx.actions.drain(..)).collect()
    }

    /// Notes that the driver is saving anyway, so the changes so far need no [`Action::Save`].
    pub fn mark_saved(&mut self) {
        self.cx.is_unsaved = false;
    }

    /// Call it before every input. A gap means that this process stood still, so what it knows is
    /// stale and the silence of others proves nothing: it only watches for a while, in TILT.
    pub fn observe(&mut self, now: Millis) {
        let cx = &mut self.cx;
        if now - mem::replace(&mut cx.now, now) > cx.timing.tilt_trigger {
            cx.tilt_since = Some(now);
            cx.tilts += 1;
            cx.publish(Level::Warning, "+tilt", "#tilt mode entered".into());
        }
    }

    /// The Sentinel cron: runs the periodic work. It needs about ten calls a second.
    pub fn tick(&mut self) {
        let cx = &mut self.cx;
        if cx.tilt_since.take_if(|since| cx.now - *since >= cx.timing.tilt_period).is_some() {
            cx.publish(Level::Warning, "-tilt", "#tilt mode exited".into());
        }
        for service in self.services.values_mut() {
            service.probe(cx);
            service.decide(cx);
        }
        cx.names.forget_unused(cx.now);
        cx.scripts_cron();
    }

    /// A link has connected, from the address `local`.
    pub fn link_connected(&mut self, link: &LinkId, local: IpAddr) {
        if let Some(service) = self.services.get_mut(&link.service) {
            service.link_connected(&mut self.cx, link, local);
        }
    }

    pub fn link_closed(&mut self, link: &LinkId, cause: &str) {
        if let Some(service) = self.services.get_mut(&link.service) {
            service.link_closed(&mut self.cx, link, cause);
        }
    }

    /// Takes the whole replies that `input` starts with, and tells their length.
    pub fn receive(&mut self, link: &LinkId, input: &[u8]) -> Result<usize, BadAnswer> {
        let mut consumed = 0;
        while let Some((answer, len)) = Answer::parse(&input[consumed..])? {
            consumed += len;
            let service = self.services.get_mut(&link.service);
            if let Some(hello) =
                service.and_then(|service| service.receive(&mut self.cx, link, answer))
            {
                self.hear(hello);
            }
        }
        Ok(consumed)
    }

    /// The answer to an [`Action::Resolve`]; empty if the lookup failed.
    pub fn resolved(&mut self, name: &str, ips: Vec<IpAddr>) {
        let earlier = self.cx.names.ip(&HostName::Name(name.into()));
        let has_moved = ips.iter().any(|&ip| Some(ip) != earlier);
        let is_first = self.cx.names.learn(name, ips);
        if has_moved {
            for service in self.services.values_mut() {
                service.merge_aliases(&mut self.cx);
            }
        }
        if is_first {
            for service in self.services.values_mut() {
                service.discover_replicas(&mut self.cx);
            }
            for hello in mem::take(&mut self.parked) {
                self.consider(hello);
            }
        }
    }

    pub fn script_started(&mut self, job: JobId, pid: u32) {
        self.cx.script_started(job, pid);
    }

    pub fn script_ended(&mut self, job: JobId, exit: Exit) {
        self.cx.script_ended(job, exit);
    }
}
