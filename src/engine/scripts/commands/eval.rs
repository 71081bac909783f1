//! EVAL and SCRIPT.

use super::{is_flush_mode, key_count, killer, reader, spec, writer};
use crate::client::State;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::call::Call;
use crate::engine::server::{ON_ALL_NODES, help};
use crate::engine::table::{Command, container, server};
use crate::scripting::Dialect;

const NO_DEBUGGER: &str = "There is no Lua debugger. Scripts are not run until SCRIPT DEBUG NO.";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(writer("eval")
        .doc("2.6.0", "script numkeys:int [key ...] [arg ...]", "Runs a Lua script."), |call, args| eval(call, args, false)),
    server(reader("eval_ro")
        .doc("7.0.0", "script numkeys:int [key ...] [arg ...]", "Runs a Lua script that may not write."), |call, args| eval(call, args, true)),
    server(writer("evalsha")
        .doc("2.6.0", "sha1 numkeys:int [key ...] [arg ...]", "Runs a cached script."), |call, args| eval_cached(call, args, false)),
    server(reader("evalsha_ro")
        .doc("7.0.0", "sha1 numkeys:int [key ...] [arg ...]", "Runs a cached script that may not write."), |call, args| eval_cached(call, args, true)),
    container(Spec::new(CommandGroup::Scripting, "script", -2)
        .doc("2.6.0", "", "Manages cached and running scripts.")),
    server(spec("script|debug", 3)
        .doc("3.2.0", "<YES|SYNC|NO>", "There is no Lua debugger: after YES or SYNC, EVAL runs nothing until NO."), debug),
    server(spec("script|exists", -3).tips("request_policy:all_shards response_policy:agg_logical_and")
        .doc("2.6.0", "sha1 ...", "Tells which of these scripts are cached."), exists),
    server(spec("script|flush", -2).tips(ON_ALL_NODES)
        .doc("2.6.0", "[ASYNC|SYNC]", "Forgets every cached script."), flush),
    help(CommandGroup::Scripting, "script|help", "5.0.0"),
    server(killer("script|kill")
        .doc("2.6.0", "", "Stops the busy script, unless it has written."), |call, _| call.engine.kill_script(Dialect::Eval).and_then(|()| call.ok())),
    server(spec("script|load", 3).flags(&[Flags::STALE]).tips(ON_ALL_NODES)
        .doc("2.6.0", "script", "Caches a script, and returns its SHA-1."), load),
];

fn eval(call: &mut Call<'_>, mut args: Args<'_>, is_read_only: bool) -> Outcome {
    if call.client().is(State::WANTS_DEBUGGER) {
        return withhold(call);
    }
    let (source, keys) = (args.bytes()?, key_count(args.int()?, args)?);
    let limit = call.engine.lua_memory_limit();
    let script = call.engine.scripts.cache.load(source, limit)?;
    call.run_script(script, args.command(), keys, is_read_only)
}

fn eval_cached(call: &mut Call<'_>, mut args: Args<'_>, is_read_only: bool) -> Outcome {
    if call.client().is(State::WANTS_DEBUGGER) {
        return withhold(call);
    }
    let unknown = || CommandError::coded("NOSCRIPT", "No matching script. Please use EVAL.");
    let digest = Some(args.bytes()?).filter(|digest| digest.len() == 40).ok_or_else(unknown)?;
    let keys = key_count(args.int()?, args)?;
    let script = call.engine.scripts.cache.get(digest).ok_or_else(unknown)?;
    call.run_script(script, args.command(), keys, is_read_only)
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
    let (mut out, cache) = (call.engine.clients[call.id].reply(), &call.engine.scripts.cache);
    out.array(args.len());
    args.rest().iter().for_each(|digest| out.flag(cache.peek(digest).is_some()));
    Ok(Flow::Done)
}

fn flush(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if !is_flush_mode(args) {
        return Err(CommandError::Plain("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    call.engine.scripts.cache.clear();
    call.ok()
}

fn load(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let limit = call.engine.lua_memory_limit();
    let digest = call.engine.scripts.cache.pin(args.bytes()?, limit)?;
    call.out().bulk(digest);
    Ok(Flow::Done)
}
