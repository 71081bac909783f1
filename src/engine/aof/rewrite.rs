//! Writes a new base of the AOF: in a child, or on the spot when the server starts.

use std::io;
use std::path::Path;
use std::process;

use tracing::{info, warn};

use crate::engine::Engine;
use crate::persistence::aof::{self, Folder};
use crate::persistence::child::{ChildReport, Ending, Inheritance, Purpose};
use crate::sys::clock;
use crate::sys::durable::{self, TempFile};

impl Engine {
    pub(super) fn is_rewriting(&self) -> bool {
        self.child_purpose() == Some(Purpose::AofRewrite)
    }

    /// Has the AOF, if it is on, start from a new base as soon as it can.
    pub(in crate::engine) fn schedule_rewrite(&mut self) {
        self.aof.is_scheduled |= self.is_aof_open();
    }

    /// Inside a transaction a child would see half of it, and the AOF would then get all of it.
    pub(super) fn may_fork_now(&self) -> bool {
        self.child_purpose().is_none()
            && self.running.depth <= 1
            && !self.is_loading()
            && !self.is_stopping()
    }

    /// Starts a child that rewrites the AOF. The caller has checked [`Self::may_fork_now`].
    pub(super) fn rewrite_aof(&mut self) -> Result<(), String> {
        self.deliver_journal(true);
        self.flush_aof();
        self.aof.is_scheduled = false;
        let forked = self.fork_rewrite();
        match &forked {
            Ok(pid) => {
                self.aof.attempts.started += 1;
                info!("Background append only file rewriting started by pid {pid}");
            }
            Err(cause) => {
                warn!("Can't rewrite append only file in background: {cause}");
                self.aof.abandon_rewrite();
                self.aof.attempts.failed(cause.clone());
            }
        }
        self.refresh_consumers();
        forked.map(drop)
    }

    fn fork_rewrite(&mut self) -> Result<u32, String> {
        let folder =
            self.aof.begin_rewrite(&self.config).map_err(|error| error.to_string())?.clone();
        let temp_name = |pid| folder.temp_base(pid);
        let inheritance = Inheritance { temp_file: Some(&temp_name), ..Inheritance::default() };
        self.fork(Purpose::AofRewrite, inheritance, |engine, reporter| {
            engine.write_base(&temp_name(process::id()), &mut |keys_done| {
                reporter.progress(keys_done)
            })
        })
        .map_err(|error| format!("fork: {error}"))
    }

    /// Writes and syncs a file that holds all the data.
    fn write_base(&self, path: &Path, progress: &mut dyn FnMut(usize)) -> io::Result<()> {
        let settings = &self.config.persistence;
        let mut file = TempFile::create(path, settings.aof_rewrite_incremental_fsync)?.uncached();
        if settings.aof_use_rdb_preamble {
            let missed = self.missed_writes_field();
            let mut aux = vec![("aof-base", "1")];
            aux.extend(missed.as_ref().map(|(name, count)| (*name, count.as_str())));
            self.write_rdb(&mut file, &aux, progress)?;
        } else {
            let stamp = settings.aof_timestamp_enabled.then(clock::now);
            let libraries = self.library_sources();
            aof::commands::write(&mut file, &self.keyspace, libraries, stamp, &mut |keys_done| {
                progress(keys_done);
                self.delay_saving();
            })?;
        }
        Ok(file.keep()?)
    }

    /// Gives a folder without a manifest its first base, from the data that is loaded.
    pub(super) fn write_first_base(&self, folder: &mut Folder) -> io::Result<()> {
        let base = folder.next_base(self.config.persistence.aof_use_rdb_preamble);
        let temp = folder.temp_base(process::id());
        info!("Creating AOF base file {} on server start", base.name);
        folder.create()?;
        self.write_base(&temp, &mut |_| {})?;
        durable::rename(temp, folder.path_of(&base))?;
        Ok(folder.change(|manifest| manifest.base = Some(base))?)
    }

    pub(super) fn cancel_rewrite(&mut self) {
        if let Some(child) = self.child().filter(|_| self.is_rewriting()) {
            info!("Killing running AOF rewrite child: {}", child.pid());
            self.kill_child();
        }
    }

    pub(in crate::engine) fn rewrite_ended(&mut self, report: ChildReport) {
        self.aof.attempts.last_duration = Some(report.duration);
        let failure = match report.ending {
            Ending::Done => {
                info!("Background AOF rewrite terminated with success");
                self.aof.attempts.last_cow_bytes = report.cow_bytes;
                self.aof
                    .finish_rewrite(report.pid, &self.config)
                    .err()
                    .map(|error| error.to_string())
            }
            Ending::Failed(cause) => Some(cause),
            Ending::Cancelled => {
                self.aof.abandon_rewrite();
                return self.refresh_consumers();
            }
        };
        if let Some(cause) = failure {
            warn!("Background AOF rewrite terminated with error: {cause}");
            self.aof.abandon_rewrite();
            self.aof.attempts.failed(cause);
        } else {
            info!("Background AOF rewrite finished successfully");
            self.aof.attempts.succeeded();
        }
        self.refresh_consumers();
    }
}
