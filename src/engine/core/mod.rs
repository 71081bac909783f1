//! What any subsystem may use: the configuration, the clients, the keyspace, the command table, the
//! counters and the clocks.

mod clients;
pub mod environment;
mod info_text;
mod links;
mod oom_score;
pub mod stats;
mod turns;

use std::time::Duration;

use rand::SeedableRng;

pub use self::info_text::{Fixed, InfoText};
pub use self::links::{Links, Target};
pub use self::oom_score::{OomScore, ProcessKind};
use self::stats::Stats;
use super::dispatch::table::Table;
use crate::client::{ClientId, Clients, Round};
use crate::collections::Rng;
use crate::command_spec::{CommandId, Spec};
use crate::config::Config;
use crate::keyspace::{Keys, Keyspace};
use crate::latency::Stalls;
use crate::persistence::loading::{LoadTarget, Loading};
use crate::sys::clock::{self, Millis, Stopwatch, Tick};
use crate::text::random;

pub struct Core {
    pub config: Config,
    pub clients: Clients,
    pub stats: Stats,
    pub(super) keyspace: Keyspace,
    pub(super) table: Table,
    pub(super) running: Running,
    pub(super) loading: Option<Loading>,
    pub(super) is_stopping: bool,
    /// What a message that is pushed now must wait for.
    pub(super) push_round: Round,
    pub(super) stopwatch: Stopwatch,
    pub(super) stalls: Stalls,
    pub(super) rng: Rng,
    pub(super) oom_score: OomScore,
    /// Tells this run of the server from any other.
    pub(super) run_id: String,
    /// Links that the reactor has yet to open.
    dials: Vec<(ClientId, Target)>,
}

/// What is being executed right now.
#[derive(Default)]
pub struct Running {
    /// Commands that have been entered and not left: more than one inside EXEC or a script.
    pub depth: usize,
    /// The client whose request is the outermost of those commands.
    pub client: Option<ClientId>,
    /// When the latest command ended, which is when the next in a pipeline starts.
    pub lap: Tick,
}

impl Core {
    pub(super) fn new(config: Config) -> Self {
        let table = if config.source.is_sentinel { Table::for_sentinel() } else { Table::new() };
        Self {
            clients: Clients::default(),
            stats: Stats::new(table.len(), &config),
            keyspace: Keyspace::new(&config, clock::now()),
            table,
            running: Running::default(),
            loading: None,
            is_stopping: false,
            push_round: 0,
            stopwatch: Stopwatch::start(),
            stalls: Stalls::default(),
            rng: Rng::from_os_rng(),
            oom_score: OomScore::default(),
            run_id: random::hex(40),
            dials: Vec::new(),
            config,
        }
    }

    /// The time that commands see. It costs no reading of the clock.
    #[inline]
    pub fn now(&self) -> Millis {
        self.keyspace.now
    }

    /// Whether the reactor should send what it can and exit.
    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    #[inline]
    pub(super) fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    /// Whether a load goes into the data that clients see.
    #[inline]
    pub(super) fn is_replacing_data(&self) -> bool {
        self.loading.as_ref().is_some_and(|loading| loading.target == LoadTarget::Data)
    }

    /// Whether a snapshot is being read while the present data is still served.
    #[inline]
    pub(super) fn is_loading_aside(&self) -> bool {
        self.loading.as_ref().is_some_and(|loading| loading.target == LoadTarget::Aside)
    }

    /// Whether no command and no load is half done.
    #[inline]
    pub(super) fn is_at_rest(&self) -> bool {
        self.running.depth == 0 && !self.is_loading()
    }

    #[inline]
    pub(super) fn is_sentinel(&self) -> bool {
        self.config.source.is_sentinel
    }

    /// How often cron runs in a second.
    pub(super) fn hz(&self) -> u32 {
        let least = if self.is_sentinel() { 10 } else { 1 };
        self.config.general.hz.clamp(least, 500)
    }

    /// The kind of server, as HELLO and INFO name it.
    pub(super) fn mode(&self) -> &'static str {
        if self.is_sentinel() {
            "sentinel"
        } else if self.config.cluster.enabled {
            "cluster"
        } else {
            "standalone"
        }
    }

    #[inline]
    pub(super) fn spec(&self, command: CommandId) -> &'static Spec {
        self.table[command].spec
    }

    #[inline]
    pub(super) fn keys(&mut self, db: usize) -> Keys<'_> {
        self.keyspace.keys(db, &self.config)
    }

    /// Reads the clocks. The time that commands see stands still while one is running.
    #[inline]
    pub(super) fn refresh_clock(&mut self) {
        if self.running.depth == 0 {
            self.keyspace.now = clock::now();
        }
        self.start_lap();
    }

    /// Keeps the time that has passed from being charged to the next command.
    #[inline]
    pub(super) fn start_lap(&mut self) {
        self.running.lap = self.stopwatch.tick();
    }

    /// Repeats `step` while it has more to do and the slice lasts. Tells whether it has more.
    pub(super) fn for_at_most(
        &mut self,
        slice: Duration,
        mut step: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let started = self.stopwatch.tick();
        while step(self) {
            if u128::from(self.stopwatch.nanos_since(started)) > slice.as_nanos() {
                return true;
            }
        }
        false
    }

    /// Records a stall of the kind `event`, if it is long enough for LATENCY.
    pub(super) fn note_latency(&mut self, event: &'static str, duration: Duration) {
        let threshold = self.config.monitoring.latency_monitor_threshold;
        if threshold > 0 && duration >= Duration::from_millis(threshold) {
            self.stalls.add(event, clock::now() / 1000, duration.as_millis() as u64);
        }
    }
}
