//! Work that time brings about. Each job takes a bounded slice, and asks for more if it needs it.

use std::time::Duration;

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
    /// The number of the client that is visited next.
    pub next_client: u64,
    pub last_stranger_warning: Millis,
    pub expiry_paused: bool,
    pub cron_paused: bool,
    /// Idle clients keep their buffers.
    pub trimming_paused: bool,
}

impl Engine {
    pub(super) fn hz(&self) -> u32 {
        self.config.general.hz.clamp(if self.is_sentinel() { 10 } else { 1 }, 500)
    }

    /// How long the reactor may sleep.
    pub fn idle_time(&self) -> Duration {
        if self.clients.waiting_to_run() + self.clients.waiting_to_flush() > 0
            || self.has_dials()
            || self.is_evicting()
        {
            return Duration::ZERO;
        }
        let Timers { next_cron, next_upkeep, .. } = self.timers;
        let next = next_cron
            .min(next_upkeep)
            .min(self.next_expiry())
            .min(self.next_wait_deadline().min(self.next_pause_deadline()).saturating_add(1));
        Duration::from_millis((next - self.keyspace.now).clamp(0, 1000) as u64)
            .min(self.replication_patience())
    }

    /// Does what is due. The reactor calls it once a turn, before replies leave.
    pub fn end_turn(&mut self, host: &mut dyn EventLoop) {
        if self.running.depth == 0 && !self.is_loading() {
            self.run_due_jobs(host);
        }
        self.flush_cluster();
        self.limit_client_memory();
        let started = self.stopwatch.tick();
        self.flush_aof();
        self.stats.turns.aof_nanos += self.stopwatch.nanos_since(started);
        self.flush_replication(host);
    }

    /// Whether a client's replies promise nothing that [`Self::end_turn`] has yet to put on disk.
    pub fn may_reply_early(&self, id: ClientId) -> bool {
        let client = &self.clients[id];
        client.role == Role::Normal
            && !client.is(State::STOPPED)
            && !self.is_stopping()
            && self.aof_buffered() == 0
            && self.aof_error().is_none()
            && !self.needs_cluster_flush()
    }

    fn run_due_jobs(&mut self, host: &mut dyn EventLoop) {
        if !self.timers.cron_paused {
            self.shutdown_cron();
        }
        self.refresh_clock();
        let now = self.keyspace.now;
        if self.timers.next_cron > now + LONGEST_PERIOD {
            // The system's clock was set back; the timers must not wait for it to catch up.
            (self.timers.next_cron, self.timers.next_expiry, self.timers.next_upkeep) =
                (now, now, now);
        }
        if self.is_paused() {
            self.refresh_pause();
        }
        self.time_out_overdue(host);
        if now >= self.next_expiry() {
            self.expire_keys();
        }
        if self.is_evicting() {
            self.make_room();
        }
        if now >= self.timers.next_cron {
            self.timers.next_cron = now + LONGEST_PERIOD / Millis::from(self.hz());
            if !self.timers.cron_paused {
                let started = self.stopwatch.tick();
                self.cron();
                self.stats.turns.cron_nanos += self.stopwatch.nanos_since(started);
            }
        }
        if now >= self.timers.next_upkeep {
            self.timers.next_upkeep =
                self.upkeep().map_or(self.timers.next_cron, |rest| now + rest);
        }
        self.advance_replication(host);
        if self.is_sentinel() {
            self.sentinel_cron(host);
        }
        self.serve_waiters(host);
        if self.is_tracking() {
            self.finish_invalidations();
        }
    }

    /// The jobs that run `hz` times a second.
    fn cron(&mut self) {
        self.stopwatch.calibrate();
        let replication = self.replication_stats();
        self.stats.sample(clock::now(), heap::used(), &replication);
        self.clients_cron();
        self.probes_cron();
        self.heap_cron();
        // The rest is about data. A Sentinel has none, and must not write that over a server's.
        if self.is_sentinel() {
            return;
        }
        self.child_cron();
        self.replication_cron();
        self.cluster_cron();
        self.aof_cron();
        self.snapshots_cron();
        self.close_idle_migration_links();
    }

    /// One slice of resizing tables and returning memory. With more to do, tells how long to rest.
    fn upkeep(&mut self) -> Option<Millis> {
        let is_tidying = self.config.memory.activerehashing
            && self.for_at_most(TIDY_SLICE, |engine| engine.keyspace.tidy());
        let is_tidying = is_tidying || self.for_at_most(TIDY_SLICE, Self::sweep_tracking_table);
        (is_tidying || self.trim_heap()).then_some(SLICE_GAP).or_else(|| self.compact())
    }

    fn next_expiry(&self) -> Millis {
        if self.timers.expiry_paused {
            NEVER
        } else {
            self.keyspace.next_expiry().max(self.timers.next_expiry)
        }
    }

    fn expire_keys(&mut self) {
        let slice =
            Duration::from_micros(400 + 100 * u64::from(self.config.memory.active_expire_effort));
        let started = std::time::Instant::now();
        let unfinished =
            self.for_at_most(slice, |engine| engine.keyspace.expire_some(&engine.config));
        let elapsed = started.elapsed();
        self.note_latency("expire-cycle", elapsed);
        self.stats.expiry_nanos += elapsed.as_nanos() as u64;
        self.stats.expiry_time_caps += u64::from(unfinished);
        self.timers.next_expiry = self.keyspace.now + if unfinished { 0 } else { EXPIRY_GAP };
        self.deliver_changes();
        self.deliver_journal(false);
    }

    /// Repeats `step` while it has more to do and the slice lasts. Tells whether it has more.
    pub(super) fn for_at_most(
        &mut self,
        slice: Duration,
        mut step: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        let started = self.stopwatch.tick();
        while step(self) {
            if u128::from(self.stopwatch.nanos_since(started)) > slice.as_nanos() {
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::engine::Detached;

    #[test]
    fn timers_do_not_wait_for_a_clock_that_was_set_back() {
        let (mut engine, ahead) = (Engine::new(Config::default()), clock::now() + 3_600_000);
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
