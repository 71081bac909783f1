//! The packets of Redis's cluster bus, version 1.
//!
//! A packet is a header of 2256 bytes that describes its sender, then a body. Numbers are
//! big-endian. Of a node's two client ports, the one that matches the bus (TLS or not) comes first.

mod decode;
mod encode;
#[cfg(test)]
mod tests;

pub use self::decode::{Malformed, frame_len, sender};
pub use self::encode::can_carry;
use super::{Address, Flags, Name, Slots};
use crate::quorum::Message;

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LEN: usize = 2256;
const RUMOR_LEN: usize = 104;
const IP_LEN: usize = 46;
const RESERVED_LEN: usize = 30;

/// The module id under which [`Body::Durable`] travels. Redis ignores a module that it lacks.
const MODULE_ID: &[u8; 8] = b"larder.1";

/// The numbers of the packet types.
pub mod kind {
    pub const PING: u16 = 0;
    pub const PONG: u16 = 1;
    pub const MEET: u16 = 2;
    pub const FAIL: u16 = 3;
    pub const PUBLISH: u16 = 4;
    pub const VOTE_REQUEST: u16 = 5;
    pub const VOTE: u16 = 6;
    pub const UPDATE: u16 = 7;
    pub const PAUSE_REQUEST: u16 = 8;
    pub const MODULE: u16 = 9;
    pub const PUBLISH_SHARD: u16 = 10;

    /// By number, as `CLUSTER INFO` has them.
    #[rustfmt::skip]
    pub const NAMES: [&str; 11] = [
        "ping", "pong", "meet", "fail", "publish", "auth-req", "auth-ack", "update", "mfstart",
        "module", "publishshard",
    ];
}

/// The numbers of the extension types.
mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const LABEL: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Signals: u8 {
        /// The sender has paused writes for a manual failover, so its offset is final.
        const PAUSED = 1;
        /// The sender asks for votes although its master is up.
        const FORCED = 1 << 1;
        /// The sender understands extensions.
        const EXTENSIONS = 1 << 2;
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub header: Header,
    pub body: Body<'a>,
}

/// A replica gives its master's slots and config epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: Name,
    pub master: Option<Name>,
    /// Without an IP unless the sender announces one.
    pub address: Address,
    pub flags: Flags,
    pub signals: Signals,
    pub is_down: bool,
    pub current_epoch: u64,
    pub config_epoch: u64,
    pub offset: i64,
    pub slots: Slots,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body<'a> {
    /// A ping, a pong, or a meet: a ping that asks to be added.
    Heartbeat {
        kind: u16,
        gossip: Vec<Rumor>,
        extensions: Vec<Extension>,
    },
    /// Most masters cannot reach this node.
    Fail(Name),
    Publish {
        is_sharded: bool,
        channel: &'a [u8],
        message: &'a [u8],
    },
    VoteRequest,
    Vote,
    /// Corrects a node that has made a stale claim.
    Update {
        owner: Name,
        config_epoch: u64,
        slots: Slots,
    },
    /// A replica starts a manual failover.
    PauseRequest,
    /// About `durable-replicas`.
    Durable(Message),
    /// For a module, or from a later release.
    Other(u16),
}

impl Body<'_> {
    pub fn kind(&self) -> u16 {
        match *self {
            Self::Heartbeat { kind, .. } | Self::Other(kind) => kind,
            Self::Fail(_) => kind::FAIL,
            Self::Publish { is_sharded: false, .. } => kind::PUBLISH,
            Self::Publish { is_sharded: true, .. } => kind::PUBLISH_SHARD,
            Self::VoteRequest => kind::VOTE_REQUEST,
            Self::Vote => kind::VOTE,
            Self::Update { .. } => kind::UPDATE,
            Self::PauseRequest => kind::PAUSE_REQUEST,
            Self::Durable(_) => kind::MODULE,
        }
    }
}

/// What the sender knows of a third node. Times are seconds since 1970, or 0.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rumor {
    pub name: Name,
    pub address: Address,
    pub flags: Flags,
    pub pinged_at: u32,
    pub answered_at: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extension {
    Hostname(String),
    Label(String),
    /// A node that is to be dropped, and not added again for so long.
    Forgotten {
        name: Name,
        seconds: u64,
    },
    Shard(Name),
}
