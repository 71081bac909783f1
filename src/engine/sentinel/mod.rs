//! Drives the Sentinel: feeds it its links and the time, saves its state, and does what it asks.

mod commands;
mod errands;
mod settings;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;
use std::{io, mem, process};

use rand::SeedableRng;
use slotmap::SecondaryMap;
use tracing::{debug, info, trace, warn};

pub use self::commands::all as commands;
use self::errands::{Errands, News};
use super::server::Report;
use super::{Engine, Host, Target};
use crate::client::{ClientId, Endpoints, Owner};
use crate::collections::Rng;
use crate::config::{self, OwnedLines};
use crate::pubsub::Topic;
use crate::sentinel::{Action, Identity, Level, LinkId, Sentinel};
use crate::sys::clock::Millis;
use crate::sys::service::describe;
use crate::text::random;

/// The least time between ticks. The cron's rate gives the most.
const TICK_GAP: Millis = 50;

const SAVE_RETRY: Millis = 10_000;

/// A Sentinel, and what ties it to this process. In a server it stays idle.
pub struct Station {
    logic: Sentinel,
    clients: BTreeMap<LinkId, ClientId>,
    links: SecondaryMap<ClientId, LinkId>,
    errands: Errands,
    /// Clients whose `SENTINEL MONITOR` waits for a lookup.
    waiting: Vec<ClientId>,
    next_tick: Millis,
    /// When to try again after a save has failed.
    next_save: Option<Millis>,
}

impl Station {
    fn new(identity: Identity, now: Millis) -> Self {
        Self {
            logic: Sentinel::new(identity, Rng::from_os_rng(), now),
            clients: BTreeMap::new(),
            links: SecondaryMap::new(),
            errands: Errands::default(),
            waiting: Vec::new(),
            next_tick: now,
            next_save: None,
        }
    }
}

impl Default for Station {
    fn default() -> Self {
        Self::new(Identity::default(), 0)
    }
}

impl Engine {
    #[inline]
    pub(super) fn is_sentinel(&self) -> bool {
        self.config.source.is_sentinel
    }

    pub(super) fn start_sentinel(&mut self) -> Result<(), String> {
        let (config, now) = (&self.config, self.steady_time());
        let file = config.source.file.as_ref();
        let file = file.ok_or("Sentinel needs config file on disk to save state. Exiting...")?;
        File::options().write(true).open(file).map_err(|error| {
            let (file, cause) = (file.display(), describe(&error));
            format!("Sentinel config file {file} is not writable: {cause}. Exiting...")
        })?;
        if config.persistence.appendonly {
            warn!("The directive 'appendonly' has no effect: a Sentinel holds no data");
        }
        let uses_tls = config.tls.replication && config.tls.port != 0;
        let identity = Identity {
            id: random::hex(40).into(),
            port: if uses_tls { config.tls.port } else { config.network.port },
            password: config.security.requirepass.clone(),
        };
        self.sentinel = Station::new(identity, now);
        let is_own_file =
            |name: &str| Path::new(name).canonicalize().ok() == file.canonicalize().ok();
        self.sentinel.logic.load(config.source.lines("sentinel"), is_own_file, errands::can_run)?;
        info!("Sentinel ID is {}", self.sentinel.logic.id().escape_ascii());
        self.obey_sentinel();
        Ok(())
    }

    /// Unlike the wall clock, it is never set.
    fn steady_time(&self) -> Millis {
        self.stopwatch.uptime().as_millis() as Millis
    }

    /// Gives the Sentinel one input. What follows from it is done at the end of the turn.
    fn with_sentinel<T>(&mut self, input: impl FnOnce(&mut Self) -> T) -> T {
        self.sentinel.logic.set_time(self.steady_time());
        input(self)
    }

    /// Runs in every turn before its replies leave, so one save covers all of the turn's votes.
    pub(super) fn tend_sentinel(&mut self, host: &mut dyn Host) {
        let now = self.steady_time();
        if now >= self.sentinel.next_tick {
            self.tick_sentinel(host, now);
        }
        self.obey_sentinel();
    }

    fn tick_sentinel(&mut self, host: &mut dyn Host, now: Millis) {
        self.sentinel.next_tick = now + TICK_GAP;
        self.with_sentinel(|Self { sentinel, .. }| {
            for news in sentinel.errands.take_news() {
                match news {
                    News::Resolved(name, ips) => sentinel.logic.resolved(&name, ips),
                    News::Started(job, pid) => sentinel.logic.script_started(job, pid),
                    News::Ended(job, exit) => sentinel.logic.script_ended(job, exit),
                }
            }
            sentinel.logic.tick();
        });
        if self.sentinel.next_save.is_some_and(|at| now >= at) {
            self.save_sentinel();
        }
        for id in mem::take(&mut self.sentinel.waiting) {
            self.retry(host, id, true);
        }
    }

