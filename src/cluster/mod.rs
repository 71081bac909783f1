//! One node of a Redis Cluster, as a state machine without I/O.
//!
//! The driver reports the [`Situation`], then feeds in packets, ticks and operators' commands.
//! After each, it calls [`ClusterState::settle`] and carries out the [`Action`]s. One rule makes
//! elections safe across restarts: after an [`Action::Save`], nothing may be sent until the file is
//! on disk.

mod admin;
mod bus;
mod election;
mod failure;
pub mod file;
mod health;
mod heartbeat;
mod manual_failover;
mod membership;
mod name;
mod node;
mod orphans;
mod ownership;
pub mod packet;
mod route;
mod settings;
#[cfg(test)]
mod simulation;
mod slots;
mod succession;
mod upstream;
mod view;

use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;
use tracing::info;

pub use self::admin::SetSlot;
use self::bus::Bus;
pub use self::bus::STRANGER_BUFFER;
pub use self::bus::{BusLink, LinkId};
use self::election::Election;
use self::health::Health;
pub use self::manual_failover::FailoverMode;
use self::manual_failover::ManualFailover;
pub use self::name::Name;
pub use self::node::{Address, Flags, Node, NodeId};
pub use self::route::{Presence, Redirect, Request};
pub use self::settings::Settings;
pub use self::slots::Slots;
pub use self::succession::Standing;
pub use self::upstream::Sender;
pub use self::view::View;
use crate::collections::Rng;
use crate::quorum::{Id, Stamp, Term};
use crate::sys::clock::Millis;

/// The time between calls of [`ClusterState::tick`].
pub const TICK: Millis = 100;

const TICKS_PER_SECOND: u64 = 1000 / TICK as u64;

/// What the protocol needs to know about the rest of the server.
#[derive(Clone, Copy, Debug, Default)]
pub struct Situation {
    pub now: Millis,
    /// Bytes of the replication stream produced, or applied.
    pub offset: i64,
    /// On a replica: the stream from its master is flowing.
    pub is_synced: bool,
    /// On a replica: when it last heard from its master, if it has that master's data.
    pub master_heard_at: Option<Millis>,
    /// On a replica: it has neither synced with its master, nor any of that shard's data.
    pub lacks_data: bool,
    /// On a replica: it could not apply one of its master's writes.
    pub has_missed_writes: bool,
    /// On a replica: when the snapshot that is on its way in was announced.
    pub offered_at: Option<Millis>,
    /// A script is under way, and may yet add to the stream.
    pub is_busy: bool,
}

#[derive(Debug)]
pub enum Action {
    /// Open a link, and report [`ClusterState::link_connected`] or [`ClusterState::link_closed`].
    /// Bytes may be sent on it meanwhile.
    Dial {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send(LinkId, Bytes),
    Close(LinkId),
    /// Hand a message from another node to this one's subscribers.
    Deliver {
        is_sharded: bool,
        channel: Vec<u8>,
        message: Vec<u8>,
    },
    PauseWrites {
        until: Millis,
    },
    ResumeWrites,
    /// Write [`file::contents`] to disk.
    Save,
    /// [`ClusterState::route`] may give other answers than before.
    Reroute,
    Data(DataAction),
}

/// The actions that change the data or the role. They must wait while a script runs or data loads.
#[derive(Debug)]
pub enum DataAction {
    Follow {
        host: String,
        port: u16,
    },
    /// Stop replicating.
    BecomeMaster,
    /// The same, as the heir that the shard's witnesses have allowed for this term.
    Succeed(Term),
    /// Confirm nothing more for a master of an earlier term.
    Promise(Term),
    /// One of the so many voters that it takes has consented to this master's claim.
    Consent {
        elector: Id,
        electors: usize,
        claim: Stamp,
    },
    /// These slots have a new owner, so our keys in them are stale.
    DropKeys(Slots),
    DropAllKeys,
}

pub struct ClusterState {
    view: View,
    settings: Settings,
    situation: Situation,
    standing: Standing,
    /// The term of the election that has just been won, if it had one.
    won_term: Option<Term>,
    announced_floor: Option<Stamp>,
    bus: Bus,
    health: Health,
    election: Option<Election>,
    manual_failover: Option<ManualFailover>,
    /// Nodes that gossip may not add again, and until when.
    forgotten: BTreeMap<Name, Millis>,
    /// The address in the latest [`DataAction::Follow`], while it holds.
    upstream: Option<(String, u16)>,
    ticks: u64,
    rng: Rng,
    actions: Vec<Action>,
}

impl ClusterState {
    /// Resumes from the contents of `nodes.conf`; if there are none, starts as a lone master.
    pub fn new(saved: &str, settings: Settings, now: Millis, mut rng: Rng) -> Result<Self, String> {
        let view = if saved.trim().is_empty() {
            let flags = Flags::MYSELF | Flags::MASTER;
            let myself = Node::new(Name::random(&mut rng), flags, Address::default(), now);
            info!("No cluster configuration found, I'm {}", myself.name);
            View::new(Node { shard: Name::random(&mut rng), ..myself })
        } else {
            let view = file::parse(saved, settings.is_bus_tls, now)?;
            info!("Node configuration loaded, I'm {}", view.myself().name);
            view
        };
        let mut cluster = Self {
            view,
            settings: settings.clone(),
            situation: Situation { now, ..Situation::default() },
            standing: Standing::default(),
            won_term: None,
            announced_floor: None,
            bus: Bus::default(),
            health: Health::new(now),
            election: None,
            manual_failover: None,
            forgotten: BTreeMap::new(),
            upstream: None,
            ticks: 0,
            rng,
            actions: Vec::new(),
        };
        cluster.configure(settings);
        Ok(cluster)
    }

