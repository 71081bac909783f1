//! The one path of a command, and the place where the subsystems meet.
//!
//! Input is parsed and prefetched (`pipeline`), passes the `gates`, is run (`call`), and its
//! `effects` are delivered. The engine does no network I/O: it fills the clients' buffers, and the
//! reactor moves the bytes.

mod acl;
mod aof;
mod blocking;
mod call;
mod cluster;
mod connections;
mod cron;
mod effects;
mod environment;
mod gates;
mod host;
mod lifecycle;
mod links;
mod memory;
mod observers;
mod pause;
mod persistence;
mod pipeline;
mod probes;
mod pubsub;
mod reconfigure;
mod replication;
mod scripts;
mod sentinel;
mod server;
mod stats;
mod table;
mod tracking;
mod transaction;
mod turns;

use rand::SeedableRng;

use self::cluster::Member;
use self::cron::Timers;
pub use self::environment::{configure_log, enter_directory, make_room_for_clients};
pub use self::host::{Detached, EventLoop};
use self::lifecycle::Lifecycle;
pub use self::links::Target;
use self::memory::Memory;
use self::observers::Observers;
use self::pause::Pauses;
use self::probes::Probes;
use self::replication::Replicator;
use self::scripts::Scripts;
use self::sentinel::Station;
use self::stats::Stats;
use self::table::Table;
use crate::acl::{Catalog, Directory};
use crate::blocking::Waiters;
use crate::client::{ClientId, Clients, KeyInterests};
use crate::collections::Rng;
pub use crate::command_spec::REDIS_VERSION;
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::persistence::Persistence;
use crate::persistence::aof::AofState;
use crate::pubsub::Subscriptions;
use crate::resp::Batch;
use crate::sys::clock::{self, Stopwatch, Tick};
use crate::tracking::TrackingTable;

/// The first fields are the core, which all of the engine uses. Each of the others belongs to the
/// module of its name, and the rest reach it through that module's methods; a test holds that.
pub struct Engine {
    pub config: Config,
    pub clients: Clients,
    pub stats: Stats,
    keyspace: Keyspace,
    table: Table,
    running: Running,
    timers: Timers,
    stopwatch: Stopwatch,
    rng: Rng,
    /// Kept between uses for its allocations.
    batch: Batch,
    /// Links that the reactor has yet to open.
    dials: Vec<(ClientId, Target)>,

    blocking: Waiters,
    watches: KeyInterests,
    pubsub: Subscriptions,
    tracking: TrackingTable,
    acl: Directory,
    pauses: Pauses,
    memory: Memory,
    observers: Observers,
    probes: Probes,
    persistence: Persistence,
    aof: AofState,
    replication: Replicator,
    scripts: Scripts,
    sentinel: Station,
    /// Only in cluster mode, from start-up on.
    cluster: Option<Box<Member>>,

    lifecycle: Lifecycle,
}

/// What is being executed right now.
#[derive(Default)]
struct Running {
    /// Commands that have been entered and not left: more than one inside EXEC or a script.
    depth: usize,
    /// The client whose request is the outermost of those commands.
    client: Option<ClientId>,
    /// When the latest command ended, which is when the next in a pipeline starts.
    lap: Tick,
}

impl Engine {
    pub fn new(config: Config) -> Self {
        let table = if config.source.is_sentinel { Table::for_sentinel() } else { Table::new() };
        let commands = table.iter().map(|(_, row)| row.spec).collect();
        let mut clients = Clients::default();
        let mut engine = Self {
            scripts: Scripts::new(&mut clients),
            clients,
            stats: Stats::new(table.len()),
            keyspace: Keyspace::new(&config, clock::now()),
            table,
            running: Running::default(),
            timers: Timers::default(),
            stopwatch: Stopwatch::start(),
            rng: Rng::from_os_rng(),
            batch: Batch::default(),
            dials: Vec::new(),
            blocking: Waiters::default(),
            watches: KeyInterests::default(),
            pubsub: Subscriptions::default(),
            tracking: TrackingTable::default(),
            acl: Directory::new(Catalog { commands, all_channels: false }),
            memory: Memory::default(),
            pauses: Pauses::default(),
            observers: Observers::default(),
            probes: Probes::default(),
            lifecycle: Lifecycle::new(),
            aof: AofState::default(),
            sentinel: Station::default(),
            cluster: None,
            replication: Replicator::new(clock::now()),
            persistence: Persistence::new(clock::now()),
            config,
        };
        engine.apply_channel_default();
        engine.apply_requirepass();
        engine.refresh_consumers();
        engine
    }

    /// The kind of server, as HELLO and INFO name it.
    fn mode(&self) -> &'static str {
        if self.is_sentinel() {
            "sentinel"
        } else if self.config.cluster.enabled {
            "cluster"
        } else {
            "standalone"
        }
    }

    /// Reads the clocks. The time that commands see stands still while one is running.
    #[inline]
    fn refresh_clock(&mut self) {
        if self.running.depth == 0 {
            self.keyspace.now = clock::now();
        }
        self.running.lap = self.stopwatch.tick();
    }
}
