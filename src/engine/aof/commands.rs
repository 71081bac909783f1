//! BGREWRITEAOF, and the AOF's part of DEBUG.

use std::time::Duration;

use tracing::{info, warn};

use super::rewrite::{may_fork_now, rewriting_child};
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Server, "bgrewriteaof", 1).admin().no_script().flags(&[Flags::NO_ASYNC_LOADING])
        .doc("1.0.0", "", "Compacts the append-only file in the background."), bgrewriteaof),
];

fn bgrewriteaof(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let (aof, mut saver) = call.engine.aof_and_saver();
    if rewriting_child(saver.persistence).is_some() {
        return Err(CommandError::Plain(
            "Background append only file rewriting already in progress",
        ));
    }
    if may_fork_now(&saver) {
        aof.rewrite(&mut saver).map_err(|cause| {
            CommandError::other(format!("Can't execute an AOF background rewriting: {cause}"))
        })?;
        call.out().status("Background append only file rewriting started");
    } else {
        // Whoever asks has probably removed the cause of earlier failures.
        aof.state.attempts.consecutive_failures = 0;
        aof.state.is_scheduled = true;
        call.out().status("Background append only file rewriting scheduled");
    }
    Ok(Flow::Done)
}

pub fn debug_load_aof(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.reload_aof(call.reactor).map_err(|cause| {
        warn!("{cause}");
        CommandError::other(format!("Error trying to load the AOF files: {cause}"))
    })?;
    info!("Append Only File loaded by DEBUG LOADAOF");
    call.ok()
}

pub fn debug_flush_sleep(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.engine.aof.state.flush_delay = Duration::from_micros(args.int()?.max(0) as u64);
    call.ok()
}
