//! The end of the AOF: one buffer of commands, and the file that it is written and synced to.
//!
//! A position counts the bytes appended since the process started, across files. Positions only
//! grow, and `synced <= written <= appended`.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use tracing::warn;

use super::worker::Worker;
use crate::config::sections::persistence::Fsync;
use crate::persistence::has_passed;
use crate::resp::{Protocol, Reply};
use crate::sys::clock::Millis;
use crate::sys::durable::FileError;
use crate::text::number::Text;

/// Bytes of room that the buffer keeps between turns.
const KEPT_BYTES: usize = 4 << 20;

const SYNC_PERIOD: Millis = 1000;
const RETRY_PERIOD: Millis = 100;

/// An increment that is open for appending.
pub struct Increment {
    pub file: Arc<File>,
    pub path: PathBuf,
    pub len: u64,
}

/// The position that a sync was to reach, and how it went.
type Synced = (u64, Result<(), FileError>);

pub struct Log {
    buffer: Vec<u8>,
    increment: Option<Increment>,
    /// The database that the file has selected.
    db: Option<usize>,
    /// The time from which a command needs a new timestamp.
    next_stamp: Millis,

    written: u64,
    /// The position up to which a sync has been started.
    requested: u64,
    synced: u64,
    /// The position up to which the base holds the data. A failed sync before it no longer matters.
    rebased: u64,

    /// Why the buffer could not be written, and when that was last tried.
    write_fault: Option<(FileError, Millis)>,
    /// A failed sync may have dropped pages that a second try would report as clean. So this lasts
    /// until a new base covers its position.
    sync_fault: Option<(FileError, u64)>,

    syncer: Worker,
    outcomes: (Sender<Synced>, Receiver<Synced>),
    last_sync: Millis,
    pub pending_syncs: usize,
    /// Syncs that were due while the one before was still running.
    pub delayed_syncs: u64,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            buffer: Vec::new(),
            increment: None,
            db: None,
            next_stamp: Millis::MAX,
            written: 0,
            requested: 0,
            synced: 0,
            rebased: 0,
            write_fault: None,
            sync_fault: None,
            syncer: Worker::default(),
            outcomes: mpsc::channel(),
            last_sync: 0,
            pending_syncs: 0,
            delayed_syncs: 0,
        }
    }
}

