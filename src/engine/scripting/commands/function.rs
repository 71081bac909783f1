//! FCALL and FUNCTION.

use std::rc::Rc;

use super::{is_flush_mode, key_count, kill, killer, reader, spec, writer};
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::commands::{ON_ALL_SHARDS, help};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::engine::scripting::run::busy;
use crate::engine::scripting::{Intent, allowance};
use crate::persistence::rdb::Fault;
use crate::persistence::rdb::payload::{self, PayloadError};
use crate::resp::Reply;
use crate::scripting::{Dialect, Policy, Program};
use crate::text::glob;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(writer("fcall", Flags::RUNS_FUNCTION)
        .doc("7.0.0", "function numkeys:int [key ...] [arg ...]", "Runs a function."), |call, args| fcall(call, args, Intent::MayWrite)),
    server(reader("fcall_ro", Flags::RUNS_FUNCTION)
        .doc("7.0.0", "function numkeys:int [key ...] [arg ...]", "Runs a function that has the no-writes flag."), |call, args| fcall(call, args, Intent::ReadOnly)),
    container(Spec::new(CommandGroup::Scripting, "function", -2)
        .doc("7.0.0", "", "Manages libraries of functions.")),
    server(spec("function|delete", 3).write().tips(ON_ALL_SHARDS)
        .doc("7.0.0", "library-name", "Removes a library."), delete),
    server(spec("function|dump", 2)
        .doc("7.0.0", "", "Returns every library as a payload for FUNCTION RESTORE."), dump),
    server(spec("function|flush", -2).write().tips(ON_ALL_SHARDS)
        .doc("7.0.0", "[ASYNC|SYNC]", "Removes every library."), flush),
    help(CommandGroup::Scripting, "function|help", "7.0.0"),
    server(killer("function|kill")
        .doc("7.0.0", "", "Stops the busy function, unless it has written."), |call, _| kill(call, Dialect::Function)),
    server(spec("function|list", -2).tips("nondeterministic_output_order")
        .doc("7.0.0", "[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries and their functions."), list),
    server(spec("function|load", -3).write().deny_oom().tips(ON_ALL_SHARDS)
        .doc("7.0.0", "[REPLACE] function-code", "Adds a library, and returns its name."), load),
    server(spec("function|restore", -3).write().deny_oom().tips(ON_ALL_SHARDS)
        .doc("7.0.0", "serialized-value [FLUSH|APPEND|REPLACE]", "Adds the libraries of a FUNCTION DUMP payload."), restore),
    server(spec("function|stats", 2).flags(&[Flags::ALLOW_BUSY]).tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .doc("7.0.0", "", "Describes the busy function, and counts the libraries."), stats),
];

fn fcall(call: &mut Call<'_>, mut args: Args<'_>, intent: Intent) -> Outcome {
    let function = call.engine.scripting.libraries.function(args.bytes()?);
    let function = Rc::clone(function.ok_or(CommandError::Plain("Function not found"))?);
    let count = args.int().or(Err(CommandError::Plain("Bad number of keys provided")))?;
    call.run_script(function, args.command(), key_count(count, args)?, intent)
}

/// Libraries are data: a change to them is saved and propagated.
fn note_change(call: &mut Call<'_>) {
    call.engine.core.keyspace.effects.dirty += 1;
}

fn load(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let options = args.take(args.len() - 1)?;
    if let Some(unknown) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"REPLACE")) {
        return Err(CommandError::quoting("Unknown option given: ", unknown, ""));
    }
    let allowance = allowance(&call.engine.core, call.id);
    let name =
        call.engine.scripting.libraries.load(args.bytes()?, !options.is_empty(), allowance)?;
    note_change(call);
    call.out().bulk(name);
    Ok(Flow::Done)
}

fn delete(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if !call.engine.scripting.libraries.delete(args.bytes()?) {
        return Err(CommandError::Plain("Library not found"));
    }
    note_change(call);
    call.ok()
}

