//! The append-only file: a base that holds the data as of the last rewrite, increments that hold
//! the commands since, and a manifest that lists them.
//!
//! At every moment the manifest on disk names files that together give a state the server was in.
//! A rewrite moves on to a new increment, has a child write the base, and then swaps the manifest.

mod attempts;
pub mod check;
pub mod commands;
mod folder;
mod log;
pub mod manifest;
pub mod reader;
mod trim;
mod worker;

use std::fs;
use std::path::{Path, PathBuf};

use tracing::{info, warn};

use self::attempts::Attempts;
pub use self::folder::Folder;
use self::log::Log;
pub use self::trim::trim;
use self::worker::Worker;
use crate::config::Config;
use crate::sys::durable::{self, FileError};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{invalid} of {}", path.display())]
    Manifest { invalid: manifest::Invalid, path: PathBuf },
    #[error("The AOF manifest lists {} but it cannot be opened: {source}", path.display())]
    Missing { path: PathBuf, source: std::io::Error },
    #[error("the current file must catch up first: {0}")]
    Behind(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Off,
    /// Switched on, but the files are of no use until a rewrite has finished.
    Starting,
    On,
}

/// A rewrite whose base is being written.
struct Rewrite {
    is_rdb: bool,
    /// The position in the log that the base stands for.
    position: u64,
}

#[derive(Default)]
pub struct AofState {
    mode: Mode,
    pub log: Log,
    pub attempts: Attempts,
    /// A rewrite is to start as soon as it can.
    pub is_scheduled: bool,
    /// The AOF stays off whatever `appendonly` says, while the data is being replaced.
    pub is_suspended: bool,
    /// How long to sleep before each write; set by `DEBUG AOF-FLUSH-SLEEP`.
    pub flush_delay: std::time::Duration,
    /// Open unless the AOF is off and no rewrite runs.
    folder: Option<Folder>,
    rewrite: Option<Rewrite>,
    /// The bytes in the live files, apart from the open one.
    closed_size: u64,
    /// The size after the last rewrite or load, from which growth is counted.
    base_size: u64,
    /// Closes deleted files. It is a thread of its own, so that a slow close cannot delay a sync.
    closer: Worker,
}

impl AofState {
    #[inline]
    pub fn mode(&self) -> Mode {
        self.mode
    }

    pub fn size(&self) -> u64 {
        self.closed_size + self.log.file_len()
    }

    /// The sequence number of the base, or 0.
    pub fn last_base(&self) -> u64 {
        self.folder.as_ref().map_or(0, |folder| folder.manifest().last_base())
    }

    pub fn base_size(&self) -> u64 {
        self.base_size
    }

    pub fn reset_stats(&mut self) {
        self.attempts.started = 0;
        self.log.delayed_syncs = 0;
    }

    /// The position up to which the log would survive a power cut; none unless the AOF is on.
    pub fn durable_position(&self) -> Option<u64> {
        (self.mode == Mode::On).then(|| self.log.synced())
    }

    /// Whether the files are somewhere else than `dir` now says.
    pub fn has_moved(&self, config: &Config) -> bool {
        self.folder.as_ref().is_some_and(|folder| !folder.is_current(config))
    }

    /// The growth in percent since the last rewrite, if it is enough for the next.
    pub fn overgrowth(&self, config: &Config) -> Option<u64> {
        let settings = &config.persistence;
        let size = self.size();
        let growth = (size.saturating_mul(100) / self.base_size.max(1)).saturating_sub(100);
        let enough = settings.auto_aof_rewrite_percentage;
        let is_due = self.mode == Mode::On
            && size > settings.auto_aof_rewrite_min_size as u64
            && enough > 0
            && growth >= enough;
        is_due.then_some(growth)
    }

    /// Goes on appending to files that have just been loaded.
    pub fn resume(&mut self, mut folder: Folder, config: &Config) -> Result<(), Error> {
        let increment = match folder.manifest().increments.last() {
            Some(part) => folder::open_increment(folder.path_of(part))?,
            None => add_increment(&mut folder)?,
        };
        self.log.close();
        self.log.set_timestamps(config.persistence.aof_timestamp_enabled);
        self.log.switch_to(increment);
        self.mode = Mode::On;
        self.folder = Some(folder);
        self.measure();
        self.remove_history(config);
        Ok(())
    }

    /// Switches on. The rewrite that must follow is the caller's to start.
    pub fn start(&mut self, config: &Config) {
        debug_assert!(self.mode == Mode::Off && self.rewrite.is_none());
        self.log.set_timestamps(config.persistence.aof_timestamp_enabled);
        self.mode = Mode::Starting;
        self.is_scheduled = true;
    }

