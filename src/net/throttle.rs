//! Keeps a warning that peers can cause from flooding the log.

use std::fmt::Arguments;
use std::mem;
use std::time::{Duration, Instant};

use tracing::{debug, warn};

const PERIOD: Duration = Duration::from_secs(60);

/// Lets so many warnings through in a minute. The rest go to the verbose log, and are counted.
pub struct Throttle {
    per_minute: usize,
    left: usize,
    period_end: Option<Instant>,
    held_back: usize,
}

impl Throttle {
    pub fn per_minute(per_minute: usize) -> Self {
        Self { per_minute, left: 0, period_end: None, held_back: 0 }
    }

    pub fn warn(&mut self, now: Instant, message: Arguments<'_>) {
        match self.admit(now) {
            None => debug!("{message}"),
            Some(0) => warn!("{message}"),
            Some(count) => warn!("{message} (and {count} more since the last such warning)"),
        }
    }

    /// If a warning may go out, how many were held back before it.
    fn admit(&mut self, now: Instant) -> Option<usize> {
        if self.period_end.is_none_or(|end| now >= end) {
            self.period_end = Some(now + PERIOD);
            self.left = self.per_minute;
        }
        if self.left == 0 {
            self.held_back += 1;
            return None;
        }
        self.left -= 1;
        Some(mem::take(&mut self.held_back))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_held_back_is_counted_in_the_next_minute() {
        let mut throttle = Throttle::per_minute(2);
        let start = Instant::now();
        let admitted = [0, 1, 2, 59, 60, 61, 62]
            .map(|seconds| throttle.admit(start + Duration::from_secs(seconds)));
        assert_eq!(admitted, [Some(0), Some(0), None, None, Some(2), Some(0), None]);
    }
}
