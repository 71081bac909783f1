//! When the next snapshot is due, and how the last one went. No I/O: the time and the count of
//! changes come in.

use std::time::Duration;

use super::has_passed;
use crate::config::sections::persistence::SavePoint;
use crate::sys::clock::Millis;

/// After a failed background save, the next one waits this long.
const RETRY_GAP: Millis = 5000;

#[derive(Default)]
pub struct SaveSchedule {
    /// When the last save succeeded, or the server started.
    pub last_save: Millis,
    /// BGSAVE SCHEDULE is waiting for its turn.
    pub is_requested: bool,
    /// Background saves that have failed since the last save of any kind succeeded.
    pub failures: u64,
    /// Why the last save failed, unless it succeeded.
    pub last_error: Option<String>,
    pub saves: u64,
    /// Of the last background save.
    pub last_duration: Option<Duration>,
    pub last_cow_bytes: usize,
    last_attempt: Millis,
    /// The count of changes that the snapshot on disk covers.
    saved_changes: u64,
    /// The count that the snapshot being written will cover.
    saving_changes: u64,
}

impl SaveSchedule {
    pub fn new(now: Millis) -> Self {
        Self { last_save: now, ..Self::default() }
    }

    /// How many of all the `changes` so far no snapshot holds.
    pub fn unsaved(&self, changes: u64) -> u64 {
        changes.saturating_sub(self.saved_changes)
    }

    /// Counts changes anew from now, as after loading the data from disk.
    pub fn forget_changes(&mut self, changes: u64) {
        self.saved_changes = changes;
    }

    pub fn may_attempt(&self, now: Millis) -> bool {
        self.failures == 0 || has_passed(RETRY_GAP, self.last_attempt, now)
    }

    /// The first of `points` that has been reached.
    pub fn reached(&self, points: &[SavePoint], changes: u64, now: Millis) -> Option<SavePoint> {
        let seconds = now / 1000 - self.last_save / 1000;
        let is_reached =
            |point: &&SavePoint| self.unsaved(changes) >= point.changes && seconds > point.seconds;
        points.iter().find(is_reached).copied()
    }

    /// Notes the start of a save that will cover all the `changes` so far.
    pub fn begin(&mut self, changes: u64, now: Millis) {
        self.saving_changes = changes;
        self.last_attempt = now;
        self.saves += 1;
    }

    pub fn succeed(&mut self, now: Millis) {
        self.saved_changes = self.saving_changes;
        self.last_save = now;
        self.failures = 0;
        self.last_error = None;
    }

    pub fn fail_in_background(&mut self, cause: String) {
        self.failures += 1;
        self.last_error = Some(cause);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POINTS: [SavePoint; 1] = [SavePoint { seconds: 10, changes: 3 }];

    #[test]
    fn a_point_needs_both_its_time_and_its_changes() {
        let schedule = SaveSchedule::new(0);
        assert_eq!(schedule.reached(&POINTS, 3, 10_000), None);
        assert_eq!(schedule.reached(&POINTS, 2, 11_000), None);
        assert_eq!(schedule.reached(&POINTS, 3, 11_000), Some(POINTS[0]));
    }

    #[test]
    fn changes_during_a_save_stay_unsaved() {
        let mut schedule = SaveSchedule::new(0);
        schedule.begin(5, 1000);
        schedule.succeed(2000);
        assert_eq!(schedule.unsaved(7), 2);
    }

    #[test]
    fn a_failure_delays_the_next_attempt() {
        let mut schedule = SaveSchedule::new(0);
        schedule.begin(5, 1000);
        schedule.fail_in_background("full".into());
        assert!(!schedule.may_attempt(5999) && schedule.may_attempt(6000));
        assert_eq!(schedule.unsaved(5), 5);
    }
}
