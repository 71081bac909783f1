//! Saves snapshots: on the spot or in a child, on request or at a save point.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process;

use tracing::{info, warn};

use super::{Persistence, pause_for};
use crate::command_spec::{CommandError, REDIS_VERSION};
use crate::config::Config;
use crate::engine::Core;
use crate::persistence::child::{ChildReport, Ending, Inheritance, Purpose};
use crate::persistence::rdb::Snapshot;
use crate::replication::Position;
use crate::scripting::Libraries;
use crate::sys::durable::{Syncing, TempFile};
use crate::sys::process::Interruption;
use crate::sys::{clock, heap};

const UNABLE_TO_PERSIST: &str = "Redis is configured to save RDB snapshots, but it's currently unable to persist to \
    disk. Commands that may modify the data set are disabled, because this instance is configured to report errors \
    during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). Please check the Redis logs for \
    details about the RDB error.";

/// The aux field that counts the master's writes which the data lacks. Redis passes over it.
pub const MISSED_WRITES: &str = "larder-missed-writes";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SnapshotKind {
    /// For a restart or a replica, which goes on in the history from where it stands.
    Positioned,
    AofBase,
    /// Data that is put aside, and belongs to no history any more.
    Rescue,
}

/// What a snapshot holds beside the keys.
#[derive(Clone, Copy)]
pub struct Extras<'a> {
    pub libraries: &'a Libraries,
    /// Where in the history the data stands, unless it is in the middle of a write.
    pub position: Option<Position>,
    pub missed_writes: u64,
}

impl Extras<'_> {
    /// Writes the data as a snapshot. After each key, `progress` hears how many are done.
    pub fn write_rdb(
        &self,
        core: &Core,
        stream: &mut dyn Write,
        kind: SnapshotKind,
        mut progress: impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let aux = self.aux_fields(kind);
        let aux: Vec<_> = aux.iter().map(|(name, value)| (*name, value.as_str())).collect();
        let libraries: Vec<_> = self.libraries.sources().collect();
        let Core { keyspace, config, .. } = core;
        Snapshot { keyspace, config, aux: &aux, libraries: &libraries }.write(stream, |keys_done| {
            delay_saving(config);
            progress(keys_done)
        })
    }

    fn aux_fields(&self, kind: SnapshotKind) -> Vec<(&'static str, String)> {
        let mut aux = vec![
            ("redis-ver", REDIS_VERSION.into()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (clock::now() / 1000).to_string()),
            ("used-mem", heap::used().to_string()),
            ("larder-ver", env!("CARGO_PKG_VERSION").into()),
        ];
        if let Some(position) = self.position.filter(|_| kind == SnapshotKind::Positioned) {
            aux.push(("repl-stream-db", position.db.to_string()));
            aux.push(("repl-id", position.id.to_string()));
            aux.push(("repl-offset", position.offset.to_string()));
        }
        if self.missed_writes > 0 && kind != SnapshotKind::Rescue {
            aux.push((MISSED_WRITES, self.missed_writes.to_string()));
        }
        aux.push(("aof-base", u8::from(kind == SnapshotKind::AofBase).to_string()));
        aux
    }

    fn write_snapshot_file(
        &self,
        core: &Core,
        progress: impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let settings = &core.config.persistence;
        let file = TempFile::create(
            temp_name(process::id()),
            Syncing::in_steps_if(settings.rdb_save_incremental_fsync),
        )?;
        let mut file = file.uncached();
        self.write_rdb(core, &mut file, SnapshotKind::Positioned, progress)?;
        Ok(file.commit(&settings.dbfilename)?)
    }
}

/// Applies `rdb-key-save-delay` to one key.
#[inline]
pub fn delay_saving(config: &Config) {
    pause_for(config.persistence.rdb_key_save_delay);
}

/// All that it takes to write the data to a file, borrowed for the moment.
pub struct Saver<'a> {
    pub core: &'a mut Core,
    pub persistence: &'a mut Persistence,
    pub extras: Extras<'a>,
}

