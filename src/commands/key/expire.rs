//! Setting, reading and removing the deadline of a key.

use super::spec;
use crate::command_spec::{self, Access, Args, CommandError, Spec};
use crate::commands::deadline::{Condition, Unit};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::keyspace::Event;
use crate::sys::clock::Millis;
use crate::text::number::Text;

const fn writer(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).write().fast().key(1, Access::CHANGE)
}

const fn reader(name: &'static str) -> Spec {
    spec(name, 2).read().fast().key(1, Access::READ)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(writer("expire", -3).doc("1.0.0", "key seconds:int [NX|XX|GT|LT]", "Makes a key expire in so many seconds."),
        |cx, args| expire(cx, args, Unit::Seconds)),
    data(writer("pexpire", -3).doc("2.6.0", "key milliseconds:int [NX|XX|GT|LT]", "Makes a key expire in so many milliseconds."),
        |cx, args| expire(cx, args, Unit::Millis)),
    data(writer("expireat", -3).doc("1.2.0", "key unix-time-seconds:time [NX|XX|GT|LT]", "Makes a key expire at a Unix time in seconds."),
        |cx, args| expire(cx, args, Unit::UnixSeconds)),
    data(writer("pexpireat", -3).doc("2.6.0", "key unix-time-milliseconds:time [NX|XX|GT|LT]", "Makes a key expire at a Unix time in milliseconds."),
        |cx, args| expire(cx, args, Unit::UnixMillis)),
    data(writer("persist", 2).doc("2.2.0", "key", "Keeps a key from expiring."), persist),
    data(reader("ttl").tips(VARYING).doc("1.0.0", "key", "Tells how many seconds a key has left."),
        |cx, args| ttl(cx, args, Unit::Seconds)),
    data(reader("pttl").tips(VARYING).doc("2.6.0", "key", "Tells how many milliseconds a key has left."),
        |cx, args| ttl(cx, args, Unit::Millis)),
    data(reader("expiretime").doc("7.0.0", "key", "Tells when a key expires, as a Unix time in seconds."),
        |cx, args| ttl(cx, args, Unit::UnixSeconds)),
    data(reader("pexpiretime").doc("7.0.0", "key", "Tells when a key expires, as a Unix time in milliseconds."),
        |cx, args| ttl(cx, args, Unit::UnixMillis)),
];

// What the readers reply in place of a time.
const NO_KEY: i64 = -2;
const NO_DEADLINE: i64 = -1;

fn expire(cx: &mut Ctx<'_>, mut args: Args<'_>, unit: Unit) -> Outcome {
    let key = args.bytes()?;
    let amount = args.bytes()?;
    let options = args.rest();
    let condition = condition(args)?;
    let deadline = unit.deadline(command_spec::int(amount)?, cx.keys.now())?;
    let has_passed = cx.keys.has_passed(deadline);
    let mut opened = cx.keys.open(key);
    let allowed = opened.exists() && condition.allows(opened.deadline(), deadline);
    if allowed && has_passed {
        opened.delete_as_expired();
    } else if allowed {
        opened.set_deadline(Some(deadline));
        if opened.is_propagating() {
            let time = Text::int(deadline);
            opened.propagate([b"PEXPIREAT", key, &time].into_iter().chain(options.iter()));
        }
        opened.commit(Event::EXPIRE);
    }
    cx.out.flag(allowed);
    Ok(Flow::Done)
}

fn condition(mut args: Args<'_>) -> Result<Condition, CommandError> {
    let mut all = Condition::empty();
    while let Some(option) = args.keyword() {
        all |= Condition::of_option(&option)
            .ok_or_else(|| CommandError::quoting("Unsupported option ", option.raw, ""))?;
    }
    if all.contains(Condition::NX) && all != Condition::NX {
        Err(CommandError::Plain("NX and XX, GT or LT options at the same time are not compatible"))
    } else if all.contains(Condition::GT | Condition::LT) {
        Err(CommandError::Plain("GT and LT options at the same time are not compatible"))
    } else {
        Ok(all)
    }
}

fn persist(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.open(args.bytes()?);
    cx.out.flag(opened.deadline().is_some());
    if opened.deadline().is_some() {
        opened.set_deadline(None);
        opened.commit(Event::PERSIST);
    }
    Ok(Flow::Done)
}

fn ttl(cx: &mut Ctx<'_>, mut args: Args<'_>, unit: Unit) -> Outcome {
    /// A key's time is rounded to the nearest second.
    const ROUNDING: Millis = 500;
    let now = cx.keys.now();
    cx.out.int(cx.keys.inspect(args.bytes()?).map_or(NO_KEY, |entry| {
        entry.deadline().map_or(NO_DEADLINE, |deadline| unit.amount(deadline, now, ROUNDING))
    }));
    Ok(Flow::Done)
}
