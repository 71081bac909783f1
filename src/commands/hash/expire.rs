//! Setting, reading and removing the deadlines of fields.

use super::arguments::{self, FIELDS_TWICE, NO_FIELDS};
use super::{HDEL, HEXPIRE, HPERSIST, propagate_deadline, propagate_removal, spec};
use crate::command_spec::{Access, Args, CommandError, Spec};
use crate::commands::deadline::{Condition, Unit};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::keyspace::Keys;
use crate::resp::{Reply, Words};
use crate::sys::clock::Millis;
use crate::value::Hash;
use crate::value::hash::Field;

const fn writer(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).write().fast().key(1, Access::CHANGE).element(-1)
}

const fn reader(name: &'static str) -> Spec {
    spec(name, -5).read().fast().key(1, Access::READ).element(-1)
}

const FIELDS: &str = "key <FIELDS numfields:int field ...>";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(writer("hexpire", -6).doc("7.4.0", "key seconds:int [NX|XX|GT|LT] <FIELDS numfields:int field ...>",
        "Makes fields expire in so many seconds."), |cx, args| hexpire(cx, args, Unit::Seconds)),
    data(writer("hpexpire", -6).doc("7.4.0", "key milliseconds:int [NX|XX|GT|LT] <FIELDS numfields:int field ...>",
        "Makes fields expire in so many milliseconds."), |cx, args| hexpire(cx, args, Unit::Millis)),
    data(writer("hexpireat", -6).doc("7.4.0", "key unix-time-seconds:time [NX|XX|GT|LT] <FIELDS numfields:int field ...>",
        "Makes fields expire at a Unix time in seconds."), |cx, args| hexpire(cx, args, Unit::UnixSeconds)),
    data(writer("hpexpireat", -6).doc("7.4.0", "key unix-time-milliseconds:time [NX|XX|GT|LT] <FIELDS numfields:int field ...>",
        "Makes fields expire at a Unix time in milliseconds."), |cx, args| hexpire(cx, args, Unit::UnixMillis)),
    data(writer("hpersist", -5).doc("7.4.0", FIELDS, "Keeps fields from expiring."), hpersist),
    data(reader("httl").tips(VARYING).doc("7.4.0", FIELDS, "Tells how many seconds fields have left."),
        |cx, args| httl(cx, args, Unit::Seconds)),
    data(reader("hpttl").tips(VARYING).doc("7.4.0", FIELDS, "Tells how many milliseconds fields have left."),
        |cx, args| httl(cx, args, Unit::Millis)),
    data(reader("hexpiretime").doc("7.4.0", FIELDS, "Tells when fields expire, as a Unix time in seconds."),
        |cx, args| httl(cx, args, Unit::UnixSeconds)),
    data(reader("hpexpiretime").doc("7.4.0", FIELDS, "Tells when fields expire, as a Unix time in milliseconds."),
        |cx, args| httl(cx, args, Unit::UnixMillis)),
];

// What these commands reply for each field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const REFUSED: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

fn hexpire(cx: &mut Ctx<'_>, mut args: Args<'_>, unit: Unit) -> Outcome {
    let key = args.bytes()?;
    // A wrong type is reported before a wrong argument.
    cx.keys.peek::<Hash>(key)?;
    let deadline = arguments::deadline(args.int()?, unit, &cx.keys)?;
    let (condition, names) = parse_terms(args, &cx.keys)?;
    prepare_for_deadlines(&mut cx.keys, key)?;
    let accepted = if cx.keys.has_passed(deadline) { DELETED } else { CHANGED };
    retime(cx, key, names, Some(deadline), |out, field| {
        let allowed = field.map(|field| condition.allows(field.deadline, deadline));
        out.int(allowed.map_or(NO_FIELD, |allowed| if allowed { accepted } else { REFUSED }));
        allowed == Some(true)
    })
}

