//! Strings as numbers.

use super::spec;
use crate::command_spec::{self, Access, Args, CommandError, Spec};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, Ttl};
use crate::text::long_double::LongDouble;
use crate::value::Str;

const fn counter(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).write().deny_oom().fast().key(1, Access::READ_CHANGE)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(counter("incr", 2).doc("1.0.0", "key", "Adds one to an integer, which starts at 0."),
        |cx, mut args| add(cx, args.bytes()?, 1)),
    data(counter("decr", 2).doc("1.0.0", "key", "Takes one from an integer, which starts at 0."),
        |cx, mut args| add(cx, args.bytes()?, -1)),
    data(counter("incrby", 3).doc("1.0.0", "key increment:int", "Adds to an integer, which starts at 0."),
        |cx, mut args| add(cx, args.bytes()?, args.int()?)),
    data(counter("decrby", 3).doc("1.0.0", "key decrement:int", "Takes from an integer, which starts at 0."), decrby),
    data(counter("incrbyfloat", 3).doc("2.6.0", "key increment:double", "Adds to a decimal number, which starts at 0."), incrbyfloat),
];

fn decrby(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let step = args.int()?;
    add(cx, key, step.checked_neg().ok_or(CommandError::Plain("decrement would overflow"))?)
}

fn add(cx: &mut Ctx<'_>, key: &[u8], step: i64) -> Outcome {
    let mut opened = cx.keys.write::<Str>(key)?;
    let old = opened.get().map_or(Ok(0), command_spec::int)?;
    let new = old.checked_add(step).ok_or(CommandError::Overflow)?;
    opened.put_string(itoa::Buffer::new().format(new).as_bytes(), Ttl::Keep);
    opened.commit(Event::string("incrby"));
    cx.out.int(new);
    Ok(Flow::Done)
}

/// The sum is propagated, so that no replica's arithmetic can differ.
fn incrbyfloat(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let step = args.bytes()?;
    let mut opened = cx.keys.write::<Str>(key)?;
    let old = opened.get().map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (old, step) = old.zip(LongDouble::parse(step)).ok_or(CommandError::NotFloat)?;
    let new = old.checked_add(step).ok_or(CommandError::NotFinite)?.text();
    opened.put_text(&new[..], Ttl::Keep);
    opened.propagate([b"SET", key, &new[..], b"KEEPTTL"]);
    opened.commit(Event::string("incrbyfloat"));
    cx.out.bulk(new);
    Ok(Flow::Done)
}
