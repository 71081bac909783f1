//! SHUTDOWN.

use super::shutdown_error;
use crate::blocking::{Cause, Wait};
use crate::collections::deadlines::NEVER;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::config::sections::general::ShutdownOptions;
use crate::engine::call::Call;
use crate::engine::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Server, "shutdown", -1).admin().no_script().anytime().flags(&[Flags::NO_MULTI, Flags::ALLOW_BUSY])
        .doc("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves if it should, and stops the server."), shutdown),
];

fn shutdown(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let (mut options, mut aborts) = (ShutdownOptions::default(), false);
    while let Some(word) = args.keyword() {
        match &*word {
            b"ABORT" => aborts = true,
            option => options = options.with(option).ok_or(CommandError::Syntax)?,
        }
    }
    match aborts {
        true if options != ShutdownOptions::default() => Err(CommandError::Syntax),
        true if call.engine.abort_shutdown() => call.ok(),
        true => Err(CommandError::Plain("No shutdown in progress.")),
        // CLIENT UNBLOCK frees the client, and leaves the shutdown to go on.
        false if !call.may_block => {
            Err(CommandError::Plain("The server is waiting for replicas to shut down"))
        }
        false => {
            call.engine.shut_down(options).map_err(|cause| shutdown_error(&cause))?;
            // The connection closing is the reply.
            let wait = Wait { deadline: NEVER, cause: Cause::Condition, retry: None };
            Ok(if call.engine.is_stopping() { Flow::Done } else { Flow::Block(wait.into()) })
        }
    }
}
