//! ACL: managing users.

use super::gate::explain;
use crate::acl::{self, DEFAULT_USER, RuleError, Selector};
use crate::command_spec::{Args, Categories, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::config::Config;
use crate::engine::Engine;
use crate::engine::commands::{ON_ALL_NODES, help};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};
use crate::resp::{Reply, Words};
use crate::text::random;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).no_script().anytime()
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "acl", -2).flags(&[Flags::SENTINEL]).doc("6.0.0", "", "Manages users and their permissions.")),
    help(CommandGroup::Server, "acl|help", "6.0.0"),
    server(spec("acl|setuser", -3).admin().secrets(names_user).tips(ON_ALL_NODES).doc("6.0.0", "username [rule ...]", "Creates or changes a user."), setuser),
    server(spec("acl|deluser", -3).admin().secrets(names_user).tips(ON_ALL_NODES).doc("6.0.0", "username ...", "Deletes users and closes their connections."), deluser),
    server(spec("acl|getuser", 3).admin().secrets(names_user).doc("6.0.0", "username", "Describes a user."), getuser),
    server(spec("acl|list", 2).admin().doc("6.0.0", "", "Returns every user as a line of rules."), list),
    server(spec("acl|users", 2).admin().doc("6.0.0", "", "Lists the users' names."), users),
    server(spec("acl|whoami", 2).doc("6.0.0", "", "Returns this connection's user."), whoami),
    server(spec("acl|cat", -2).doc("6.0.0", "[category]", "Lists the categories, or the commands in one."), cat),
    server(spec("acl|genpass", -2).doc("6.0.0", "[bits:int]", "Makes a random password."), genpass),
    server(spec("acl|log", -2).admin().doc("6.0.0", "[count:int|RESET]", "Returns or forgets the recent denials."), log),
    server(spec("acl|dryrun", -4).admin().doc("7.0.0", "username command [arg ...]", "Tells whether a user may run a command."), dryrun),
    server(spec("acl|load", 2).admin().doc("6.0.0", "", "Replaces the users with those in the ACL file."), load),
    server(spec("acl|save", 2).admin().tips(ON_ALL_NODES).doc("6.0.0", "", "Writes the users to the ACL file."), save),
];

/// User names are kept as secret as the rules that follow them.
fn names_user(_: Words<'_>, index: usize) -> bool {
    index > 1
}

fn setuser(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    if !acl::is_valid_name(name) || name.is_empty() {
        return Err(CommandError::Plain(acl::INVALID_NAME));
    }
    let rules: Vec<_> = args.rest().iter().collect();
    call.engine.tracking.send_broadcasts(&mut call.engine.core, &call.engine.acl);
    call.engine.acl.directory.set_user(name, &rules).map_err(|(rule, error)| match error {
        RuleError::UnmatchedParenthesis => {
            CommandError::quoting(&format!("{error} starting at '"), &rule, "'.")
        }
        _ => {
            CommandError::quoting("Error in ACL SETUSER modifier '", &rule, &format!("': {error}"))
        }
    })?;
    call.engine.acl.users_changed(&mut call.engine.core, &call.engine.pubsub);
    call.ok()
}

fn deluser(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if args.rest().iter().any(|name| name == DEFAULT_USER) {
        return Err(CommandError::Plain("The 'default' user cannot be removed"));
    }
    let removed =
        args.rest().iter().filter(|name| call.engine.acl.directory.remove_user(name)).count();
    call.engine.acl.users_changed(&mut call.engine.core, &call.engine.pubsub);
    call.out().count(removed);
    Ok(Flow::Done)
}

fn getuser(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    fn write_selector(out: &mut Reply<'_>, selector: &Selector) {
        out.field("commands").bulk(selector.command_rules());
        out.field("keys").bulk(selector.key_rules());
        out.field("channels").bulk(selector.channel_rules());
    }
    let mut out = call.engine.core.clients[call.id].reply();
    let Some(user) = call.engine.acl.directory.user(args.bytes()?) else {
        out.null();
        return Ok(Flow::Done);
    };
    out.map(6);
    out.field("flags").set(user.flags().len());
    for flag in user.flags() {
        out.bulk(flag);
    }
    out.field("passwords").bulks(&user.passwords);
    write_selector(&mut out, &user.root);
    out.field("selectors").array(user.selectors.len());
    for selector in &user.selectors {
        out.map(3);
        write_selector(&mut out, selector);
    }
    Ok(Flow::Done)
}

