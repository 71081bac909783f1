//! What the commands for scripts and those for functions have in common.

pub mod eval;
pub mod function;

use crate::command_spec::{Access, Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::Outcome;
use crate::engine::dispatch::call::Call;
use crate::scripting::Dialect;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Scripting, name, arity).no_script()
}

const fn runner(name: &'static str, runs: Flags) -> Spec {
    spec(name, -3).flags(&[
        Flags::STALE,
        Flags::SKIP_MONITOR,
        Flags::NO_MANDATORY_KEYS,
        Flags::WRAPPER,
        Flags::REPLAYED,
        runs,
    ])
}

/// A command that runs a script which may write.
const fn writer(name: &'static str, runs: Flags) -> Spec {
    runner(name, runs).flags(&[Flags::MAY_REPLICATE]).counted_keys(2, Access::READ_CHANGE)
}

const fn reader(name: &'static str, runs: Flags) -> Spec {
    runner(name, runs).read().counted_keys(2, Access::READ)
}

const fn killer(name: &'static str) -> Spec {
    spec(name, 2)
        .flags(&[Flags::ALLOW_BUSY])
        .tips("request_policy:all_shards response_policy:one_succeeded")
}

fn kill(call: &mut Call<'_>, dialect: Dialect) -> Outcome {
    call.engine.scripting.kill(&call.engine.core, dialect)?;
    call.ok()
}

/// Checks the `numkeys` of a command, after which `args` are left.
#[inline]
fn key_count(count: i64, args: Args<'_>) -> Result<usize, CommandError> {
    match usize::try_from(count) {
        Ok(count) if count <= args.len() => Ok(count),
        Ok(_) => Err(CommandError::Plain("Number of keys can't be greater than number of args")),
        Err(_) => Err(CommandError::Plain("Number of keys can't be negative")),
    }
}

/// Whether the arguments are those of a flush. An interpreter is always freed at once.
fn is_flush_mode(mut args: Args<'_>) -> bool {
    args.is_empty() || ((args.accept("SYNC") || args.accept("ASYNC")) && args.is_empty())
}
