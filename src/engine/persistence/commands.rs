//! SAVE, BGSAVE and LASTSAVE.

use std::mem;

use crate::command_spec::{Args, Categories, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity)
}

const IN_PROGRESS: CommandError = CommandError::Plain("Background save already in progress");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("save", 1).admin().no_script().flags(&[Flags::NO_ASYNC_LOADING, Flags::NO_MULTI])
        .doc("1.0.0", "", "Writes a snapshot, and serves nobody until it is on disk."), save),
    server(spec("bgsave", -1).admin().no_script().flags(&[Flags::NO_ASYNC_LOADING])
        .doc("1.0.0", "[SCHEDULE|CANCEL]", "Has a child process write a snapshot, or stops it."), bgsave),
    server(spec("lastsave", 1).anytime().fast().category(Categories::ADMIN.union(Categories::DANGEROUS))
        .tips("nondeterministic_output")
        .doc("1.0.0", "", "Returns the Unix time of the last snapshot that succeeded."), lastsave),
];

fn save(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if call.engine.persistence.is_saving() {
        return Err(IN_PROGRESS);
    }
    call.engine.save().map_err(CommandError::other)?;
    call.ok()
}

fn bgsave(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if args.len() == 1 && args.accept("CANCEL") {
        return cancel(call);
    }
    // A fork inside a transaction would save half of it.
    let is_nested = !call.may_block;
    let may_wait = args.accept("SCHEDULE");
    args.finish()?;
    if call.engine.persistence.is_saving() {
        return Err(IN_PROGRESS);
    }
    if call.engine.persistence.child().is_none() && !is_nested {
        call.engine.saver().save_in_background().map_err(CommandError::other)?;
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

fn cancel(call: &mut Call<'_>) -> Outcome {
    if call.engine.persistence.is_saving() {
        call.engine.cancel_background_save();
        call.out().status("Background saving cancelled");
    } else if mem::take(&mut call.engine.persistence.snapshots.is_requested) {
        call.out().status("Scheduled background saving cancelled");
    } else {
        return Err(CommandError::Plain(
            "Background saving is currently not in progress or scheduled",
        ));
    }
    Ok(Flow::Done)
}

fn lastsave(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let seconds = call.engine.persistence.snapshots.last_save / 1000;
    call.out().int(seconds);
    Ok(Flow::Done)
}
