//! Work that time brings about. Each job takes a bounded slice, and asks for more if it needs it.

use std::time::{Duration, Instant};

use super::dispatch::call::MayBlock;
use super::{Engine, EventLoop};
use crate::client::{ClientId, Role, State};
use crate::collections::deadlines::NEVER;
use crate::sys::clock::{self, Millis};
use crate::sys::heap;

/// The time between two runs of cron at the lowest `hz`. No timer is ever set further ahead.
const LONGEST_PERIOD: Millis = 1000;

/// The least time between two rounds of expiry, which lets keys that are due together go together.
const EXPIRY_GAP: Millis = 5;

const TIDY_SLICE: Duration = Duration::from_micros(500);

/// The time between slices of work that is not urgent.
const SLICE_GAP: Millis = 2;

#[derive(Default)]
pub struct Timers {
    next_cron: Millis,
    next_expiry: Millis,
    next_upkeep: Millis,
    /// The number of the client that cron visits next.
    pub next_client: u64,
    pub last_stranger_warning: Millis,
    pub expiry_paused: bool,
    pub cron_paused: bool,
    /// Idle clients keep their buffers.
    pub trimming_paused: bool,
}

impl Engine {
    /// How long the reactor may sleep.
    pub fn idle_time(&self) -> Duration {
        let core = &self.core;
        if core.clients.waiting_to_run() + core.clients.waiting_to_flush() > 0
            || core.has_dials()
            || self.memory.is_evicting(&self.pauses)
        {
            return Duration::ZERO;
        }
        let deadline = self.blocking.waiters.next_deadline().min(self.pauses.next_deadline());
        let next = (self.timers.next_cron.min(self.timers.next_upkeep))
            .min(self.next_expiry())
            .min(deadline.saturating_add(1));
        let until_next = (next - core.now()).clamp(0, LONGEST_PERIOD);
        Duration::from_millis(until_next as u64).min(self.replication.patience(core))
    }

    /// Does what is due. The reactor calls it once a turn, before replies leave.
    pub fn end_turn(&mut self, reactor: &mut dyn EventLoop) {
        if self.core.is_at_rest() {
            self.run_due_jobs(reactor);
        }
        if self.cluster.as_ref().is_some_and(|cluster| cluster.needs_flush()) {
            self.flush_cluster();
        }
        if self.memory.clients.is_limited() {
            self.memory.clients.forget_departed(&self.core.clients);
            self.recount_clients(self.core.clients.queued_to_flush().collect::<Vec<_>>());
        }
        let started = self.core.stopwatch.tick();
        self.aof.flush(&mut self.core, &self.persistence);
        self.core.stats.turns.aof_nanos += self.core.stopwatch.nanos_since(started);
        self.flush_replication(reactor);
    }

    /// Whether a client's replies promise nothing that [`Self::end_turn`] has yet to put on disk.
    pub fn may_reply_early(&self, id: ClientId) -> bool {
        let client = &self.core.clients[id];
        client.role == Role::Normal
            && !client.is(State::STOPPED)
            && !self.core.is_stopping
            && !self.quorum.is_on()
            && !client.output.has_withheld()
            && self.aof.buffered() == 0
            && self.aof.error().is_none()
            && self.cluster.as_ref().is_none_or(|cluster| !cluster.needs_flush())
    }

    fn run_due_jobs(&mut self, reactor: &mut dyn EventLoop) {
        if !self.timers.cron_paused {
            self.shut_down_if_due();
        }
        self.core.refresh_clock();
        let now = self.core.now();
        if self.timers.next_cron > now + LONGEST_PERIOD {
            // The system's clock was set back; the timers must not wait for it to catch up.
            self.timers.next_cron = now;
            self.timers.next_expiry = now;
            self.timers.next_upkeep = now;
        }
        if self.pauses.is_active() {
            self.pauses.end_overdue(&mut self.core);
        }
        while let Some(id) = self.blocking.waiters.overdue(now) {
            self.attend_to_overdue(reactor, id, now);
        }
        if now >= self.next_expiry() {
            self.expire_keys();
        }
        if self.memory.is_evicting(&self.pauses) {
            self.make_room();
        }
        if now >= self.timers.next_cron {
            self.timers.next_cron = now + LONGEST_PERIOD / Millis::from(self.core.hz());
            if !self.timers.cron_paused {
                let started = self.core.stopwatch.tick();
                self.cron(reactor);
                self.core.stats.turns.cron_nanos += self.core.stopwatch.nanos_since(started);
            }
        }
        if now >= self.timers.next_upkeep {
            self.timers.next_upkeep =
                self.upkeep().map_or(self.timers.next_cron, |rest| now + rest);
        }
        self.advance_replication(reactor);
        if self.core.is_sentinel() {
            // This comes before the turn's replies leave, so one save covers all of its votes.
            for id in self.sentinel.tick_if_due(&self.core, &self.acl) {
                self.retry(reactor, id, MayBlock::Yes);
            }
            self.sentinel.settle(&mut self.core, &self.acl, &self.pubsub);
        }
        self.serve_waiters(reactor);
        if self.tracking.table.is_active() {
            self.tracking.end_turn(&mut self.core, &self.acl);
        }
    }

