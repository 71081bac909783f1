//! What the server tells about its own commands.

mod docs;
mod info;
mod syntax;

use super::help::help;
use crate::command_spec::{
    Access, Args, Categories, CommandError, CommandGroup, CommandId, Flags, Spec,
};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, Table, server};
use crate::resp::Reply;
use crate::text::glob;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).anytime().category(Categories::CONNECTION)
}

const UNORDERED: &str = "nondeterministic_output_order";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("command", -1).flags(&[Flags::CONTAINER, Flags::SENTINEL]).tips(UNORDERED)
        .doc("2.8.13", "", "Describes every command."), describe),
    server(spec("command|info", -2).tips(UNORDERED)
        .doc("2.8.13", "[command-name...]", "Returns the arity, flags and key positions of commands."), describe),
    server(spec("command|docs", -2).tips(UNORDERED)
        .doc("7.0.0", "[command-name...]", "Returns the summaries and arguments of commands."), document),
    server(spec("command|count", 2).doc("2.8.13", "", "Counts the commands."), count),
    server(spec("command|list", -2).tips(UNORDERED)
        .doc("7.0.0", "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern:pattern>]", "Names the commands and subcommands."), list),
    server(spec("command|getkeys", -3).doc("2.8.13", "command [arg...]", "Picks the keys out of a command line."),
        |call, args| keys(call, args, Listing::Keys)),
    server(spec("command|getkeysandflags", -3)
        .doc("7.0.0", "command [arg...]", "Picks the keys out of a command line, with what it does to each."),
        |call, args| keys(call, args, Listing::KeysAndFlags)),
    help(CommandGroup::Connection, "command|help", "5.0.0"),
];

fn table_and_reply<'a>(call: &'a mut Call<'_>) -> (&'a Table, Reply<'a>) {
    let limit = call.engine.core.reply_limit(call.id);
    (&call.engine.core.table, call.engine.core.clients[call.id].reply().within(limit))
}

/// The commands that `args` name, or all the top-level ones.
fn chosen(table: &Table, args: Args<'_>) -> Vec<Option<CommandId>> {
    if args.is_empty() {
        table.children(None).map(|(id, _)| Some(id)).collect()
    } else {
        args.rest().iter().map(|name| table.find_full_name(name)).collect()
    }
}

fn describe(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (table, mut out) = table_and_reply(call);
    let chosen = chosen(table, args);
    out.array(chosen.len());
    for command in chosen {
        match command {
            Some(id) => info::write(&mut out, table, id),
            None => out.null(),
        }
    }
    Ok(Flow::Done)
}

fn document(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    let (table, mut out) = table_and_reply(call);
    let chosen: Vec<_> = chosen(table, args).into_iter().flatten().collect();
    docs::write(&mut out, table, &chosen);
    Ok(Flow::Done)
}

fn count(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let (table, mut out) = table_and_reply(call);
    out.count(table.children(None).count());
    Ok(Flow::Done)
}

fn list(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let is_listed: Box<dyn Fn(&Spec) -> bool> = if args.accept("FILTERBY") {
        let kind = args.keyword().ok_or(CommandError::Syntax)?;
        let word = args.bytes()?;
        let is_named =
            move |(name, _): (&str, Categories)| name.as_bytes().eq_ignore_ascii_case(word);
        match &*kind {
            b"MODULE" => Box::new(|_| false),
            b"ACLCAT" => Box::new(move |spec| spec.categories().iter_names().any(is_named)),
            b"PATTERN" => {
                Box::new(move |spec| glob::matches_ignoring_case(word, spec.name.as_bytes()))
            }
            _ => return Err(CommandError::Syntax),
        }
    } else {
        Box::new(|_| true)
    };
    args.finish()?;
    let (table, mut out) = table_and_reply(call);
    let specs = table.iter().map(|(_, row)| row.spec).filter(|spec| is_listed(spec));
    out.bulks(specs.map(|spec| spec.name).collect::<Vec<_>>());
    Ok(Flow::Done)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Listing {
    Keys,
    KeysAndFlags,
}

fn keys(call: &mut Call<'_>, args: Args<'_>, listing: Listing) -> Outcome {
    let (table, mut out) = table_and_reply(call);
    let words = args.rest();
    let command = table.resolve(words).ok_or(CommandError::Plain("Invalid command specified"))?;
    let spec = table[command].spec;
    if spec.key_specs().iter().all(|key| key.access.contains(Access::NOT_KEY)) {
        return Err(CommandError::Plain("The command has no key arguments"));
    } else if !spec.accepts(words.len()) {
        return Err(CommandError::Plain("Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    let is_well_formed = spec
        .find_keys(words, |index, access| keys.extend(words.get(index).map(|key| (key, access))));
    if !is_well_formed {
        keys.clear();
    }
    if keys.is_empty() && !spec.is(Flags::NO_MANDATORY_KEYS) {
        return Err(CommandError::Plain("Invalid arguments specified for command"));
    }
    out.array(keys.len());
    for (key, access) in keys {
        if listing == Listing::KeysAndFlags {
            out.array(2);
            out.bulk(key);
            info::write_access(&mut out, access);
        } else {
            out.bulk(key);
        }
    }
    Ok(Flow::Done)
}

fn write_statuses(out: &mut Reply<'_>, names: &[impl AsRef<[u8]>]) {
    out.set(names.len());
    for name in names {
        out.status(name);
    }
}