fn list(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.core.clients[call.id].reply().bulks(call.engine.acl.directory.lines());
    Ok(Flow::Done)
}

fn users(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.core.clients[call.id].reply().bulks(call.engine.acl.directory.users().keys());
    Ok(Flow::Done)
}

fn whoami(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.core.clients[call.id]
        .reply()
        .bulk_or_null(call.engine.acl.directory.user_of(call.id));
    Ok(Flow::Done)
}

fn cat(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.optional();
    args.finish().map_err(|_| args.subcommand_error())?;
    let names: Vec<String> = match name {
        None => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        Some(name) => {
            let category = acl::category_named(name)
                .ok_or_else(|| CommandError::quoting("Unknown category '", name, "'"))?;
            let specs = call.engine.core.table.iter().map(|(_, row)| row.spec);
            specs
                .filter(|spec| spec.categories().contains(category))
                .map(|spec| spec.name.into())
                .collect()
        }
    };
    call.out().bulks(names);
    Ok(Flow::Done)
}

fn genpass(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let bits = if args.is_empty() { 256 } else { args.int()? };
    args.finish().map_err(|_| args.subcommand_error())?;
    if !(1..=4096).contains(&bits) {
        return Err(CommandError::Plain(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    call.out().bulk(random::hex((bits as usize).div_ceil(4)));
    Ok(Flow::Done)
}

fn log(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    if args.len() > 1 {
        return Err(args.subcommand_error());
    }
    if args.accept("RESET") {
        call.engine.acl.directory.log.entries.clear();
        return call.ok();
    }
    let count = if args.is_empty() { 10 } else { args.int()?.max(0) as usize };
    let now = call.engine.core.now();
    let entries = call.engine.acl.directory.log.entries.iter().take(count);
    let mut out = call.engine.core.clients[call.id].reply();
    out.array(entries.len());
    for entry in entries {
        out.map(10);
        out.field("count").count(entry.count as usize);
        out.field("reason").bulk(entry.reason);
        out.field("context").bulk(entry.context.name());
        out.field("object").bulk(&entry.object);
        out.field("username").bulk(&entry.user);
        out.field("age-seconds").double((now - entry.updated) as f64 / 1000.0);
        out.field("client-info").bulk(&entry.client);
        out.field("entry-id").count(entry.number as usize);
        out.field("timestamp-created").int(entry.created);
        out.field("timestamp-last-updated").int(entry.updated);
    }
    Ok(Flow::Done)
}

fn dryrun(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let name = args.bytes()?;
    let words = args.rest();
    let table = &call.engine.core.table;
    let missing = |what, name| CommandError::quoting(what, name, "' not found");
    let user = call.engine.acl.directory.user(name).ok_or_else(|| missing("User '", name))?;
    let command = table.resolve(words).ok_or_else(|| missing("Command '", &words[0]))?;
    let spec = table[command].spec;
    if !spec.accepts(words.len()) {
        return Err(CommandError::line(&[&CommandError::Arity.text(spec.name)]));
    }
    match user.check(command, spec, words) {
        Ok(()) => call.out().ok(),
        Err(denial) => call.out().bulk(explain(name, spec.name.as_bytes(), denial, words)),
    }
    Ok(Flow::Done)
}

fn load(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let Engine { acl, core, pubsub, tracking, .. } = call.engine;
    check_has_file(&core.config)?;
    tracking.send_broadcasts(core, acl);
    acl.load_file(core, pubsub).map_err(CommandError::other)?;
    call.ok()
}

fn save(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let Engine { acl, core, .. } = call.engine;
    check_has_file(&core.config)?;
    acl.save_file(&core.config).map_err(CommandError::other)?;
    call.ok()
}

fn check_has_file(config: &Config) -> Result<(), CommandError> {
    if config.security.aclfile.is_empty() {
        return Err(CommandError::Plain(
            "This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
             command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store \
             users in the Redis configuration.",
        ));
    }
    Ok(())
}
