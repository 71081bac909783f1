//! CLIENT PAUSE and UNPAUSE.

use super::{Paused, Reason};
use crate::collections::deadlines::NEVER;
use crate::command_spec::{Args, CommandError};
use crate::commands::{Outcome, deadline_in_millis};
use crate::engine::commands::client_spec;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(client_spec("client|pause", -3).admin()
        .doc("3.0.0", "timeout:int [WRITE|ALL]", "Puts off clients' commands for so many milliseconds."), pause),
    server(client_spec("client|unpause", 2).admin().doc("6.2.0", "", "Ends a pause."), unpause),
];

fn pause(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let timeout = args.bytes()?;
    let mode = args.keyword();
    let now = call.engine.core.now();
    args.finish().map_err(|_| args.subcommand_error())?;
    let paused = match mode.as_deref() {
        None | Some(b"ALL") => Paused::All,
        Some(b"WRITE") => Paused::Writes,
        Some(_) => return Err(CommandError::Plain("CLIENT PAUSE mode must be WRITE or ALL")),
    };
    // Here a timeout of 0 is no time at all.
    let until = match deadline_in_millis(timeout, now)? {
        NEVER => 0,
        until => until,
    };
    call.engine.pauses.pause(&mut call.engine.core, Reason::Command, paused, until);
    call.ok()
}

fn unpause(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.pauses.resume(&mut call.engine.core, Reason::Command);
    call.ok()
}
