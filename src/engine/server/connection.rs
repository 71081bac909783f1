//! The state of one connection.

use crate::client::State;
use crate::commands::{Flow, Outcome};
use crate::engine::call::Call;
use crate::engine::table::{Command, server};
use crate::spec::{Args, CommandError, Flags, Group, Spec};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(Group::Connection, name, arity).fast()
}

/// Works in any state of the connection and of the server.
const fn escape(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).no_script().anytime().flags(&[
        Flags::NO_AUTH,
        Flags::ALLOW_BUSY,
        Flags::UNQUEUED,
        Flags::SUBSCRIBED,
    ])
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(spec("ping", -1).flags(&[Flags::SUBSCRIBED]).tips("request_policy:all_shards response_policy:all_succeeded")
        .doc("1.0.0", "[message]", "Shows that the server answers."), ping),
    server(spec("echo", 2).anytime().doc("1.0.0", "message", "Returns its argument."), echo),
    server(spec("select", 2).anytime().doc("1.0.0", "index:int", "Switches to another database."), select),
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
    if db != 0 && call.engine.config.cluster.enabled {
        return Err(CommandError::Plain("SELECT is not allowed in cluster mode"));
    }
    call.client().db = call.keys().select(db)?.index();
    call.ok()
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
