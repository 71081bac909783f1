//! SLOWLOG and COMMANDLOG: the commands that were slow, or had large requests or replies.

use super::Log;
use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::commands::{ON_ALL_NODES, help};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::text::number;

const VARYING: &str = "request_policy:all_nodes nondeterministic_output";
const SUMMED: &str = "request_policy:all_nodes response_policy:agg_sum nondeterministic_output";

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).admin().anytime()
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "slowlog", -2).doc("2.2.12", "", "Inspects the log of slow commands.")),
    help(CommandGroup::Server, "slowlog|help", "6.2.0"),
    server(spec("slowlog|get", -2).tips(VARYING)
        .doc("2.2.12", "[count:int]", "Returns the newest slow commands: ten, or all for -1."), slowlog_get),
    server(spec("slowlog|len", 2).tips(SUMMED)
        .doc("2.2.12", "", "Counts the entries of the slow log."), |call, _| len(call, Log::Slow)),
    server(spec("slowlog|reset", 2).tips(ON_ALL_NODES)
        .doc("2.2.12", "", "Empties the slow log."), |call, _| reset(call, Log::Slow)),
    container(Spec::new(CommandGroup::Server, "commandlog", -2).doc("8.1.0", "", "Inspects the logs of slow and of large commands.")),
    help(CommandGroup::Server, "commandlog|help", "8.1.0"),
    server(spec("commandlog|get", 4).tips(VARYING)
        .doc("8.1.0", "count:int <SLOW|LARGE-REQUEST|LARGE-REPLY>", "Returns the newest entries of a log, or all for -1."), commandlog_get),
    server(spec("commandlog|len", 3).tips(SUMMED)
        .doc("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Counts the entries of a log."), |call, args| len(call, parse_log(args)?)),
    server(spec("commandlog|reset", 3).tips(ON_ALL_NODES)
        .doc("8.1.0", "<SLOW|LARGE-REQUEST|LARGE-REPLY>", "Empties a log."), |call, args| reset(call, parse_log(args)?)),
];

fn parse_log(mut args: Args<'_>) -> Result<Log, CommandError> {
    match args.keyword().as_deref() {
        Some(b"SLOW") => Ok(Log::Slow),
        Some(b"LARGE-REQUEST") => Ok(Log::LargeRequest),
        Some(b"LARGE-REPLY") => Ok(Log::LargeReply),
        _ => Err(CommandError::Plain(
            "type should be one of the following: slow, large-request, large-reply",
        )),
    }
}

fn parse_count(word: &[u8]) -> Result<usize, CommandError> {
    match number::parse_int(word) {
        Some(count @ -1..) => Ok(count.try_into().unwrap_or(usize::MAX)),
        _ => Err(CommandError::Plain("count should be greater than or equal to -1")),
    }
}

fn slowlog_get(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let count = args.optional().map_or(Ok(10), parse_count);
    args.finish().map_err(|_| args.subcommand_error())?;
    get(call, Log::Slow, count?)
}

fn commandlog_get(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let count = parse_count(args.bytes()?)?;
    get(call, parse_log(args)?, count)
}

fn get(call: &mut Call<'_>, log: Log, count: usize) -> Outcome {
    let entries = call.engine.latency.logs[log as usize].entries.iter().take(count);
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(entries.len());
    for entry in entries {
        out.array(6);
        out.int(entry.number as i64);
        out.int(entry.unix_seconds);
        out.int(entry.measure as i64);
        out.bulks(entry.words.words().iter());
        out.field(&entry.address).bulk(&entry.client_name);
    }
    Ok(Flow::Done)
}

fn len(call: &mut Call<'_>, log: Log) -> Outcome {
    let len = call.engine.latency.logs[log as usize].entries.len();
    call.out().count(len);
    Ok(Flow::Done)
}

fn reset(call: &mut Call<'_>, log: Log) -> Outcome {
    call.engine.latency.logs[log as usize].entries.clear();
    call.ok()
}
