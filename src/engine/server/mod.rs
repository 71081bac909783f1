//! The commands that need more than a database: the connection, the server, other clients.

mod about;
mod client;
mod command;
mod config;
mod connection;
mod database;
mod debug;
mod help;
mod info;
mod memory;
mod module;
mod object;
mod stream;

pub(super) use self::client::{on_or_off, spec as client_spec};
pub(super) use self::help::{help, list_subcommands};
pub(super) use self::info::{INFO, InfoText};
use super::table::Command;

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
        info::COMMANDS,
        memory::COMMANDS,
        module::COMMANDS,
        object::COMMANDS,
        stream::COMMANDS,
        super::acl::COMMANDS,
        super::aof::COMMANDS,
        super::blocking::COMMANDS,
        super::cluster::COMMANDS,
        super::lifecycle::COMMANDS,
        super::observers::latency::COMMANDS,
        super::observers::monitor::COMMANDS,
        super::observers::slow_log::COMMANDS,
        super::pause::COMMANDS,
        super::persistence::COMMANDS,
        super::persistence::MIGRATION_COMMANDS,
        super::pubsub::COMMANDS,
        super::replication::COMMANDS,
        super::scripts::EVAL_COMMANDS,
        super::scripts::FUNCTION_COMMANDS,
        super::tracking::COMMANDS,
        super::transaction::COMMANDS,
    ];
    TABLES.iter().copied().flatten()
}
