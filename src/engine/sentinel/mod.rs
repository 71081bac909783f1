//! Drives the Sentinel's state state: gives it links and the time, and carries out its actions.

mod commands;
mod config_commands;
mod jobs;
mod links;

use std::fs::File;
use std::path::Path;
use std::{mem, process};

use rand::SeedableRng;
use tracing::{debug, info, trace, warn};

pub(super) use self::commands::COMMANDS;
use self::jobs::{Jobs, News};
use super::acl::Acl;
use super::core::{Core, InfoText, Links};
use super::pubsub::PubSub;
use crate::client::ClientId;
use crate::collections::Rng;
use crate::config::{self, Defaults, OwnedLines};
use crate::pubsub::Topic;
use crate::sentinel::{Action, Identity, Level, LinkId, SentinelState};
use crate::sys::clock::Millis;
use crate::sys::service::describe;
use crate::text::random;

/// The least time between ticks. The cron's rate gives the most.
const TICK_GAP: Millis = 50;

const SAVE_RETRY: Millis = 10_000;

/// The state machine, and what ties it to this process. In a server it stays idle.
pub struct Sentinel {
    state: SentinelState,
    links: Links<LinkId>,
    jobs: Jobs,
    /// Clients whose `SENTINEL MONITOR` waits for a lookup.
    waiting: Vec<ClientId>,
    next_tick: Millis,
    /// When to try again after a save has failed.
    save_at: Option<Millis>,
}

impl Sentinel {
    fn new(identity: Identity, now: Millis) -> Self {
        Self {
            state: SentinelState::new(identity, Rng::from_os_rng(), now),
            links: Links::default(),
            jobs: Jobs::default(),
            waiting: Vec::new(),
            next_tick: now,
            save_at: None,
        }
    }
}

impl Default for Sentinel {
    fn default() -> Self {
        Self::new(Identity::default(), 0)
    }
}

/// Unlike the wall clock, it is never set.
fn steady_time(core: &Core) -> Millis {
    core.stopwatch.uptime().as_millis() as Millis
}

impl Sentinel {
    pub fn start(&mut self, core: &Core) -> Result<(), String> {
        let config = &core.config;
        let file = config.source.file.as_ref();
        let file = file.ok_or("Sentinel needs config file on disk to save state. Exiting...")?;
        File::options().write(true).open(file).map_err(|error| {
            let cause = describe(&error);
            format!("Sentinel config file {} is not writable: {cause}. Exiting...", file.display())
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
        *self = Self::new(identity, steady_time(core));
        let is_own_file =
            |name: &str| Path::new(name).canonicalize().ok() == file.canonicalize().ok();
        self.state.load(config.source.lines("sentinel"), is_own_file, jobs::can_run)?;
        info!("Sentinel ID is {}", self.state.id().escape_ascii());
        Ok(())
    }

    /// The state machine, told the time. Its actions are carried out at the end of the turn.
    fn state_now(&mut self, core: &Core) -> &mut SentinelState {
        self.state.observe(steady_time(core));
        &mut self.state
    }

    /// Returns the clients whose command is to run again.
    pub fn tick_if_due(&mut self, core: &Core, acl: &Acl) -> Vec<ClientId> {
        let now = steady_time(core);
        if now < self.next_tick {
            return Vec::new();
        }
        self.next_tick = now + TICK_GAP;
        let all_news = self.jobs.take_news();
        let state = self.state_now(core);
        for news in all_news {
            match news {
                News::Resolved(name, ips) => state.resolved(&name, ips),
                News::Started(job, pid) => state.script_started(job, pid),
                News::Ended(job, exit) => state.script_ended(job, exit),
            }
        }
        state.tick();
        if self.save_at.is_some_and(|at| now >= at) {
            self.save(core, acl);
        }
        mem::take(&mut self.waiting)
    }

    pub fn report(&self, info: &mut InfoText) {
        self.state.report(|name, value| info.field(name, format_args!("{value}")));
    }

    /// Rewrites the config file, and tells whether that worked. If it did not, the Sentinel carries
    /// on from memory: a full disk must not also stop failovers.
    fn save(&mut self, core: &Core, acl: &Acl) -> bool {
        let Some(file) = &core.config.source.file else { return false };
        self.state.mark_saved();
        let own_lines = OwnedLines { name: "sentinel", lines: self.state.lines() };
        let lines = [acl.user_lines(&core.config), own_lines];
        let saved = config::rewrite(file, &core.config, &lines, Defaults::Omitted);
        match &saved {
            Ok(()) => info!("Sentinel new configuration saved on disk"),
            Err(cause) => {
                warn!(
                    "WARNING: Sentinel was not able to save the new configuration on disk: {cause}"
                );
            }
        }
        self.save_at = saved.is_err().then(|| steady_time(core) + SAVE_RETRY);
        saved.is_ok()
    }

    /// Carries out the state machine's actions.
    pub fn settle(&mut self, core: &mut Core, acl: &Acl, pubsub: &PubSub) {
        for action in self.state.settle() {
            match action {
                Action::Dial(link, to) => self.dial(core, link, to),
                Action::Send(link, words) => self.send(core, &link, &words),
                Action::Close(link) => self.close_link(core, &link),
                Action::Save => _ = self.save(core, acl),
                Action::Event(level, kind, text) => announce(core, pubsub, level, kind, &text),
                Action::Resolve(name) => self.jobs.resolve(name),
                Action::Run(job, words) => self.jobs.run(job, words),
                Action::Kill(job) => self.jobs.kill(job),
                Action::Crash => {
                    warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                    process::exit(99);
                }
            }
        }
    }
}

/// Logs an event, and publishes it unless it is only for debugging.
fn announce(core: &mut Core, pubsub: &PubSub, level: Level, kind: &str, text: &[u8]) {
    let shown = String::from_utf8_lossy(text);
    match level {
        Level::Debug => return trace!("{kind} {shown}"),
        Level::Verbose => debug!("{kind} {shown}"),
        Level::Notice => info!("{kind} {shown}"),
        Level::Warning => warn!("{kind} {shown}"),
    }
    pubsub.publish(core, Topic::Channel, kind.as_bytes(), text);
}
