//! The master's end: takes replicas on, gets each a snapshot if it needs one, then the stream.

use std::collections::VecDeque;

use tracing::{info, warn};

use super::backlog::BLOCK;
use super::framing::with_marks;
use super::history::HistoryId;
use super::{Action, HEARTBEAT, Moment, Replica, ReplicationState, Report, Stage};
use crate::client::{ClientId, Clients, State};
use crate::config::sections::network::OutputLimit;
use crate::sys::clock::Millis;

pub(super) const PING: &[u8] = b"*1\r\n$4\r\nping\r\n";
const GETACK: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// How a snapshot gets to replicas.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Medium {
    File,
    Direct,
}

fn is_waiting(replica: &Replica) -> bool {
    matches!(replica.stage, Stage::Waiting { .. })
}

impl ReplicationState {
    /// Takes on a client that has sent SYNC, or PSYNC with the replication ID and offset it
    /// `wants`.
    pub fn admit(&mut self, id: ClientId, peer: String, wants: Option<(&[u8], i64)>, now: Millis) {
        let mut replica = self.receive(id, peer, wants, now);
        if !wants.is_some_and(|(name, next)| self.resume(&mut replica, name, next)) {
            self.begin_full_sync(&mut replica);
        }
        self.replicas.0.push(replica);
    }

    /// Like [`Self::admit`], for a client that wants the stream after a `snapshot` without keys.
    pub fn admit_without_keys(
        &mut self,
        id: ClientId,
        peer: String,
        wants: Option<(&[u8], i64)>,
        snapshot: &[u8],
        now: Millis,
    ) {
        let mut replica = self.receive(id, peer, wants, now);
        self.stats.full_syncs += 1;
        let offset = self.history.start_full_sync_here().offset;
        // The client will not hold this server's data, so it must not get the real replication ID.
        let name = self.history.random_id();
        offer(&mut self.actions, &mut replica, Stage::Unconfirmed, name, offset);
        let mark = self.history.random_id().to_string();
        self.send(id, with_marks(snapshot, &mark));
        self.replicas.0.push(replica);
    }

    fn receive(
        &mut self,
        id: ClientId,
        peer: String,
        wants: Option<(&[u8], i64)>,
        now: Millis,
    ) -> Replica {
        let introduction = self.introductions.remove(&id).unwrap_or_default();
        let replica = Replica::new(id, peer, introduction, wants.is_none(), now);
        info!("Replica {replica} asks for synchronization");
        if self.replicas.is_empty() {
            self.last_ping = now;
        }
        if self.master_link.is_none() {
            self.missed_writes = 0;
        }
        replica
    }

    /// Leaves a replica waiting for a snapshot, unless it can share one that is being saved.
    fn begin_full_sync(&mut self, replica: &mut Replica) {
        self.stats.full_syncs += 1;
        self.history.start_recording();
        let is_companion =
            |other: &&Replica| other.stage == Stage::AwaitingFile && !other.introduction.is_backup;
        // The first command after that snapshot selects its database, so it serves both.
        if let Some(offset) = self.replicas.0.iter().find(is_companion).and_then(|it| it.cursor) {
            info!("Waiting for end of BGSAVE for SYNC");
            offer(&mut self.actions, replica, Stage::AwaitingFile, self.history.id(), offset);
        }
    }

    /// Lets a replica go on with the byte numbered `next`, if that is possible.
    fn resume(&mut self, replica: &mut Replica, name: &[u8], next: i64) -> bool {
        let offset = next.saturating_sub(1);
        if name == b"?" || replica.introduction.is_backup {
            info!("Full resync requested by replica {replica}");
            return false;
        }
        if !self.history.continues(name, offset) {
            let id = self.history.id();
            let (earlier, end) = self.history.previous();
            let backlog = self.history.backlog();
            info!(
                "Partial resynchronization not accepted: replica {replica} asked for {} at {next}; the backlog \
                 has {} to {} of {id}, which was {earlier} until {end}",
                name[..name.len().min(40)].escape_ascii(),
                backlog.start() + 1,
                backlog.end() + 1,
            );
            self.stats.refused_partial_syncs += 1;
            return false;
        }
        info!(
            "Partial resynchronization request from {replica} accepted. Sending {} bytes of backlog starting \
             from offset {next}.",
            self.history.offset() - offset
        );
        self.stats.partial_syncs += 1;
        replica.stage = Stage::Online;
        replica.cursor = Some(offset);
        if replica.introduction.follows_renames {
            self.send(replica.id, format!("+CONTINUE {}\r\n", self.history.id()));
        } else {
            self.send(replica.id, "+CONTINUE\r\n");
        }
        true
    }

