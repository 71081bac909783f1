//! SHUTDOWN.

use super::shutdown_error;
use crate::blocking::Wait;
use crate::collections::deadlines::NEVER;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::config::sections::general::ShutdownOptions;
use crate::engine::Engine;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Server, "shutdown", -1).admin().no_script().anytime()
        .flags(&[Flags::NO_MULTI, Flags::ALLOW_BUSY, Flags::STOPS_SERVER, Flags::SENTINEL])
        .doc("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves if it should, and stops the server."), shutdown),
];

fn shutdown(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let mut options = ShutdownOptions::default();
    let mut aborts = false;
    while let Some(word) = args.keyword() {
        match &*word {
            b"ABORT" => aborts = true,
            option => options = options.with(option).ok_or(CommandError::Syntax)?,
        }
    }
    if aborts {
        return if options == ShutdownOptions::default() {
            abort(call)
        } else {
            Err(CommandError::Syntax)
        };
    }
    if !call.may_block {
        return Err(CommandError::Plain("The server is waiting for replicas to shut down"));
    }
    call.engine.shut_down(options).map_err(|cause| shutdown_error(&cause))?;
    // The connection closing is the reply.
    let wait = Wait::for_condition(NEVER);
    Ok(if call.engine.core.is_stopping() { Flow::Done } else { Flow::Block(wait.into()) })
}

fn abort(call: &mut Call<'_>) -> Outcome {
    let Engine { shutdown, core, pauses, blocking, .. } = call.engine;
    if !shutdown.abort(core, pauses, blocking) {
        return Err(CommandError::Plain("No shutdown in progress."));
    }
    call.ok()
}
