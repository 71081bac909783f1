//! Drives snapshots, loads and the forked child, and keeps the links over which keys migrate.

mod child;
mod commands;
mod loading;
mod migrate;
mod reload;
mod report;
mod snapshot;

use std::thread;
use std::time::Duration;

pub use self::commands::COMMANDS;
pub use self::loading::{loading_error, log_summary};
pub use self::migrate::COMMANDS as MIGRATION_COMMANDS;
pub use self::reload::debug_reload;
pub use self::report::{seconds, status};
use super::Engine;
use crate::sys::clock;

impl Engine {
    pub(super) fn reset_persistence_stats(&mut self) {
        self.persistence.reset_stats();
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
