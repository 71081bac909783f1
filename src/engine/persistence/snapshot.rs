//! Saves snapshots: on the spot or in a child, on request or at a save point.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process;

use tracing::{info, warn};

use super::pause_for;
use crate::command_spec::{CommandError, Flags, Spec};
use crate::engine::{Engine, REDIS_VERSION};
use crate::persistence::child::{ChildReport, Ending, Inheritance, Purpose};
use crate::persistence::rdb::Snapshot;
use crate::sys::durable::TempFile;
use crate::sys::{clock, heap};

const UNABLE_TO_PERSIST: &str = "Redis is configured to save RDB snapshots, but it's currently unable to persist to \
    disk. Commands that may modify the data set are disabled, because this instance is configured to report errors \
    during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for \
    details about the RDB error.";

impl Engine {
    /// Writes the data as a snapshot with these further `aux` fields, and tells `progress` after
    /// each key how many are done.
    pub(in crate::engine) fn write_rdb(
        &self,
        stream: &mut dyn Write,
        aux: &[(&str, &str)],
        progress: &mut dyn FnMut(usize),
    ) -> io::Result<()> {
        let [bits, time, memory] =
            [usize::BITS.to_string(), (clock::now() / 1000).to_string(), heap::used().to_string()];
        let own = [
            ("redis-ver", REDIS_VERSION),
            ("redis-bits", &bits),
            ("ctime", &time),
            ("used-mem", &memory),
            ("larder-ver", env!("CARGO_PKG_VERSION")),
        ];
        let libraries: Vec<_> = self.library_sources().collect();
        let (keyspace, config, aux) = (&self.keyspace, &self.config, &[&own, aux].concat());
        Snapshot { keyspace, config, aux, libraries: &libraries }.write(stream, |keys_done| {
            progress(keys_done);
            self.delay_saving();
            if self.is_save_interrupted() {
                Err(io::Error::other("interrupted by SIGINT"))
            } else {
                Ok(())
            }
        })
    }

    /// Applies `rdb-key-save-delay` to one key.
    #[inline]
    pub(in crate::engine) fn delay_saving(&self) {
        pause_for(self.config.persistence.rdb_key_save_delay);
    }

    fn write_snapshot_file(&self, progress: &mut dyn FnMut(usize)) -> io::Result<()> {
        let settings = &self.config.persistence;
        let mut file =
            TempFile::create(temp_name(process::id()), settings.rdb_save_incremental_fsync)?
                .uncached();
        self.write_positioned_rdb(&mut file, progress)?;
        Ok(file.commit(&settings.dbfilename)?)
    }

    /// Saves without a child. One that is saving is ended first: its snapshot is the older.
    pub(in crate::engine) fn save(&mut self) -> Result<(), String> {
        self.cancel_background_save();
        self.persistence.snapshots.begin(self.keyspace.effects.dirty, self.keyspace.now);
        let saved = self.write_snapshot_file(&mut |_| {}).map_err(|error| error.to_string());
        match &saved {
            Ok(()) => {
                info!("DB saved on disk");
                self.persistence.snapshots.succeed(clock::now());
            }
            Err(cause) => {
                warn!("Error saving DB on disk: {cause}");
                self.persistence.snapshots.last_error = Some(cause.clone());
            }
        }
        saved
    }

    /// Starts a child that saves. The caller has made sure that none is running.
    pub(in crate::engine) fn save_in_background(&mut self) -> Result<(), String> {
        self.persistence.snapshots.is_requested = false;
        self.persistence.snapshots.begin(self.keyspace.effects.dirty, self.keyspace.now);
        let inheritance = Inheritance { temp_file: Some(&temp_name), ..Inheritance::default() };
        let forked = self.fork(Purpose::Snapshot, inheritance, |engine, reporter| {
            engine.write_snapshot_file(&mut |keys_done| reporter.progress(keys_done))
        });
        forked.map(|pid| info!("Background saving started by pid {pid}")).map_err(|error| {
            let cause = format!("Can't save in background: fork: {error}");
            warn!("{cause}");
            self.persistence.snapshots.fail_in_background(cause.clone());
            cause
        })
    }

    pub(in crate::engine) fn is_saving(&self) -> bool {
        matches!(self.child_purpose(), Some(Purpose::Snapshot | Purpose::Replication))
    }

    pub(in crate::engine) fn cancel_background_save(&mut self) {
        if self.is_saving() {
            self.kill_child();
        }
    }

    pub(super) fn background_save_ended(&mut self, report: ChildReport) {
        let snapshots = &mut self.persistence.snapshots;
        snapshots.last_duration = Some(report.duration);
        match report.ending {
            Ending::Done => {
                snapshots.succeed(clock::now());
                snapshots.last_cow_bytes = report.cow_bytes;
                info!("DB saved on disk");
                info!("Fork CoW for RDB: peak {} MB", report.cow_bytes >> 20);
                info!("Background saving terminated with success");
            }
            Ending::Failed(cause) => {
                warn!("Background saving error: {cause}");
                snapshots.fail_in_background(cause);
            }
            Ending::Cancelled => info!("Background saving was cancelled"),
        }
    }

    /// Takes the data as it is now to be on disk, having just been loaded from there.
    pub(in crate::engine) fn forget_unsaved_changes(&mut self) {
        self.persistence.snapshots.forget_changes(self.keyspace.effects.dirty);
    }

    /// Starts the save that is due, if any.
    pub(in crate::engine) fn snapshots_cron(&mut self) {
        let (snapshots, now) = (&self.persistence.snapshots, self.keyspace.now);
        if self.child_purpose().is_some() || self.is_stopping() || !snapshots.may_attempt(now) {
            return;
        }
        match snapshots.reached(&self.config.persistence.save, self.keyspace.effects.dirty, now) {
            Some(point) => {
                info!("{} changes in {} seconds. Saving...", point.changes, point.seconds)
            }
            None if snapshots.is_requested => {}
            None => return,
        }
        // A failure has been logged, and is tried again later.
        let _ = self.save_in_background();
    }

    /// Keeps the data that FLUSHALL removed from coming back with the next start.
    pub(in crate::engine) fn save_after_flush(&mut self) {
        self.cancel_background_save();
        if !self.config.persistence.save.is_empty() && !self.is_loading() {
            // A failure has been logged, and the changes stay counted towards a save point.
            let _ = self.save();
        }
    }

    /// Refuses writes, and PING so that monitoring notices, while the disk fails.
    #[inline]
    pub(in crate::engine) fn check_disk(
        &self,
        spec: &Spec,
        flags: Flags,
    ) -> Result<(), CommandError> {
        match self.disk_error() {
            Some(error) if flags.contains(Flags::WRITE) || spec.name == "ping" => Err(error),
            _ => Ok(()),
        }
    }

    /// Why writes are refused, if the disk cannot be trusted to keep them.
    #[inline]
    pub(in crate::engine) fn disk_error(&self) -> Option<CommandError> {
        if self.persistence.snapshots.failures > 0
            && let Some(error) = self.snapshot_error()
        {
            return Some(error);
        }
        self.aof_error()
    }

    #[cold]
    fn snapshot_error(&self) -> Option<CommandError> {
        let (settings, cause) =
            (&self.config.persistence, self.persistence.snapshots.last_error.as_ref()?);
        (settings.stop_writes_on_bgsave_error && !settings.save.is_empty())
            .then(|| CommandError::coded("MISCONF", format!("{UNABLE_TO_PERSIST} Cause: {cause}")))
    }
}

fn temp_name(pid: u32) -> PathBuf {
    format!("temp-{pid}.rdb").into()
}
