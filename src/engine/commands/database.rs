//! Whole databases.

use super::ON_ALL_SHARDS;
use crate::command_spec::{Args, Categories, CommandError, CommandGroup, Spec};
use crate::commands::Outcome;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::keyspace::Freeing;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity)
        .write()
        .category(Categories::KEYSPACE.union(Categories::DANGEROUS))
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("flushdb", -1).tips(ON_ALL_SHARDS)
        .doc("1.0.0", "[ASYNC|SYNC]", "Deletes every key of this database."), flushdb),
    server(spec("flushall", -1).tips(ON_ALL_SHARDS)
        .doc("1.0.0", "[ASYNC|SYNC]", "Deletes every key of every database."), flushall),
    server(spec("swapdb", 3).fast()
        .doc("4.0.0", "index1:int index2:int", "Exchanges the contents of two databases."), swapdb),
];

fn flushdb(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let db = call.client().db;
    flush(call, args, Some(db))
}

fn flushall(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    flush(call, args, None)
}

fn flush(call: &mut Call<'_>, mut args: Args<'_>, only: Option<usize>) -> Outcome {
    let is_lazy = args.accept("ASYNC")
        || (!args.accept("SYNC") && call.engine.core.config.memory.lazy_user_flush);
    args.finish()?;
    call.engine.flush_databases(only, Freeing::lazy_if(is_lazy));
    // Even if nothing was deleted here, a writable replica may have keys of its own.
    call.keys().propagate(args.command().iter());
    if only.is_none() {
        save_after_flush(call);
    }
    call.ok()
}

/// Keeps the data that FLUSHALL removed from coming back with the next start.
fn save_after_flush(call: &mut Call<'_>) {
    call.engine.cancel_background_save();
    let core = &call.engine.core;
    if !core.config.persistence.save.is_empty() && !core.is_loading() {
        // A failure has been logged, and the changes stay counted towards a save point.
        let _ = call.engine.save();
    }
}

fn swapdb(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if call.engine.core.config.cluster.enabled {
        return Err(CommandError::Plain("SWAPDB is not allowed in cluster mode"));
    }
    let mut index = |error| {
        args.int_in(i32::MIN.into()..=i32::MAX.into()).map_err(|_| CommandError::Plain(error))
    };
    let first = index("invalid first DB index")?;
    let second = index("invalid second DB index")?;
    let first = call.keys().select(first)?.index();
    let second = call.keys().select(second)?.index();
    if first != second {
        call.engine.swap_databases(first, second);
    }
    call.engine.core.keyspace.effects.dirty += 1;
    call.ok()
}
