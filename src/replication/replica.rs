//! What a master knows about each of its replicas.

use std::fmt;

use crate::client::ClientId;
use crate::config::sections::network::OutputLimit;
use crate::quorum::{Id, Term};
use crate::sys::clock::Millis;

/// What a client has said about itself with REPLCONF.
#[derive(Clone, Debug, Default)]
pub struct Introduction {
    pub address: Option<String>,
    pub port: u16,
    /// It can read a snapshot that ends with a mark.
    pub reads_marks: bool,
    /// It supports `psync2`, so CONTINUE can tell it a new replication ID.
    pub follows_renames: bool,
    /// It wants the snapshot, and no stream after it.
    pub is_backup: bool,
    /// It wants no keys in the snapshot, and says whether it wants the functions.
    pub only_functions: Option<bool>,
    /// Its name in a roster, if it is a Larder.
    pub member: Option<Id>,
}

/// What a replica says with REPLCONF ACK.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// How far it has applied the stream.
    pub offset: i64,
    /// How far its AOF has that on disk.
    pub fsynced: Option<i64>,
    /// The term that it has promised, if that keeps it from confirming.
    pub fence: Option<Term>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No snapshot has been started for it.
    Waiting {
        since: Millis,
    },
    /// Its snapshot is being written to a file.
    AwaitingFile,
    ReceivingFile,
    /// It gets its snapshot while a child writes it.
    ReceivingDirectly,
    /// Its diskless snapshot is sent. It looks for the end mark only at the end of its input, so
    /// the stream is held back until its first ACK.
    Unconfirmed,
    Online,
}

#[derive(Debug)]
pub struct Replica {
    pub ip: String,
    pub port: u16,
    /// The offset that it has acknowledged.
    pub acked: i64,
    pub stage: Stage,
    pub(super) id: ClientId,
    pub(super) introduction: Introduction,
    /// It came by SYNC, so it knows no offsets and need never report.
    pub(super) is_legacy: bool,
    pub(super) has_acked: bool,
    /// The offset that its AOF has on disk.
    pub(super) fsynced: Option<i64>,
    pub(super) fence: Option<Term>,
    pub(super) last_heard: Millis,
    /// The stream up to here is in its snapshot, or has been put in its output.
    pub(super) cursor: Option<i64>,
    /// How much of that was still in its output at the last look.
    pub(super) unsent: usize,
    pub(super) over_soft_limit_since: Option<Millis>,
}

impl Replica {
    /// One that waits for a snapshot. It goes by the address that it announced, else by `peer`.
    pub(super) fn new(
        id: ClientId,
        peer: String,
        introduction: Introduction,
        is_legacy: bool,
        now: Millis,
    ) -> Self {
        Self {
            ip: introduction.address.clone().unwrap_or(peer),
            port: introduction.port,
            acked: 0,
            stage: Stage::Waiting { since: now },
            id,
            introduction,
            is_legacy,
            has_acked: false,
            fsynced: None,
            fence: None,
            last_heard: now,
            cursor: None,
            unsent: 0,
            over_soft_limit_since: None,
        }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Unconfirmed | Stage::Online)
    }

    /// Its stage, as INFO names it.
    pub fn state(&self) -> &'static str {
        match self.stage {
            Stage::Waiting { .. } | Stage::AwaitingFile | Stage::ReceivingDirectly => "wait_bgsave",
            Stage::ReceivingFile => "send_bulk",
            Stage::Unconfirmed | Stage::Online => "online",
        }
    }

    /// Whole seconds since it last reported.
    pub fn lag(&self, now: Millis) -> i64 {
        if self.is_online() { (now - self.last_heard).max(0) / 1000 } else { 0 }
    }

    pub fn has_applied(&self, offset: i64) -> bool {
        self.stage == Stage::Online && self.has_acked && self.acked >= offset
    }

    pub fn has_fsynced(&self, offset: i64) -> bool {
        self.stage == Stage::Online && self.fsynced >= Some(offset)
    }

    /// Whether it has all of a stream that ends at `offset`, as far as can be known.
    pub fn is_in_sync(&self, offset: i64) -> bool {
        if self.is_legacy {
            self.is_online() && self.bytes_behind(offset) == 0
        } else {
            self.has_applied(offset)
        }
    }

    /// The offset from which the stream is kept for its sake.
    pub(super) fn needs_from(&self) -> Option<i64> {
        let cursor = self.cursor.filter(|_| !self.introduction.is_backup)?;
        Some(cursor - self.unsent as i64)
    }

    /// The bytes of a stream that ends at `offset` which have yet to leave for it.
    pub fn bytes_behind(&self, offset: i64) -> usize {
        self.needs_from().map_or(0, |from| (offset - from) as usize)
    }

    pub(super) fn exceeds(&mut self, limit: OutputLimit, offset: i64, now: Millis) -> bool {
        limit.is_exceeded_by(self.bytes_behind(offset), &mut self.over_soft_limit_since, now)
    }
}

impl fmt::Display for Replica {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            0 => write!(out, "{}:<unknown-replica-port>", self.ip),
            port => write!(out, "{}:{port}", self.ip),
        }
    }
}

/// In the order they came.
#[derive(Default)]
pub struct Replicas(pub(super) Vec<Replica>);

impl Replicas {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientId, &Replica)> {
        self.0.iter().map(|replica| (replica.id, replica))
    }

    pub fn get(&self, id: ClientId) -> Option<&Replica> {
        self.0.iter().find(|replica| replica.id == id)
    }

    pub(super) fn get_mut(&mut self, id: ClientId) -> Option<&mut Replica> {
        self.0.iter_mut().find(|replica| replica.id == id)
    }

    pub fn count(&self, test: impl Fn(&Replica) -> bool) -> usize {
        self.0.iter().filter(|replica| test(replica)).count()
    }

    pub fn select(&self, test: impl Fn(&Replica) -> bool) -> Vec<ClientId> {
        self.iter().filter(|(_, replica)| test(replica)).map(|(id, _)| id).collect()
    }

    pub fn at_stage(&self, stage: Stage) -> Vec<ClientId> {
        self.select(|replica| replica.stage == stage)
    }

    /// Those that count for `min-replicas-to-write`.
    pub fn good(&self, max_lag: u32, now: Millis) -> usize {
        self.count(|replica| replica.is_online() && replica.lag(now) <= max_lag.into())
    }
}
