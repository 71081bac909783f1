//! What the server keeps about each connection, apart from its socket.

mod buffers;
mod fieldsets;
mod interests;
mod registry;

use std::net::SocketAddr;

pub use self::buffers::{Input, Output, Piece};
pub use self::fieldsets::Fieldsets;
pub use self::interests::{Interests, KeyInterests};
pub use self::registry::Clients;
use crate::command_spec::{CommandId, Flags};
use crate::resp::{Argv, Protocol, Reply, Words};
use crate::sys::clock::Millis;

slotmap::new_key_type! {
    /// Names a client. It is never mistaken for a later one.
    pub struct ClientId;
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct State: u32 {
        /// Its commands are being run, so its reply may be half written.
        const RUNNING = 1;
        /// It waits inside a command.
        const BLOCKED = 1 << 1;
        /// Its next command has been put off, and is still in its input.
        const HELD = 1 << 2;
        /// It is closed once its output has left.
        const CLOSE_AFTER_REPLY = 1 << 3;
        /// It is closed at the end of this turn.
        const CLOSING = 1 << 4;
        /// It is in the queue of clients with output.
        const FLUSH_QUEUED = 1 << 5;
        /// It is in the queue of clients whose input has yet to run.
        const RUN_QUEUED = 1 << 6;
        const UNAUTHENTICATED = 1 << 7;
        /// It has at least one subscription.
        const SUBSCRIBED = 1 << 8;
        /// A key that it watches has changed.
        const WATCH_BROKEN = 1 << 9;
        /// Its commands are not answered.
        const MUTED = 1 << 10;
        /// The running command is not answered.
        const SKIP_REPLY = 1 << 11;
        /// The next command is not answered.
        const SKIP_NEXT_REPLY = 1 << 12;
        /// Its reads do not count as a use of the key.
        const NO_TOUCH = 1 << 13;
        /// It is never closed for using too much of `maxmemory-clients`.
        const NO_EVICT = 1 << 14;
        /// It caches keys, and is told when they change.
        const TRACKING = 1 << 15;
        const MONITOR = 1 << 16;
        /// It sent ASKING just now.
        const ASKING = 1 << 17;
        /// It accepts stale reads from a replica in a cluster.
        const READONLY = 1 << 18;
        /// It sent CLIENT CACHING just now.
        const CACHING = 1 << 19;
        /// Its user may not do everything.
        const RESTRICTED = 1 << 20;
        /// It asked for the Lua debugger, so it does not expect a script to run to its end.
        const WANTS_DEBUGGER = 1 << 21;
        /// It has had to log in ever since it connected, and never has.
        const STRANGER = 1 << 22;
        /// It runs the commands of scripts.
        const SCRIPT = 1 << 23;
        /// It is being closed for having too much output.
        const OVER_OUTPUT_LIMIT = 1 << 24;
        /// Outside a cluster, it follows a replica's `-REDIRECT` to the master.
        const TAKES_REDIRECTS = 1 << 25;

        /// What applies to one command, or to one transaction.
        const ONE_SHOT = Self::ASKING.bits() | Self::CACHING.bits();

        /// The running command is not answered, or the next one is not.
        const UNANSWERED = Self::MUTED.bits() | Self::SKIP_REPLY.bits() | Self::SKIP_NEXT_REPLY.bits();

        /// Its input must wait, or will never run.
        const STOPPED = Self::BLOCKED.bits() | Self::HELD.bits() | Self::CLOSE_AFTER_REPLY.bits() | Self::CLOSING.bits();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Normal,
    /// This server's master, whose commands are obeyed and not answered.
    Master,
    /// It gets the replication stream, and sends nothing but reports.
    Replica,
    /// No connection: it runs commands for a script, or for a file that is loading.
    Internal,
    /// It leads to another server, and its bytes are a subsystem's own protocol.
    Link(Owner),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Replication,
    Cluster,
    Sentinel,
    /// A scraper or a probe, which speaks HTTP.
    Metrics,
}

/// The two ends of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoints {
    Tcp { peer: SocketAddr, local: SocketAddr, is_tls: bool },
    Unix { path: String },
    None,
}

