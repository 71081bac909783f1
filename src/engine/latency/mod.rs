//! Shows slow and large commands to their logs, and slow ones to the latency monitor.

mod commands;
mod log_commands;

use std::time::Duration;

pub(super) use self::commands::COMMANDS;
pub(super) use self::log_commands::COMMANDS as LOG_COMMANDS;
use super::Core;
use crate::client::ClientId;
use crate::command_spec::{Flags, Spec};
use crate::latency::{CommandLog, LoggedCommand, shortened};
use crate::resp::Words;
use crate::sys::clock;

/// The latency monitor counts in milliseconds.
const SHORTEST_STALL_NANOS: u64 = 1_000_000;

/// The most of a client's name that an entry of a log keeps.
const LOGGED_NAME: usize = 1024;

#[derive(Clone, Copy)]
enum Log {
    Slow,
    LargeRequest,
    LargeReply,
}

/// What a command has taken.
#[derive(Clone, Copy)]
pub struct Cost {
    pub nanos: u64,
    pub reply_bytes: usize,
}

#[derive(Default)]
pub struct Latency {
    /// By [`Log`].
    logs: [CommandLog; 3],
}

impl Latency {
    pub fn slow_log_len(&self) -> usize {
        self.logs[Log::Slow as usize].entries.len()
    }

    /// Looks at a command that has ended.
    #[inline(always)]
    pub fn observe(
        &mut self,
        core: &mut Core,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
        cost: Cost,
    ) {
        // A threshold of -1 becomes one that is never reached.
        let config = &core.config.monitoring;
        let slow_nanos = (config.slowlog_log_slower_than as u64).saturating_mul(1000);
        if cost.nanos >= slow_nanos.min(SHORTEST_STALL_NANOS)
            || cost.reply_bytes >= config.large_reply_size as usize
            || words.encoded_len_at_most() >= config.large_request_size as usize
        {
            self.note(core, id, spec, words, cost);
        }
    }

    #[cold]
    fn note(&mut self, core: &mut Core, id: ClientId, spec: &Spec, words: Words<'_>, cost: Cost) {
        let event = if spec.is(Flags::FAST) { "fast-command" } else { "command" };
        core.note_latency(event, Duration::from_nanos(cost.nanos));
        if spec.is(Flags::SKIP_SLOWLOG) {
            return;
        }
        let config = &core.config.monitoring;
        let profile = &core.clients[core.running.client.unwrap_or(id)].profile;
        let mut offer = |log: Log, measure: u64, threshold: i64, kept: usize| {
            if measure >= threshold as u64 {
                let entry = LoggedCommand {
                    number: 0,
                    unix_seconds: clock::now() / 1000,
                    measure,
                    words: shortened(spec.redacted(words), config),
                    address: profile.endpoints.names().0,
                    client_name: profile.name.chars().take(LOGGED_NAME).collect(),
                };
                self.logs[log as usize].add(entry, kept);
            }
        };
        let micros = cost.nanos / 1000;
        let request = words.encoded_len() as u64;
        let reply = cost.reply_bytes as u64;
        offer(Log::Slow, micros, config.slowlog_log_slower_than, config.slowlog_max_len);
        offer(Log::LargeRequest, request, config.large_request_size, config.large_requests_kept);
        offer(Log::LargeReply, reply, config.large_reply_size, config.large_replies_kept);
    }
}
