//! EVAL and SCRIPT.

use super::{is_flush_mode, key_count, kill, killer, reader, spec, writer};
use crate::client::State;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::commands::{ON_ALL_NODES, help};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::engine::scripting::{Intent, memory_limit};
use crate::scripting::Dialect;

const NO_DEBUGGER: &str = "There is no Lua debugger. Scripts are not run until SCRIPT DEBUG NO.";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(writer("eval", Flags::RUNS_SOURCE)
        .doc("2.6.0", "script numkeys:int [key ...] [arg ...]", "Runs a Lua script."), |call, args| eval(call, args, Intent::MayWrite)),
    server(reader("eval_ro", Flags::RUNS_SOURCE)
        .doc("7.0.0", "script numkeys:int [key ...] [arg ...]", "Runs a Lua script that may not write."), |call, args| eval(call, args, Intent::ReadOnly)),
    server(writer("evalsha", Flags::RUNS_DIGEST)
        .doc("2.6.0", "sha1 numkeys:int [key ...] [arg ...]", "Runs a cached script."), |call, args| eval_cached(call, args, Intent::MayWrite)),
    server(reader("evalsha_ro", Flags::RUNS_DIGEST)
        .doc("7.0.0", "sha1 numkeys:int [key ...] [arg ...]", "Runs a cached script that may not write."), |call, args| eval_cached(call, args, Intent::ReadOnly)),
    container(Spec::new(CommandGroup::Scripting, "script", -2)
        .doc("2.6.0", "", "Manages cached and running scripts.")),
    server(spec("script|debug", 3)
        .doc("3.2.0", "<YES|SYNC|NO>", "There is no Lua debugger: after YES or SYNC, EVAL runs nothing until NO."), debug),
    server(spec("script|exists", -3).tips("request_policy:all_shards response_policy:agg_logical_and")
        .doc("2.6.0", "sha1 ...", "Tells which of these scripts are cached."), exists),
    server(spec("script|flush", -2).flags(&[Flags::REPLAYED]).tips(ON_ALL_NODES)
        .doc("2.6.0", "[ASYNC|SYNC]", "Forgets every cached script."), flush),
    help(CommandGroup::Scripting, "script|help", "5.0.0"),
    server(killer("script|kill")
        .doc("2.6.0", "", "Stops the busy script, unless it has written."), |call, _| kill(call, Dialect::Eval)),
    server(spec("script|load", 3).flags(&[Flags::STALE, Flags::REPLAYED]).tips(ON_ALL_NODES)
        .doc("2.6.0", "script", "Caches a script, and returns its SHA-1."), load),
    server(spec("script|show", 3).flags(&[Flags::STALE])
        .doc("8.0.0", "sha1", "Returns the text of a cached script."), show),
];

fn eval(call: &mut Call<'_>, mut args: Args<'_>, intent: Intent) -> Outcome {
    if call.client().is(State::WANTS_DEBUGGER) {
        return withhold(call);
    }
    let source = args.bytes()?;
    let keys = key_count(args.int()?, args)?;
    let limit = memory_limit(&call.engine.core.config);
    let script = call.engine.scripting.cache.load(source, limit)?;
    call.run_script(script, args.command(), keys, intent)
}

fn eval_cached(call: &mut Call<'_>, mut args: Args<'_>, intent: Intent) -> Outcome {
    if call.client().is(State::WANTS_DEBUGGER) {
        return withhold(call);
    }
    let unknown = || CommandError::coded("NOSCRIPT", "No matching script. Please use EVAL.");
    let digest = Some(args.bytes()?).filter(|digest| digest.len() == 40).ok_or_else(unknown)?;
    let keys = key_count(args.int()?, args)?;
    let script = call.engine.scripting.cache.get(digest).ok_or_else(unknown)?;
    call.run_script(script, args.command(), keys, intent)
}

fn debug(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let is_wanted = match args.keyword().as_deref() {
        Some(b"NO") => false,
        Some(b"YES" | b"SYNC") => true,
        _ => return Err(CommandError::Plain("Use SCRIPT DEBUG YES/SYNC/NO")),
    };
    call.client().state.set(State::WANTS_DEBUGGER, is_wanted);
    call.out().status(if is_wanted { NO_DEBUGGER } else { "OK" });
    Ok(Flow::Done)
}

/// Answers in the debugger's form, lines of text. Refusing SCRIPT DEBUG would not be enough:
/// `redis-cli --ldb` ignores that, and sends a script whose writes its user expects to be undone.
#[cold]
fn withhold(call: &mut Call<'_>) -> Outcome {
    let mut out = call.out();
    out.array(1);
    out.status(NO_DEBUGGER);
    Ok(Flow::Done)
}

fn exists(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let mut out = call.engine.core.clients[call.id].reply();
    let cache = &call.engine.scripting.cache;
    out.array(args.len());
    for digest in args.rest().iter() {
        out.flag(cache.peek(digest).is_some());
    }
    Ok(Flow::Done)
}

fn show(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let source = call.engine.scripting.cache.source(args.bytes()?);
    let source = source.ok_or_else(|| CommandError::coded("NOSCRIPT", "No matching script."))?;
    call.engine.core.clients[call.id].reply().bulk(source);
    Ok(Flow::Done)
}

fn flush(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if !is_flush_mode(args) {
        return Err(CommandError::Plain("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    call.engine.scripting.cache.clear();
    call.ok()
}

fn load(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let limit = memory_limit(&call.engine.core.config);
    let digest = call.engine.scripting.cache.pin(args.bytes()?, limit)?;
    call.out().bulk(digest);
    Ok(Flow::Done)
}
