//! The commands that need more than a database: the connection, the server, other clients.

mod about;
mod command;
mod config;
mod connection;
mod database;
mod help;
mod module;
mod object;
mod pubsub;
mod transaction;

use super::table::Command;

pub fn all() -> impl Iterator<Item = &'static Command> {
    const TABLES: &[&[Command]] = &[
        about::COMMANDS,
        command::COMMANDS,
        config::COMMANDS,
        connection::COMMANDS,
        database::COMMANDS,
        module::COMMANDS,
        object::COMMANDS,
        pubsub::COMMANDS,
        transaction::COMMANDS,
    ];
    TABLES.iter().copied().flatten()
}
