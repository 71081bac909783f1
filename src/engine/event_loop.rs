//! The engine's view of the reactor that drives it.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use super::Engine;
use crate::client::ClientId;
use crate::config::Config;

/// What the engine asks of the reactor that drives it.
pub trait EventLoop {
    /// Runs one turn of the reactor without waiting, from inside a long task. The gates decide
    /// what other clients may do meanwhile.
    fn serve_others(&mut self, engine: &mut Engine);

    /// Like [`Self::serve_others`], but first waits up to `timeout` for something to happen.
    fn wait_for_others(&mut self, engine: &mut Engine, _timeout: Duration) {
        self.serve_others(engine);
    }

    /// Brings about a turn whenever new input arrives on a descriptor, until that is closed.
    fn wake_on_input(&mut self, _descriptor: RawFd) -> io::Result<()> {
        Ok(())
    }

    /// Makes the listeners follow a changed configuration, or leaves them as they were.
    fn reconfigure(&mut self, old: &Config, new: &Config) -> Result<(), String>;

    /// Reads the certificates and keys again, or keeps the old ones.
    fn reload_tls(&mut self, _config: &Config) -> Result<(), String> {
        Ok(())
    }

    /// Listens on what the `bind` addresses now stand for, or leaves the listeners as they were.
    fn bind_again(&mut self, _config: &Config) -> Result<(), String> {
        Ok(())
    }

    /// Lets the peer of a connection that is to be closed know at once, not at the end of the turn.
    fn cut(&mut self, _id: ClientId) {}

    /// Whether the connection of a blocked client has ended, though that has yet to be reported.
    fn has_left(&mut self, _id: ClientId) -> bool {
        false
    }

    /// Lets the kernel merge a connection's small packets, or not.
    fn set_delay(&mut self, _id: ClientId, _delay: bool) {}

    /// Sends MIGRATE's commands and waits for their replies. Notes in `accepted` how each that was
    /// answered went.
    fn migrate(
        &mut self,
        _migration: &Migration<'_>,
        _accepted: &mut Vec<bool>,
    ) -> Result<(), MigrationFailure> {
        Err(MigrationFailure::Connecting(io::ErrorKind::Unsupported.into()))
    }

    /// Closes the connections that MIGRATE has not used for a while, and counts those that stay.
    fn prune_migration_sockets(&mut self) -> usize {
        0
    }
}

/// Keys on their way to another server.
pub struct Migration<'a> {
    pub host: &'a [u8],
    pub port: &'a [u8],
    pub db: i64,
    /// The arguments of AUTH, if any.
    pub credentials: Vec<&'a [u8]>,
    /// The longest that any one step may take.
    pub timeout: Duration,
    pub uses_tls: bool,
    /// `count` commands, in RESP.
    pub commands: &'a [u8],
    pub count: usize,
}

#[derive(Debug)]
pub enum MigrationFailure {
    Connecting(io::Error),
    Writing(io::Error),
    Reading(io::Error),
    /// The target's first error.
    Refused(Vec<u8>),
}

/// The event loop of an engine that has no network.
pub struct Detached;

impl EventLoop for Detached {
    fn serve_others(&mut self, _: &mut Engine) {}

    fn reconfigure(&mut self, _: &Config, _: &Config) -> Result<(), String> {
        Ok(())
    }
}
