//! Records of slowness: the slow log of commands, and the history of stalls by kind.

mod histogram;

use std::collections::{BTreeMap, VecDeque};

pub use self::histogram::Histogram;
use crate::resp::Argv;

const MAX_WORDS: usize = 32;
const MAX_WORD_LEN: usize = 128;

/// Seconds with a stall that are kept for each kind.
const HISTORY: usize = 160;

pub struct SlowCommand {
    pub number: u64,
    pub unix_seconds: i64,
    pub micros: u64,
    pub words: Argv,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    pub entries: VecDeque<SlowCommand>,
    next_number: u64,
}

impl SlowLog {
    /// Numbers the entry, and keeps the newest `limit`.
    pub fn add(&mut self, entry: SlowCommand, limit: usize) {
        self.entries.push_front(SlowCommand { number: self.next_number, ..entry });
        self.entries.truncate(limit);
        self.next_number += 1;
    }
}

/// As much of a command as the slow log keeps.
pub fn shortened<'a>(words: impl ExactSizeIterator<Item = &'a [u8]>) -> Argv {
    let kept = if words.len() > MAX_WORDS { MAX_WORDS - 1 } else { MAX_WORDS };
    let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_LEN) {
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