    pub(super) fn sentinel_link_opened(&mut self, id: ClientId) {
        if let Some(link) = self.sentinel.links.get(id).cloned()
            && let Endpoints::Tcp { local, .. } = self.clients[id].profile.endpoints
        {
            self.with_sentinel(|engine| engine.sentinel.logic.link_opened(&link, local.ip()));
        }
    }

    pub(super) fn sentinel_link_input(&mut self, id: ClientId, input: &[u8]) -> usize {
        let Some(link) = self.sentinel.links.get(id).cloned() else { return input.len() };
        let consumed = self.with_sentinel(|engine| engine.sentinel.logic.link_input(&link, input));
        consumed.unwrap_or_else(|fault| {
            warn!("Closing the link to {}: {fault}", self.clients[id].profile.endpoints.names().0);
            self.clients.fail(id, io::Error::other(fault));
            input.len()
        })
    }

    pub(super) fn sentinel_link_closed(&mut self, id: ClientId) {
        let Some(link) = self.sentinel.links.remove(id) else { return };
        self.sentinel.clients.remove(&link);
        let cause = self.clients[id].profile.failure.as_ref().map_or("closed".into(), describe);
        self.with_sentinel(|engine| engine.sentinel.logic.link_closed(&link, &cause));
    }

    pub(super) fn report_sentinel(&self, report: &mut Report) {
        self.sentinel.logic.report(|name, value| report.field(name, value));
    }

    /// Rewrites the config file, and tells whether that worked. If it did not, the Sentinel carries
    /// on from memory: a full disk must not also stop failovers.
    fn save_sentinel(&mut self) -> bool {
        let Some(file) = &self.config.source.file else { return false };
        self.sentinel.logic.take_unsaved();
        let state = OwnedLines { name: "sentinel", lines: self.sentinel.logic.lines() };
        let saved = config::rewrite(file, &self.config, &[self.user_lines(), state], false);
        match &saved {
            Ok(()) => info!("Sentinel new configuration saved on disk"),
            Err(cause) => {
                warn!(
                    "WARNING: Sentinel was not able to save the new configuration on disk: {cause}"
                );
            }
        }
        self.sentinel.next_save = saved.is_err().then(|| self.steady_time() + SAVE_RETRY);
        saved.is_ok()
    }

    fn obey_sentinel(&mut self) {
        // First: a vote must be on disk before it is told.
        if self.sentinel.logic.take_unsaved() {
            self.save_sentinel();
        }
        for action in self.sentinel.logic.take_actions() {
            match action {
                Action::Dial(link, to) => {
                    let (host, tls) = (to.ip().to_string(), self.config.tls.replication);
                    let id = self.dial(Owner::Sentinel, Target { host, port: to.port(), tls });
                    self.sentinel.links.insert(id, link.clone());
                    self.sentinel.clients.insert(link, id);
                }
                Action::Send(link, words) => {
                    let mut request = Vec::new();
                    words.words().encode(&mut request);
                    let id = self.sentinel.clients.get(&link).copied();
                    id.into_iter().for_each(|id| self.send(id, &request));
                }
                Action::Close(link) => {
                    if let Some(id) = self.sentinel.clients.remove(&link) {
                        self.sentinel.links.remove(id);
                        self.clients.close(id);
                    }
                }
                Action::Event(level, kind, text) => self.sentinel_event(level, kind, &text),
                Action::Resolve(name) => self.sentinel.errands.resolve(name),
                Action::Run(job, words) => self.sentinel.errands.run(job, words),
                Action::Kill(job) => self.sentinel.errands.kill(job),
                Action::Crash => {
                    warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                    process::exit(99);
                }
            }
        }
    }

    fn sentinel_event(&mut self, level: Level, kind: &str, text: &[u8]) {
        let shown = String::from_utf8_lossy(text);
        match level {
            Level::Debug => return trace!("{kind} {shown}"),
            Level::Verbose => debug!("{kind} {shown}"),
            Level::Notice => info!("{kind} {shown}"),
            Level::Warning => warn!("{kind} {shown}"),
        }
        self.publish(Topic::Channel, kind.as_bytes(), text);
    }
}
