//! The path of a command, and the place where the subsystems meet.
//!
//! - `core` is what all of the engine may use.
//! - Each subsystem is a struct with its own methods and its commands. It takes [`Core`], and by
//!   name any other subsystem that it needs. What it wants of the rest, it returns as a value.
//! - `dispatch` takes a request from its bytes to its effects.
//! - `connections`, `cron`, `reconfigure` and `roles` put several subsystems in order.
//! - `commands` has the server's commands that belong to no subsystem.
//!
//! The engine does no network I/O: it fills the clients' buffers, and the reactor moves the bytes.

mod commands;
mod connections;
mod core;
mod cron;
mod dispatch;
#[cfg(test)]
mod door_tests;
mod event_loop;
mod reconfigure;
mod roles;

mod acl;
mod aof;
mod blocking;
mod cluster;
mod latency;
mod memory;
mod metrics;
mod monitor;
mod pause;
mod persistence;
mod pubsub;
mod quorum;
mod replication;
mod scripting;
mod sentinel;
mod shutdown;
mod tracking;
mod transaction;

use self::acl::Acl;
use self::aof::Aof;
use self::blocking::Blocking;
use self::cluster::Cluster;
pub use self::core::environment::{configure_log, enter_directory, make_room_for_clients};
pub use self::core::{Core, Target};
use self::cron::Timers;
pub use self::event_loop::{Detached, EventLoop, Migration, MigrationFailure};
use self::latency::Latency;
use self::memory::Memory;
use self::metrics::Metrics;
use self::monitor::Monitors;
use self::pause::Pauses;
use self::persistence::Persistence;
use self::pubsub::PubSub;
use self::quorum::Quorum;
use self::replication::Replication;
use self::scripting::Scripting;
use self::sentinel::Sentinel;
use self::shutdown::Shutdown;
use self::tracking::Tracking;
use self::transaction::Watches;
pub use crate::command_spec::REDIS_VERSION;
use crate::config::Config;
use crate::resp::Batch;

pub struct Engine {
    pub core: Core,
    timers: Timers,
    /// Kept between uses for its allocations.
    batch: Batch,

    acl: Acl,
    aof: Aof,
    blocking: Blocking,
    /// Only in cluster mode, from start-up on.
    cluster: Option<Box<Cluster>>,
    latency: Latency,
    memory: Memory,
    metrics: Metrics,
    monitors: Monitors,
    pauses: Pauses,
    persistence: Persistence,
    pubsub: PubSub,
    quorum: Quorum,
    replication: Replication,
    scripting: Scripting,
    sentinel: Sentinel,
    shutdown: Shutdown,
    tracking: Tracking,
    watches: Watches,
}

impl Engine {
    pub fn new(config: Config) -> Self {
        let mut core = Core::new(config);
        Self {
            timers: Timers::default(),
            batch: Batch::default(),
            acl: Acl::new(&mut core),
            aof: Aof::default(),
            blocking: Blocking::default(),
            cluster: None,
            latency: Latency::default(),
            memory: Memory::default(),
            metrics: Metrics::default(),
            monitors: Monitors::default(),
            pauses: Pauses::default(),
            persistence: Persistence::new(core.now()),
            pubsub: PubSub::default(),
            quorum: Quorum::default(),
            replication: Replication::new(core.now()),
            scripting: Scripting::new(&mut core),
            sentinel: Sentinel::default(),
            shutdown: Shutdown::default(),
            tracking: Tracking::default(),
            watches: Watches::default(),
            core,
        }
    }
}
