//! Puts a replica's data aside before a master that may have lost its own replaces it.

use std::cmp::Reverse;
use std::path::{self, Path, PathBuf};
use std::{fs, process};

use tracing::{info, warn};

use super::Replication;
use crate::config::Config;
use crate::engine::Core;
use crate::engine::persistence::{Persistence, SnapshotKind};
use crate::engine::scripting::Scripting;
use crate::persistence::child::{ChildReport, Inheritance, Purpose};
use crate::replication::Position;
use crate::sys::durable::{Syncing, TempFile};

/// The latest so many are kept, and the largest: a master that restarts in a loop must not push
/// out the one that matters.
const KEPT: usize = 3;

/// Tells one state of the data from another: its place in the history, and the count of changes.
type DataState = (Option<Position>, u64);

#[derive(Default)]
pub struct Rescues {
    last_saved: Option<DataState>,
    /// Why the rescue under way has failed.
    failure: Option<String>,
}

fn temp_name(pid: u32) -> PathBuf {
    format!("temp-rescue-{pid}.rdb").into()
}

fn name_prefix(config: &Config) -> String {
    format!("{}.rescued-", config.persistence.dbfilename)
}

impl Replication {
    /// Starts a child that writes the data to a file of its own, and returns that file's path.
    pub fn start_rescue(
        &mut self,
        core: &mut Core,
        persistence: &mut Persistence,
        scripting: &Scripting,
    ) -> PathBuf {
        let name = PathBuf::from(format!("{}{}", name_prefix(&core.config), core.now()));
        let path = path::absolute(&name).unwrap_or(name);
        let extras = self.snapshot_extras(core, scripting);
        let inheritance = Inheritance { temp_file: Some(&temp_name), ..Inheritance::default() };
        let forked = persistence.fork(core, Purpose::Rescue, inheritance, |core, reporter| {
            let mut file = TempFile::create(temp_name(process::id()), Syncing::InSteps)?;
            extras.write_rdb(core, &mut file, SnapshotKind::Rescue, |keys_done| {
                reporter.progress(keys_done);
                Ok(())
            })?;
            Ok(file.commit(&path)?)
        });
        self.rescues.failure = forked.err().map(|error| format!("fork: {error}"));
        path
    }
}

impl Rescues {
    pub fn has_saved(&self, state: DataState) -> bool {
        self.last_saved == Some(state)
    }

    pub fn child_ended(&mut self, report: &ChildReport) {
        self.failure = report.ending.failure();
    }

    /// Tells, once the child has ended, whether the data is safe in `path`.
    pub fn finish(&mut self, config: &Config, path: &Path, state: DataState) -> Result<(), String> {
        if let Some(cause) = self.failure.take() {
            return Err(format!(
                "Keeping this replica's data: the master offers an unrelated history with less in it, and \
                 replica-empty-master is not 'accept', but the data could not be saved: {cause}"
            ));
        }
        warn!(
            "The master offers an unrelated history with less in it, and may have lost data. This replica's \
             data was rescued to {}",
            path.display()
        );
        self.last_saved = Some(state);
        remove_surplus(&name_prefix(config));
        Ok(())
    }
}

/// Removes the rescued files that are neither among the latest nor the largest.
fn remove_surplus(prefix: &str) {
    let describe = |entry: fs::DirEntry| {
        let time: u64 = entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()?;
        Some((time, entry.metadata().ok()?.len(), entry.path()))
    };
    let mut files: Vec<_> =
        fs::read_dir(".").into_iter().flatten().flatten().filter_map(describe).collect();
    files.sort_by_key(|&(time, ..)| Reverse(time));
    let largest = files.iter().map(|&(time, size, _)| (size, time)).max();
    for (time, size, path) in files.into_iter().skip(KEPT) {
        if Some((size, time)) != largest && fs::remove_file(&path).is_ok() {
            info!("Removed the older rescued snapshot {}", path.display());
        }
    }
}
