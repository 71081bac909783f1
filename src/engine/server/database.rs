//! Whole databases.

use super::ON_ALL_SHARDS;
use crate::command_spec::{Args, Categories, CommandError, CommandGroup, Spec};
use crate::commands::Outcome;
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::engine::table::{Command, server};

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

impl Engine {
    /// Empties one database, or all, and tells the consumers. The caller propagates it.
    pub(in crate::engine) fn flush(&mut self, only: Option<usize>, lazily: bool) {
        for db in only.map_or(0..self.keyspace.databases().len(), |db| db..db + 1) {
            self.database_replaced(db, None);
            self.keyspace.effects.dirty += self.keyspace.clear(db, lazily) as u64;
        }
        self.invalidate_all();
    }
}

fn flushdb(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let db = call.client().db;
    flush(call, args, Some(db))
}

fn flushall(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    flush(call, args, None)
}

fn flush(call: &mut Call<'_>, mut args: Args<'_>, only: Option<usize>) -> Outcome {
    let lazily =
        args.accept("ASYNC") || (!args.accept("SYNC") && call.engine.config.memory.lazy_user_flush);
    args.finish()?;
    call.engine.flush(only, lazily);
    // Even if nothing was deleted here, a writable replica may have keys of its own.
    call.keys().propagate(args.command().iter());
    if only.is_none() {
        call.engine.save_after_flush();
    }
    call.ok()
}

fn swapdb(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if call.engine.config.cluster.enabled {
        return Err(CommandError::Plain("SWAPDB is not allowed in cluster mode"));
    }
    let mut index = |error| {
        args.int_in(i32::MIN.into()..=i32::MAX.into()).map_err(|_| CommandError::Plain(error))
    };
    let (first, second) = (index("invalid first DB index")?, index("invalid second DB index")?);
    let (first, second) = (call.keys().select(first)?.index(), call.keys().select(second)?.index());
    if first != second {
        call.engine.expire_incoming(first, second);
        call.engine.expire_incoming(second, first);
        call.engine.database_replaced(first, Some(second));
        call.engine.database_replaced(second, Some(first));
        call.engine.keyspace.swap(first, second);
        call.engine.invalidate_all();
    }
    call.engine.keyspace.effects.dirty += 1;
    call.ok()
}
