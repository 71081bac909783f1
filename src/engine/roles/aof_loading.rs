//! Loads the AOF's files in order, and decides what a fault in one of them means.

use std::error::Error;
use std::io::{BufRead, Cursor, Seek};
use std::path::Path;
use std::time::Instant;

use tracing::{info, warn};

use crate::config::Config;
use crate::engine::aof::write_first_base;
use crate::engine::dispatch::Halt;
use crate::engine::quorum::Proof;
use crate::engine::{Engine, EventLoop};
use crate::keyspace::Freeing;
use crate::persistence::aof::reader::{Fault, Reader};
use crate::persistence::aof::{self, Folder};
use crate::persistence::loading::{self, LoadTarget};
use crate::persistence::rdb::{self, LoadOptions};
use crate::sys::durable::FileError;

type Failure = Box<dyn Error>;

impl Engine {
    /// Loads the AOF, or without one the snapshot, and goes on logging from there. Returns what
    /// stands for the AOF, if there was one.
    pub(super) fn start_from_aof(
        &mut self,
        reactor: &mut dyn EventLoop,
    ) -> Result<Option<Proof>, Failure> {
        let started = Instant::now();
        let mut folder = open_folder(&self.core.config)?;
        folder.sweep();
        let is_new = folder.manifest().is_empty();
        if is_new {
            if let Some(loaded) = self.load_snapshot(reactor)? {
                self.replication.adopt_missed_writes(&loaded);
                info!("There is no append only file yet, so it starts from the snapshot's data");
            }
            write_first_base(&self.saver(), &mut folder)?;
        } else {
            self.load_aof(reactor, &folder, |_| {})?;
            let seconds = started.elapsed().as_secs_f64();
            info!("DB loaded from append only file: {seconds:.3} seconds");
        }
        self.aof.resume(folder, &self.core.config)?;
        // The replayed commands are no client's.
        self.reset_stats();
        Ok(Proof::of_aof(&self.aof).filter(|_| !is_new))
    }

    /// Replaces the data with what the AOF's files hold.
    pub(crate) fn reload_aof(&mut self, reactor: &mut dyn EventLoop) -> Result<(), Failure> {
        if self.core.is_loading() || self.core.running.depth > 1 {
            return Err("it cannot be loaded during another load or a transaction".into());
        }
        self.aof.prepare_to_reload(&mut self.core, &mut self.persistence)?;
        let folder = open_folder(&self.core.config)?;
        self.load_aof(reactor, &folder, |engine| engine.discard_data(Freeing::Here))?;
        self.persistence.forget_unsaved_changes(&self.core);
        Ok(self.aof.resume_after_reload(folder, &self.core.config)?)
    }

    /// `prepare` runs in the loading state, once every file is known to exist.
    fn load_aof(
        &mut self,
        reactor: &mut dyn EventLoop,
        folder: &Folder,
        prepare: fn(&mut Self),
    ) -> Result<(), Failure> {
        let files = folder.files()?;
        let total_bytes = files.iter().map(|(_, len)| len).sum();
        self.while_loading(Some(total_bytes), LoadTarget::Data, |engine| {
            prepare(engine);
            for (index, (path, _)) in files.iter().enumerate() {
                let started = Instant::now();
                let (input, len) = loading::open(path)?;
                if let Some((offset, halt)) = engine.load_part(reactor, input, path, len)? {
                    let is_last = files[index + 1..].iter().all(|(_, len)| *len == 0);
                    let stop = Stop { folder, path, offset, is_last };
                    stop.trim_torn_tail(&stop.accept_torn_tail(&engine.core.config, halt)?)?;
                }
                let is_base = index == 0 && folder.manifest().base.is_some();
                let kind = if is_base { "base" } else { "incr" };
                let seconds = started.elapsed().as_secs_f64();
                info!("DB loaded from {kind} file {}: {seconds:.3} seconds", aof::file_name(path));
            }
            Ok(())
        })
    }

