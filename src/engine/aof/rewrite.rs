//! Writes a new base of the AOF: in a child, or on the spot when the server starts.

use std::io;
use std::path::Path;
use std::process;

use tracing::{info, warn};

use super::Aof;
use crate::config::Config;
use crate::engine::Core;
use crate::engine::persistence::{Extras, Persistence, Saver, SnapshotKind, delay_saving};
use crate::persistence::aof::{self, Folder};
use crate::persistence::child::{Child, ChildReport, Ending, Inheritance, Purpose};
use crate::sys::clock;
use crate::sys::durable::{self, Syncing, TempFile};

pub(super) fn rewriting_child(persistence: &Persistence) -> Option<&Child> {
    persistence.child().filter(|child| child.purpose == Purpose::AofRewrite)
}

/// A child must see no write that the AOF has yet to get, as it would inside a transaction.
pub(super) fn may_fork_now(Saver { core, persistence, .. }: &Saver<'_>) -> bool {
    persistence.child().is_none()
        && core.running.depth <= 1
        && core.keyspace.effects.journal.is_empty()
        && !core.is_loading()
        && !core.is_stopping
}

impl Aof {
    /// Has the AOF, if it is on, start from a new base as soon as it can.
    pub fn schedule_rewrite(&mut self) {
        self.state.is_scheduled |= self.is_open();
    }

    /// Starts a child that rewrites the AOF. The caller has checked [`may_fork_now`].
    pub(super) fn rewrite(&mut self, saver: &mut Saver<'_>) -> Result<(), String> {
        self.flush(saver.core, saver.persistence);
        self.state.is_scheduled = false;
        let forked = self.fork_rewrite(saver);
        match &forked {
            Ok(pid) => {
                self.state.attempts.started += 1;
                info!("Background append only file rewriting started by pid {pid}");
            }
            Err(cause) => {
                warn!("Can't rewrite append only file in background: {cause}");
                self.state.abandon_rewrite();
                self.state.attempts.failed(cause.clone());
            }
        }
        forked.map(drop)
    }

    fn fork_rewrite(&mut self, saver: &mut Saver<'_>) -> Result<u32, String> {
        let Saver { core, persistence, extras } = saver;
        let is_rdb = base_is_rdb(&core.config, extras);
        let folder =
            self.state.begin_rewrite(&core.config, is_rdb).map_err(|error| error.to_string())?;
        let temp_name = |pid| folder.temp_base(pid);
        let inheritance = Inheritance { temp_file: Some(&temp_name), ..Inheritance::default() };
        let forked = persistence.fork(core, Purpose::AofRewrite, inheritance, |core, reporter| {
            let path = temp_name(process::id());
            write_base(core, extras, &path, &mut |keys_done| reporter.progress(keys_done))
        });
        forked.map_err(|error| format!("fork: {error}"))
    }

    pub(super) fn cancel_rewrite(&mut self, core: &mut Core, persistence: &mut Persistence) {
        let Some(child) = rewriting_child(persistence) else { return };
        info!("Killing running AOF rewrite child: {}", child.pid());
        if let Some(report) = persistence.kill_child(core) {
            self.rewrite_ended(&core.config, report);
        }
    }

    pub fn rewrite_ended(&mut self, config: &Config, report: ChildReport) {
        self.state.attempts.last_duration = Some(report.duration);
        let failure = match report.ending {
            Ending::Done => {
                info!("Background AOF rewrite terminated with success");
                self.state.attempts.last_cow_bytes = report.cow_bytes;
                self.state.finish_rewrite(report.pid, config).err().map(|error| error.to_string())
            }
            Ending::Failed(cause) => Some(cause),
            Ending::Cancelled => return self.state.abandon_rewrite(),
        };
        if let Some(cause) = failure {
            warn!("Background AOF rewrite terminated with error: {cause}");
            self.state.abandon_rewrite();
            self.state.attempts.failed(cause);
        } else {
            info!("Background AOF rewrite finished successfully");
            self.state.attempts.succeeded();
        }
    }
}

/// Gives a folder without a manifest its first base, from the data that is loaded.
pub fn write_first_base(saver: &Saver<'_>, folder: &mut Folder) -> io::Result<()> {
    let base = folder.next_base(base_is_rdb(&saver.core.config, &saver.extras));
    let temp = folder.temp_base(process::id());
    info!("Creating AOF base file {} on server start", base.name);
    folder.create()?;
    write_base(saver.core, &saver.extras, &temp, &mut |_| {})?;
    durable::rename(temp, folder.path_of(&base))?;
    Ok(folder.change(|manifest| manifest.base = Some(base))?)
}

/// Only a snapshot can say that the data lacks a write of the master's.
fn base_is_rdb(config: &Config, extras: &Extras<'_>) -> bool {
    config.persistence.aof_use_rdb_preamble || extras.missed_writes > 0
}

/// Writes and syncs a file that holds all the data.
fn write_base(
    core: &Core,
    extras: &Extras<'_>,
    path: &Path,
    progress: &mut dyn FnMut(usize),
) -> io::Result<()> {
    let settings = &core.config.persistence;
    let mut file =
        TempFile::create(path, Syncing::in_steps_if(settings.aof_rewrite_incremental_fsync))?
            .uncached();
    if base_is_rdb(&core.config, extras) {
        extras.write_rdb(core, &mut file, SnapshotKind::AofBase, |keys_done| {
            progress(keys_done);
            Ok(())
        })?;
    } else {
        let stamp = settings.aof_timestamp_enabled.then(clock::now);
        let libraries = extras.libraries.sources();
        aof::commands::write(&mut file, &core.keyspace, libraries, stamp, &mut |keys_done| {
            progress(keys_done);
            delay_saving(&core.config);
        })?;
    }
    Ok(file.keep()?)
}
