//! Shows commands to MONITOR, the slow log and the latency monitor, without their secrets.

pub mod latency;
pub mod monitor;
mod secrets;
pub mod slow_log;

use std::time::Duration;

use super::Engine;
use crate::client::ClientId;
use crate::command_spec::{CommandId, Flags, Spec};
use crate::latency::{SlowLog, Stalls};
use crate::resp::Words;
use crate::sys::clock;

#[derive(Default)]
pub struct Observers {
    monitors: Vec<ClientId>,
    slow_log: SlowLog,
    stalls: Stalls,
}

impl Engine {
    /// Records a stall of the kind `event`, if it is long enough for LATENCY.
    pub(super) fn note_latency(&mut self, event: &'static str, duration: Duration) {
        let (millis, threshold) =
            (duration.as_millis() as u64, self.config.monitoring.latency_monitor_threshold);
        if threshold > 0 && millis >= threshold {
            self.observers.stalls.add(event, clock::now() / 1000, millis);
        }
    }

    /// Counts a command that has ended, and shows it to whoever is looking.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
        nanos: u64,
    ) {
        let spec = self.table[command].spec;
        self.stats.record_call(command, nanos, self.config.monitoring.latency_tracking);
        if self.may_be_slow(nanos) {
            self.note_slow(id, spec, words, nanos);
        }
        if self.is_tracking() {
            self.track_read(id, spec, words);
        }
        self.show_to_monitors(id, spec, words);
    }

    /// Whether the slow log or the latency monitor may want a command that took this long.
    #[inline]
    fn may_be_slow(&self, nanos: u64) -> bool {
        const SHORTEST_STALL_NANOS: u64 = 1_000_000;
        // A threshold of -1 becomes one that is never reached.
        let slow_log_micros = self.config.monitoring.slowlog_log_slower_than as u64;
        nanos >= slow_log_micros.saturating_mul(1000).min(SHORTEST_STALL_NANOS)
    }

    #[cold]
    fn note_slow(&mut self, id: ClientId, spec: &Spec, words: Words<'_>, nanos: u64) {
        self.note_latency(
            if spec.is(Flags::FAST) { "fast-command" } else { "command" },
            Duration::from_nanos(nanos),
        );
        self.log_if_slow(id, spec, words, nanos);
    }
}
