//! Drives the Sentinel's state machine: gives it links and the time, and carries out its actions.

mod commands;
mod jobs;
mod links;
mod settings;

use std::fs::File;
use std::path::Path;
use std::{mem, process};

use rand::SeedableRng;
use tracing::{debug, info, trace, warn};

pub use self::commands::all as commands;
use self::jobs::{Jobs, News};
use super::links::Links;
use super::server::InfoText;
use super::{Engine, EventLoop};
use crate::client::ClientId;
use crate::collections::Rng;
use crate::config::{self, OwnedLines};
use crate::pubsub::Topic;
use crate::sentinel::{Action, Identity, Level, LinkId, SentinelState};
use crate::sys::clock::Millis;
use crate::sys::service::describe;
use crate::text::random;

/// The least time between ticks. The cron's rate gives the most.
const TICK_GAP: Millis = 50;

const SAVE_RETRY: Millis = 10_000;

/// The state machine, and what ties it to this process. In a server it stays idle.
pub struct Station {
    machine: SentinelState,
    links: Links<LinkId>,
    jobs: Jobs,
    /// Clients whose `SENTINEL MONITOR` waits for a lookup.
    waiting: Vec<ClientId>,
    next_tick: Millis,
    /// When to try again after a save has failed.
    save_at: Option<Millis>,
}

impl Station {
    fn new(identity: Identity, now: Millis) -> Self {
        Self {
            machine: SentinelState::new(identity, Rng::from_os_rng(), now),
            links: Links::default(),
            jobs: Jobs::default(),
            waiting: Vec::new(),
            next_tick: now,
            save_at: None,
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
        let lines = config.source.lines("sentinel");
        self.sentinel.machine.load(lines, is_own_file, jobs::can_run)?;
        info!("Sentinel ID is {}", self.sentinel.machine.id().escape_ascii());
        self.settle_sentinel();
        Ok(())
    }

    /// Unlike the wall clock, it is never set.
    fn steady_time(&self) -> Millis {
        self.stopwatch.uptime().as_millis() as Millis
    }

    /// Gives the state machine one input. Its actions are carried out at the end of the turn.
    fn drive_sentinel<T>(&mut self, input: impl FnOnce(&mut SentinelState) -> T) -> T {
        self.refresh_sentinel_time();
        input(&mut self.sentinel.machine)
    }

    fn refresh_sentinel_time(&mut self) {
        self.sentinel.machine.observe(self.steady_time());
    }

    /// Runs in every turn before its replies leave, so one save covers all of the turn's votes.
    pub(super) fn sentinel_cron(&mut self, host: &mut dyn EventLoop) {
        let now = self.steady_time();
        if now >= self.sentinel.next_tick {
            self.tick_sentinel(host, now);
        }
        self.settle_sentinel();
    }

    fn tick_sentinel(&mut self, host: &mut dyn EventLoop, now: Millis) {
        self.sentinel.next_tick = now + TICK_GAP;
        let all_news = self.sentinel.jobs.take_news();
        self.drive_sentinel(|machine| {
            for news in all_news {
                match news {
                    News::Resolved(name, ips) => machine.resolved(&name, ips),
                    News::Started(job, pid) => machine.script_started(job, pid),
                    News::Ended(job, exit) => machine.script_ended(job, exit),
                }
            }
            machine.tick();
        });
        if self.sentinel.save_at.is_some_and(|at| now >= at) {
            self.save_sentinel();
        }
        for id in mem::take(&mut self.sentinel.waiting) {
            self.retry(host, id, true);
        }
    }

    pub(super) fn report_sentinel(&self, report: &mut InfoText) {
        self.sentinel.machine.report(|name, value| report.field(name, value));
    }

    /// Rewrites the config file, and tells whether that worked. If it did not, the Sentinel carries
    /// on from memory: a full disk must not also stop failovers.
    fn save_sentinel(&mut self) -> bool {
        let Some(file) = &self.config.source.file else { return false };
        self.sentinel.machine.mark_saved();
        let state = OwnedLines { name: "sentinel", lines: self.sentinel.machine.lines() };
        let saved = config::rewrite(file, &self.config, &[self.user_lines(), state], false);
        match &saved {
            Ok(()) => info!("Sentinel new configuration saved on disk"),
            Err(cause) => {
                warn!(
                    "WARNING: Sentinel was not able to save the new configuration on disk: {cause}"
                );
            }
        }
        self.sentinel.save_at = saved.is_err().then(|| self.steady_time() + SAVE_RETRY);
        saved.is_ok()
    }

    fn settle_sentinel(&mut self) {
        for action in self.sentinel.machine.settle() {
            self.carry_out_for_sentinel(action);
        }
    }

    fn carry_out_for_sentinel(&mut self, action: Action) {
        match action {
            Action::Dial(link, to) => self.dial_for_sentinel(link, to),
            Action::Send(link, words) => self.send_for_sentinel(&link, &words),
            Action::Close(link) => self.close_for_sentinel(&link),
            Action::Save => _ = self.save_sentinel(),
            Action::Event(level, kind, text) => self.sentinel_event(level, kind, &text),
            Action::Resolve(name) => self.sentinel.jobs.resolve(name),
            Action::Run(job, words) => self.sentinel.jobs.run(job, words),
            Action::Kill(job) => self.sentinel.jobs.kill(job),
            Action::Crash => {
                warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                process::exit(99);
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
