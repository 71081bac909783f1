//! Those who wait for replicas or for the disk: WAIT, WAITAOF, and a shutdown.

use std::collections::BTreeSet;
use std::mem;

use tracing::{info, warn};

use super::Replication;
use crate::blocking::Wait;
use crate::client::{ClientId, State, Written};
use crate::command_spec::Flags;
use crate::commands::Flow;
use crate::engine::Core;
use crate::engine::aof::Aof;
use crate::engine::blocking::Blocking;
use crate::engine::pause::Pauses;
use crate::keyspace::Targets;
use crate::replication::Report;
use crate::sys::clock::Millis;

#[derive(Default)]
pub struct AckWaiters {
    /// Some may have stopped waiting since.
    clients: BTreeSet<ClientId>,
    /// A client has begun to wait, so the replicas are to be asked how far they are.
    wants_reports: bool,
    has_new_reports: bool,
    /// The AOF's durable position and `appendonly`, when the clients last had a turn.
    disk: (Option<u64>, bool),
}

/// Whom a client still waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lagging {
    Replicas,
    OnlyOwnDisk,
}

impl Replication {
    /// How far the stream and the AOF must have got for WAIT and WAITAOF. A script's client stands
    /// for its caller. The writes of a script or transaction that has not ended are nowhere yet.
    pub(super) fn writes_to_await(&self, core: &mut Core, id: ClientId) -> Written {
        let written = &mut core.clients[core.running.client.unwrap_or(id)].written;
        // A full sync may have set the offset back since the client wrote.
        written.offset = written.offset.min(self.offset());
        let journal = &core.keyspace.effects.journal;
        let is_pending = |target| journal.iter().any(|(_, targets, _)| targets.contains(target));
        Written {
            offset: if is_pending(Targets::REPLICAS) { i64::MAX } else { written.offset },
            aof: if is_pending(Targets::AOF) { u64::MAX } else { written.aof },
        }
    }

    /// Makes a client's command run again whenever a replica reports or the AOF is synced.
    pub(super) fn await_reports(
        &mut self,
        core: &Core,
        id: ClientId,
        deadline: Millis,
        lagging: Lagging,
    ) -> Flow {
        let is_first_try = !core.clients[id].is(State::BLOCKED);
        self.waiters.clients.insert(id);
        self.waiters.wants_reports |= lagging == Lagging::Replicas && is_first_try;
        Flow::Block(Box::new(Wait::for_condition(deadline)))
    }

    pub(super) fn take_report(&mut self, now: Millis, id: ClientId, report: Report) {
        self.state.acknowledge(id, report, now);
        self.waiters.has_new_reports = true;
    }

    #[inline]
    pub fn has_waiters(&self) -> bool {
        !self.waiters.clients.is_empty()
    }

    /// The waiting clients, if a replica or the disk has had news for them since their last turn.
    pub fn waiters_to_retry(
        &mut self,
        core: &Core,
        aof: &Aof,
        blocking: &Blocking,
        pauses: &Pauses,
    ) -> BTreeSet<ClientId> {
        let waiters = &mut self.waiters;
        // A pause promises that the offset stands still.
        if !pauses.is_active() && mem::take(&mut waiters.wants_reports) {
            self.state.ask_for_reports();
        }
        let disk = (aof.durable_position(), core.config.persistence.appendonly);
        let has_disk_moved = mem::replace(&mut waiters.disk, disk) != disk;
        let has_new_reports = mem::take(&mut waiters.has_new_reports);
        waiters.clients.retain(|&id| blocking.waits_in(core, id, Flags::AWAITS_ACKS));
        if has_new_reports || has_disk_moved {
            mem::take(&mut waiters.clients)
        } else {
            BTreeSet::new()
        }
    }

    /// Whether no replica lacks any of the stream; of an empty one, none can.
    pub fn are_replicas_in_sync(&self) -> bool {
        let offset = self.offset();
        offset == 0 || self.state.replicas.iter().all(|(_, replica)| replica.is_in_sync(offset))
    }

    /// Says which replicas a shutdown leaves behind.
    pub fn log_replicas_at_exit(&self, now: Millis) {
        let offset = self.offset();
        let replicas = &self.state.replicas;
        for (_, replica) in replicas.iter().filter(|(_, replica)| !replica.is_in_sync(offset)) {
            warn!(
                "Lagging replica {replica} reported offset {} of {offset}, lag={}, state={}.",
                replica.acked,
                replica.lag(now),
                replica.state()
            );
        }
        if !replicas.is_empty() {
            let in_sync = replicas.count(|replica| replica.is_in_sync(offset));
            info!("{in_sync} of {} replicas are in sync when shutting down.", replicas.len());
        }
    }
}
