//! Redis's replication protocol, both ends, without I/O: bytes and the time go in, actions come out.
//!
//! Every server has a [`History`]: a stream of writes with a replication ID, of which it holds a
//! prefix. A master extends it, and a replica copies it byte for byte. Two servers with the same ID
//! and offset hold the same data; everything here serves to keep that true.

mod backlog;
mod durability;
mod failover;
mod framing;
mod handshake;
mod history;
mod local_deadlines;
mod master;
mod master_link;
mod quorum;
mod replica;
#[cfg(test)]
mod simulation;
mod standing;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use rand::Rng as _;

pub use self::failover::{Failover, Plan};
pub use self::framing::with_marks;
pub use self::history::{History, Position};
pub use self::local_deadlines::LocalDeadlines;
pub use self::master::Medium;
pub use self::master_link::{Cause, Disk, LinkStatus, MasterLink, Offer, Rescue, Retry};
pub use self::replica::{Introduction, Replica, Replicas, Report, Stage};
pub use self::standing::Standing;
use crate::client::ClientId;
use crate::collections::Rng;
use crate::config::Config;
use crate::quorum::{Id, Member};
use crate::resp::Argv;
use crate::sys::clock::Millis;

/// The time between two signs of life on a link that has nothing else to say.
const HEARTBEAT: Millis = 1000;

/// What the state machine needs done.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Open a link to the master, and report it to [`ReplicationState::dialled`].
    Dial {
        host: String,
        port: u16,
    },
    Send(ClientId, Bytes),
    Close(ClientId),
    /// A snapshot is about to arrive on this link: see [`ReplicationState::take_snapshot`].
    Receive(ClientId, Offer),
    /// From here on, the link's bytes are commands to apply.
    Apply(ClientId),
    /// The server has become a replica, a master, or another master's replica.
    RoleChanged,
    /// Writes may go on: the failover has ended, one way or the other.
    ResumeWrites,
}

/// The time and the configuration for one call.
#[derive(Clone, Copy)]
pub struct Moment<'a> {
    pub now: Millis,
    pub config: &'a Config,
}

impl Moment<'_> {
    fn has_timed_out(self, last_heard: Millis) -> bool {
        (self.now - last_heard) / 1000 > self.config.replication.timeout.into()
    }

    /// Whether `period` has passed since `last`, which then becomes now. A clock that was set back
    /// does not delay it.
    fn is_time(self, last: &mut Millis, period: Millis) -> bool {
        let is_due = !(0..period).contains(&(self.now - *last));
        if is_due {
            *last = self.now;
        }
        is_due
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// Replicas that were closed for falling too far behind.
    pub overflows: u64,
    /// The master's commands that could not be applied.
    pub failed_commands: u64,
}

pub struct ReplicationState {
    pub history: History,
    pub replicas: Replicas,
    pub stats: Stats,
    pub member: Member,
    /// What clients have said with REPLCONF, before they ask to be replicas.
    pub introductions: BTreeMap<ClientId, Introduction>,
    master_link: Option<MasterLink>,
    failover: Option<Failover>,
    missed_writes: u64,
    actions: VecDeque<Action>,
    last_ping: Millis,
    last_heartbeat: Millis,
    /// When this server last had a replica or a master.
    last_linked_at: Millis,
}

impl ReplicationState {
    pub fn new(mut rng: Rng, now: Millis) -> Self {
        Self {
            member: Member::new(Id(rng.random())),
            history: History::new(rng),
            replicas: Replicas::default(),
            stats: Stats::default(),
            introductions: BTreeMap::new(),
            master_link: None,
            failover: None,
            missed_writes: 0,
            actions: VecDeque::new(),
            last_ping: now,
            last_heartbeat: now,
            last_linked_at: now,
        }
    }

    #[inline]
    pub fn master_link(&self) -> Option<&MasterLink> {
        self.master_link.as_ref()
    }

    /// Whether this server's own writes go into its history.
    #[inline]
    pub fn is_producing(&self) -> bool {
        self.master_link.is_none() && self.history.is_recording()
    }

    #[inline]
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The replication cron. With `freezes_offset`, no PING is added to the stream.
    pub fn tick(&mut self, moment: Moment<'_>, freezes_offset: bool) {
        self.link_cron(moment);
        self.replicas_cron(moment, freezes_offset || self.failover.is_some());
    }

    /// Notes when something last arrived on a connection.
    pub fn heard(&mut self, id: ClientId, when: Millis) {
        if let Some(replica) = self.replicas.get_mut(id) {
            replica.last_heard = when.max(replica.last_heard);
        } else if let Some(master_link) = self.master_link.as_mut().filter(|it| it.link == Some(id))
        {
            master_link.last_heard = when.max(master_link.last_heard);
        }
    }

    /// A connection has ended, with this failure if there was one.
    pub fn closed(&mut self, id: ClientId, failure: Option<String>, now: Millis) {
        self.introductions.remove(&id);
        if self.is_link(id) {
            self.link_lost(failure, now);
        } else {
            self.forget_replica(id);
        }
    }

    fn send(&mut self, id: ClientId, bytes: impl Into<Bytes>) {
        self.actions.push_back(Action::Send(id, bytes.into()));
    }
}

fn request(words: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    Argv::from_iter(words).words().encode(&mut bytes);
    bytes
}