    pub fn view(&self) -> &View {
        &self.view
    }

    /// Call it before every input.
    pub fn observe(&mut self, situation: Situation) {
        self.situation = situation;
    }

    pub fn configure(&mut self, settings: Settings) {
        let old = mem::replace(&mut self.settings, settings);
        self.review_myself(&old);
        if old.is_replication_tls != self.settings.is_replication_tls {
            self.review_upstream();
        }
        self.review_health();
    }

    /// Makes this node's own entry say what the settings announce.
    fn review_myself(&mut self, old: &Settings) {
        let Settings { address, directives, .. } = &self.settings;
        let announced = |node: &Node| {
            (node.address.clone(), node.hostname.clone(), node.label.clone(), node.flags)
        };
        let me = self.view.me;
        let before = announced(self.view.myself());
        let myself = &mut self.view[me];
        // An IP that was learnt from peers stays until one is announced.
        let keeps_ip = address.ip.is_empty() && old.address.ip.is_empty();
        let ip = if keeps_ip { &myself.address.ip } else { &address.ip };
        myself.address = Address { ip: ip.clone(), ..*address };
        myself.hostname.clone_from(&directives.announce_hostname);
        myself.label.clone_from(&directives.announce_human_nodename);
        myself.flags.set(Flags::NO_FAILOVER, directives.replica_no_failover);
        self.view.is_changed |= announced(self.view.myself()) != before;
    }

    /// The cluster cron: runs the periodic work. Call it once every [`TICK`].
    pub fn tick(&mut self) {
        self.ticks += 1;
        let now = self.now();
        self.forgotten.retain(|_, until| *until >= now);
        self.peers_cron();
        self.ask_sender();
        self.manual_failover_cron();
        self.election_cron();
        self.claim_cron();
        if self.ticks.is_multiple_of(TICKS_PER_SECOND) {
            self.ping_someone();
            self.close_strangers();
            self.replica_migration_cron();
        }
        self.review_health();
    }

    /// Whether progress in replication should be reported at once, rather than at the next tick.
    #[inline]
    pub fn is_catching_up(&self) -> bool {
        matches!(self.manual_failover, Some(ManualFailover::OnReplica { is_ready: false, .. }))
    }

    /// Draws the conclusions from the inputs so far, and returns what is to be done, in order.
    pub fn settle(&mut self) -> Vec<Action> {
        self.check_caught_up();
        if mem::take(&mut self.view.is_changed) {
            self.review_health();
            self.review_upstream();
            self.actions.extend([Action::Save, Action::Reroute]);
        }
        mem::take(&mut self.actions)
    }

    fn now(&self) -> Millis {
        self.situation.now
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::config::Config;

    #[test]
    fn a_replica_follows_the_port_that_tls_replication_calls_for() {
        let [me, master] = ["a", "b"].map(|digit| digit.repeat(Name::LEN));
        let saved = format!(
            "{me} :0@0 myself,slave {master} 0 0 1 connected\n\
             {master} 127.0.0.1:7000@17000,,tls-port=7100 master - 0 0 1 connected 0"
        );
        let mut config = Config::default();
        let mut node =
            ClusterState::new(&saved, Settings::new(&config), 0, Rng::seed_from_u64(0)).unwrap();
        for (is_tls, expected) in [(false, 7000), (true, 7100), (false, 7000)] {
            config.tls.replication = is_tls;
            node.configure(Settings::new(&config));
            let followed = node.settle().into_iter().find_map(|action| match action {
                Action::Data(DataAction::Follow { port, .. }) => Some(port),
                _ => None,
            });
            assert_eq!(followed, Some(expected));
        }
    }
}