    /// Tells where and why it stopped, unless it reached the end.
    fn load_part(
        &mut self,
        reactor: &mut dyn EventLoop,
        mut file: impl BufRead + Seek,
        path: &Path,
        len: u64,
    ) -> Result<Option<(u64, Halt)>, Failure> {
        let mut start = 0;
        if rdb::is_rdb(file.fill_buf().map_err(FileError::of("read", path))?) {
            info!("Reading RDB base file on AOF loading...");
            // A key that is due by now may have been changed or made lasting by a later command.
            let options =
                LoadOptions { size: Some(len), keep_expired: true, ..LoadOptions::default() };
            let loaded = self.load_rdb(reactor, &mut file, options).map_err(|error| {
                format!(
                    "Error reading the RDB base file {}, AOF loading aborted: {error}",
                    path.display()
                )
            })?;
            self.replication.adopt_missed_writes(&loaded);
            start = loaded.bytes;
        }
        let mut reader = Reader::new(file, start).map_err(FileError::of("read", path))?;
        Ok(self.replay(reactor, &mut reader).err())
    }

    /// Loads a snapshot, commands, or the one and then the other from memory, as the fuzz targets
    /// do. Tells whether all of it was sound.
    pub fn load_bytes(&mut self, reactor: &mut dyn EventLoop, bytes: &[u8]) -> bool {
        let len = bytes.len() as u64;
        self.while_loading(Some(len), LoadTarget::Data, |engine| {
            let stop = engine.load_part(reactor, Cursor::new(bytes), Path::new("memory"), len);
            matches!(stop, Ok(None))
        })
    }
}

fn open_folder(config: &Config) -> Result<Folder, aof::Error> {
    let mut folder = Folder::open(config)?;
    folder.upgrade()?;
    Ok(folder)
}

/// Where the load of a file has stopped before its end.
struct Stop<'a> {
    folder: &'a Folder,
    path: &'a Path,
    offset: u64,
    /// No later file has anything in it.
    is_last: bool,
}

impl Stop<'_> {
    /// Passes a torn tail that may be trimmed. Anything else ends the load, with its remedy.
    fn accept_torn_tail(&self, config: &Config, halt: Halt) -> Result<Fault, String> {
        let Self { folder, path, offset, is_last } = *self;
        let place = format!("reading the append only file {} at offset {offset}", path.display());
        let fix = format!(
            "make a backup of the folder, then run `larder check-aof --fix {}`",
            folder.manifest_path().display()
        );
        let restore = "Later files build on this one, so restore it from a backup or a replica";
        Err(match halt {
            Halt::Interrupted(interrupted) => interrupted.to_string(),
            Halt::Refused(cause) => format!(
                "{cause} {place}. Load it with the server and settings that wrote it, or edit the command out"
            ),
            Halt::Unreadable(Fault::Io(error)) => format!("Unrecoverable error {place}: {error}"),
            Halt::Unreadable(fault) => match (fault.is_torn_tail(), is_last) {
                (true, true) if config.persistence.aof_load_truncated => return Ok(fault),
                (true, true) => format!(
                    "Unexpected end of file {place}: {fault}. Set aof-load-truncated to yes, or {fix}"
                ),
                (true, false) => {
                    format!("The truncated file is not the last file, {place}: {fault}. {restore}")
                }
                (false, true) => {
                    format!("Bad file format {place}: {fault}. To give up all that follows, {fix}")
                }
                (false, false) => format!("Bad file format {place}: {fault}. {restore}"),
            },
        })
    }

    fn trim_torn_tail(&self, fault: &Fault) -> Result<(), FileError> {
        let Self { path, offset, .. } = *self;
        let name = aof::file_name(path);
        warn!("!!! Warning: short read while loading the AOF file {name}: {fault} !!!");
        let side = aof::trim(path, offset)?;
        warn!(
            "!!! Truncated the AOF {name} at offset {offset}; the removed bytes are in {} !!!",
            side.display()
        );
        warn!("AOF {name} loaded anyway because aof-load-truncated is enabled");
        Ok(())
    }
}