impl Endpoints {
    pub fn is_local(&self) -> bool {
        !matches!(self, Self::Tcp { peer, .. } if !peer.ip().to_canonical().is_loopback())
    }

    /// The peer's and our address, as `CLIENT LIST` shows them.
    pub fn names(&self) -> (String, String) {
        match self {
            Self::Tcp { peer, local, .. } => (peer.to_string(), local.to_string()),
            Self::Unix { path } => (format!("{path}:0"), format!("{path}:0")),
            Self::None => Default::default(),
        }
    }
}

/// What commands rarely need to know about a client.
pub struct Profile {
    /// The number that `CLIENT ID` shows.
    pub number: u64,
    pub endpoints: Endpoints,
    pub descriptor: i32,
    /// The thread that does its I/O; the main thread is 0.
    pub io_thread: usize,
    pub created: Millis,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub fieldsets: Fieldsets,
    /// The size of its reply buffer when cron last looked.
    pub reply_room: usize,
    /// What broke the connection.
    pub failure: Option<std::io::Error>,
}

/// The commands queued since MULTI.
#[derive(Default)]
pub struct Transaction {
    pub queued: Vec<(CommandId, Argv)>,
    /// The union of the queued commands' flags.
    pub flags: Flags,
    /// Heap bytes that the queue holds.
    pub footprint: usize,
    /// A command was refused, so EXEC will be.
    pub failed: bool,
}

impl Transaction {
    /// Queues a command, unless EXEC is going to fail anyway.
    pub fn push(&mut self, command: CommandId, words: Words<'_>, flags: Flags) {
        if !self.failed {
            let words = Argv::from(words);
            self.flags |= flags;
            self.footprint += words.footprint() + size_of::<(CommandId, Argv)>();
            self.queued.push((command, words));
        }
    }
}

/// How far the replication stream and the AOF had got after a client's last write.
#[derive(Clone, Copy, Debug, Default)]
pub struct Written {
    pub offset: i64,
    pub aof: u64,
}

/// Numbers the groups of writes that replicas confirm, in order. 0 is before all of them.
pub type Round = u64;

/// What has passed over a connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub bytes_in: u64,
    pub commands: u64,
}

pub struct Client {
    pub state: State,
    pub role: Role,
    pub protocol: Protocol,
    pub db: usize,
    pub last_active: Millis,
    pub last_command: Option<CommandId>,
    pub written: Written,
    /// With `durable-replicas`: its output so far may leave once this is confirmed.
    pub awaits: Round,
    pub traffic: Traffic,
    pub input: Input,
    pub output: Output,
    pub transaction: Option<Box<Transaction>>,
    pub profile: Box<Profile>,
}

impl Client {
    #[inline]
    pub fn is(&self, any_of: State) -> bool {
        self.state.intersects(any_of)
    }

    /// Whether it is to be closed as soon as the output that it has now has left.
    #[inline]
    pub fn is_done(&self) -> bool {
        self.is(State::CLOSE_AFTER_REPLY) && !self.output.has_withheld()
    }

    #[inline]
    pub fn reply(&mut self) -> Reply<'_> {
        self.output.reply(self.protocol)
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.footprint);
        size_of::<Self>()
            + size_of::<Profile>()
            + self.profile.name.len()
            + self.profile.library_name.len()
            + self.profile.library_version.len()
            + self.profile.fieldsets.footprint()
            + self.input.capacity()
            + self.output.footprint()
            + queued
    }

    /// The queued commands that a command with these `flags` would run.
    pub fn queue_run_by(&self, flags: Flags) -> &[(CommandId, Argv)] {
        match &self.transaction {
            Some(transaction) if flags.contains(Flags::RUNS_QUEUE) => &transaction.queued,
            _ => &[],
        }
    }
}
