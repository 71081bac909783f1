//! How rewrites have gone, and how long to hold back after failures.

use std::time::Duration;

use tracing::warn;

use crate::persistence::has_passed;
use crate::sys::clock::Millis;

/// Each failed rewrite leaves one more increment, so after this many they are spaced out.
const FREE_FAILURES: u32 = 3;

const MAX_DELAY_MINUTES: Millis = 60;

#[derive(Default)]
pub struct Attempts {
    pub started: u64,
    pub consecutive_failures: u32,
    /// Why the latest one failed, if it did.
    pub failure: Option<String>,
    pub last_duration: Option<Duration>,
    pub last_cow_bytes: usize,
    /// When the current delay began.
    held_since: Option<Millis>,
}

impl Attempts {
    pub fn succeeded(&mut self) {
        self.consecutive_failures = 0;
        self.failure = None;
        self.held_since = None;
    }

    pub fn failed(&mut self, cause: String) {
        self.consecutive_failures = self.consecutive_failures.saturating_add(1);
        self.failure = Some(cause);
        self.held_since = None;
    }

    /// Whether a rewrite that nobody is asking for may start. The delay doubles with each failure.
    pub fn allows_retry(&mut self, now: Millis) -> bool {
        let Some(excess) = self.consecutive_failures.checked_sub(FREE_FAILURES) else {
            return true;
        };
        let minutes = MAX_DELAY_MINUTES.min(1 << excess.min(6));
        let since = *self.held_since.get_or_insert_with(|| {
            warn!("Background AOF rewrite has repeatedly failed and triggered the limit, will retry in {minutes} minutes");
            now
        });
        has_passed(minutes * 60_000, since, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_an_hour_and_ends_with_a_success() {
        let mut attempts = Attempts::default();
        let mut wait_after_failure = || {
            attempts.failed("cause".into());
            (0..).find(|minute| attempts.allows_retry(minute * 60_000)).unwrap()
        };
        assert_eq!([(); 10].map(|()| wait_after_failure()), [0, 0, 1, 2, 4, 8, 16, 32, 60, 60]);
        attempts.succeeded();
        assert!(attempts.allows_retry(0));
    }
}