    /// The jobs that run `hz` times a second.
    fn cron(&mut self, reactor: &mut dyn EventLoop) {
        self.core.stopwatch.calibrate();
        self.core.stats.sample(clock::now(), heap::used(), &self.replication.state.stats);
        self.clients_cron();
        self.metrics.cron(&mut self.core);
        self.memory.defrag.cron(&mut self.core);
        // The rest is about data. A Sentinel has none, and must not write that over a server's.
        if self.core.is_sentinel() {
            return;
        }
        self.poll_child();
        self.replication_cron();
        if self.cluster.as_ref().is_some_and(|cluster| cluster.is_tick_due(self.core.now())) {
            self.drive_cluster(|cluster, core| cluster.tick(core));
        }
        let (aof, mut saver) = self.aof_and_saver();
        aof.cron(&mut saver);
        saver.save_if_due();
        self.persistence.migration_sockets = reactor.prune_migration_sockets();
    }

    /// One slice of resizing tables and returning memory. With more to do, tells how long to rest.
    fn upkeep(&mut self) -> Option<Millis> {
        let core = &mut self.core;
        let has_more = (core.config.memory.activerehashing
            && core.for_at_most(TIDY_SLICE, |core| core.keyspace.tidy()))
            || core.for_at_most(TIDY_SLICE, |_| self.tracking.table.sweep_some())
            || self.memory.defrag.trim_heap();
        if has_more { Some(SLICE_GAP) } else { self.memory.defrag.run_slice(core) }
    }

    fn next_expiry(&self) -> Millis {
        if self.timers.expiry_paused || self.pauses.is_active() || self.replication.is_replica() {
            NEVER
        } else {
            self.core.keyspace.next_expiry().max(self.timers.next_expiry)
        }
    }

    fn expire_keys(&mut self) {
        let effort = u64::from(self.core.config.memory.active_expire_effort);
        let slice = Duration::from_micros(400 + 100 * effort);
        let started = Instant::now();
        let is_unfinished = self.change_keys(|engine| {
            engine.core.for_at_most(slice, |core| core.keyspace.expire_some(&core.config))
        });
        let elapsed = started.elapsed();
        self.core.note_latency("expire-cycle", elapsed);
        self.core.stats.expiry_nanos += elapsed.as_nanos() as u64;
        self.core.stats.expiry_time_caps += u64::from(is_unfinished);
        self.timers.next_expiry = self.core.now() + if is_unfinished { 0 } else { EXPIRY_GAP };
    }

    /// Evicts until the server is within `maxmemory`, or its slice of time is up.
    pub(super) fn make_room(&mut self) {
        if !self.core.is_at_rest() {
            return;
        }
        let buffers = self.uncounted_buffers();
        self.memory.measure(&mut self.core, buffers);
        if self.memory.is_evicting(&self.pauses) {
            self.change_keys(|engine| engine.memory.evict(&mut engine.core, buffers));
            self.core.start_lap();
        }
    }

    /// Bytes that wait for the AOF and for replicas. Evicting adds to them, so counting them against
    /// `maxmemory` could make eviction feed itself.
    pub(super) fn uncounted_buffers(&self) -> usize {
        self.aof.buffered() + self.replication.memory_awaiting_replicas(&self.core)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::engine::Detached;

    #[test]
    fn timers_do_not_wait_for_a_clock_that_was_set_back() {
        let mut engine = Engine::new(Config::default());
        let ahead = clock::now() + 3_600_000;
        engine.timers = Timers {
            next_cron: ahead,
            next_expiry: ahead,
            next_upkeep: ahead,
            ..Timers::default()
        };
        engine.end_turn(&mut Detached);
        let Timers { next_cron, next_expiry, next_upkeep, .. } = engine.timers;
        assert!(next_cron.max(next_expiry).max(next_upkeep) <= clock::now() + LONGEST_PERIOD);
    }
}
