//! CLIENT: naming, listing and steering connections.

mod filter;
mod kill;
mod list;

use super::ON_ALL_NODES;
use super::help::help;
use crate::client::State;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};

/// What every subcommand's row starts from. Those that steer a subsystem are declared beside it.
pub const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Connection, name, arity).no_script().anytime()
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Connection, "client", -2).flags(&[Flags::SENTINEL]).doc("2.4.0", "", "Inspects and steers connections.")),
    help(CommandGroup::Connection, "client|help", "5.0.0"),
    server(spec("client|id", 2).doc("5.0.0", "", "Returns this connection's number."), id),
    server(spec("client|getname", 2).doc("2.6.9", "", "Returns this connection's name."), getname),
    server(spec("client|setname", 3).tips(ON_ALL_NODES).doc("2.6.9", "connection-name", "Names this connection."), setname),
    server(spec("client|setinfo", 4).tips(ON_ALL_NODES)
        .doc("7.2.0", "<LIB-NAME libname|LIB-VER libver>", "Says which library this connection uses."), setinfo),
    server(spec("client|capa", -3).flags(&[Flags::ALLOW_BUSY, Flags::NO_SENTINEL])
        .doc("8.0.0", "capability ...", "With REDIRECT, has a replica send this connection's requests to its master."), capa),
    server(spec("client|reply", 3).doc("3.2.0", "<ON|OFF|SKIP>", "Turns replies on or off, or skips the next."), reply),
    server(spec("client|no-touch", 3).flags(&[Flags::NO_SENTINEL])
        .doc("7.2.0", "<ON|OFF>", "Keeps this connection's reads from counting as a use of the key."),
        |call, args| switch(call, args, State::NO_TOUCH)),
    server(spec("client|no-evict", 3).admin().doc("7.0.0", "<ON|OFF>", "Exempts this connection from maxmemory-clients."),
        |call, args| switch(call, args, State::NO_EVICT)),
    server(spec("client|info", 2).tips("nondeterministic_output").doc("6.2.0", "", "Describes this connection."), list::info),
    server(spec("client|list", -2).admin().tips("nondeterministic_output")
        .doc("2.4.0", "[ID client-id:int ...] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] [ADDR address] [LADDR local-address] [IP ip] [NAME name] [LIB-NAME lib-name] [LIB-VER lib-ver] [DB db:int] [FLAGS flags] [CAPA capa] [MAXAGE seconds:int] [IDLE seconds:int] [SKIPME <YES|NO>]",
            "Describes the connections that match. NOT- before an option negates it."), list::list),
    server(spec("client|kill", -3).admin()
        .doc("2.4.0", "<address|<[ID client-id:int ...] [TYPE <NORMAL|MASTER|REPLICA|PUBSUB>] [USER username] [ADDR address] [LADDR local-address] [IP ip] [NAME name] [LIB-NAME lib-name] [LIB-VER lib-ver] [DB db:int] [FLAGS flags] [CAPA capa] [MAXAGE seconds:int] [IDLE seconds:int] [SKIPME <YES|NO>]>>",
            "Closes the connections that match. NOT- before an option negates it."), kill::kill),
];

/// A name or attribute, which must stay one word in CLIENT LIST.
fn printable(word: &[u8]) -> Option<String> {
    word.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(word).into_owned())
}

pub fn client_name(word: &[u8]) -> Result<String, CommandError> {
    printable(word).ok_or(CommandError::Plain(
        "Client names cannot contain spaces, newlines or special characters.",
    ))
}

fn id(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let number = call.client().profile.number;
    call.out().count(number as usize);
    Ok(Flow::Done)
}

fn getname(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let name = call.client().profile.name.clone();
    call.out().bulk_or_null(Some(name).filter(|name| !name.is_empty()));
    Ok(Flow::Done)
}

fn setname(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.client().profile.name = client_name(args.bytes()?)?;
    call.ok()
}

fn setinfo(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let attribute = args.keyword().ok_or(CommandError::Syntax)?;
    let profile = &mut call.client().profile;
    let field = match &*attribute {
        b"LIB-NAME" => &mut profile.library_name,
        b"LIB-VER" => &mut profile.library_version,
        _ => return Err(CommandError::quoting("Unrecognized option '", attribute.raw, "'")),
    };
    let unprintable = || {
        CommandError::quoting(
            "",
            attribute.raw,
            " cannot contain spaces, newlines or special characters.",
        )
    };
    *field = printable(args.bytes()?).ok_or_else(unprintable)?;
    call.ok()
}

/// Capabilities of later releases are ignored.
fn capa(call: &mut Call<'_>, args: Args<'_>) -> Outcome {
    if args.rest().iter().any(|word| word.eq_ignore_ascii_case(b"redirect")) {
        call.client().state |= State::TAKES_REDIRECTS;
    }
    call.ok()
}

fn reply(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let state = &mut call.client().state;
    match args.keyword().as_deref() {
        Some(b"ON") => *state -= State::MUTED | State::SKIP_REPLY,
        Some(b"OFF") => *state |= State::MUTED,
        Some(b"SKIP") => *state |= State::SKIP_NEXT_REPLY,
        _ => return Err(CommandError::Syntax),
    }
    call.ok()
}

pub fn on_or_off(args: &mut Args<'_>) -> Result<bool, CommandError> {
    match args.keyword().as_deref() {
        Some(b"ON") => Ok(true),
        Some(b"OFF") => Ok(false),
        _ => Err(CommandError::Syntax),
    }
}

fn switch(call: &mut Call<'_>, mut args: Args<'_>, flag: State) -> Outcome {
    call.client().state.set(flag, on_or_off(&mut args)?);
    call.ok()
}
