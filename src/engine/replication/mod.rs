//! Drives replication: carries out the state machine's actions, and gives it the time and the data.

mod commands;
mod gates;
mod receiving;
mod report;
mod rescue;
mod restart;
mod sending;
mod waiting;

use std::time::Duration;

use rand::SeedableRng;
use tracing::warn;

pub(super) use self::commands::{COMMANDS, debug_change_id};
pub use self::receiving::Incoming;
use self::rescue::Rescues;
pub use self::restart::{saved_position, stream_database};
pub use self::sending::ChildNeed;
use self::sending::Outgoing;
use self::waiting::AckWaiters;
use super::aof::Aof;
use super::scripting::Scripting;
use super::{Core, Target};
use crate::client::{ClientId, Owner, Role};
use crate::collections::Rng;
use crate::config::Config;
use crate::config::sections::persistence::Fsync;
use crate::replication::{
    Action, Disk, LinkStatus, LocalDeadlines, Moment, Offer, ReplicationState, Standing,
};
use crate::sys::clock::Millis;
use crate::sys::{log, resources};
use crate::text::words::excerpt;

/// The longest that a round of expiry on a writable replica takes.
const EXPIRY_SLICE: Duration = Duration::from_millis(5);

/// Failures of the master's commands that are logged one by one; after that, one a second is.
const LOGGED_FAILURES: u64 = 100;

/// The state machine, and what it needs beside it: files, pipes and waiting clients.
pub struct Replication {
    pub state: ReplicationState,
    pub incoming: Option<Incoming>,
    outgoing: Outgoing,
    waiters: AckWaiters,
    pub rescues: Rescues,
    /// The master's commands wait for a script or a load to end.
    pub is_master_held: bool,
    /// The last failure of a master's command, and when one was last logged.
    last_failure: Option<(String, Millis)>,
}

/// What replication wants of the rest of the engine.
pub enum Request {
    /// Start receiving a snapshot, in a way that depends on the data held.
    Receive(ClientId, Offer),
    TakeRole,
    ResumeWrites,
}

#[inline]
pub fn moment(core: &Core) -> Moment<'_> {
    Moment { now: core.now(), config: &core.config }
}

/// Whether `rdb-del-sync-files` applies: nothing else of the data is meant to be on disk.
pub fn deletes_sync_files(config: &Config) -> bool {
    let settings = &config.persistence;
    settings.rdb_del_sync_files && settings.save.is_empty() && !settings.appendonly
}

/// Expires, for one slice of time, what clients have written on a writable replica.
pub fn expire_local_keys(core: &mut Core) {
    let mut db = 0;
    core.for_at_most(EXPIRY_SLICE, |core| {
        if !LocalDeadlines::expire_next(&mut core.keyspace, db, &core.config) {
            db += 1;
        }
        db < core.keyspace.databases().len()
    });
}

impl Replication {
    pub fn new(now: Millis) -> Self {
        Self {
            state: ReplicationState::new(Rng::from_os_rng(), now),
            incoming: None,
            outgoing: Outgoing::default(),
            waiters: AckWaiters::default(),
            rescues: Rescues::default(),
            is_master_held: false,
            last_failure: None,
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.state.master_link().is_some()
    }

    /// The bytes of the stream that a master has produced, or a replica has applied.
    #[inline]
    pub fn offset(&self) -> i64 {
        self.state.history.offset()
    }

    /// Adds one command in RESP to the stream, which must run in `db` if it has one.
    #[inline]
    pub fn feed(&mut self, db: Option<usize>, command: &[u8]) {
        // A transaction may have changed the role after its first writes were recorded.
        if self.state.is_producing() {
            self.state.history.produce(db, command);
        }
    }

    /// Nothing on a master.
    pub fn link_status(&self) -> Option<LinkStatus<'_>> {
        self.state.master_link().map(|link| link.status())
    }

    /// Whether this is a replica that is not getting its master's stream.
    #[inline]
    pub fn is_link_down(&self) -> bool {
        self.state.master_link().is_some_and(|link| !link.is_up())
    }

    /// Whether this server could take its master's place.
    pub fn standing(&self, core: &Core, scripting: &Scripting) -> Standing {
        self.state.standing(scripting.holds_data(core))
    }

    pub fn has_missed_writes(&self) -> bool {
        self.is_replica() && self.state.missed_writes() > 0
    }

    /// Carries out the state machine's actions, up to the next that is a request to the engine.
    #[inline]
    pub fn next_request(&mut self, core: &mut Core) -> Option<Request> {
        while let Some(action) = self.state.next_action() {
            if let Some(request) = self.carry_out(core, action) {
                return Some(request);
            }
        }
        None
    }

