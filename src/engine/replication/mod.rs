//! Drives replication: carries out the state machine's actions, and gives it the time and the data.

mod applying;
mod commands;
mod gates;
mod loading;
mod receiving;
mod report;
mod rescue;
mod restart;
mod sending;
mod waiting;

use std::mem;
use std::time::Duration;

use rand::SeedableRng;
use tracing::warn;

pub use self::commands::{COMMANDS, debug_change_id};
use self::receiving::Incoming;
use self::sending::Outgoing;
use self::waiting::Waiters;
use super::pause::Reason;
use super::{Engine, EventLoop, Target};
use crate::client::{ClientId, Owner, Role, State};
use crate::collections::Rng;
use crate::command_spec::CommandError;
use crate::keyspace::Change;
use crate::replication::{
    Action, Cause, LinkStatus, LocalDeadlines, Position, ReplicationState, Standing,
};
use crate::sys::clock::Millis;
use crate::sys::log;

/// The longest that a round of expiry on a writable replica takes.
const EXPIRY_SLICE: Duration = Duration::from_millis(5);

/// The state machine, and what it needs beside it: files, pipes and waiting clients.
pub struct Replicator {
    machine: ReplicationState,
    incoming: Option<Incoming>,
    outgoing: Outgoing,
    waiters: Waiters,
    local_deadlines: LocalDeadlines,
    /// The master's commands wait for a script or a load to end.
    is_master_held: bool,
    /// Why the master's next command cannot be applied.
    obstacle: Option<String>,
    /// A snapshot is being read on the side, while the present data is served.
    is_loading_aside: bool,
    /// The last failure of a master's command, and when one was last logged.
    last_failure: Option<(String, Millis)>,
    /// Where the data stood when it was last rescued.
    rescued: Option<(Option<Position>, u64)>,
    rescue_failure: Option<String>,
}

impl Replicator {
    pub fn new(now: Millis) -> Self {
        Self {
            machine: ReplicationState::new(Rng::from_os_rng(), now),
            incoming: None,
            outgoing: Outgoing::default(),
            waiters: Waiters::default(),
            local_deadlines: LocalDeadlines::default(),
            is_master_held: false,
            obstacle: None,
            is_loading_aside: false,
            last_failure: None,
            rescued: None,
            rescue_failure: None,
        }
    }
}

/// The time and the configuration, borrowed apart from the engine's other fields.
macro_rules! moment {
    ($engine:expr) => {
        $crate::replication::Moment { now: $engine.keyspace.now, config: &$engine.config }
    };
}
use moment;

impl Engine {
    #[inline]
    pub(super) fn is_replica(&self) -> bool {
        self.replication.machine.master_link().is_some()
    }

    /// The bytes of the stream that a master has produced, or a replica has applied.
    pub(super) fn replication_offset(&self) -> i64 {
        self.replication.machine.history.offset()
    }

    /// Whether the data is what the stream leads to at that offset. A full sync that has dropped
    /// the data ends that, until one succeeds.
    pub(super) fn is_at_replication_offset(&self) -> bool {
        self.replication.machine.history.is_recording()
    }

    /// Whether this server's own writes go into the stream.
    #[inline]
    pub(super) fn is_producing_stream(&self) -> bool {
        self.replication.machine.is_producing()
    }

    /// Adds one command in RESP to the stream, which must run in `db` if it has one.
    #[inline]
    pub(super) fn feed_replicas(&mut self, db: Option<usize>, command: &[u8]) {
        // A transaction may have changed the role after its first writes were recorded.
        if self.is_producing_stream() {
            self.replication.machine.history.produce(db, command);
        }
    }