impl Saver<'_> {
    /// Saves without a child. The caller has ended any that was saving.
    pub fn save(&mut self) -> Result<(), String> {
        let Self { core, persistence, extras } = self;
        persistence.snapshots.begin(core.keyspace.effects.dirty, core.now());
        let saved = extras.write_snapshot_file(core, |_| {
            if persistence.is_save_interrupted() {
                return Err(io::Error::other("interrupted by SIGINT"));
            }
            Ok(())
        });
        let saved = saved.map_err(|error| error.to_string());
        match &saved {
            Ok(()) => {
                info!("DB saved on disk");
                persistence.snapshots.succeed(clock::now());
            }
            Err(cause) => {
                warn!("Error saving DB on disk: {cause}");
                persistence.snapshots.last_error = Some(cause.clone());
            }
        }
        saved
    }

    /// Starts a child that saves. The caller has made sure that none is running.
    pub fn save_in_background(&mut self) -> Result<(), String> {
        let Self { core, persistence, extras } = self;
        persistence.snapshots.is_requested = false;
        persistence.snapshots.begin(core.keyspace.effects.dirty, core.now());
        let inheritance = Inheritance { temp_file: Some(&temp_name), ..Inheritance::default() };
        let forked = persistence.fork(core, Purpose::Snapshot, inheritance, |core, reporter| {
            extras.write_snapshot_file(core, |keys_done| {
                reporter.progress(keys_done);
                Ok(())
            })
        });
        match forked {
            Ok(pid) => info!("Background saving started by pid {pid}"),
            Err(error) => {
                let cause = format!("Can't save in background: fork: {error}");
                warn!("{cause}");
                persistence.snapshots.fail_in_background(cause.clone());
                return Err(cause);
            }
        }
        Ok(())
    }

    /// Starts the save that a save point or BGSAVE SCHEDULE calls for, if any.
    pub fn save_if_due(&mut self) {
        let Self { core, persistence, .. } = self;
        let snapshots = &persistence.snapshots;
        if persistence.child().is_some() || core.is_stopping || !snapshots.may_attempt(core.now()) {
            return;
        }
        let dirty = core.keyspace.effects.dirty;
        match snapshots.reached(&core.config.persistence.save, dirty, core.now()) {
            Some(point) => {
                info!("{} changes in {} seconds. Saving...", point.changes, point.seconds)
            }
            None if snapshots.is_requested => {}
            None => return,
        }
        // A failure has been logged, and is tried again later.
        let _ = self.save_in_background();
    }
}

impl Persistence {
    pub fn is_saving(&self) -> bool {
        matches!(self.child_purpose(), Some(Purpose::Snapshot | Purpose::Replication))
    }

    /// Whether the user has interrupted a shutdown, to have the server exit without saving.
    #[inline]
    pub fn is_save_interrupted(&self) -> bool {
        self.interruption.as_ref().is_some_and(Interruption::has_come)
    }

    pub fn background_save_ended(&mut self, report: ChildReport) {
        let snapshots = &mut self.snapshots;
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
    pub fn forget_unsaved_changes(&mut self, core: &Core) {
        self.snapshots.forget_changes(core.keyspace.effects.dirty);
    }

    /// Why writes are refused, if snapshots cannot be trusted to keep them.
    #[inline]
    pub fn error(&self, config: &Config) -> Option<CommandError> {
        if self.snapshots.failures == 0 { None } else { self.describe_failure(config) }
    }

    #[cold]
    fn describe_failure(&self, config: &Config) -> Option<CommandError> {
        let settings = &config.persistence;
        let cause = self.snapshots.last_error.as_ref()?;
        (settings.stop_writes_on_bgsave_error && !settings.save.is_empty())
            .then(|| CommandError::coded("MISCONF", format!("{UNABLE_TO_PERSIST} Cause: {cause}")))
    }
}

fn temp_name(pid: u32) -> PathBuf {
    format!("temp-{pid}.rdb").into()
}
