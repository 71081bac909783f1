//! FCALL and FUNCTION.

use std::rc::Rc;

use super::{is_flush_mode, key_count, killer, reader, spec, writer};
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::call::Call;
use crate::engine::server::{ON_ALL_SHARDS, help};
use crate::engine::table::{Command, container, server};
use crate::persistence::rdb::Fault;
use crate::persistence::rdb::payload::{self, PayloadError};
use crate::resp::Reply;
use crate::scripting::{Dialect, Policy, Program};
use crate::text::glob;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(writer("fcall")
        .doc("7.0.0", "function numkeys:int [key ...] [arg ...]", "Runs a function."), |call, args| fcall(call, args, false)),
    server(reader("fcall_ro")
        .doc("7.0.0", "function numkeys:int [key ...] [arg ...]", "Runs a function that has the no-writes flag."), |call, args| fcall(call, args, true)),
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
        .doc("7.0.0", "", "Stops the busy function, unless it has written."), |call, _| call.engine.kill_script(Dialect::Function).and_then(|()| call.ok())),
    server(spec("function|list", -2).tips("nondeterministic_output_order")
        .doc("7.0.0", "[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries and their functions."), list),
    server(spec("function|load", -3).write().deny_oom().tips(ON_ALL_SHARDS)
        .doc("7.0.0", "[REPLACE] function-code", "Adds a library, and returns its name."), load),
    server(spec("function|restore", -3).write().deny_oom().tips(ON_ALL_SHARDS)
        .doc("7.0.0", "serialized-value [FLUSH|APPEND|REPLACE]", "Adds the libraries of a FUNCTION DUMP payload."), restore),
    server(spec("function|stats", 2).flags(&[Flags::ALLOW_BUSY]).tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .doc("7.0.0", "", "Describes the busy function, and counts the libraries."), |call, _| call.engine.reply_function_stats(call.id).and(Ok(Flow::Done))),
];

fn fcall(call: &mut Call<'_>, mut args: Args<'_>, is_read_only: bool) -> Outcome {
    let function = call.engine.scripts.libraries.function(args.bytes()?);
    let function = Rc::clone(function.ok_or(CommandError::Plain("Function not found"))?);
    let count = args.int().or(Err(CommandError::Plain("Bad number of keys provided")))?;
    call.run_script(function, args.command(), key_count(count, args)?, is_read_only)
}

/// Libraries are data: a change to them is saved and propagated.
fn note_change(call: &mut Call<'_>) {
    call.engine.keyspace.effects.dirty += 1;
}

fn load(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let options = args.take(args.len() - 1)?;
    if let Some(unknown) = options.iter().find(|option| !option.eq_ignore_ascii_case(b"REPLACE")) {
        return Err(CommandError::quoting("Unknown option given: ", unknown, ""));
    }
    let allowance = call.engine.allowance(Some(call.id));
    let name = call.engine.scripts.libraries.load(args.bytes()?, !options.is_empty(), allowance)?;
    note_change(call);
    call.out().bulk(name);
    Ok(Flow::Done)
}

fn delete(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if !call.engine.scripts.libraries.delete(args.bytes()?) {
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
    call.engine.scripts.libraries.clear();
    note_change(call);
    call.ok()
}

fn dump(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let payload =
        payload::dump_libraries(call.engine.scripts.libraries.sources(), &call.engine.config);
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
    let allowance = call.engine.allowance(Some(call.id));
    call.engine.scripts.libraries.restore(&sources, policy, allowance)?;
    if payload::is_foreign(payload, &call.engine.config) {
        let (translated, command) =
            (payload::dump_libraries(&sources, &call.engine.config), args.command());
        let words = command.take(2).iter().chain([&translated[..]]).chain(command.skip(3).iter());
        call.keys().propagate(words);
    }
    note_change(call);
    call.ok()
}

fn list(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let (mut with_code, mut pattern) = (false, None);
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
        call.engine.scripts.libraries.iter().filter(|(name, _)| is_wanted(name)).collect();
    let mut out = call.engine.clients[call.id].reply();
    out.array(wanted.len());
    for (name, library) in wanted {
        out.map(3 + usize::from(with_code));
        out.field("library_name").bulk(name);
        out.field("engine").bulk("LUA");
        out.field("functions").array(library.functions.len());
        library.functions.iter().for_each(|function| describe(&mut out, function));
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
    flags.names().for_each(|name| out.status(name));
}
