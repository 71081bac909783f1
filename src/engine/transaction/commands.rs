//! MULTI, EXEC and WATCH.

use crate::client::State;
use crate::command_spec::{Access, Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::{Call, MayBlock};
use crate::engine::dispatch::table::{Command, server};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Transactions, name, arity).no_script().anytime()
}

const fn quick(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).fast().flags(&[Flags::ALLOW_BUSY])
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(quick("multi", 1).flags(&[Flags::UNQUEUED, Flags::FROM_MASTER])
        .doc("1.2.0", "", "Starts queueing commands for a transaction."), multi),
    server(spec("exec", 1).flags(&[Flags::UNQUEUED, Flags::FROM_MASTER, Flags::SKIP_SLOWLOG, Flags::WRAPPER, Flags::RUNS_QUEUE])
        .doc("1.2.0", "", "Runs the queued commands as one."), exec),
    server(quick("discard", 1).flags(&[Flags::UNQUEUED, Flags::FROM_MASTER])
        .doc("2.0.0", "", "Drops the queued commands."), discard),
    server(quick("watch", -2).flags(&[Flags::UNQUEUED]).keys(1, -1, 1, Access::RO)
        .doc("2.2.0", "key ...", "Makes the next transaction fail if any of these keys changes first."), watch),
    server(quick("unwatch", 1)
        .doc("2.2.0", "", "Stops watching keys."), unwatch),
];

fn multi(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if call.client().transaction.is_some() {
        return Err(CommandError::Plain("MULTI calls can not be nested"));
    }
    call.client().transaction = Some(Box::default());
    call.ok()
}

fn exec(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let transaction =
        call.client().transaction.take().ok_or(CommandError::Plain("EXEC without MULTI"))?;
    let Call { engine, reactor, id, .. } = call;
    engine.watches.expire_watched(&mut engine.core, *id);
    engine.deliver_changes();
    let is_broken = engine.core.clients[*id].is(State::WATCH_BROKEN);
    engine.watches.unwatch(&mut engine.core, *id);
    if transaction.failed {
        return Err(CommandError::coded(
            "EXECABORT",
            "Transaction discarded because of previous errors.",
        ));
    }
    if is_broken {
        call.out().null_array();
        return Ok(Flow::Done);
    }
    engine.core.clients[*id].reply().array(transaction.queued.len());
    for (command, words) in &transaction.queued {
        match engine.readmit(*id, *command, words.words()) {
            Ok(()) => drop(engine.call(*reactor, *id, *command, words.words(), MayBlock::No)),
            Err(error) => engine.refuse(*id, Some(*command), &error),
        }
        // The next command may lift the limit at which this reply was cut.
        engine.core.enforce_output_limit(*id);
    }
    Ok(Flow::Done)
}

fn discard(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if call.client().transaction.is_none() {
        return Err(CommandError::Plain("DISCARD without MULTI"));
    }
    call.engine.watches.discard(&mut call.engine.core, call.id);
    call.ok()
}

fn watch(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if call.client().transaction.is_some() {
        return Err(CommandError::Plain("WATCH inside MULTI is not allowed"));
    }
    // A key that is already due must not break the watch when it goes, so it goes first.
    for key in args.rest().iter() {
        call.keys().is_alive(key);
    }
    call.engine.deliver_changes();
    let db = call.client().db;
    for key in args.rest().iter() {
        call.engine.watches.keys.add(call.id, db, key);
    }
    call.ok()
}

fn unwatch(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.watches.unwatch(&mut call.engine.core, call.id);
    call.ok()
}
