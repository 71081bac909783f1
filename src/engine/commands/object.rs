//! How a key is stored and used.

use super::help::help;
use crate::command_spec::{Access, Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::keyspace::usage;
use crate::resp::Reply;
use crate::value::Entry;

const fn spec(name: &'static str) -> Spec {
    Spec::new(CommandGroup::Generic, name, 3)
        .read()
        .key(2, Access::RO)
        .tips("nondeterministic_output")
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Generic, "object", -2).doc("2.2.3", "", "Inspects how a key is stored and used.")),
    help(CommandGroup::Generic, "object|help", "6.2.0"),
    server(spec("object|encoding").doc("2.2.3", "key", "Names the structure that holds a key's value."), encoding),
    server(spec("object|refcount").doc("2.2.3", "key", "Counts the owners of a key's value: one, as values are never shared."), refcount),
    server(spec("object|idletime").doc("2.2.3", "key", "Tells how many seconds ago a key was last used."), idletime),
    server(spec("object|freq").doc("4.0.0", "key", "Tells how often a key is used, on a logarithmic scale."), freq),
];

fn encoding(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    report(call, args, |entry| Ok(entry.encoding()), |out, name| out.bulk(name))
}

fn refcount(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    report(call, args, |_| Ok(1), |out, count| out.int(count))
}

fn idletime(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let now = call.engine.core.now();
    let policy = call.engine.core.config.memory.maxmemory_policy;
    let read = |entry: &Entry| {
        if policy.is_lfu() {
            return Err(untracked("selected, idle time"));
        }
        Ok(usage::idle_seconds(entry.usage(), now))
    };
    report(call, args, read, |out, seconds| out.int(seconds.into()))
}

fn freq(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let used = call.keys().inspect(args.bytes()?).map(Entry::usage);
    let now = call.engine.core.now();
    let memory = &call.engine.core.config.memory;
    match used.map(|used| usage::frequency(used, now, memory)) {
        Some(count) if memory.maxmemory_policy.is_lfu() => call.out().int(count.into()),
        Some(_) => return Err(untracked("not selected, access frequency")),
        None => call.out().null(),
    }
    Ok(Flow::Done)
}

/// Replies with what `read` makes of the key, or with null if there is no such key.
fn report<T>(
    call: &mut Call<'_>,
    mut args: Args<'_>,
    read: impl FnOnce(&Entry) -> Result<T, CommandError>,
    write: impl FnOnce(&mut Reply<'_>, T),
) -> Outcome {
    match call.keys().inspect(args.bytes()?).map(read).transpose()? {
        Some(fact) => write(&mut call.out(), fact),
        None => call.out().null(),
    }
    Ok(Flow::Done)
}

fn untracked(what: &str) -> CommandError {
    CommandError::other(format!(
        "An LFU maxmemory policy is {what} not tracked. Please note that when switching between \
         policies at runtime LRU and LFU data will take some time to adjust."
    ))
}
