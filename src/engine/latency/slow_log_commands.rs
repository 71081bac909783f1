//! SLOWLOG: the commands that took longer than `slowlog-log-slower-than`.

use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::commands::{ON_ALL_NODES, help};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::text::number;

const fn slowlog(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).admin().anytime()
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "slowlog", -2).doc("2.2.12", "", "Inspects the log of slow commands.")),
    help(CommandGroup::Server, "slowlog|help", "6.2.0"),
    server(slowlog("slowlog|get", -2).tips("request_policy:all_nodes nondeterministic_output")
        .doc("2.2.12", "[count:int]", "Returns the newest slow commands: ten, or all for -1."), slowlog_get),
    server(slowlog("slowlog|len", 2).tips("request_policy:all_nodes response_policy:agg_sum nondeterministic_output")
        .doc("2.2.12", "", "Counts the entries of the slow log."), slowlog_len),
    server(slowlog("slowlog|reset", 2).tips(ON_ALL_NODES)
        .doc("2.2.12", "", "Empties the slow log."), slowlog_reset),
];

fn slowlog_get(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let count = args.optional().map_or(Some(10), number::parse_int).filter(|&count| count >= -1);
    args.finish().map_err(|_| args.subcommand_error())?;
    let count = count.ok_or(CommandError::Plain("count should be greater than or equal to -1"))?;
    let count = usize::try_from(count).unwrap_or(usize::MAX);
    let entries = call.engine.latency.slow_log.entries.iter().take(count);
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(entries.len());
    for entry in entries {
        out.array(6);
        out.int(entry.number as i64);
        out.int(entry.unix_seconds);
        out.int(entry.micros as i64);
        out.bulks(entry.words.words().iter());
        out.field(&entry.address).bulk(&entry.client_name);
    }
    Ok(Flow::Done)
}

fn slowlog_len(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.core.clients[call.id].reply().count(call.engine.latency.slow_log.entries.len());
    Ok(Flow::Done)
}

fn slowlog_reset(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.latency.slow_log.entries.clear();
    call.ok()
}