    fn carry_out(&mut self, core: &mut Core, action: Action) -> Option<Request> {
        match action {
            Action::Dial { host, port } => {
                let target = Target { host, port, tls: core.config.tls.replication };
                self.state.dialled(core.dial(Owner::Replication, target));
            }
            Action::Send(id, bytes) => core.send(id, &bytes),
            Action::Close(id) if core.clients.get(id).is_some() => core.clients.close(id),
            Action::Apply(link) if core.clients.get(link).is_some() => {
                core.clients.set_role(link, Role::Master);
                core.clients[link].db = self.state.history.position().map_or(0, |it| it.db);
                core.clients.queue_run(link);
            }
            Action::Close(_) | Action::Apply(_) => {}
            Action::Receive(link, offer) => return Some(Request::Receive(link, offer)),
            Action::RoleChanged => return Some(Request::TakeRole),
            Action::ResumeWrites => return Some(Request::ResumeWrites),
        }
        None
    }

    /// Has the configuration, the log, the OOM score and the keyspace follow the role.
    pub fn publish_role(&self, core: &mut Core) {
        core.config.replication.replicaof =
            self.link_status().map(|link| (link.host.to_owned(), link.port));
        log::set_role(if self.is_replica() { b'S' } else { b'M' });
        if let Err(cause) = core.oom_score.adjust(&core.config) {
            warn!("{cause}");
        }
        self.follow_local_writes(core);
    }

    /// A replica notes the deadlines that clients set, from when it is writable until it is promoted.
    pub fn follow_local_writes(&self, core: &mut Core) {
        if !self.is_replica() {
            core.keyspace.remove_hooks::<LocalDeadlines>();
        } else if !core.config.replication.read_only {
            core.keyspace.add_hooks::<LocalDeadlines>();
        }
    }

    /// Dials the master if that is due, and no load is under way.
    pub fn dial_if_due(&mut self, core: &Core) {
        if !core.is_loading() {
            self.state.link_cron(moment(core));
        }
    }

    /// The connection of a master or a replica has ended, or of a client that meant to be one.
    pub fn peer_left(&mut self, core: &Core, id: ClientId) {
        let failure = core.clients[id].profile.failure.as_ref().map(ToString::to_string);
        self.state.closed(id, failure, core.now());
    }

    /// If it `holds_still`, it sends no PING, which would move the offset.
    pub fn cron(&mut self, core: &Core, holds_still: bool) {
        let mut peers = self.state.replicas.select(|_| true);
        peers.extend(self.state.master_link().and_then(|master_link| master_link.link));
        for id in peers {
            self.state.heard(id, core.clients[id].last_active);
        }
        self.state.tick(moment(core), holds_still);
    }

    /// Tells the master how far this replica and its AOF have got, if that is due.
    pub fn report_to_master(&mut self, core: &mut Core, aof: &Aof) {
        if core.is_loading() {
            core.refresh_clock();
            self.state.keep_alive(moment(core));
        }
        let settings = &core.config.persistence;
        let needs_disk = settings.appendonly && settings.appendfsync == Fsync::Always;
        let disk = Disk { appended: aof.position(), durable: aof.durable_position(), needs_disk };
        self.state.report(disk);
    }

    pub fn review_quorum(&mut self, core: &Core) {
        if core.config.cluster.enabled {
            self.state.member.expect_electors();
        }
        self.state.review_quorum(moment(core));
    }

    /// Gives each replica what it has room for: of its snapshot, or of the stream.
    pub fn fill_links(&mut self, core: &mut Core) {
        self.send_snapshots(core);
        let moment = Moment { now: core.now(), config: &core.config };
        self.state.hand_out(&mut core.clients, moment);
    }

    /// How soon replication needs another turn, if no event will bring one about.
    pub fn patience(&self, core: &Core) -> Duration {
        if self.state.replicas.is_empty() {
            Duration::MAX
        } else if self.state.has_more_to_hand_out(&core.clients) {
            Duration::ZERO
        } else {
            self.snapshot_patience(core)
        }
    }

    /// Counts and logs a command of the master's that has failed here.
    pub fn note_failed_command(&mut self, now: Millis, name: &str, error: &[u8]) {
        self.state.stats.failed_commands += 1;
        let count = self.state.stats.failed_commands;
        let name = if name.is_empty() { "<unknown>" } else { name };
        let describe = |error: &str| format!("'{error}' after processing the command '{name}'");
        let error = excerpt(error);
        let mut logged = self.last_failure.as_ref().map_or(0, |(_, when)| *when);
        if count <= LOGGED_FAILURES || !(0..1000).contains(&(now - logged)) {
            let failure = describe(&error);
            warn!(
                "== CRITICAL == This replica cannot apply a command of its master: {failure} (failure {count})"
            );
            logged = now;
        }
        // The arguments name a key, which a user who may read INFO need not be allowed to see.
        let without_arguments = error.split(", with args").next().unwrap_or_default();
        self.last_failure = Some((describe(without_arguments), logged));
    }

    /// A master has accepted its commands already, so only the machine limits their size.
    #[cold]
    pub fn may_exceed_input_limit(&self, id: ClientId, bytes: usize) -> bool {
        self.state.is_link(id) && bytes <= resources::physical_memory() / 2
    }
}
