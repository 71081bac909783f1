//! The data on disk: its formats, and the files and forked children that write it.

pub mod aof;
pub mod child;
pub mod loading;
pub mod rdb;
pub mod schedule;

use crate::sys::clock::Millis;

/// Whether `period` has passed since then. A clock that was set back counts as time having passed.
fn has_passed(period: Millis, since: Millis, now: Millis) -> bool {
    !(since..since + period).contains(&now)
}