fn flush(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if args.len() > 1 {
        return Err(args.subcommand_error());
    }
    if !is_flush_mode(args) {
        return Err(CommandError::Plain("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    call.engine.scripting.libraries.clear();
    note_change(call);
    call.ok()
}

fn dump(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let payload = payload::dump_libraries(
        call.engine.scripting.libraries.sources(),
        &call.engine.core.config,
    );
    call.out().bulk(payload);
    Ok(Flow::Done)
}

fn restore(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if args.len() > 2 {
        return Err(args.subcommand_error());
    }
    let payload = args.bytes()?;
    let policy = match args.keyword().as_deref() {
        None | Some(b"APPEND") => Policy::Append,
        Some(b"REPLACE") => Policy::Replace,
        Some(b"FLUSH") => Policy::Flush,
        Some(_) => {
            return Err(CommandError::Plain(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources = payload::restore_libraries(payload).map_err(|error| match error {
        PayloadError::Footer => CommandError::other(error.to_string()),
        PayloadError::Body(fault) if matches!(*fault, Fault::UnknownType(_)) => {
            CommandError::Plain("given type is not a function")
        }
        PayloadError::Body(_) => CommandError::Plain("Failed loading library payload"),
    })?;
    let allowance = allowance(&call.engine.core, call.id);
    call.engine.scripting.libraries.restore(&sources, policy, allowance)?;
    if payload::is_foreign(payload, &call.engine.core.config) {
        let translated = payload::dump_libraries(&sources, &call.engine.core.config);
        let command = args.command();
        let words = command.take(2).iter().chain([&translated[..]]).chain(command.skip(3).iter());
        call.keys().propagate(words);
    }
    note_change(call);
    call.ok()
}

fn list(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let mut with_code = false;
    let mut pattern = None;
    while let Some(option) = args.keyword() {
        match &*option {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(
                    args.optional()
                        .ok_or(CommandError::Plain("library name argument was not given"))?,
                );
            }
            _ => return Err(CommandError::quoting("Unknown argument ", option.raw, "")),
        }
    }
    let is_wanted = |name: &str| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()))
    };
    let wanted: Vec<_> =
        call.engine.scripting.libraries.iter().filter(|(name, _)| is_wanted(name)).collect();
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(wanted.len());
    for (name, library) in wanted {
        out.map(3 + usize::from(with_code));
        out.field("library_name").bulk(name);
        out.field("engine").bulk("LUA");
        out.field("functions").array(library.functions.len());
        for function in &library.functions {
            describe(&mut out, function);
        }
        if with_code {
            out.field("library_code").bulk(&library.source);
        }
    }
    Ok(Flow::Done)
}

fn describe(out: &mut Reply<'_>, function: &Program) {
    let flags = function.flags.unwrap_or_default();
    out.map(3);
    out.field("name").bulk(&function.name);
    out.field("description").bulk_or_null(function.description.as_ref());
    out.field("flags").set(flags.names().count());
    for name in flags.names() {
        out.status(name);
    }
}

fn stats(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let Engine { core, scripting, .. } = call.engine;
    let mut out = core.clients[call.id].reply();
    out.map(2);
    out.field("running_script");
    match &scripting.run {
        None => out.null(),
        Some(run) if run.program.dialect == Dialect::Eval => return Err(busy(Dialect::Eval)),
        Some(run) => {
            let command = run.busy_with.as_ref().map(|command| command.words()).unwrap_or_default();
            let nanos = core.stopwatch.nanos_since(run.started);
            out.map(3);
            out.field("name").bulk(&run.program.name);
            out.field("command").bulks(command.iter());
            out.field("duration_ms").int((nanos / 1_000_000) as i64);
        }
    }
    out.field("engines").map(1);
    out.field("LUA").map(2);
    out.field("libraries_count").count(scripting.libraries.iter().len());
    out.field("functions_count").count(scripting.libraries.function_count());
    Ok(Flow::Done)
}
