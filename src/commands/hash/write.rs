//! Storing, counting with and deleting fields.

use super::{HDEL, HSET, propagate_deadline, spec};
use crate::command_spec::{Access, Args, CommandError, Spec};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::Event;
use crate::text::long_double::LongDouble;
use crate::text::number::Text;

const fn writer(name: &'static str, arity: i32, access: Access) -> Spec {
    spec(name, arity).write().fast().key(1, access).element(2)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(writer("hset", -4, Access::CHANGE).deny_oom()
        .doc("2.0.0", "key <field value> ...", "Stores fields, and counts those that are new."), hset),
    data(writer("hmset", -4, Access::CHANGE).deny_oom()
        .doc("2.0.0", "key <field value> ...", "The old form of HSET, which replies OK."), hmset),
    data(writer("hsetnx", 4, Access::ADD).deny_oom()
        .doc("2.0.0", "key field value", "Stores a field if it does not exist."), hsetnx),
    data(writer("hincrby", 4, Access::READ_CHANGE).deny_oom()
        .doc("2.0.0", "key field increment:int", "Adds to the integer in a field, which starts at 0."), hincrby),
    data(writer("hincrbyfloat", 4, Access::READ_CHANGE).deny_oom()
        .doc("2.6.0", "key field increment:double", "Adds to the decimal number in a field, which starts at 0."), hincrbyfloat),
    data(writer("hdel", -3, Access::TRIM)
        .doc("2.0.0", "key field ...", "Deletes fields, and the key with the last one."), hdel),
];

fn hset(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let added = store_all(cx, args)?;
    cx.out.count(added);
    Ok(Flow::Done)
}

fn hmset(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    store_all(cx, args)?;
    cx.out.ok();
    Ok(Flow::Done)
}

/// Tells how many of the fields are new.
#[inline]
fn store_all(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Result<usize, CommandError> {
    let key = args.bytes()?;
    let words = args.rest();
    let encoding = &cx.config.encoding;
    if !words.len().is_multiple_of(2) {
        return Err(CommandError::Arity);
    }
    let mut opened = cx.keys.write_hash(key, words.iter().step_by(2))?;
    let added = opened.edit(|hash| hash.insert_all(words.pairs(), encoding));
    opened.name_fields(words.iter().step_by(2));
    opened.commit_many(HSET, words.len() / 2);
    Ok(added)
}

fn hsetnx(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let value = args.bytes()?;
    let mut opened = cx.keys.write_hash(key, [name])?;
    let is_free = opened.get().is_none_or(|hash| hash.get(name).is_none());
    if is_free {
        opened.edit(|hash| hash.insert(name, value, None, &cx.config.encoding));
        opened.name_fields([name]);
        opened.commit(HSET);
    }
    cx.out.flag(is_free);
    Ok(Flow::Done)
}

fn hincrby(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let step = args.int()?;
    let mut opened = cx.keys.write_hash(key, [name])?;
    let field = opened.get().and_then(|hash| hash.get(name));
    let old = field.map_or(Some(0), |field| field.value.to_int());
    let old = old.ok_or(CommandError::Plain("hash value is not an integer"))?;
    let new = old.checked_add(step).ok_or(CommandError::Overflow)?;
    let deadline = field.and_then(|field| field.deadline);
    opened.edit(|hash| hash.insert(name, &Text::int(new), deadline, &cx.config.encoding));
    opened.name_fields([name]);
    opened.commit(Event::hash("hincrby"));
    cx.out.int(new);
    Ok(Flow::Done)
}

/// The sum is propagated, so that no replica's arithmetic can differ.
fn hincrbyfloat(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let step = LongDouble::parse(args.bytes()?).ok_or(CommandError::NotFloat)?;
    if !step.is_finite() {
        return Err(CommandError::Plain("value is NaN or Infinity"));
    }
    let mut opened = cx.keys.write_hash(key, [name])?;
    let field = opened.get().and_then(|hash| hash.get(name));
    let old = field.map_or(Some(LongDouble::ZERO), |field| LongDouble::parse(&field.value.text()));
    let old = old.ok_or(CommandError::Plain("hash value is not a float"))?;
    let new = old.checked_add(step).ok_or(CommandError::NotFinite)?.text();
    let deadline = field.and_then(|field| field.deadline);
    opened.edit(|hash| hash.insert(name, &new[..], deadline, &cx.config.encoding));
    opened.propagate([b"HSET", key, name, &new[..]]);
    if deadline.is_some() {
        propagate_deadline(&mut opened, key, deadline, [name].into_iter());
    }
    opened.name_fields([name]);
    opened.commit(Event::hash("hincrbyfloat"));
    cx.out.bulk(new);
    Ok(Flow::Done)
}

fn hdel(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let names = args.rest();
    let mut opened = cx.keys.write_hash(key, names.iter())?;
    let mut removed = 0;
    for name in names.iter() {
        if opened.exists() && opened.edit(|hash| hash.remove(name)) {
            opened.name_fields([name]);
            removed += 1;
        }
    }
    opened.commit_many(HDEL, removed);
    cx.out.count(removed);
    Ok(Flow::Done)
}
