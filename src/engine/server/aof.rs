//! BGREWRITEAOF, and the AOF's part of DEBUG and INFO.

use std::time::Duration;

use tracing::{info, warn};

use super::info::Report;
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::engine::table::{Command, server};
use crate::persist::aof::Mode;
use crate::spec::{Args, CommandError, Flags, Group, Spec};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(Group::Server, "bgrewriteaof", 1).admin().no_script().flags(&[Flags::NO_ASYNC_LOADING])
        .doc("1.0.0", "", "Compacts the append-only file in the background."), bgrewriteaof),
];

fn bgrewriteaof(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let engine = &mut *call.engine;
    if engine.is_rewriting() {
        return Err(CommandError::Plain(
            "Background append only file rewriting already in progress",
        ));
    }
    if engine.may_fork_now() {
        engine.rewrite_aof().map_err(|cause| {
            CommandError::other(format!("Can't execute an AOF background rewriting: {cause}"))
        })?;
        call.out().status("Background append only file rewriting started");
    } else {
        // Whoever asks has probably removed the cause of earlier failures.
        engine.aof.attempts.consecutive_failures = 0;
        engine.aof.is_scheduled = true;
        call.out().status("Background append only file rewriting scheduled");
    }
    Ok(Flow::Done)
}

pub fn debug_load(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.reload_aof(call.host).map_err(|cause| {
        warn!("{cause}");
        CommandError::other(format!("Error trying to load the AOF files: {cause}"))
    })?;
    info!("Append Only File loaded by DEBUG LOADAOF");
    call.ok()
}

pub fn debug_flush_sleep(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.engine.aof.flush_delay = Duration::from_micros(args.int()?.max(0) as u64);
    call.ok()
}

pub fn info(engine: &Engine, report: &mut Report) {
    let (aof, log, attempts) = (&engine.aof, &engine.aof.log, &engine.aof.attempts);
    let child = engine.persistence.children.current.as_ref().filter(|_| engine.is_rewriting());
    let seconds =
        |duration: Option<Duration>| duration.map_or(-1, |duration| duration.as_secs() as i64);
    let status = |has_failed| if has_failed { "err" } else { "ok" };
    report.flag("aof_enabled", aof.mode() != Mode::Off);
    report.flag("aof_rewrite_in_progress", child.is_some());
    report.flag("aof_rewrite_scheduled", aof.is_scheduled);
    report.field("aof_last_rewrite_time_sec", seconds(attempts.last_duration));
    report
        .field("aof_current_rewrite_time_sec", seconds(child.map(|child| child.started.elapsed())));
    report.field("aof_last_bgrewrite_status", status(attempts.failure.is_some()));
    attempts.failure.iter().for_each(|cause| report.field("aof_last_bgrewrite_error", cause));
    report.field("aof_rewrites", attempts.started);
    report.field("aof_rewrites_consecutive_failures", attempts.consecutive_failures);
    report.field("aof_last_write_status", status(log.fault().is_some()));
    log.fault().iter().for_each(|cause| report.field("aof_last_write_error", cause));
    report.field("aof_last_cow_size", attempts.last_cow_bytes);
    if aof.mode() != Mode::Off {
        report.field("aof_current_size", aof.size());
        report.field("aof_base_size", aof.base_size());
        report.flag("aof_pending_rewrite", aof.is_scheduled);
        report.field("aof_buffer_length", log.buffered());
        report.field("aof_pending_bio_fsync", log.pending_syncs);
        report.field("aof_delayed_fsync", log.delayed_syncs);
    }
}
