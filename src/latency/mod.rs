//! Records of slowness: the slow log of commands, and the history of stalls by kind.

mod histogram;

use std::collections::{BTreeMap, VecDeque};

pub use self::histogram::Histogram;
use crate::config::sections::monitoring::Monitoring;
use crate::resp::Argv;

/// Seconds with a stall that are kept for each kind.
const HISTORY: usize = 160;

pub struct LoggedCommand {
    pub number: u64,
    pub unix_seconds: i64,
    /// Its microseconds, or the bytes of its request or reply.
    pub measure: u64,
    pub words: Argv,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct CommandLog {
    /// Newest first.
    pub entries: VecDeque<LoggedCommand>,
    next_number: u64,
}

impl CommandLog {
    /// Numbers the entry, and keeps the newest `limit`.
    pub fn add(&mut self, entry: LoggedCommand, limit: usize) {
        self.entries.push_front(LoggedCommand { number: self.next_number, ..entry });
        self.entries.truncate(limit);
        self.next_number += 1;
    }
}

/// As much of a command as a log keeps.
pub fn shortened<'a>(words: impl ExactSizeIterator<Item = &'a [u8]>, config: &Monitoring) -> Argv {
    let most = config.slowlog_entry_max_argc;
    let kept = if words.len() > most { most - 1 } else { most };
    let shorten = |word: &[u8]| match word.split_at_checked(config.slowlog_entry_max_string_len) {
        Some((head, tail @ [_, ..])) => {
            [head, format!("... ({} more bytes)", tail.len()).as_bytes()].concat()
        }
        _ => word.to_vec(),
    };
    let rest = (words.len() > kept)
        .then(|| format!("... ({} more arguments)", words.len() - kept).into_bytes());
    words.take(kept).map(shorten).chain(rest).collect()
}

#[derive(Default)]
pub struct StallSeries {
    /// The second, and its longest stall in milliseconds; oldest first.
    pub samples: VecDeque<(i64, u64)>,
    pub worst: u64,
}

#[derive(Default)]
pub struct Stalls(pub BTreeMap<&'static str, StallSeries>);

impl Stalls {
    pub fn add(&mut self, event: &'static str, unix_seconds: i64, millis: u64) {
        let StallSeries { samples, worst } = self.0.entry(event).or_default();
        *worst = millis.max(*worst);
        let same_second = samples.pop_back_if(|(second, _)| *second == unix_seconds);
        samples
            .push_back((unix_seconds, millis.max(same_second.map_or(0, |(_, earlier)| earlier))));
        if samples.len() > HISTORY {
            samples.pop_front();
        }
    }

    pub fn get(&self, event: &[u8]) -> Option<&StallSeries> {
        self.0.get(str::from_utf8(event).ok()?)
    }
}

impl StallSeries {
    /// The samples as a bar chart of text.
    pub fn graph(&self, event: &str) -> String {
        const ROWS: u64 = 4;
        let values = || self.samples.iter().map(|&(_, millis)| millis);
        let high = values().max().unwrap_or(0);
        let low = values().min().unwrap_or(0);
        let mut text = format!(
            "{event} - high {high} ms, low {low} ms (all time high {} ms)\n{}\n",
            self.worst,
            "-".repeat(80)
        );
        for row in (0..ROWS).rev() {
            text.extend(values().map(|millis| if millis * ROWS > high * row { '#' } else { ' ' }));
            text.push('\n');
        }
        text
    }
}