fn parse_terms<'a>(
    mut args: Args<'a>,
    keys: &Keys<'_>,
) -> Result<(Condition, Words<'a>), CommandError> {
    const BARE: &str = "FIELDS requires at least numfields and one field argument";
    const BAD_COUNT: &str = "Parameter `numFields` should be greater than 0";
    let mut condition = Condition::empty();
    let mut names = None;
    while let Some(option) = args.keyword() {
        match &*option {
            b"FIELDS" if names.is_some() => return Err(FIELDS_TWICE),
            b"FIELDS" if args.len() < 2 => return Err(CommandError::Plain(BARE)),
            b"FIELDS" => names = Some(arguments::counted(&mut args, 1, BAD_COUNT)?),
            _ if let Some(more) = Condition::of_option(&option) => condition |= more,
            _ => return Err(arguments::unknown(&option)),
        }
    }
    let names = names.ok_or(NO_FIELDS)?;
    // A Valkey master may propagate several conditions in one command.
    if condition.iter().count() > 1 && !keys.is_replaying() {
        return Err(CommandError::Plain("Multiple condition flags specified"));
    }
    Ok((condition, names))
}

fn hpersist(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    cx.keys.peek::<Hash>(key)?;
    retime(cx, key, arguments::names(args)?, None, |out, field| {
        let code = field.map_or(NO_FIELD, |field| field.deadline.map_or(NO_DEADLINE, |_| CHANGED));
        out.int(code);
        code == CHANGED
    })
}

/// Switches a hash's encoding as Redis does, whether or not any field then gets a deadline.
pub fn prepare_for_deadlines(keys: &mut Keys<'_>, key: &[u8]) -> Result<(), CommandError> {
    let mut keys = keys.without_touching();
    if let Some(hash) = keys.write::<Hash>(key)?.get_mut() {
        hash.prepare_for_deadlines();
    }
    Ok(())
}

/// Sets or removes the deadline of fields; a deadline that has passed deletes them. For each name,
/// `decide` writes the reply and tells whether to change the field.
pub fn retime(
    cx: &mut Ctx<'_>,
    key: &[u8],
    names: Words<'_>,
    deadline: Option<Millis>,
    decide: impl Fn(&mut Reply<'_>, Option<Field<'_>>) -> bool,
) -> Outcome {
    let has_passed = deadline.is_some_and(|deadline| cx.keys.has_passed(deadline));
    let mut opened = cx.keys.write_hash(key, names.iter())?;
    let mut changed = Vec::new();
    cx.out.array(names.len());
    for name in names.iter() {
        if decide(&mut cx.out, opened.get().and_then(|hash| hash.get(name))) {
            changed.push(name);
            if has_passed {
                opened.edit(|hash| hash.remove(name));
            } else {
                opened.edit(|hash| hash.set_deadline(name, deadline));
            }
        }
    }
    opened.name_fields(changed.iter().copied());
    if has_passed {
        opened.count_expired_fields(changed.len());
        propagate_removal(&mut opened, key, &changed);
        opened.commit_many(HDEL, changed.len());
    } else {
        propagate_deadline(&mut opened, key, deadline, changed.iter().copied());
        opened.commit_many(deadline.map_or(HPERSIST, |_| HEXPIRE), changed.len());
    }
    Ok(Flow::Done)
}

fn httl(cx: &mut Ctx<'_>, mut args: Args<'_>, unit: Unit) -> Outcome {
    /// A field's time is rounded up to a whole second.
    const ROUNDING: Millis = 999;
    let now = cx.keys.now();
    let horizon = cx.keys.horizon();
    let hash = cx.keys.read::<Hash>(args.bytes()?)?;
    let names = arguments::names(args)?;
    cx.out.array(names.len());
    for name in names.iter() {
        let field = hash.and_then(|hash| hash.get_live(name, horizon));
        cx.out.int(field.map_or(NO_FIELD, |field| {
            field.deadline.map_or(NO_DEADLINE, |deadline| unit.amount(deadline, now, ROUNDING))
        }));
    }
    Ok(Flow::Done)
}
