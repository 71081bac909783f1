//! Keeps the server within `maxmemory` and `maxmemory-clients`, and its heap compact.

mod clients;
mod defrag;
mod report;

use std::thread;
use std::time::{Duration, Instant};

use self::clients::ClientMemory;
use self::defrag::Defrag;
use super::Engine;
use crate::client::ClientId;
use crate::collections::dict;
use crate::command_spec::{CommandError, Flags, Spec};
use crate::config::sections::memory::{Amount, OomScore};
use crate::keyspace::Eviction;
use crate::sys::{heap, limits};

/// Keys evicted between two looks at the clock.
const EVICTIONS_PER_STEP: usize = 16;

#[derive(Default)]
pub struct Memory {
    /// `maxmemory` in bytes; 0 is no limit.
    limit: usize,
    /// The limit was exceeded, with nothing left to evict, when the latest request began.
    is_exhausted: bool,
    /// Eviction ran out of time, and goes on at the end of the turn.
    is_evicting: bool,
    /// Bytes in use before any data was loaded.
    at_start: usize,
    /// The OOM score that the process came with, once it has been changed.
    inherited_oom_score: Option<i32>,
    clients: ClientMemory,
    defrag: Defrag,
}

/// What the process does, as an index into `oom-score-adj-values`.
#[derive(Clone, Copy)]
pub enum Duty {
    Master,
    Replica,
    Child,
}

impl Amount {
    fn of(self, whole: impl FnOnce() -> usize) -> usize {
        match self {
            Self::Unlimited => 0,
            Self::Bytes(bytes) => bytes as usize,
            Self::Percent(percent) => whole() / 100 * usize::from(percent),
        }
    }
}

fn out_of_memory() -> CommandError {
    CommandError::coded("OOM", "command not allowed when used memory > 'maxmemory'.")
}

impl Engine {
    /// Takes in the memory directives: at start-up, and after any change to the configuration.
    pub(super) fn configure_memory(&mut self) -> Result<(), String> {
        let Self { memory, config, .. } = self;
        if memory.at_start == 0 {
            memory.at_start = heap::used();
        }
        memory.limit = config.memory.maxmemory.of(limits::available_memory);
        memory.clients.set_limit(config.memory.maxmemory_clients.of(|| memory.limit));
        (memory.is_exhausted, memory.is_evicting) = (false, memory.limit > 0);
        dict::limit_growth(usize::MAX);
        self.adjust_oom_score()
    }

    /// Tells the kernel how readily to kill the server. A change of role calls this too.
    pub(super) fn adjust_oom_score(&mut self) -> Result<(), String> {
        let failed = |error| format!("Failed to set current oom_score_adj: {error}");
        if self.config.memory.oom_score_adj == OomScore::No {
            return self
                .memory
                .inherited_oom_score
                .take()
                .map_or(Ok(()), limits::set_oom_score)
                .map_err(failed);
        }
        if self.memory.inherited_oom_score.is_none() {
            self.memory.inherited_oom_score = Some(limits::oom_score().map_err(failed)?);
        }
        let duty =
            if self.config.replication.replicaof.is_some() { Duty::Replica } else { Duty::Master };
        self.take_oom_score(duty).map_err(failed)
    }

    pub(super) fn take_oom_score(&self, duty: Duty) -> std::io::Result<()> {
        let Some(inherited) = self.memory.inherited_oom_score else { return Ok(()) };
        let base =
            if self.config.memory.oom_score_adj == OomScore::Absolute { 0 } else { inherited };
        limits::set_oom_score(base + self.config.memory.oom_score_adj_values[duty as usize])
    }

    /// The gate: makes room, and refuses what would need more if there is none.
    #[inline(always)]
    pub(super) fn check_memory(
        &mut self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
    ) -> Result<(), CommandError> {
        if self.memory.limit == 0 { Ok(()) } else { self.check_limited(id, spec, flags) }
    }

