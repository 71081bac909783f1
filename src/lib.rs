//! Larder, a Redis-compatible in-memory server.
//!
//! The library's API is [`run`]. The modules are public only for the benchmarks and fuzz targets,
//! and may change in any release; `docs/architecture.md` is their map.

#[doc(hidden)]
pub mod collections;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod resp;
#[doc(hidden)]
pub mod sys;
#[doc(hidden)]
pub mod text;

#[doc(hidden)]
pub mod client;
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod engine;

mod acl;
mod blocking;
mod command_spec;
mod commands;
mod keyspace;
mod latency;
mod launch;
mod metrics;
mod net;
mod persistence;
mod pubsub;
mod quorum;
mod replication;
mod scripting;
mod sentinel;
mod tracking;
mod value;

use std::process::ExitCode;

#[doc(hidden)]
pub use keyspace::hash_slot;
#[doc(hidden)]
pub use persistence::aof::manifest::Manifest;

/// Runs the program with this process's command line, until it is told to stop.
///
/// A server sets the process's title, which takes passwords out of `ps`, only if no other thread has
/// been started. The program's arguments and environment read the same afterwards.
pub fn run() -> ExitCode {
    sys::heap::claim();
    launch::run()
}