    /// The snapshot to start now for the replicas that wait, if any.
    pub fn due_snapshot(&self, moment: Moment<'_>) -> Option<Medium> {
        let settings = &moment.config.replication;
        let waiting = || self.replicas.0.iter().filter(|replica| is_waiting(replica));
        let Stage::Waiting { since } = waiting().next()?.stage else { return None };
        if !settings.diskless_sync || !waiting().all(|replica| replica.introduction.reads_marks) {
            return Some(Medium::File);
        }
        let delay = Millis::from(settings.diskless_sync_delay) * 1000;
        let enough = settings.diskless_sync_max_replicas;
        let are_enough = enough > 0 && waiting().count() >= enough;
        // A clock that was set back must not make them wait for it to catch up.
        let has_waited = (moment.now - since).abs() >= delay;
        (are_enough || has_waited).then_some(Medium::Direct)
    }

    /// A snapshot of the data as it is now has been started. Returns the mark that ends it, should
    /// it go directly.
    pub fn snapshot_started(&mut self, medium: Medium) -> String {
        let position = self.history.start_full_sync_here();
        self.member.snapshot_started();
        let mark = self.history.random_id();
        let stage = match medium {
            Medium::File => Stage::AwaitingFile,
            Medium::Direct => Stage::ReceivingDirectly,
        };
        for replica in self.replicas.0.iter_mut().filter(|replica| is_waiting(replica)) {
            offer(&mut self.actions, replica, stage, position.id, position.offset);
            if medium == Medium::Direct {
                self.actions.push_back(Action::Send(replica.id, format!("$EOF:{mark}\r\n").into()));
            }
        }
        mark.to_string()
    }

    /// The snapshot's file is whole. Returns the replicas that are to be sent its `len` bytes.
    pub fn file_ready(&mut self, len: u64, now: Millis) -> Vec<ClientId> {
        let ids = self.replicas.at_stage(Stage::AwaitingFile);
        for &id in &ids {
            self.advance(id, Stage::ReceivingFile, now);
            self.send(id, format!("${len}\r\n"));
        }
        ids
    }

    /// The last byte of a replica's snapshot has been queued.
    pub fn snapshot_sent(&mut self, id: ClientId, clients: &mut Clients, now: Millis) {
        let Some(replica) = self.replicas.get(id) else { return };
        if replica.introduction.is_backup {
            info!(
                "RDB transfer completed, rdb only replica ({replica}) should be disconnected asap"
            );
            clients[id].state |= State::CLOSE_AFTER_REPLY;
        } else {
            info!("Synchronization with replica {replica} succeeded");
        }
        let is_direct = replica.stage == Stage::ReceivingDirectly;
        self.advance(id, if is_direct { Stage::Unconfirmed } else { Stage::Online }, now);
    }

    fn advance(&mut self, id: ClientId, stage: Stage, now: Millis) {
        if let Some(replica) = self.replicas.get_mut(id) {
            replica.stage = stage;
            replica.last_heard = now;
        }
    }

    /// Sends away the replicas that wait for a snapshot which could not be started.
    pub fn snapshot_not_started(&mut self, cause: &str) {
        self.dismiss(&format!("BGSAVE for replication failed: {cause}"), is_waiting);
    }

    /// Closes the replicas that pass `test`.
    pub fn dismiss(&mut self, cause: &str, test: impl Fn(&Replica) -> bool) {
        for replica in self.replicas.0.extract_if(.., |replica| test(replica)) {
            warn!("{cause}: {replica}");
            self.actions.push_back(Action::Close(replica.id));
        }
    }

    /// Disconnects every replica, so that each learns the new replication ID when it reconnects.
    pub(super) fn disconnect_replicas(&mut self) {
        self.dismiss("The replication ID changes; disconnecting replica", |_| true);
    }

    pub(super) fn forget_replica(&mut self, id: ClientId) {
        for replica in self.replicas.0.extract_if(.., |replica| replica.id == id) {
            info!("Connection with replica {replica} lost.");
        }
    }

    pub fn acknowledge(&mut self, id: ClientId, report: Report, now: Millis) {
        let Some(replica) = self.replicas.get_mut(id).filter(|it| it.is_online()) else { return };
        replica.acked = replica.acked.max(report.offset);
        replica.fence = report.fence;
        replica.has_acked = true;
        replica.fsynced = replica.fsynced.max(report.fsynced);
        replica.last_heard = now;
        replica.stage = Stage::Online;
    }

    /// Adds REPLCONF GETACK to the stream, so that each replica acknowledges this offset.
    pub fn ask_for_reports(&mut self) {
        if self.is_producing() && !self.replicas.is_empty() {
            self.history.produce(None, GETACK);
        }
    }

