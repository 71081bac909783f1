//! How the reactor's turns spend their time, for INFO.

use super::{Core, InfoText};
use crate::sys::clock::Tick;

#[derive(Default)]
pub struct Turns {
    pub count: u64,
    /// Nanoseconds outside the wait for events; and of those, in cron and in writing the AOF.
    pub nanos: u64,
    pub cron_nanos: u64,
    pub aof_nanos: u64,
    longest: u64,
    most_calls: u64,
}

/// The start of a turn, and the calls counted before it.
pub struct TurnStart(Tick, u64);

impl Core {
    #[inline]
    pub fn start_turn(&self) -> TurnStart {
        TurnStart(self.stopwatch.tick(), self.stats.calls)
    }

    #[inline]
    pub fn record_turn(&mut self, TurnStart(started, calls): TurnStart) {
        let nanos = self.stopwatch.nanos_since(started);
        let turns = &mut self.stats.turns;
        turns.count += 1;
        turns.nanos += nanos;
        turns.longest = turns.longest.max(nanos);
        turns.most_calls = turns.most_calls.max(self.stats.calls.saturating_sub(calls));
    }

    pub(crate) fn report_turns(&self, report: &mut InfoText) {
        let turns = self.stats.rate(|sample| sample.turns);
        let nanos = self.stats.rate(|sample| sample.turn_nanos);
        report.field("eventloop_cycles", self.stats.turns.count);
        report.field("eventloop_duration_sum", self.stats.turns.nanos / 1000);
        report.field(
            "eventloop_duration_cmd_sum",
            self.stats.commands.iter().map(|command| command.nanos).sum::<u64>() / 1000,
        );
        report.field("instantaneous_eventloop_cycles_per_sec", turns as u64);
        report
            .field("instantaneous_eventloop_duration_usec", (nanos / turns / 1000.0).ceil() as u64);
    }

    pub(crate) fn report_turn_extremes(&self, report: &mut InfoText) {
        let turns = &self.stats.turns;
        report.field("eventloop_duration_aof_sum", turns.aof_nanos / 1000);
        report.field("eventloop_duration_cron_sum", turns.cron_nanos / 1000);
        report.field("eventloop_duration_max", turns.longest / 1000);
        report.field("eventloop_cmd_per_cycle_max", turns.most_calls);
    }
}
