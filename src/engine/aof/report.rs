//! The AOF's part of INFO.

use crate::engine::Engine;
use crate::engine::persistence::{seconds, status};
use crate::engine::server::InfoText;
use crate::persistence::aof::Mode;

impl Engine {
    pub(in crate::engine) fn report_aof(&self, report: &mut InfoText) {
        let (aof, log, attempts) = (&self.aof, &self.aof.log, &self.aof.attempts);
        let child = self.child().filter(|_| self.is_rewriting());
        report.flag("aof_enabled", aof.mode() != Mode::Off);
        report.flag("aof_rewrite_in_progress", child.is_some());
        report.flag("aof_rewrite_scheduled", aof.is_scheduled);
        report.field("aof_last_rewrite_time_sec", seconds(attempts.last_duration));
        report.field(
            "aof_current_rewrite_time_sec",
            seconds(child.map(|child| child.started.elapsed())),
        );
        report.field("aof_last_bgrewrite_status", status(attempts.failure.is_some()));
        if let Some(cause) = &attempts.failure {
            report.field("aof_last_bgrewrite_error", cause);
        }
        report.field("aof_rewrites", attempts.started);
        report.field("aof_rewrites_consecutive_failures", attempts.consecutive_failures);
        report.field("aof_last_write_status", status(log.fault().is_some()));
        if let Some(cause) = log.fault() {
            report.field("aof_last_write_error", cause);
        }
        report.field("aof_last_cow_size", attempts.last_cow_bytes);
        if aof.mode() != Mode::Off {
            report.field("aof_current_size", aof.size());
            report.field("aof_base_size", aof.base_size());
            report.flag("aof_pending_rewrite", aof.is_scheduled);
            report.field("aof_buffer_length", self.aof_buffered());
            report.field("aof_pending_bio_fsync", log.pending_syncs);
            report.field("aof_delayed_fsync", log.delayed_syncs);
        }
    }

    /// Heap bytes of the buffer.
    pub(in crate::engine) fn aof_memory(&self) -> usize {
        self.aof.log.footprint()
    }

    /// The bytes that wait to be written.
    pub(in crate::engine) fn aof_buffered(&self) -> usize {
        self.aof.log.buffered()
    }

    pub(in crate::engine) fn reset_aof_stats(&mut self) {
        self.aof.reset_stats();
    }
}
