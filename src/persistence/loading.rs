//! What all loads share: how a file is opened, and the progress so far.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::sys::clock::{self, Millis};
use crate::sys::durable::FileError;

const READ_SIZE: usize = 128 << 10;
const LOG_GAP: Duration = Duration::from_secs(2);

/// Opens a file for loading, and tells its length.
pub fn open(path: &Path) -> Result<(BufReader<File>, u64), FileError> {
    let file = File::open(path).map_err(FileError::of("open", path))?;
    let len = file.metadata().map_err(FileError::of("open", path))?.len();
    Ok((BufReader::with_capacity(READ_SIZE, file), len))
}

/// The server was told to stop, so the load ends unfinished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("loading was interrupted by a shutdown")]
pub struct Interrupted;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LoadTarget {
    /// The data that clients see, so they must wait.
    Data,
    /// Somewhere else, while the present data is still served.
    Aside,
}

pub struct Loading {
    pub target: LoadTarget,
    pub start_time: Millis,
    /// Zero if it is not known.
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    /// The memory that the snapshot's writer was using, if it said.
    pub writer_memory: u64,
    /// Bytes loaded since other clients last had a turn.
    unserved: u64,
    started: Instant,
    next_log: Instant,
}

impl Loading {
    pub fn new(total_bytes: u64, target: LoadTarget) -> Self {
        let started = Instant::now();
        Self {
            target,
            start_time: clock::now(),
            total_bytes,
            loaded_bytes: 0,
            writer_memory: 0,
            unserved: 0,
            started,
            next_log: started + LOG_GAP,
        }
    }

    /// Adds to the bytes loaded. Once in every `interval` bytes, it says to serve other clients.
    pub fn advance(&mut self, bytes: u64, interval: u64) -> bool {
        self.loaded_bytes += bytes;
        self.unserved += bytes;
        let is_due = self.unserved >= interval;
        if is_due {
            self.unserved = 0;
        }
        is_due
    }

    pub fn percent(&self) -> f64 {
        match self.total_bytes {
            0 => 0.0,
            total => (self.loaded_bytes as f64 * 100.0 / total as f64).min(100.0),
        }
    }

    /// The time still needed at the speed so far; one second while that is unknown.
    pub fn seconds_left(&self) -> u64 {
        let left = self.total_bytes.saturating_sub(self.loaded_bytes) as f64;
        let seconds = self.started.elapsed().as_secs_f64() * left / self.loaded_bytes.max(1) as f64;
        if self.loaded_bytes == 0 { 1 } else { (seconds as u64).max(1) }
    }

    /// A line for the log, if one is due.
    pub fn log_line(&mut self) -> Option<String> {
        let now = Instant::now();
        if now < self.next_log {
            return None;
        }
        self.next_log = now + LOG_GAP;
        Some(match (self.loaded_bytes, self.total_bytes) {
            (loaded, 0) => format!("Loading: {loaded} bytes so far"),
            (loaded, total) => format!(
                "Loading: {loaded} of {total} bytes ({:.0}%), about {} s left",
                self.percent(),
                self.seconds_left()
            ),
        })
    }
}
