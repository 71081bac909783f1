//! Puts a replica's data aside before a master that may have lost its own replaces it.

use std::cmp::Reverse;
use std::path::{self, PathBuf};
use std::time::Duration;
use std::{fs, process, thread};

use tracing::{info, warn};

use crate::engine::{Engine, EventLoop};
use crate::persistence::child::{ChildReport, Inheritance, Purpose};
use crate::sys::durable::TempFile;

/// The latest so many are kept, and the largest: a master that restarts in a loop must not push
/// out the one that matters.
const KEPT: usize = 3;

const POLL_GAP: Duration = Duration::from_millis(2);

fn temp_name(pid: u32) -> PathBuf {
    format!("temp-rescue-{pid}.rdb").into()
}

impl Engine {
    /// Returns once the data is in a file of its own. A child writes it, and clients are served.
    pub(super) fn rescue(&mut self, host: &mut dyn EventLoop) -> Result<(), String> {
        let state = (self.replication.machine.history.position(), self.keyspace.effects.dirty);
        if self.replication.rescued == Some(state) {
            return Ok(());
        }
        let prefix = format!("{}.rescued-", self.config.persistence.dbfilename);
        let name = PathBuf::from(format!("{prefix}{}", self.keyspace.now));
        let path = path::absolute(&name).unwrap_or(name);
        self.kill_child();
        let inheritance = Inheritance { temp_file: Some(&temp_name), ..Inheritance::default() };
        let forked = self.fork(Purpose::Rescue, inheritance, |engine, reporter| {
            let mut file = TempFile::create(temp_name(process::id()), true)?;
            engine
                .write_rdb(&mut file, &[("aof-base", "0")], &mut |keys| reporter.progress(keys))?;
            Ok(file.commit(&path)?)
        });
        self.replication.rescue_failure = forked.err().map(|error| format!("fork: {error}"));
        self.while_reading(None, true, |engine| {
            while engine.child_purpose() == Some(Purpose::Rescue) {
                thread::sleep(POLL_GAP);
                host.serve_others(engine);
                engine.child_cron();
            }
        });
        if let Some(cause) = self.replication.rescue_failure.take() {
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
        self.replication.rescued = Some(state);
        remove_surplus(&prefix);
        Ok(())
    }

    pub(in crate::engine) fn rescue_ended(&mut self, report: ChildReport) {
        self.replication.rescue_failure = report.ending.failure();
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