impl Log {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.increment.is_some()
    }

    /// Adds one command in RESP, which must run in `db` if it has one.
    #[inline]
    pub fn append(&mut self, db: Option<usize>, command: &[u8], now: Millis) {
        if now >= self.next_stamp || (db.is_some() && db != self.db) {
            self.append_context(db, now);
        }
        self.buffer.extend_from_slice(command);
    }

    #[cold]
    fn append_context(&mut self, db: Option<usize>, now: Millis) {
        if now >= self.next_stamp {
            self.buffer.extend(timestamp(now).bytes());
            self.next_stamp = (now / 1000 + 1) * 1000;
        }
        if let Some(db) = db
            && self.db != Some(db)
        {
            self.db = Some(db);
            Reply::new(&mut self.buffer, Protocol::Resp2).bulks([&b"SELECT"[..], &Text::int(db)]);
        }
    }

    pub fn set_timestamps(&mut self, enabled: bool) {
        self.next_stamp = if enabled { 0 } else { Millis::MAX };
    }

    pub fn appended(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn buffered(&self) -> usize {
        self.buffer.len()
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn file_len(&self) -> u64 {
        self.increment.as_ref().map_or(0, |increment| increment.len)
    }

    #[inline]
    pub fn fault(&self) -> Option<&FileError> {
        self.write_fault().or(self.sync_fault.as_ref().map(|(error, _)| error))
    }

    #[inline]
    pub fn write_fault(&self) -> Option<&FileError> {
        self.write_fault.as_ref().map(|(error, _)| error)
    }

    /// Whether only a rewrite can make the files trustworthy again.
    pub fn needs_rebase(&self) -> bool {
        self.sync_fault.is_some()
    }

    /// Writes the buffer, and syncs as `policy` says. What cannot be written stays for a later try.
    pub fn flush(&mut self, policy: Fsync, now: Millis) {
        if self.write_fault.as_ref().is_none_or(|(_, tried)| has_passed(RETRY_PERIOD, *tried, now))
        {
            self.write(now);
        }
        while self.pending_syncs > 0
            && let Ok(outcome) = self.outcomes.1.try_recv()
        {
            self.pending_syncs -= 1;
            self.note_sync(outcome);
        }
        match policy {
            Fsync::Always => self.sync_here(),
            Fsync::EverySecond
                if self.requested < self.written
                    && has_passed(SYNC_PERIOD, self.last_sync, now) =>
            {
                self.last_sync = now;
                match self.pending_syncs {
                    0 => self.sync_in_background(),
                    _ => self.delayed_syncs += 1,
                }
            }
            Fsync::EverySecond | Fsync::No => {}
        }
    }

    /// Tries to write the buffer now, however recently that failed.
    pub fn write(&mut self, now: Millis) {
        let Some(increment) = self.increment.as_mut().filter(|_| !self.buffer.is_empty()) else {
            return;
        };
        let (kept, result) = increment.append(&self.buffer);
        self.buffer.drain(..kept);
        self.written += kept as u64;
        match result.map_err(FileError::of("write", &increment.path)) {
            Ok(()) => {
                self.buffer.shrink_to(KEPT_BYTES);
                if self.write_fault.take().is_some() {
                    warn!("AOF write error looks solved, Larder can write again.");
                }
            }
            Err(error) => {
                if self.write_fault.is_none() {
                    warn!("Error writing to the AOF file: {error}");
                }
                self.write_fault = Some((error, now));
            }
        }
    }

    /// Returns once all that is written is on disk, or has failed to get there.
    pub fn sync_here(&mut self) {
        while self.pending_syncs > 0
            && let Ok(outcome) = self.outcomes.1.recv()
        {
            self.pending_syncs -= 1;
            self.note_sync(outcome);
        }
        if let Some(sync) = self.next_sync() {
            self.note_sync(sync());
        }
    }

    fn sync_in_background(&mut self) {
        if let Some(sync) = self.next_sync() {
            let outcomes = self.outcomes.0.clone();
            self.pending_syncs += 1;
            self.syncer.run(move || drop(outcomes.send(sync())));
        }
    }

    fn next_sync(&mut self) -> Option<impl FnOnce() -> Synced + Send + use<>> {
        let increment = self.increment.as_ref().filter(|_| self.requested < self.written)?;
        let file = Arc::clone(&increment.file);
        let path = increment.path.clone();
        let position = self.written;
        self.requested = position;
        Some(move || (position, file.sync_data().map_err(FileError::of("fsync", &path))))
    }

    fn note_sync(&mut self, (position, result): Synced) {
        match result {
            Ok(()) if self.sync_fault.is_none() => self.synced = self.synced.max(position),
            Err(error) if position > self.rebased => {
                warn!("Fail to fsync the AOF file: {error}");
                self.sync_fault = Some((error, position));
            }
            _ => {}
        }
    }

    /// Appends to `next` from now on. The previous file is synced and closed in the background.
    pub fn switch_to(&mut self, next: Increment) {
        debug_assert!(self.buffer.is_empty(), "what is buffered belongs to the older file");
        self.sync_in_background();
        self.increment = Some(next);
        self.db = None;
        self.set_timestamps(self.next_stamp != Millis::MAX);
    }

    /// Notes that the open file has a new name.
    pub fn renamed(&mut self, path: PathBuf) {
        if let Some(increment) = &mut self.increment {
            increment.path = path;
        }
    }

    /// Notes that a base on disk holds everything up to `position`.
    pub fn rebase(&mut self, position: u64) {
        self.rebased = position;
        self.synced = self.synced.max(position);
        if self.sync_fault.take_if(|(_, failed)| *failed <= position).is_some() {
            warn!("The AOF has been rewritten since its fsync failed, Larder can write again.");
            self.requested = self.synced;
        }
    }

    /// Lets go of the file, of what could not be written to it, and of its faults.
    pub fn close(&mut self) -> Option<Increment> {
        self.written = self.appended();
        self.requested = self.written;
        self.rebased = self.written;
        self.buffer = Vec::new();
        self.write_fault = None;
        self.sync_fault = None;
        self.increment.take()
    }
}

impl Increment {
    /// Appends `bytes`, and tries to undo a partial write. Tells how many bytes the file has
    /// gained.
    fn append(&mut self, bytes: &[u8]) -> (usize, io::Result<()>) {
        let result = (&*self.file).write_all(bytes);
        let kept = match result {
            Ok(()) => bytes.len(),
            Err(_) if self.file.set_len(self.len).is_ok() => 0,
            // The torn command stays, and the next try completes it.
            Err(_) => {
                let len = self.file.metadata().map_or(self.len, |metadata| metadata.len());
                (len.saturating_sub(self.len) as usize).min(bytes.len())
            }
        };
        self.len += kept as u64;
        (kept, result)
    }
}

pub fn timestamp(now: Millis) -> String {
    format!("#TS:{}\r\n", now / 1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(PartialEq)]
    enum Access {
        ReadOnly,
        Append,
    }

    fn open(log: &mut Log, folder: &tempfile::TempDir, name: &str, access: Access) -> PathBuf {
        let path = folder.path().join(name);
        File::create(&path).unwrap();
        let file = File::options().read(true).append(access == Access::Append).open(&path).unwrap();
        log.switch_to(Increment { file: file.into(), path: path.clone(), len: 0 });
        path
    }

    #[test]
    fn each_file_gets_its_own_selection_and_timestamps() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Log::default();
        log.set_timestamps(true);
        for name in ["first", "second"] {
            let path = open(&mut log, &folder, name, Access::Append);
            for (db, now) in [(None, 7000), (Some(3), 7000), (Some(3), 7999), (Some(3), 8000)] {
                log.append(db, b"x", now);
            }
            log.flush(Fsync::No, 0);
            let expected = "#TS:7\r\nx*2\r\n$6\r\nSELECT\r\n$1\r\n3\r\nxx#TS:8\r\nx";
            assert_eq!(std::fs::read_to_string(path).unwrap(), expected);
        }
    }

    #[test]
    fn the_policy_decides_when_the_synced_position_moves() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Log::default();
        open(&mut log, &folder, "file", Access::Append);
        log.append(None, b"one", 0);
        log.flush(Fsync::No, 5000);
        assert_eq!((log.appended(), log.file_len(), log.synced()), (3, 3, 0));
        log.flush(Fsync::EverySecond, 5000);
        log.append(None, b"two", 0);
        while log.pending_syncs > 0 {
            log.flush(Fsync::EverySecond, 5999);
        }
        assert_eq!((log.appended(), log.synced()), (6, 3));
        log.flush(Fsync::Always, 5999);
        assert_eq!(log.synced(), 6);
    }

    #[test]
    fn what_cannot_be_written_stays_buffered() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = Log::default();
        open(&mut log, &folder, "read-only", Access::ReadOnly);
        log.append(None, b"one", 0);
        log.flush(Fsync::Always, 0);
        assert!(log.fault().unwrap().to_string().contains("read-only"));
        assert_eq!((log.buffered(), log.synced()), (3, 0));
    }
}
