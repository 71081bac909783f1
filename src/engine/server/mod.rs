//! The commands that need more than a database: the connection, the server, other clients.

mod about;
mod acl;
mod aof;
mod client;
mod command;
mod config;
mod connection;
mod database;
mod debug;
mod function;
mod help;
mod info;
mod latency;
mod memory;
mod migrate;
mod module;
mod object;
mod pubsub;
mod replication;
mod script;
mod snapshot;
mod stream;
mod transaction;

pub(super) use self::help::help;
pub(super) use self::help::list_subcommands;
pub(super) use self::info::{INFO, Report};
use super::table::Command;

pub fn all() -> impl Iterator<Item = &'static Command> {
    const TABLES: &[&[Command]] = &[
        about::COMMANDS,
        command::COMMANDS,
        config::COMMANDS,
        acl::COMMANDS,
        aof::COMMANDS,
        client::COMMANDS,
        super::cluster::COMMANDS,
        connection::COMMANDS,
        debug::COMMANDS,
        info::COMMANDS,
        latency::COMMANDS,
        memory::COMMANDS,
        database::COMMANDS,
        migrate::COMMANDS,
        module::COMMANDS,
        object::COMMANDS,
        pubsub::COMMANDS,
        function::COMMANDS,
        replication::COMMANDS,
        script::COMMANDS,
        snapshot::COMMANDS,
        stream::COMMANDS,
        transaction::COMMANDS,
    ];
    TABLES.iter().copied().flatten()
}
