//! The commands that need more than a database, and belong to no subsystem.

mod about;
mod client;
mod command;
mod config;
mod connection;
mod database;
mod debug;
mod help;
mod import;
mod info;
mod memory;
mod migrate;
mod module;
mod object;
mod stream;

pub(super) use self::client::{on_or_off, spec as client_spec};
pub(super) use self::help::{help, list_subcommands};
pub(super) use self::info::INFO;
use super::dispatch::table::Command;

/// The tips of a command that a cluster client sends everywhere, and that must succeed everywhere.
pub const ON_ALL_NODES: &str = "request_policy:all_nodes response_policy:all_succeeded";
pub const ON_ALL_SHARDS: &str = "request_policy:all_shards response_policy:all_succeeded";

pub fn all() -> impl Iterator<Item = &'static Command> {
    const TABLES: &[&[Command]] = &[
        about::COMMANDS,
        client::COMMANDS,
        command::COMMANDS,
        config::COMMANDS,
        connection::COMMANDS,
        database::COMMANDS,
        debug::COMMANDS,
        import::COMMANDS,
        info::COMMANDS,
        memory::COMMANDS,
        migrate::COMMANDS,
        module::COMMANDS,
        object::COMMANDS,
        stream::COMMANDS,
        super::acl::COMMANDS,
        super::aof::COMMANDS,
        super::blocking::COMMANDS,
        super::cluster::COMMANDS,
        super::latency::COMMANDS,
        super::latency::LOG_COMMANDS,
        super::monitor::COMMANDS,
        super::pause::COMMANDS,
        super::persistence::COMMANDS,
        super::pubsub::COMMANDS,
        super::replication::COMMANDS,
        super::scripting::EVAL_COMMANDS,
        super::scripting::FUNCTION_COMMANDS,
        super::shutdown::COMMANDS,
        super::tracking::COMMANDS,
        super::transaction::COMMANDS,
    ];
    TABLES.iter().copied().flatten()
}
