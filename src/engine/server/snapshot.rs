//! Saving, and stopping the server.

use crate::blocking::{Cause, Wait};
use crate::collections::deadlines::NEVER;
use crate::commands::{Flow, Outcome};
use crate::config::sections::general::ShutdownOptions;
use crate::engine::call::Call;
use crate::engine::lifecycle::shutdown_error;
use crate::engine::table::{Command, server};
use crate::spec::{Args, Categories, CommandError, Flags, Group, Spec};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(Group::Server, name, arity)
}

const IN_PROGRESS: CommandError = CommandError::Plain("Background save already in progress");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("save", 1).admin().no_script().flags(&[Flags::NO_ASYNC_LOADING, Flags::NO_MULTI])
        .doc("1.0.0", "", "Writes a snapshot, and serves nobody until it is on disk."), save),
    server(spec("bgsave", -1).admin().no_script().flags(&[Flags::NO_ASYNC_LOADING])
        .doc("1.0.0", "[SCHEDULE]", "Has a child process write a snapshot."), bgsave),
    server(spec("lastsave", 1).anytime().fast().category(Categories::ADMIN.union(Categories::DANGEROUS))
        .tips("nondeterministic_output")
        .doc("1.0.0", "", "Returns the Unix time of the last snapshot that succeeded."), lastsave),
    server(spec("shutdown", -1).admin().no_script().anytime().flags(&[Flags::NO_MULTI, Flags::ALLOW_BUSY])
        .doc("1.0.0", "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Saves if it should, and stops the server."), shutdown),
];

fn save(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if call.engine.is_saving() {
        return Err(IN_PROGRESS);
    }
    call.engine.save().map_err(CommandError::other)?;
    call.ok()
}

fn bgsave(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    // A fork inside a transaction would save half of it.
    let (may_wait, is_nested) = (args.accept("SCHEDULE"), !call.may_block);
    args.finish()?;
    if call.engine.is_saving() {
        return Err(IN_PROGRESS);
    }
    if call.engine.child_purpose().is_none() && !is_nested {
        call.engine.save_in_background().map_err(CommandError::other)?;
        call.out().status("Background saving started");
    } else if may_wait || is_nested {
        call.engine.persistence.snapshots.is_requested = true;
        call.out().status("Background saving scheduled");
    } else {
        return Err(CommandError::Plain(
            "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
             schedule a BGSAVE whenever possible.",
        ));
    }
    Ok(Flow::Done)
}

fn lastsave(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let seconds = call.engine.persistence.snapshots.last_save / 1000;
    call.out().int(seconds);
    Ok(Flow::Done)
}

fn shutdown(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let (mut options, mut aborts) = (ShutdownOptions::default(), false);
    while let Some(word) = args.keyword() {
        match &*word {
            b"ABORT" => aborts = true,
            b"SAVE" | b"NOSAVE" | b"NOW" | b"FORCE" => {
                options = options.with(&word).ok_or(CommandError::Syntax)?
            }
            _ => return Err(CommandError::Syntax),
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
