//! Snapshots, the forked child, and what the server notes about loading.

mod child;
mod commands;
mod loading;
mod report;
mod snapshot;

use std::thread;
use std::time::Duration;

pub(super) use self::commands::COMMANDS;
pub use self::loading::{
    check_loading, delay_loading, introduce_snapshot, loading_error, log_summary,
};
pub use self::report::{seconds, status};
pub use self::snapshot::{Extras, MISSED_WRITES, Saver, SnapshotKind, delay_saving};
use crate::persistence::child::Children;
use crate::persistence::schedule::SaveSchedule;
use crate::sys::clock::{self, Millis};
use crate::sys::heap::Rejoining;
use crate::sys::process::Interruption;

pub struct Persistence {
    children: Children,
    /// Joins huge pages again between children. Doing it during one would copy shared memory.
    rejoining: Option<Rejoining>,
    snapshots: SaveSchedule,
    /// While a shutdown is saving, a SIGINT ends the save.
    pub interruption: Option<Interruption>,
    /// Of the last snapshot loaded.
    keys_loaded: u64,
    keys_expired: u64,
    /// The connections that the reactor keeps for MIGRATE.
    pub migration_sockets: usize,
}

impl Persistence {
    pub fn new(now: Millis) -> Self {
        Self {
            children: Children::default(),
            rejoining: None,
            snapshots: SaveSchedule::new(now),
            interruption: None,
            keys_loaded: 0,
            keys_expired: 0,
            migration_sockets: 0,
        }
    }

    /// Sets what INFO says of the last snapshot loaded.
    pub fn note_loaded_keys(&mut self, loaded: u64, expired: u64) {
        self.keys_loaded = loaded;
        self.keys_expired = expired;
    }

    pub fn reset_stats(&mut self) {
        self.children.forks = 0;
        self.children.last_pause = Duration::ZERO;
        self.snapshots.saves = 0;
    }
}

/// Sleeps for so many microseconds; for `-n`, one microsecond about once in `n` calls.
#[inline]
fn pause_for(micros: i32) {
    let count = micros.unsigned_abs();
    if micros > 0 {
        thread::sleep(Duration::from_micros(count.into()));
    } else if micros < 0 && clock::since_epoch().subsec_micros().is_multiple_of(count) {
        thread::sleep(Duration::from_micros(1));
    }
}
