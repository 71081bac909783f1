//! The AOF's part of INFO.

use super::Aof;
use super::rewrite::rewriting_child;
use crate::engine::core::InfoText;
use crate::engine::persistence::{Persistence, seconds, status};
use crate::persistence::aof::Mode;

impl Aof {
    pub fn report(&self, persistence: &Persistence, info: &mut InfoText) {
        let aof = &self.state;
        let log = &self.state.log;
        let attempts = &self.state.attempts;
        let child = rewriting_child(persistence);
        info.flag("aof_enabled", aof.mode() != Mode::Off);
        info.flag("aof_rewrite_in_progress", child.is_some());
        info.flag("aof_rewrite_scheduled", aof.is_scheduled);
        info.field("aof_last_rewrite_time_sec", seconds(attempts.last_duration));
        info.field(
            "aof_current_rewrite_time_sec",
            seconds(child.map(|child| child.started.elapsed())),
        );
        info.field("aof_last_bgrewrite_status", status(attempts.failure.is_some()));
        if let Some(cause) = &attempts.failure {
            info.field("aof_last_bgrewrite_error", cause);
        }
        info.field("aof_rewrites", attempts.started);
        info.field("aof_rewrites_consecutive_failures", attempts.consecutive_failures);
        info.field("aof_last_write_status", status(log.fault().is_some()));
        if let Some(cause) = log.fault() {
            info.field("aof_last_write_error", cause.to_string());
        }
        info.field("aof_last_cow_size", attempts.last_cow_bytes);
        if aof.mode() != Mode::Off {
            info.field("aof_current_size", aof.size());
            info.field("aof_base_size", aof.base_size());
            info.flag("aof_pending_rewrite", aof.is_scheduled);
            info.field("aof_buffer_length", self.buffered());
            info.field("aof_pending_bio_fsync", log.pending_syncs);
            info.field("aof_delayed_fsync", log.delayed_syncs);
        }
    }

    /// Heap bytes of the buffer.
    pub fn footprint(&self) -> usize {
        self.state.log.footprint()
    }

    pub fn reset_stats(&mut self) {
        self.state.reset_stats();
    }
}
