//! Decides when to poll for a moment instead of going to sleep.
//!
//! A client whose request finds the server asleep has to wake it, which costs that client more than
//! a short command costs the server. Polling spares it that, at the price of the server's processor
//! time. So it is done only after short requests that came one at a time, and ever more rarely while
//! it finds nothing.

use crate::engine::Core;

/// Requests count as short while they and their replies average no more bytes than this.
const SHORT: u64 = 1 << 10;

/// After this many failures in a row, only one wait in 256 begins with polling.
const MOST_FAILURES: u32 = 8;

/// The counters that show what kind of work a turn has done.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub reads: u64,
    pub commands: u64,
    pub bytes: u64,
}

impl Work {
    pub fn so_far(Core { stats, .. }: &Core) -> Self {
        Self {
            reads: stats.threads[0].reads,
            commands: stats.calls,
            bytes: stats.bytes_in + stats.bytes_out,
        }
    }
}

#[derive(Default)]
pub struct Polling {
    before: Work,
    failures: u32,
    /// The chances to poll that are yet to be passed over.
    pause: u32,
}

impl Polling {
    /// Whether the wait after a turn should begin with polling. `now` is all work up to its end.
    pub fn is_worthwhile(&mut self, now: Work) -> bool {
        // The counters can be reset.
        let reads = now.reads.saturating_sub(self.before.reads);
        let commands = now.commands.saturating_sub(self.before.commands);
        let bytes = now.bytes.saturating_sub(self.before.bytes);
        self.before = now;
        if !(1..=reads).contains(&commands) || bytes > reads * SHORT {
            return false;
        }
        let is_paused = self.pause > 0;
        self.pause = self.pause.saturating_sub(1);
        !is_paused
    }

    pub fn succeeded(&mut self) {
        self.failures = 0;
    }

    pub fn failed(&mut self) {
        self.pause = (1 << self.failures) - 1;
        self.failures = MOST_FAILURES.min(self.failures + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SINGLE: Work = Work { reads: 3, commands: 3, bytes: 200 };

    /// How many of 10,000 such turns are followed by polling, which ends with `outcome`.
    fn polls(turn: Work, outcome: fn(&mut Polling)) -> usize {
        let mut polling = Polling::default();
        let mut polls = 0;
        for count in 1..=10_000 {
            let Work { reads, commands, bytes } = turn;
            let all =
                Work { reads: reads * count, commands: commands * count, bytes: bytes * count };
            if polling.is_worthwhile(all) {
                polls += 1;
                outcome(&mut polling);
            }
        }
        polls
    }

    #[test]
    fn only_short_single_requests_are_followed_by_polling() {
        assert_eq!(polls(SINGLE, Polling::succeeded), 10_000);
        for other in
            [Work::default(), Work { commands: 48, ..SINGLE }, Work { bytes: 50_000, ..SINGLE }]
        {
            assert_eq!(polls(other, Polling::succeeded), 0);
        }
    }

    #[test]
    fn polling_that_finds_nothing_becomes_rare() {
        assert!((30..50).contains(&polls(SINGLE, Polling::failed)));
    }
}
