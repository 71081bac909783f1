//! The part of INFO on loading, the forked child and snapshots.

use std::time::Duration;

use crate::engine::Engine;
use crate::engine::server::InfoText;
use crate::persistence::child::Progress;

impl Engine {
    pub(in crate::engine) fn report_persistence(&self, report: &mut InfoText) {
        report.flag("loading", self.is_replacing_data());
        report.flag("async_loading", self.is_loading_aside());
        self.report_child(report);
        self.report_snapshots(report);
        self.report_loading(report);
        self.report_aof(report);
    }

    /// Its counters in the section on statistics.
    pub(in crate::engine) fn report_persistence_stats(&self, report: &mut InfoText) {
        report.field("latest_fork_usec", self.persistence.children.last_pause.as_micros());
        report.field("total_forks", self.persistence.children.forks);
        report.field("migrate_cached_sockets", self.persistence.links.count());
    }

    fn report_child(&self, report: &mut InfoText) {
        let child = self.child();
        let Progress { keys_done, keys_total, cow_bytes, cow_peak, updated } =
            child.map(|child| child.progress).unwrap_or_default();
        report.field("current_cow_peak", cow_peak);
        report.field("current_cow_size", cow_bytes);
        report.field("current_cow_size_age", updated.map_or(0, |time| time.elapsed().as_secs()));
        let percent = keys_done as f64 * 100.0 / keys_total.max(1) as f64;
        report.field("current_fork_perc", format_args!("{percent:.2}"));
        report.field("current_save_keys_processed", keys_done);
        report.field("current_save_keys_total", keys_total);
    }

    fn report_snapshots(&self, report: &mut InfoText) {
        let (snapshots, loads) = (&self.persistence.snapshots, &self.persistence.loads);
        let saver = self.child().filter(|_| self.is_saving());
        report.field("rdb_changes_since_last_save", snapshots.unsaved(self.keyspace.effects.dirty));
        report.flag("rdb_bgsave_in_progress", saver.is_some());
        report.field("rdb_last_save_time", snapshots.last_save / 1000);
        report.field("rdb_last_bgsave_status", status(snapshots.failures > 0));
        if let Some(cause) = &snapshots.last_error {
            report.field("rdb_last_save_error", cause);
        }
        report.field("rdb_last_bgsave_time_sec", seconds(snapshots.last_duration));
        report.field(
            "rdb_current_bgsave_time_sec",
            seconds(saver.map(|child| child.started.elapsed())),
        );
        report.field("rdb_saves", snapshots.saves);
        report.field("rdb_saves_consecutive_failures", snapshots.failures);
        report.field("rdb_last_cow_size", snapshots.last_cow_bytes);
        report.field("rdb_last_load_keys_expired", loads.keys_expired);
        report.field("rdb_last_load_keys_loaded", loads.keys_loaded);
    }

    fn report_loading(&self, report: &mut InfoText) {
        if let Some(loading) = &self.persistence.loads.current {
            report.field("loading_start_time", loading.start_time / 1000);
            report.field("loading_total_bytes", loading.total_bytes);
            report.field("loading_rdb_used_mem", loading.writer_memory);
            report.field("loading_loaded_bytes", loading.loaded_bytes);
            report.field("loading_loaded_perc", format_args!("{:.2}", loading.percent()));
            report.field("loading_eta_seconds", loading.seconds_left());
        }
    }
}

/// A duration as INFO shows it; none is -1.
pub fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

pub fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}
