//! The counters behind INFO.

use std::collections::{BTreeMap, VecDeque};

use super::turns::Turns;
use crate::command_spec::CommandId;
use crate::config::Config;
use crate::latency::Histogram;
use crate::replication;
use crate::sys::clock::Millis;

/// Scripts can invent error codes; only so many are counted by name.
const MAX_ERROR_CODES: usize = 128;

/// Samples that a rate is averaged over.
const RATE_SAMPLES: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    /// Refused by a gate.
    pub rejected: u64,
    /// Refused by the handler.
    pub failed: u64,
    /// Made when the command first runs.
    pub histogram: Option<Histogram>,
}

/// Adds up the time for which some condition has held.
#[derive(Default)]
pub struct Spells {
    ended: Millis,
    since: Option<Millis>,
}

impl Spells {
    #[inline]
    pub fn follow(&mut self, holds: bool, now: Millis) {
        if holds {
            self.since.get_or_insert(now);
        } else if self.since.is_some() {
            self.ended = self.total(now);
            self.since = None;
        }
    }

    pub fn current(&self, now: Millis) -> Millis {
        self.since.map_or(0, |since| (now - since).max(0))
    }

    pub fn total(&self, now: Millis) -> Millis {
        self.ended + self.current(now)
    }
}

#[derive(Clone, Copy, Default)]
pub struct SocketCalls {
    pub reads: u64,
    pub writes: u64,
}

impl SocketCalls {
    pub fn sum(threads: &[Self]) -> Self {
        let reads = threads.iter().map(|calls| calls.reads).sum();
        let writes = threads.iter().map(|calls| calls.writes).sum();
        Self { reads, writes }
    }
}

#[derive(Default)]
pub struct Stats {
    pub commands: Vec<CommandStats>,
    pub calls: u64,
    pub errors: u64,
    pub error_codes: BTreeMap<String, u64>,
    pub connections: u64,
    pub rejected_connections: u64,
    pub input_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    /// Failed logins, and denied commands, keys and channels.
    pub denials: [u64; 4],
    pub evicted_clients: u64,
    pub reply_buffer_expands: u64,
    pub reply_buffer_shrinks: u64,
    pub expiry_nanos: u64,
    /// Rounds of expiry that ran out of time.
    pub expiry_time_caps: u64,
    /// The time spent over `maxmemory`, and in passes of defragmentation.
    pub eviction_exceeded: Spells,
    pub defrag: Spells,
    /// By the number of the thread that made the calls; the main thread is 0.
    pub threads: Vec<SocketCalls>,
    /// The rounds of prefetching across clients, and their requests.
    pub prefetch_batches: u64,
    pub prefetch_entries: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub turns: Turns,
    pub peak_memory: usize,
    /// The latest readings of the counters that have rates, newest first.
    samples: VecDeque<(Millis, Sample)>,
}

/// The counters whose rates INFO shows.
#[derive(Clone, Copy)]
pub struct Sample {
    pub calls: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub replication_bytes_in: u64,
    pub replication_bytes_out: u64,
    pub turns: u64,
    pub turn_nanos: u64,
}

impl Stats {
    pub fn new(commands: usize, config: &Config) -> Self {
        Self {
            commands: vec![CommandStats::default(); commands],
            threads: vec![SocketCalls::default(); config.network.io_threads],
            ..Self::default()
        }
    }

    #[inline]
    pub fn record_read(&mut self, thread: usize, bytes: usize) {
        self.threads[thread].reads += 1;
        self.bytes_in += bytes as u64;
    }

    #[inline]
    pub fn record_write(&mut self, thread: usize, bytes: usize) {
        self.threads[thread].writes += 1;
        self.bytes_out += bytes as u64;
    }

    #[inline]
    pub fn command(&mut self, command: CommandId) -> &mut CommandStats {
        &mut self.commands[usize::from(command.0)]
    }

    /// A command that blocks counts once, when it ends.
    #[inline(always)]
    pub fn record_call(&mut self, command: CommandId, nanos: u64, with_histogram: bool) {
        self.calls += 1;
        let stats = self.command(command);
        stats.calls += 1;
        stats.nanos += nanos;
        if with_histogram {
            stats.histogram.get_or_insert_default().record(nanos);
        }
    }

    /// Counts a command whose wait has ended without its running again.
    pub fn record_wait(&mut self, command: CommandId) {
        self.calls += 1;
        self.command(command).calls += 1;
    }

    pub fn record_error(&mut self, line: &[u8]) {
        self.errors += 1;
        let code = line
            .iter()
            .take(32)
            .position(|&byte| byte == b' ')
            .map_or(&b"ERR"[..], |end| &line[..end]);
        let code: String = code
            .iter()
            .map(|&byte| if byte.is_ascii_alphanumeric() { byte.into() } else { '_' })
            .collect();
        if self.error_codes.len() < MAX_ERROR_CODES || self.error_codes.contains_key(&code) {
            *self.error_codes.entry(code).or_default() += 1;
        }
    }

    pub fn sample(&mut self, now: Millis, memory: usize, replication: &replication::Stats) {
        self.peak_memory = self.peak_memory.max(memory);
        let sample = Sample {
            calls: self.calls,
            bytes_in: self.bytes_in,
            bytes_out: self.bytes_out,
            replication_bytes_in: replication.bytes_in,
            replication_bytes_out: replication.bytes_out,
            turns: self.turns.count,
            turn_nanos: self.turns.nanos,
        };
        self.samples.push_front((now, sample));
        self.samples.truncate(RATE_SAMPLES);
    }

    /// How much a counter has grown per second, lately.
    pub fn rate(&self, counter: impl Fn(&Sample) -> u64) -> f64 {
        let Some(((end, last), (start, first))) = self.samples.front().zip(self.samples.back())
        else {
            return 0.0;
        };
        (counter(last) - counter(first)) as f64 * 1000.0 / (end - start).max(1) as f64
    }
}
