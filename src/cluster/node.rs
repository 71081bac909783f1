//! What one node knows about another, or about itself.

use std::fmt;

use super::succession::Reputation;
use super::{LinkId, Name, Slots};
use crate::sys::clock::Millis;

slotmap::new_key_type! {
    /// Stands for a node inside one [`View`](super::View), even while its name is unknown.
    pub struct NodeId;
}

bitflags::bitflags! {
    /// The values are those of the bus.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        const MASTER = 1;
        const REPLICA = 1 << 1;
        /// It does not answer us.
        const SUSPECTED = 1 << 2;
        /// It does not answer most masters.
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        /// Only its address is known; its name is a placeholder.
        const HANDSHAKE = 1 << 5;
        /// Another node answers at the address that it had.
        const NO_ADDRESS = 1 << 6;
        /// It must be asked to add us.
        const MEET = 1 << 7;
        /// A spare replica should move to it when it has none that works.
        const WANTS_REPLICA = 1 << 8;
        const NO_FAILOVER = 1 << 9;

        const ROLE = Self::MASTER.bits() | Self::REPLICA.bits();
        const UNREACHABLE = Self::SUSPECTED.bits() | Self::FAILED.bits();
    }
}

/// A port of 0 is one that the node does not listen on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Empty while unknown. A node may announce a host name here.
    pub ip: String,
    pub tcp_port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    /// `port` is the TLS port if `is_tls`, and `other_port` the other one.
    pub fn new(ip: String, [port, other_port, bus_port]: [u16; 3], is_tls: bool) -> Self {
        let (tcp_port, tls_port) = if is_tls { (other_port, port) } else { (port, other_port) };
        Self { ip, tcp_port, tls_port, bus_port }
    }

    pub fn port(&self, is_tls: bool) -> u16 {
        if is_tls { self.tls_port } else { self.tcp_port }
    }
}

pub struct Node {
    pub name: Name,
    /// Shared by a master and its replicas.
    pub shard: Name,
    pub flags: Flags,
    pub address: Address,
    pub hostname: String,
    /// A name for people, which logs show.
    pub label: String,
    pub master: Option<NodeId>,
    /// Of two masters that claim a slot, the one with the greater epoch has it.
    pub config_epoch: u64,
    /// Its place in the replication stream, when it last said.
    pub offset: i64,
    pub slots: Slots,
    pub slot_count: usize,
    pub contact: Contact,
    /// The masters that cannot reach it, and when each last said so.
    pub(super) reports: Vec<(NodeId, Millis)>,
    pub(super) failed_at: Millis,
    /// When we last voted for one of its replicas.
    pub(super) voted_at: Option<Millis>,
    pub(super) orphaned_at: Option<Millis>,
    pub(super) reputation: Reputation,
}

/// How we are in touch with a node.
#[derive(Default)]
pub struct Contact {
    /// The link that we opened, which carries our pings.
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    pub is_connected: bool,
    /// When we began to wait for the pong that it owes.
    pub pinged_at: Option<Millis>,
    /// Its latest pong, to us or to a node that told us.
    pub answered_at: Millis,
    /// Its latest packet of any kind.
    pub(super) heard_at: Millis,
    pub(super) added_at: Millis,
    pub(super) takes_extensions: bool,
}

impl Node {
    /// Until it says otherwise, a node is taken to be alone in a shard of its own name.
    pub(super) fn new(name: Name, flags: Flags, address: Address, now: Millis) -> Self {
        Self {
            name,
            shard: name,
            flags,
            address,
            hostname: String::new(),
            label: String::new(),
            master: None,
            config_epoch: 0,
            offset: 0,
            slots: Slots::default(),
            slot_count: 0,
            contact: Contact { added_at: now, ..Contact::default() },
            reports: Vec::new(),
            failed_at: now,
            voted_at: None,
            orphaned_at: None,
            reputation: Reputation::default(),
        }
    }

    #[inline(always)]
    pub fn is(&self, any_of: Flags) -> bool {
        self.flags.bits() & any_of.bits() != 0
    }

    /// Masters with slots are the ones whose majority decides.
    pub fn is_voter(&self) -> bool {
        self.slot_count > 0 && self.is(Flags::MASTER)
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.name, self.label)
    }
}
