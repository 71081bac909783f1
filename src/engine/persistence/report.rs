//! The part of INFO on loading, the forked child and snapshots.

use std::time::Duration;

use super::Persistence;
use crate::engine::core::{Core, Fixed, InfoText};
use crate::persistence::child::Progress;
use crate::persistence::loading::Loading;

impl Persistence {
    pub fn report(&self, core: &Core, info: &mut InfoText) {
        info.flag("loading", core.is_replacing_data());
        info.flag("async_loading", core.is_loading_aside());
        self.report_child(info);
        self.report_snapshots(core, info);
        if let Some(loading) = &core.loading {
            report_loading(loading, info);
        }
    }

    /// Its counters in the section on statistics.
    pub fn report_stats(&self, info: &mut InfoText) {
        info.field("latest_fork_usec", self.children.last_pause.as_micros());
        info.field("total_forks", self.children.forks);
        info.field("migrate_cached_sockets", self.migration_sockets);
    }

    fn report_child(&self, info: &mut InfoText) {
        let child = self.child();
        let Progress { keys_done, keys_total, cow_bytes, cow_peak, updated } =
            child.map(|child| child.progress).unwrap_or_default();
        info.field("current_cow_peak", cow_peak);
        info.field("current_cow_size", cow_bytes);
        info.field("current_cow_size_age", updated.map_or(0, |time| time.elapsed().as_secs()));
        let percent = keys_done as f64 * 100.0 / keys_total.max(1) as f64;
        info.field("current_fork_perc", Fixed(percent, 2));
        info.field("current_save_keys_processed", keys_done);
        info.field("current_save_keys_total", keys_total);
    }

    fn report_snapshots(&self, core: &Core, info: &mut InfoText) {
        let snapshots = &self.snapshots;
        let saver = self.child().filter(|_| self.is_saving());
        info.field("rdb_changes_since_last_save", snapshots.unsaved(core.keyspace.effects.dirty));
        info.flag("rdb_bgsave_in_progress", saver.is_some());
        info.field("rdb_last_save_time", snapshots.last_save / 1000);
        info.field("rdb_last_bgsave_status", status(snapshots.failures > 0));
        if let Some(cause) = &snapshots.last_error {
            info.field("rdb_last_save_error", cause);
        }
        info.field("rdb_last_bgsave_time_sec", seconds(snapshots.last_duration));
        info.field(
            "rdb_current_bgsave_time_sec",
            seconds(saver.map(|child| child.started.elapsed())),
        );
        info.field("rdb_saves", snapshots.saves);
        info.field("rdb_saves_consecutive_failures", snapshots.failures);
        info.field("rdb_last_cow_size", snapshots.last_cow_bytes);
        info.field("rdb_last_load_keys_expired", self.keys_expired);
        info.field("rdb_last_load_keys_loaded", self.keys_loaded);
    }
}

fn report_loading(loading: &Loading, info: &mut InfoText) {
    info.field("loading_start_time", loading.start_time / 1000);
    info.field("loading_total_bytes", loading.total_bytes);
    info.field("loading_rdb_used_mem", loading.writer_memory);
    info.field("loading_loaded_bytes", loading.loaded_bytes);
    info.field("loading_loaded_perc", format_args!("{:.2}", loading.percent()));
    info.field("loading_eta_seconds", loading.seconds_left());
}

/// A duration as INFO shows it; none is -1.
pub fn seconds(duration: Option<Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}

pub fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}
