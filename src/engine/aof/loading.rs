//! Loads the AOF's files in order, and decides what a fault in one of them means.

use std::error::Error;
use std::io::{BufRead, Cursor, Seek};
use std::path::Path;
use std::time::Instant;

use tracing::{info, warn};

use super::replay::Halt;
use crate::engine::{Engine, EventLoop};
use crate::persistence::aof::reader::{Fault, Reader};
use crate::persistence::aof::{self, Folder, Mode};
use crate::persistence::loading;
use crate::persistence::rdb::{self, LoadOptions};
use crate::sys::durable::FileError;

type Failure = Box<dyn Error>;

impl Engine {
    /// Loads the AOF, or without one the snapshot, and goes on logging from there.
    pub(in crate::engine) fn start_from_aof(
        &mut self,
        host: &mut dyn EventLoop,
    ) -> Result<(), String> {
        let folder = self.load_or_create_aof(host).map_err(|failure| failure.to_string())?;
        self.aof.resume(folder, &self.config).map_err(|error| error.to_string())?;
        // The replayed commands are no client's.
        self.reset_stats();
        self.refresh_consumers();
        Ok(())
    }

    fn load_or_create_aof(&mut self, host: &mut dyn EventLoop) -> Result<Folder, Failure> {
        let (mut folder, started) = (self.open_aof()?, Instant::now());
        folder.sweep();
        if folder.manifest().is_empty() {
            if let Some(loaded) = self.load_snapshot(host)? {
                self.adopt_missed_writes(&loaded);
                info!("There is no append only file yet, so it starts from the snapshot's data");
            }
            self.write_first_base(&mut folder)?;
        } else {
            self.load_aof(host, &folder, |_| {})?;
            let seconds = started.elapsed().as_secs_f64();
            info!("DB loaded from append only file: {seconds:.3} seconds");
        }
        Ok(folder)
    }

    /// Replaces the data with what the AOF's files hold.
    pub(super) fn reload_aof(&mut self, host: &mut dyn EventLoop) -> Result<(), Failure> {
        if self.is_loading() || self.running.depth > 1 {
            return Err("it cannot be loaded during another load or a transaction".into());
        }
        self.flush_aof();
        if let Some(error) = self.aof.log.write_fault() {
            return Err(error.to_string().into());
        }
        self.cancel_rewrite();
        let folder = self.open_aof()?;
        self.load_aof(host, &folder, |engine| engine.discard_data(false))?;
        self.forget_unsaved_changes();
        if self.aof.mode() == Mode::On {
            self.aof.log.sync_here();
            self.aof.resume(folder, &self.config)?;
        }
        Ok(())
    }

    fn open_aof(&self) -> Result<Folder, aof::Error> {
        let mut folder = Folder::open(&self.config)?;
        folder.upgrade()?;
        Ok(folder)
    }

    /// `prepare` runs in the loading state, once every file is known to exist.
    fn load_aof(
        &mut self,
        host: &mut dyn EventLoop,
        folder: &Folder,
        prepare: fn(&mut Self),
    ) -> Result<(), Failure> {
        let files = folder.files()?;
        self.while_loading(files.iter().map(|(_, len)| len).sum(), |engine| {
            prepare(engine);
            for (index, (path, _)) in files.iter().enumerate() {
                let started = Instant::now();
                let (input, len) = loading::open(path)?;
                if let Some((offset, halt)) = engine.load_part(host, input, path, len)? {
                    let is_last = files[index + 1..].iter().all(|(_, len)| *len == 0);
                    let fault = engine.judge_halt(folder, path, offset, halt, is_last)?;
                    trim_torn_tail(path, offset, &fault)?;
                }
                let is_base = index == 0 && folder.manifest().base.is_some();
                let kind = if is_base { "base" } else { "incr" };
                let (name, seconds) = (aof::file_name(path), started.elapsed().as_secs_f64());
                info!("DB loaded from {kind} file {name}: {seconds:.3} seconds");
            }
            Ok(())
        })
    }

    /// Tells where and why it stopped, unless it reached the end.
    fn load_part(
        &mut self,
        host: &mut dyn EventLoop,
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
            let loaded = self.load_rdb(host, &mut file, options).map_err(|error| {
                format!(
                    "Error reading the RDB base file {}, AOF loading aborted: {error}",
                    path.display()
                )
            })?;
            self.adopt_missed_writes(&loaded);
            start = loaded.bytes;
        }
        let mut reader = Reader::new(file, start).map_err(FileError::of("read", path))?;
        Ok(self.replay(host, &mut reader).err())
    }

    /// Loads a snapshot, commands, or the one and then the other from memory, as the fuzz targets
    /// do. Tells whether all of it was sound.
    pub fn load_bytes(&mut self, host: &mut dyn EventLoop, bytes: &[u8]) -> bool {
        let len = bytes.len() as u64;
        self.while_loading(len, |engine| {
            matches!(engine.load_part(host, Cursor::new(bytes), Path::new("memory"), len), Ok(None))
        })
    }

    /// Passes a torn tail that may be trimmed. Anything else ends the load, with its remedy.
    fn judge_halt(
        &self,
        folder: &Folder,
        path: &Path,
        offset: u64,
        halt: Halt,
        is_last: bool,
    ) -> Result<Fault, String> {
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
                (true, true) if self.config.persistence.aof_load_truncated => return Ok(fault),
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
}

fn trim_torn_tail(path: &Path, offset: u64, fault: &Fault) -> Result<(), FileError> {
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
