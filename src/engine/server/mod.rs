//! The commands that need more than a database: the connection, the server, other clients.

mod config;
mod connection;
mod database;
mod help;
mod object;
mod pubsub;
mod transaction;

use super::table::Command;

pub fn all() -> impl Iterator<Item = &'static Command> {
    const TABLES: &[&[Command]] = &[
        config::COMMANDS,
        connection::COMMANDS,
        database::COMMANDS,
        object::COMMANDS,
        pubsub::COMMANDS,
        transaction::COMMANDS,
    ];
    TABLES.iter().copied().flatten()
}
