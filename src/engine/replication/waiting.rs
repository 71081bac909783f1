//! Those who wait for replicas or for the disk: WAIT, WAITAOF, and a shutdown.

use std::collections::BTreeSet;
use std::mem;

use tracing::{info, warn};

use crate::blocking::{Cause, Wait};
use crate::client::{ClientId, Written};
use crate::commands::Flow;
use crate::engine::{Engine, EventLoop};
use crate::keyspace::Targets;
use crate::sys::clock::Millis;

#[derive(Default)]
pub struct Waiters {
    /// Some may have stopped waiting since.
    clients: BTreeSet<ClientId>,
    /// A client has begun to wait, so the replicas are to be asked how far they are.
    wants_reports: bool,
    has_new_reports: bool,
    /// The AOF's durable position and `appendonly`, when the clients last had a turn.
    disk: (Option<u64>, bool),
}

impl Engine {
    /// Notes how far the stream and the AOF must have got to hold all of a client's writes.
    #[inline]
    pub(in crate::engine) fn note_written(&mut self, id: ClientId) {
        self.clients[id].written =
            Written { offset: self.replication_offset(), aof: self.aof_position() };
    }

    /// How far the stream and the AOF must have got for WAIT and WAITAOF. A script's client stands
    /// for its caller. The writes of a script or transaction that has not ended are nowhere yet.
    pub(super) fn writes_to_await(&mut self, id: ClientId) -> Written {
        let end = self.replication_offset();
        let written = &mut self.clients[self.running.client.unwrap_or(id)].written;
        // A full sync may have set the offset back since the client wrote.
        written.offset = written.offset.min(end);
        let journal = &self.keyspace.effects.journal;
        let is_pending = |target| journal.iter().any(|(_, targets, _)| targets.contains(target));
        Written {
            offset: if is_pending(Targets::REPLICAS) { i64::MAX } else { written.offset },
            aof: if is_pending(Targets::AOF) { u64::MAX } else { written.aof },
        }
    }

    /// Makes a client's command run again whenever a replica reports or the AOF is synced.
    pub(super) fn await_reports(
        &mut self,
        id: ClientId,
        deadline: Millis,
        asks_replicas: bool,
    ) -> Flow {
        self.replication.waiters.clients.insert(id);
        self.replication.waiters.wants_reports |= asks_replicas && self.waiter(id).is_none();
        Flow::Block(Box::new(Wait { deadline, cause: Cause::Condition, retry: None }))
    }

    pub(super) fn take_report(&mut self, id: ClientId, offset: i64, fsynced: Option<i64>) {
        self.replication.machine.acknowledge(id, offset, fsynced, self.keyspace.now);
        self.replication.waiters.has_new_reports = true;
    }

    #[inline]
    pub(super) fn waiters_cron(&mut self, host: &mut dyn EventLoop) {
        if !self.replication.waiters.clients.is_empty()
            && self.running.depth == 0
            && !self.is_loading()
        {
            self.retry_waiters(host);
        }
    }

    fn retry_waiters(&mut self, host: &mut dyn EventLoop) {
        // A pause promises that the offset stands still.
        if !self.is_paused() && mem::take(&mut self.replication.waiters.wants_reports) {
            self.ask_replicas_for_reports();
        }
        let disk = (self.durable_aof_position(), self.config.persistence.appendonly);
        let waiters = &mut self.replication.waiters;
        let has_news = mem::take(&mut waiters.has_new_reports)
            | (mem::replace(&mut waiters.disk, disk) != disk);
        let mut clients = mem::take(&mut waiters.clients);
        let is_waiting = |id| {
            self.waiter(id).is_some_and(|waiter| {
                matches!(self.table[waiter.command].spec.name, "wait" | "waitaof")
            })
        };
        clients.retain(|&id| is_waiting(id));
        if has_news {
            clients.into_iter().for_each(|id| self.retry(host, id, true));
        } else {
            self.replication.waiters.clients = clients;
        }
    }

    /// Has the replicas report as soon as they have all of the stream.
    pub(in crate::engine) fn ask_replicas_for_reports(&mut self) {
        self.replication.machine.ask_for_reports();
    }

    /// Whether no replica lacks any of the stream; of an empty one, none can.
    pub(in crate::engine) fn are_replicas_in_sync(&self) -> bool {
        let offset = self.replication_offset();
        offset == 0
            || self
                .replication
                .machine
                .replicas
                .iter()
                .all(|(_, replica)| replica.is_in_sync(offset))
    }

    /// Says which replicas a shutdown leaves behind.
    pub(in crate::engine) fn log_replicas_at_exit(&self) {
        let (offset, replicas) = (self.replication_offset(), &self.replication.machine.replicas);
        for (_, replica) in replicas.iter().filter(|(_, replica)| !replica.is_in_sync(offset)) {
            let (acked, lag, state) =
                (replica.acked, replica.lag(self.keyspace.now), replica.state());
            warn!(
                "Lagging replica {replica} reported offset {acked} of {offset}, lag={lag}, state={state}."
            );
        }
        if !replicas.is_empty() {
            let in_sync = replicas.count(|replica| replica.is_in_sync(offset));
            info!("{in_sync} of {} replicas are in sync when shutting down.", replicas.len());
        }
    }
}
