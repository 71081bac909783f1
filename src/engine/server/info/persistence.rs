//! The section on loading, the forked child and snapshots.

use std::time::Duration;

use super::Report;
use crate::engine::Engine;
use crate::persist::child::Progress;

pub fn section(engine: &Engine, report: &mut Report) {
    report.flag("loading", engine.is_replacing_data());
    report.flag("async_loading", engine.is_loading_aside());
    child(engine, report);
    snapshots(engine, report);
    loading(engine, report);
}

fn child(engine: &Engine, report: &mut Report) {
    let child = engine.persistence.children.current.as_ref();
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

fn snapshots(engine: &Engine, report: &mut Report) {
    let (snapshots, loads) = (&engine.persistence.snapshots, &engine.persistence.loads);
    let saver = engine.persistence.children.current.as_ref().filter(|_| engine.is_saving());
    let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs() as i64);
    report.field("rdb_changes_since_last_save", snapshots.unsaved(engine.keyspace.effects.dirty));
    report.flag("rdb_bgsave_in_progress", saver.is_some());
    report.field("rdb_last_save_time", snapshots.last_save / 1000);
    report.field("rdb_last_bgsave_status", if snapshots.failures == 0 { "ok" } else { "err" });
    if let Some(cause) = &snapshots.last_error {
        report.field("rdb_last_save_error", cause);
    }
    report.field("rdb_last_bgsave_time_sec", seconds(snapshots.last_duration));
    report
        .field("rdb_current_bgsave_time_sec", seconds(saver.map(|child| child.started.elapsed())));
    report.field("rdb_saves", snapshots.saves);
    report.field("rdb_saves_consecutive_failures", snapshots.failures);
    report.field("rdb_last_cow_size", snapshots.last_cow_bytes);
    report.field("rdb_last_load_keys_expired", loads.keys_expired);
    report.field("rdb_last_load_keys_loaded", loads.keys_loaded);
}

fn loading(engine: &Engine, report: &mut Report) {
    if let Some(loading) = &engine.persistence.loads.current {
        report.field("loading_start_time", loading.start_time / 1000);
        report.field("loading_total_bytes", loading.total_bytes);
        report.field("loading_rdb_used_mem", loading.writer_memory);
        report.field("loading_loaded_bytes", loading.loaded_bytes);
        report.field("loading_loaded_perc", format_args!("{:.2}", loading.percent()));
        report.field("loading_eta_seconds", loading.seconds_left());
    }
}
