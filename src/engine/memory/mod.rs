//! Keeps the server within `maxmemory` and `maxmemory-clients`, and defragments its heap.

mod clients;
mod defrag;

use std::thread;
use std::time::Duration;

use self::clients::ClientMemory;
use self::defrag::Defrag;
use super::Core;
use super::pause::Pauses;
use crate::collections::dict;
use crate::command_spec::CommandError;
use crate::config::Config;
use crate::config::sections::memory::Amount;
use crate::keyspace::Eviction;
use crate::sys::{heap, limits};

/// Keys evicted between two looks at the clock.
const EVICTIONS_PER_STEP: usize = 16;

/// Where the server stood against `maxmemory` when it last looked.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Pressure {
    #[default]
    Within,
    /// It is over the limit, and may yet get under it. Commands go on meanwhile.
    Evicting,
    /// It is over the limit, with nothing left to evict.
    Exhausted,
}

/// Some methods take `buffers`: bytes of other subsystems that do not count against the limit.
#[derive(Default)]
pub struct Memory {
    /// `maxmemory` in bytes; 0 is no limit.
    limit: usize,
    pressure: Pressure,
    /// Bytes in use before any data was loaded.
    pub at_start: usize,
    pub clients: ClientMemory,
    pub defrag: Defrag,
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

pub fn out_of_memory() -> CommandError {
    CommandError::coded("OOM", "command not allowed when used memory > 'maxmemory'.")
}

fn eviction_slice(config: &Config) -> Duration {
    match config.memory.maxmemory_eviction_tenacity {
        tenacity @ ..=10 => Duration::from_micros(50) * tenacity,
        tenacity @ ..100 => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
        _ => Duration::MAX,
    }
}

impl Memory {
    /// Takes in the memory directives: at start-up, and after any change to the configuration.
    pub fn configure(&mut self, core: &mut Core) -> Result<(), String> {
        if self.at_start == 0 {
            self.at_start = heap::used();
        }
        self.limit = core.config.memory.maxmemory.of(limits::available_memory);
        self.clients.set_limit(core.config.memory.maxmemory_clients.of(|| self.limit));
        self.set_pressure(core, Pressure::Within);
        if self.limit > 0 {
            // This has the end of the turn look.
            self.pressure = Pressure::Evicting;
        }
        dict::limit_growth(usize::MAX);
        core.oom_score.adjust(&core.config)
    }

    /// `maxmemory` in bytes; 0 is no limit.
    #[inline]
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Whether there are keys to evict now. A pause puts that off, and the writes with it, so none
    /// needs refusing.
    #[inline]
    pub fn is_evicting(&self, pauses: &Pauses) -> bool {
        self.pressure == Pressure::Evicting && !pauses.is_active()
    }

    /// A script's commands are judged by the state in which it began.
    #[inline]
    pub fn is_exhausted(&self) -> bool {
        self.pressure == Pressure::Exhausted
    }

    fn set_pressure(&mut self, core: &mut Core, pressure: Pressure) {
        self.pressure = pressure;
        core.stats.eviction_exceeded.follow(pressure != Pressure::Within, core.keyspace.now);
    }

    /// The bytes left under the limit; nothing, if it is exceeded.
    fn room(&self, core: &Core, buffers: usize) -> Option<usize> {
        let leaving = core.keyspace.lazy_free.evicted_bytes() + self.clients.leaving(&core.clients);
        let uncounted = buffers + core.keyspace.eviction_footprint() + leaving;
        self.limit.checked_sub(heap::used().saturating_sub(uncounted))
    }

    /// Finds out whether the server is over its limit.
    #[inline]
    pub fn measure(&mut self, core: &mut Core, buffers: usize) {
        let replication = &core.config.replication;
        let is_left_to_master = replication.replicaof.is_some() && replication.ignore_maxmemory;
        let room = if is_left_to_master { Some(usize::MAX) } else { self.room(core, buffers) };
        // A table that doubled now would push out as many keys as it takes bytes.
        dict::limit_growth(room.unwrap_or(0));
        self.set_pressure(core, if room.is_some() { Pressure::Within } else { Pressure::Evicting });
    }

    /// Evicts until the server is within its limit, or its slice of time is up.
    pub fn evict(&mut self, core: &mut Core, buffers: usize) {
        let started = core.stopwatch.tick();
        core.for_at_most(eviction_slice(&core.config), |core| {
            (0..EVICTIONS_PER_STEP).all(|_| self.evict_one(core, buffers))
        });
        let elapsed = Duration::from_nanos(core.stopwatch.nanos_since(started));
        core.note_latency("eviction-cycle", elapsed);
    }

    /// Tells whether to go on.
    fn evict_one(&mut self, core: &mut Core, buffers: usize) -> bool {
        let is_freeing = core.keyspace.lazy_free.is_freeing_deleted();
        if self.room(core, buffers).is_some() {
            self.set_pressure(core, Pressure::Within);
            return false;
        }
        // What has been deleted may be all that is too much.
        if is_freeing {
            return false;
        }
        if core.keyspace.evict(&core.config) == Eviction::NothingLeft {
            self.set_pressure(core, Pressure::Exhausted);
            return false;
        }
        true
    }

    /// Holds a write back for a slice while deleted data is being freed, so that writers cannot
    /// outrun the thread that frees it.
    #[cold]
    pub fn wait_for_lazy_free(&self, core: &mut Core, buffers: usize) {
        core.for_at_most(eviction_slice(&core.config), |core| {
            let must_wait =
                core.keyspace.lazy_free.is_freeing_deleted() && self.room(core, buffers).is_none();
            if must_wait {
                thread::yield_now();
            }
            must_wait
        });
        core.start_lap();
    }
}