    fn check_limited(
        &mut self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
    ) -> Result<(), CommandError> {
        self.limit_clients_before(id);
        self.make_room();
        if self.is_evicting()
            && flags.contains(Flags::DENYOOM)
            && self.keyspace.lazy_free.is_freeing_deleted()
        {
            self.wait_for_lazy_free();
        }
        // A client hears of its evicted keys before the reply that may depend on that.
        self.clients[id].output.release_deferred();
        // Whatever a transaction queues takes memory too.
        let is_queued = self.clients[id].transaction.is_some() && !spec.is(Flags::UNQUEUED);
        if self.memory.is_exhausted
            && (flags.contains(Flags::DENYOOM) || is_queued)
            && !self.must_obey(id)
        {
            return Err(out_of_memory());
        }
        Ok(())
    }

    /// Whether the end of the turn has keys to evict. A pause puts that off.
    #[inline]
    pub(super) fn is_evicting(&self) -> bool {
        self.memory.is_evicting && !self.is_paused()
    }

    /// For a script's commands, which are judged by the state in which it began.
    pub(super) fn check_not_exhausted(&self) -> Result<(), CommandError> {
        if self.memory.is_exhausted { Err(out_of_memory()) } else { Ok(()) }
    }

    /// Bytes that do not count against the limit. Evicting adds to these buffers, so counting them
    /// could make eviction feed itself.
    fn uncounted_memory(&self) -> usize {
        self.aof_buffered() + self.memory_awaiting_replicas() + self.keyspace.eviction_footprint()
    }

    fn counted_memory(&self) -> usize {
        let leaving = self.keyspace.lazy_free.evicted_bytes() + self.memory_of_evicted_clients();
        heap::used().saturating_sub(self.uncounted_memory() + leaving)
    }

    /// Evicts until the server is within its limit, or its slice of time is up.
    pub(super) fn make_room(&mut self) {
        if self.running.depth > 0 || self.is_loading() {
            return;
        }
        let is_left_to_master =
            self.config.replication.replicaof.is_some() && self.config.replication.ignore_maxmemory;
        let room = if is_left_to_master {
            Some(usize::MAX)
        } else {
            self.memory.limit.checked_sub(self.counted_memory())
        };
        // A table that doubled now would push out as many keys as it takes bytes.
        dict::limit_growth(room.unwrap_or(0));
        (self.memory.is_exhausted, self.memory.is_evicting) = (false, false);
        if room.is_none() {
            self.evict();
        }
        self.stats
            .eviction_exceeded
            .follow(self.memory.is_exhausted || self.memory.is_evicting, self.keyspace.now);
    }

    fn eviction_slice(&self) -> Duration {
        match self.config.memory.maxmemory_eviction_tenacity {
            tenacity @ ..=10 => Duration::from_micros(50) * tenacity,
            tenacity @ ..100 => {
                Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10))
            }
            _ => Duration::MAX,
        }
    }

    #[cold]
    fn evict(&mut self) {
        // The writes wait too, so none needs refusing.
        if self.is_paused() {
            self.memory.is_evicting = true;
            return;
        }
        let started = Instant::now();
        let is_unfinished = self.for_at_most(self.eviction_slice(), |engine| {
            (0..EVICTIONS_PER_STEP).all(|_| engine.evict_if_over())
        });
        self.memory.is_evicting |= is_unfinished;
        self.note_latency("eviction-cycle", started.elapsed());
        self.deliver_changes();
        self.deliver_journal(false);
        self.running.lap = self.stopwatch.tick();
    }

    /// Tells whether to go on.
    fn evict_if_over(&mut self) -> bool {
        let is_freeing = self.keyspace.lazy_free.is_freeing_deleted();
        if self.counted_memory() <= self.memory.limit {
            return false;
        }
        // What has been deleted may be all that is too much.
        if is_freeing {
            self.memory.is_evicting = true;
            return false;
        }
        self.memory.is_exhausted = self.keyspace.evict(&self.config) == Eviction::NothingLeft;
        !self.memory.is_exhausted
    }

    /// Holds a write back for a slice while deleted data is being freed, so that writers cannot
    /// outrun the thread that frees it.
    #[cold]
    fn wait_for_lazy_free(&mut self) {
        self.for_at_most(self.eviction_slice(), |engine| {
            thread::yield_now();
            engine.keyspace.lazy_free.is_freeing_deleted()
                && engine.counted_memory() > engine.memory.limit
        });
        self.running.lap = self.stopwatch.tick();
    }
}
