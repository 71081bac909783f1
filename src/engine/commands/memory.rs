//! MEMORY.

use super::ON_ALL_SHARDS;
use super::help::help;
use super::info::memory;
use crate::command_spec::{Access, Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::resp::Reply;
use crate::sys::heap::{self, Keep, Usage};

/// A key's share of its table, on average.
const TABLE_SHARE: usize = 13;

const fn spec(name: &'static str) -> Spec {
    Spec::new(CommandGroup::Server, name, 2)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "memory", -2).doc("4.0.0", "", "Inspects the use of memory.")),
    help(CommandGroup::Server, "memory|help", "4.0.0"),
    server(Spec::new(CommandGroup::Server, "memory|usage", -3).read().key(2, Access::RO)
        .doc("4.0.0", "key [SAMPLES count:int]", "Estimates the bytes of a key from so many elements, or from all for 0."), usage),
    server(spec("memory|stats").doc("4.0.0", "", "Breaks the memory down by purpose."), stats),
    server(spec("memory|doctor").doc("4.0.0", "", "Looks for signs of wasted memory."), doctor),
    server(spec("memory|malloc-stats").doc("4.0.0", "", "Describes the heap."), malloc_stats),
    server(spec("memory|purge").tips(ON_ALL_SHARDS)
        .doc("4.0.0", "", "Returns free memory to the system now."), purge),
];

fn usage(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let mut samples = 5;
    while args.accept("SAMPLES") {
        samples = usize::try_from(args.int()?).map_err(|_| CommandError::Syntax)?;
    }
    args.finish()?;
    let samples = if samples == 0 { usize::MAX } else { samples };
    match call.keys().peek_entry(key).map(|entry| entry.footprint(samples)) {
        Some(bytes) => call.out().count(bytes + TABLE_SHARE),
        None => call.out().null(),
    }
    Ok(Flow::Done)
}

fn stats(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let protocol = call.client().protocol;
    let mut reply = Vec::new();
    memory::write_stats(call.engine, &mut Reply::new(&mut reply, protocol));
    call.out().raw(&reply);
    Ok(Flow::Done)
}

fn doctor(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let text = memory::diagnose(call.engine);
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}

fn malloc_stats(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let Usage { used, outside_slabs, wasted, idle } = heap::usage();
    let text = format!(
        "in use: {used}\nof that, outside the slabs: {outside_slabs}\nfree in used pages: {wasted}\nin empty pages: {idle}\n"
    );
    call.out().verbatim(b"txt", text);
    Ok(Flow::Done)
}

fn purge(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    heap::trim(usize::MAX, Keep::Nothing);
    heap::purge_outside_slabs();
    call.ok()
}