    /// Nothing on a master.
    pub(super) fn master_link(&self) -> Option<LinkStatus<'_>> {
        self.replication.machine.master_link().map(|master_link| master_link.status())
    }

    /// Whether this server could take its master's place.
    pub(super) fn standing(&self) -> Standing {
        self.replication.machine.standing(self.holds_data())
    }

    pub(super) fn has_missed_writes(&self) -> bool {
        self.is_replica() && self.replication.machine.missed_writes() > 0
    }

    pub(super) fn is_vouched_for(&self) -> bool {
        self.replication.machine.is_vouched_for()
    }

    /// When the snapshot that is on its way in was announced.
    pub(super) fn snapshot_offered_at(&self) -> Option<Millis> {
        self.replication.incoming.as_ref().map(|incoming| incoming.offered_at)
    }

    /// Becomes a replica of this master. Tells whether that changes anything.
    pub(super) fn follow(&mut self, host: &str, port: u16, cause: Cause) -> bool {
        // A transaction's writes so far are still this server's own.
        self.deliver_journal(true);
        let has_changed = self.replication.machine.follow(host, port, cause, self.keyspace.now);
        self.act();
        self.link_cron();
        has_changed
    }

    /// Tells whether it was a replica.
    pub(super) fn become_master(&mut self) -> bool {
        let has_changed = self.replication.machine.promote(self.keyspace.now);
        self.act();
        has_changed
    }

    /// Carries out what the state machine has asked for.
    #[inline]
    fn act(&mut self) {
        while let Some(action) = self.replication.machine.next_action() {
            self.carry_out(action);
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Dial { host, port } => {
                let target = Target { host, port, tls: self.config.tls.replication };
                let link = self.dial(Owner::Replication, target);
                self.replication.machine.dialled(link);
            }
            Action::Send(id, bytes) => self.send(id, &bytes),
            Action::Close(id) if self.clients.get(id).is_some() => self.clients.close(id),
            Action::Receive(link, offer) => self.begin_receiving(link, offer),
            Action::Apply(link) if self.clients.get(link).is_some() => {
                self.clients.set_role(link, Role::Master);
                self.clients[link].db =
                    self.replication.machine.history.position().map_or(0, |it| it.db);
                self.clients.queue_run(link);
            }
            Action::Close(_) | Action::Apply(_) => {}
            Action::RoleChanged => self.take_role(),
            Action::ResumeWrites => self.resume(Reason::Failover),
        }
    }

    /// Brings everything that depends on the role in line with it.
    fn take_role(&mut self) {
        let master = self.master_link().map(|link| (link.host.to_owned(), link.port));
        self.config.replication.replicaof = master;
        log::set_role(if self.is_replica() { b'S' } else { b'M' });
        if let Err(cause) = self.adjust_oom_score() {
            warn!("{cause}");
        }
        self.refresh_expiry_mode();
        self.refresh_consumers();
        if !self.is_replica() {
            self.replication.local_deadlines = LocalDeadlines::default();
            return;
        }
        let error = CommandError::coded(
            "UNBLOCKED",
            "force unblock from blocking operation, instance state changed (master -> replica?)",
        );
        for id in self.waiters().map(|(id, _)| id).collect::<Vec<_>>() {
            self.interrupt(id, &error);
            self.clients[id].state |= State::CLOSE_AFTER_REPLY;
        }
    }

    /// Dials the master if that is due, and no load is under way.
    fn link_cron(&mut self) {
        if !self.is_loading() {
            self.replication.machine.link_cron(moment!(self));
            self.act();
        }
    }

    /// The connection of a master or a replica has ended, or of a client that meant to be one.
    pub(super) fn replication_peer_left(&mut self, id: ClientId) {
        let failure = self.clients[id].profile.failure.as_ref().map(ToString::to_string);
        self.replication.machine.closed(id, failure, self.keyspace.now);
        if self.clients[id].role != Role::Normal {
            self.act();
            self.link_cron();
        }
    }

    /// The jobs that run `hz` times a second.
    pub(super) fn replication_cron(&mut self) {
        let mut peers = self.replication.machine.replicas.select(|_| true);
        peers.extend(
            self.replication.machine.master_link().and_then(|master_link| master_link.link),
        );
        for id in peers {
            self.replication.machine.heard(id, self.clients[id].last_active);
        }
        // A replica that is about to take over must be able to catch up.
        let holds_still =
            self.is_paused() && (self.config.cluster.enabled || self.is_awaiting_replicas());
        self.replication.machine.tick(moment!(self), holds_still);
        self.act();
        self.refresh_consumers();
        self.expire_local_keys();
        self.forget_flushed_local_keys();
    }

    /// What may fork, load or run commands, and so needs a turn in which nothing is half done.
    pub(super) fn advance_replication(&mut self, host: &mut dyn EventLoop) {
        if mem::take(&mut self.replication.is_master_held) {
            self.release_held();
        }
        if self.replication.incoming.is_some() {
            self.load_if_ready(host);
        }
        if self.replication.machine.failover().is_some() {
            self.replication.machine.failover_cron(self.keyspace.now);
            self.act();
            self.link_cron();
        }
        self.snapshot_for_replicas_cron(host);
    }

    /// Ends every turn, once the AOF has been written: answers waiters, and fills the links.
    pub(super) fn flush_replication(&mut self, host: &mut dyn EventLoop) {
        self.waiters_cron(host);
        if self.is_replica() {
            if self.is_loading() {
                self.refresh_clock();
                self.replication.machine.keep_alive(moment!(self));
            }
            self.replication.machine.report(self.aof_position(), self.durable_aof_position());
        }
        self.act();
        if self.replication.machine.history.is_recording() {
            self.send_snapshots();
            self.replication.machine.hand_out(&mut self.clients, moment!(self));
            self.act();
        }
    }

    /// How soon replication needs another turn, if no event will bring one about.
    pub(super) fn replication_patience(&self) -> Duration {
        if self.replication.machine.replicas.is_empty() {
            Duration::MAX
        } else if self.replication.machine.has_more_to_hand_out(&self.clients) {
            Duration::ZERO
        } else {
            self.snapshot_patience()
        }
    }

    #[inline]
    pub(super) fn is_writable_replica(&self) -> bool {
        self.is_replica() && !self.config.replication.read_only
    }

    /// Keeps track of the deadlines that clients set on a writable replica.
    pub(super) fn note_local_change(&mut self, key: &[u8], Change { db, .. }: Change) {
        let is_local = self.running.client.is_some_and(|id| !self.must_obey(id));
        let entry = is_local.then(|| self.keyspace.databases()[db].get(key)).flatten();
        self.replication.local_deadlines.set(db, key, entry.and_then(|entry| entry.deadline()));
    }

    fn expire_local_keys(&mut self) {
        if self.timers.expiry_paused || self.is_paused() {
            return;
        }
        self.for_at_most(EXPIRY_SLICE, |engine| {
            let due = engine.replication.local_deadlines.pop_due(engine.keyspace.now);
            let Some((db, key)) = due else { return false };
            // Opening a key for writing removes it if it is due.
            engine.keyspace.keys(db, &engine.config).touching(false).open(&key).exists();
            true
        });
        self.deliver_changes();
        self.deliver_journal(false);
    }

    /// Keeps the local deadlines from outnumbering the keys.
    fn forget_flushed_local_keys(&mut self) {
        if self.replication.local_deadlines.len() == 0 {
            return;
        }
        let keys = self.key_count();
        self.for_at_most(EXPIRY_SLICE, |engine| {
            let deadlines = &mut engine.replication.local_deadlines;
            deadlines.check_next(|db, key| engine.keyspace.databases()[db].get(key).is_some());
            deadlines.len() > keys
        });
    }

    fn key_count(&self) -> usize {
        self.keyspace.databases().iter().map(|db| db.len()).sum()
    }

    fn holds_data(&self) -> bool {
        self.keyspace.databases().iter().any(|db| !db.is_empty())
            || self.library_sources().next().is_some()
    }

    /// Whether `rdb-del-sync-files` applies: nothing else of the data is meant to be on disk.
    fn deletes_sync_files(&self) -> bool {
        let settings = &self.config.persistence;
        settings.rdb_del_sync_files && settings.save.is_empty() && !settings.appendonly
    }
}