    /// Puts the stream's new bytes in the replicas' outputs, and trims the backlog. A replica whose
    /// output is still full is given nothing, and the backlog keeps its bytes.
    pub fn hand_out(&mut self, clients: &mut Clients, moment: Moment<'_>) {
        let backlog = self.history.backlog();
        let size = moment.config.replication.backlog_size;
        let end = backlog.end();
        // Below the backlog's size, a limit would undo every partial resync that it allows.
        let limit = moment.config.network.client_output_buffer_limit.replica;
        let limit =
            OutputLimit { hard: if limit.hard == 0 { 0 } else { limit.hard.max(size) }, ..limit };
        let mut overflowing = Vec::new();
        for replica in &mut self.replicas.0 {
            if let Some(cursor) = replica.ready_from(clients, end) {
                backlog.write_from(cursor, &mut clients[replica.id].output);
                clients.queue_flush(replica.id);
                self.stats.bytes_out += (end - cursor) as u64;
                replica.cursor = Some(end);
            }
            if replica.stage == Stage::Online {
                replica.unsent = clients[replica.id].output.len();
            }
            if replica.exceeds(limit, end, moment.now) {
                overflowing.push(replica.id);
            }
        }
        if !overflowing.is_empty() {
            self.stats.overflows += overflowing.len() as u64;
            let cause =
                "Replica scheduled to be closed ASAP for overcoming of output buffer limits";
            self.dismiss(cause, |replica| overflowing.contains(&replica.id));
        }
        let needed = self.replicas.0.iter().filter_map(Replica::needs_from).min();
        self.history.trim(size, needed.unwrap_or(end));
    }

    /// Whether [`Self::hand_out`] has something for a replica.
    pub fn has_more_to_hand_out(&self, clients: &Clients) -> bool {
        let end = self.history.offset();
        self.replicas.0.iter().any(|replica| replica.ready_from(clients, end).is_some())
    }

    /// Stops recording once this master has been alone for `repl-backlog-ttl`.
    fn free_idle_backlog(&mut self, Moment { now, config }: Moment<'_>) {
        let ttl = config.replication.backlog_ttl;
        let seconds_alone = (now - self.last_linked_at) / 1000;
        if !self.replicas.is_empty() || self.master_link.is_some() {
            self.last_linked_at = now;
        } else if self.history.is_recording() && ttl > 0 && seconds_alone >= ttl {
            info!("Replication backlog freed after {ttl} seconds without connected replicas.");
            self.history.stop_recording();
        }
    }

    /// Pings the replicas, and drops those that have been silent for too long.
    pub(super) fn replicas_cron(&mut self, moment: Moment<'_>, freezes_offset: bool) {
        let settings = &moment.config.replication;
        self.free_idle_backlog(moment);
        let period = Millis::from(settings.ping_replica_period) * 1000;
        let may_ping = self.is_producing() && !self.replicas.is_empty() && !freezes_offset;
        if may_ping && moment.is_time(&mut self.last_ping, period) {
            self.history.produce(None, PING);
        }
        if moment.is_time(&mut self.last_heartbeat, HEARTBEAT) {
            let is_idle =
                |replica: &Replica| is_waiting(replica) || replica.stage == Stage::AwaitingFile;
            for id in self.replicas.select(is_idle) {
                self.send(id, "\n");
            }
        }
        self.dismiss("Disconnecting timedout replica (streaming sync)", |replica| {
            replica.is_online() && !replica.is_legacy && moment.has_timed_out(replica.last_heard)
        });
        self.dismiss("Disconnecting timedout replica (full sync)", |replica| {
            matches!(replica.stage, Stage::ReceivingFile | Stage::ReceivingDirectly)
                && moment.has_timed_out(replica.last_heard)
        });
    }
}

impl Replica {
    /// The offset to send from, if the replica is behind `end` and its output has room.
    fn ready_from(&self, clients: &Clients, end: i64) -> Option<i64> {
        let client = &clients[self.id];
        let has_room = client.output.len() < BLOCK && !client.is(State::RUNNING | State::STOPPED);
        self.cursor.filter(|&cursor| self.stage == Stage::Online && cursor < end && has_room)
    }
}

/// Notes that a replica gets a snapshot taken at `offset`, and sends it FULLRESYNC unless it came
/// by SYNC.
fn offer(
    actions: &mut VecDeque<Action>,
    replica: &mut Replica,
    stage: Stage,
    id: HistoryId,
    offset: i64,
) {
    replica.stage = stage;
    replica.cursor = Some(offset);
    if !replica.is_legacy {
        let line = format!("+FULLRESYNC {id} {offset}\r\n");
        actions.push_back(Action::Send(replica.id, line.into()));
    }
}
