//! The state of one connection.

use super::ON_ALL_SHARDS;
use super::client::client_name;
use crate::acl::DEFAULT_USER;
use crate::client::State;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec, precedes};
use crate::commands::{Flow, Outcome};
use crate::engine::REDIS_VERSION;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::resp::{Protocol, Words};
use crate::text::number;

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Connection, name, arity).fast()
}

const fn login(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).no_script().anytime().flags(&[Flags::NO_AUTH, Flags::ALLOW_BUSY])
}

/// Works in any state of the connection and of the server.
const fn escape(name: &'static str, arity: i32) -> Spec {
    login(name, arity).flags(&[Flags::UNQUEUED, Flags::SUBSCRIBED])
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("ping", -1).flags(&[Flags::SUBSCRIBED, Flags::HEALTH_CHECK, Flags::FROM_MASTER, Flags::SENTINEL]).tips(ON_ALL_SHARDS)
        .doc("1.0.0", "[message]", "Shows that the server answers."), ping),
    server(spec("echo", 2).anytime().doc("1.0.0", "message", "Returns its argument."), echo),
    server(spec("select", 2).anytime().flags(&[Flags::SELECTS_DB, Flags::REPLAYED])
        .doc("1.0.0", "index:int", "Switches to another database."), select),
    server(login("auth", -2).flags(&[Flags::SENTINEL]).secrets(|_, index| index > 0)
        .doc("1.0.0", "[username] password", "Logs in."), auth),
    server(login("hello", -1).flags(&[Flags::SENTINEL]).secrets(is_login)
        .doc("6.0.0", "[protover:int [AUTH username password] [SETNAME clientname]]",
        "Chooses the protocol, may log in, and describes the server."), hello),
    server(escape("quit", -1).doc("1.0.0", "", "Closes the connection after this reply."), quit),
    server(escape("reset", 1).doc("6.2.0", "", "Makes the connection as good as new."), reset),
];

fn ping(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let message = args.optional();
    args.finish().map_err(|_| CommandError::Arity)?;
    let is_subscribed = call.client().is(State::SUBSCRIBED);
    let mut out = call.out();
    match message {
        _ if is_subscribed && !out.is_resp3() => out.bulks([b"pong", message.unwrap_or_default()]),
        Some(message) => out.bulk(message),
        None => out.raw(b"+PONG\r\n"),
    }
    Ok(Flow::Done)
}

fn echo(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    call.out().bulk(args.bytes()?);
    Ok(Flow::Done)
}

fn select(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let db = args.int_in(i32::MIN.into()..=i32::MAX.into())?;
    if db != 0 && call.engine.core.config.cluster.enabled {
        return Err(CommandError::Plain("SELECT is not allowed in cluster mode"));
    }
    call.client().db = call.keys().select(db)?.index();
    call.ok()
}

fn is_login(words: Words<'_>, index: usize) -> bool {
    precedes(words, index, 1, "AUTH") || precedes(words, index, 2, "AUTH")
}

fn log_in(call: &mut Call<'_>, user: &[u8], password: &[u8]) -> Result<(), CommandError> {
    let engine = &mut *call.engine;
    if engine.acl.authenticate(&mut engine.core, call.id, user, password) {
        return Ok(());
    }
    let client = engine.describe(call.id);
    Err(engine.acl.refuse_login(&mut engine.core, user, &client))
}

fn auth(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let first = args.bytes()?;
    let second = args.optional();
    args.finish()?;
    if second.is_none() && call.engine.acl.default_user_needs_no_password() {
        return Err(CommandError::Plain(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        ));
    }
    let (user, password) = second.map_or((DEFAULT_USER, first), |password| (first, password));
    log_in(call, user, password)?;
    call.ok()
}

fn hello(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let protocol = match args.optional().map(number::parse_int) {
        None => call.client().protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => {
            return Err(CommandError::coded("NOPROTO", "unsupported protocol version"));
        }
        Some(None) => {
            return Err(CommandError::Plain("Protocol version is not an integer or out of range"));
        }
    };
    let mut login = None;
    let mut name = None;
    while let Some(option) = args.keyword() {
        match (&*option, args.len()) {
            (b"AUTH", 2..) => login = Some((args.bytes()?, args.bytes()?)),
            (b"SETNAME", 1..) => name = Some(client_name(args.bytes()?)?),
            _ => {
                return Err(CommandError::quoting(
                    "Syntax error in HELLO option '",
                    option.raw,
                    "'",
                ));
            }
        }
    }
    if let Some((user, password)) = login {
        log_in(call, user, password)?;
    }
    if call.engine.acl.must_log_in(&call.engine.core, call.id) {
        return Err(CommandError::coded(
            "NOAUTH",
            "HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> \
             option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    let client = call.client();
    client.protocol = protocol;
    if let Some(name) = name {
        client.profile.name = name;
    }
    describe_server(call);
    Ok(Flow::Done)
}

fn describe_server(call: &mut Call<'_>) {
    let has_role = !call.engine.core.is_sentinel();
    let role = if call.engine.replication.is_replica() { "replica" } else { "master" };
    let mode = call.engine.core.mode();
    let client = call.client();
    let protocol = client.protocol;
    let number = client.profile.number;
    let mut out = client.reply();
    out.map(6 + usize::from(has_role));
    out.field("server").bulk("redis");
    out.field("version").bulk(REDIS_VERSION);
    out.field("proto").int(protocol as i64);
    out.field("id").count(number as usize);
    out.field("mode").bulk(mode);
    if has_role {
        out.field("role").bulk(role);
    }
    out.field("modules").array(0);
}

fn quit(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.client().state |= State::CLOSE_AFTER_REPLY;
    call.ok()
}

fn reset(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.engine.reset(call.id);
    call.out().status("RESET");
    Ok(Flow::Done)
}