    /// Switches off, and leaves the files as they are. The caller has ended any rewrite.
    pub fn stop(&mut self) {
        debug_assert!(self.rewrite.is_none());
        if self.log.buffered() > 0 {
            warn!("The AOF is off, and lacks the last {} bytes of commands", self.log.buffered());
        }
        self.log.close();
        self.mode = Mode::Off;
        self.folder = None;
        self.is_scheduled = false;
    }

    /// Sends the commands from now on to a new increment, and tells where the base is to be
    /// written. The caller has flushed the log, and ends with one of the two methods below.
    pub fn begin_rewrite(&mut self, config: &Config, is_rdb: bool) -> Result<&Folder, Error> {
        // The base will hold what is buffered, so in the new increment it would run twice.
        if let Some(error) = self.log.write_fault() {
            return Err(Error::Behind(error.to_string()));
        }
        let folder = match &mut self.folder {
            Some(folder) => folder,
            unopened => unopened.insert(Folder::open(config)?),
        };
        folder.create()?;
        match self.mode {
            Mode::Off => {}
            Mode::Starting => {
                folder::unlink(&folder.temp_increment());
                self.log.switch_to(folder::open_increment(folder.temp_increment())?);
            }
            Mode::On => {
                let increment = add_increment(folder)?;
                self.closed_size += self.log.file_len();
                self.log.switch_to(increment);
            }
        }
        self.rewrite = Some(Rewrite { is_rdb, position: self.log.appended() });
        Ok(folder)
    }

    /// Puts in force the base that the process `pid` has written and synced.
    pub fn finish_rewrite(&mut self, pid: u32, config: &Config) -> Result<(), Error> {
        let Some(folder) = &mut self.folder else { return Ok(()) };
        let Some(rewrite) = &self.rewrite else { return Ok(()) };
        let base = folder.next_base(rewrite.is_rdb);
        let mut moves = vec![(folder.temp_base(pid), base.clone())];
        let increment = match self.mode {
            Mode::Off => None,
            Mode::Starting => Some(folder.next_increment()),
            Mode::On => folder.manifest().increments.last().cloned(),
        };
        if self.mode == Mode::Starting
            && let Some(increment) = &increment
        {
            moves.push((folder.temp_increment(), increment.clone()));
            self.log.renamed(folder.path_of(increment));
        }
        let result = moves
            .iter()
            .try_for_each(|(temp, part)| durable::rename(temp, folder.path_of(part)))
            .and_then(|()| folder.change(|manifest| manifest.rebase(base, increment)));
        if let Err(error) = result {
            for (temp, part) in
                moves.iter().filter(|(_, part)| !folder.manifest().lists(&part.name))
            {
                let files = [folder::unlink(temp), folder::unlink(&folder.path_of(part))];
                self.closer.run(|| drop(files));
            }
            return Err(error.into());
        }
        self.log.rebase(rewrite.position);
        self.measure();
        self.remove_history(config);
        self.rewrite = None;
        match self.mode {
            Mode::Off => self.folder = None,
            Mode::Starting | Mode::On => self.mode = Mode::On,
        }
        Ok(())
    }

    /// Ends a rewrite that gave no base. The files from before it stay in force.
    pub fn abandon_rewrite(&mut self) {
        self.rewrite = None;
        if self.mode == Mode::Starting {
            self.is_scheduled = true;
            let increment = self.log.close();
            if let Some(increment) = increment
                && let Some(folder) = &self.folder
            {
                let temp = folder.temp_increment();
                info!("Removing the temp incr aof file {} in the background", file_name(&temp));
                let _ = fs::remove_file(temp);
                self.closer.run(|| drop(increment));
            }
        }
        if self.mode != Mode::On {
            self.folder = None;
        }
    }

    /// Deletes the files that rewrites have replaced, unless they are to be kept.
    pub fn remove_history(&mut self, config: &Config) {
        if let Some(folder) =
            self.folder.as_mut().filter(|_| !config.persistence.aof_disable_auto_gc)
        {
            let files = folder.remove_history();
            if !files.is_empty() {
                self.closer.run(|| drop(files));
            }
        }
    }

    fn measure(&mut self) {
        let files = self.folder.iter().flat_map(|folder| folder.files().unwrap_or_default());
        self.base_size = files.map(|(_, len)| len).sum();
        self.closed_size = self.base_size.saturating_sub(self.log.file_len());
    }
}

/// Creates the next increment, and lists it in the manifest.
fn add_increment(folder: &mut Folder) -> Result<log::Increment, FileError> {
    let part = folder.next_increment();
    let increment = folder::open_increment(folder.path_of(&part))?;
    info!("Creating AOF incr file {}", part.name);
    folder.change(|manifest| manifest.increments.push(part))?;
    Ok(increment)
}

pub fn file_name(path: &Path) -> impl std::fmt::Display {
    path.file_name().unwrap_or_default().display()
}
