//! Shows slow commands to the slow log and the latency monitor.

mod commands;
mod slow_log_commands;

use std::time::Duration;

pub(super) use self::commands::COMMANDS;
pub(super) use self::slow_log_commands::COMMANDS as SLOW_LOG_COMMANDS;
use super::Core;
use crate::client::ClientId;
use crate::command_spec::{Flags, Spec};
use crate::latency::{SlowCommand, SlowLog, shortened};
use crate::resp::Words;
use crate::sys::clock;

/// The latency monitor counts in milliseconds.
const SHORTEST_STALL_NANOS: u64 = 1_000_000;

/// The most of a client's name that an entry of the slow log keeps.
const LOGGED_NAME: usize = 1024;

#[derive(Default)]
pub struct Latency {
    slow_log: SlowLog,
}

impl Latency {
    pub fn slow_log_len(&self) -> usize {
        self.slow_log.entries.len()
    }

    /// Looks at a command that has ended.
    #[inline(always)]
    pub fn observe(
        &mut self,
        core: &mut Core,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
        nanos: u64,
    ) {
        // A threshold of -1 becomes one that is never reached.
        let slow_log_micros = core.config.monitoring.slowlog_log_slower_than as u64;
        if nanos >= slow_log_micros.saturating_mul(1000).min(SHORTEST_STALL_NANOS) {
            self.note_slow(core, id, spec, words, nanos);
        }
    }

    #[cold]
    fn note_slow(
        &mut self,
        core: &mut Core,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
        nanos: u64,
    ) {
        let event = if spec.is(Flags::FAST) { "fast-command" } else { "command" };
        core.note_latency(event, Duration::from_nanos(nanos));
        let micros = nanos / 1000;
        let config = &core.config.monitoring;
        if micros < config.slowlog_log_slower_than as u64 || spec.is(Flags::SKIP_SLOWLOG) {
            return;
        }
        let profile = &core.clients[core.running.client.unwrap_or(id)].profile;
        let entry = SlowCommand {
            number: 0,
            unix_seconds: clock::now() / 1000,
            micros,
            words: shortened(spec.redacted(words)),
            address: profile.endpoints.names().0,
            client_name: profile.name.chars().take(LOGGED_NAME).collect(),
        };
        self.slow_log.add(entry, config.slowlog_max_len);
    }
}
