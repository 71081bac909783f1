//! The data on disk: its formats, and the files and forked children that write it.

pub mod aof;
pub mod child;
pub mod loading;
pub mod migration;
pub mod rdb;
pub mod schedule;

use self::child::Children;
use self::loading::Loads;
use self::migration::Links;
use self::schedule::Schedule;
use crate::sys::clock::Millis;

/// Whether `period` has passed since then. A clock that was set back counts as time having passed.
fn has_passed(period: Millis, since: Millis, now: Millis) -> bool {
    !(since..since + period).contains(&now)
}

pub struct Persistence {
    pub children: Children,
    pub loads: Loads,
    pub snapshots: Schedule,
    pub links: Links,
}

impl Persistence {
    pub fn new(now: Millis) -> Self {
        Self {
            children: Children::default(),
            loads: Loads::default(),
            snapshots: Schedule::new(now),
            links: Links::default(),
        }
    }

    pub fn reset_stats(&mut self) {
        (self.children.forks, self.children.last_pause, self.snapshots.saves) = Default::default();
    }
}
