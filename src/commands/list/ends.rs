//! Pushing and popping at a list's ends, with or without waiting.

use super::{parse_end, popped, pushed, spec};
use crate::blocking::{Awaited, Wait};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::multi_pop::MultiPop;
use crate::commands::{Command, Ctx, Flow, Outcome, data, deadline_in_seconds};
use crate::resp::Words;
use crate::text::number::Text;
use crate::value::list::End::{self, Back, Front};
use crate::value::{Kind, List};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("lpush", -3).write().deny_oom().fast().key(1, Access::ADD)
        .doc("1.0.0", "key element ...", "Adds elements at the head of a list, creating it if need be."), |cx, args| push(cx, args, Front, IfMissing::Create)),
    data(spec("rpush", -3).write().deny_oom().fast().key(1, Access::ADD)
        .doc("1.0.0", "key element ...", "Adds elements at the tail of a list, creating it if need be."), |cx, args| push(cx, args, Back, IfMissing::Create)),
    data(spec("lpushx", -3).write().deny_oom().fast().key(1, Access::ADD)
        .doc("2.2.0", "key element ...", "Adds elements at the head of a list that exists."), |cx, args| push(cx, args, Front, IfMissing::Skip)),
    data(spec("rpushx", -3).write().deny_oom().fast().key(1, Access::ADD)
        .doc("2.2.0", "key element ...", "Adds elements at the tail of a list that exists."), |cx, args| push(cx, args, Back, IfMissing::Skip)),
    data(spec("lpop", -2).write().fast().key(1, Access::POP)
        .doc("1.0.0", "key [count:int]", "Takes elements from the head of a list."), |cx, args| pop(cx, args, Front)),
    data(spec("rpop", -2).write().fast().key(1, Access::POP)
        .doc("1.0.0", "key [count:int]", "Takes elements from the tail of a list."), |cx, args| pop(cx, args, Back)),
    data(spec("blpop", -3).write().blocking().keys(1, -2, 1, Access::POP)
        .doc("2.0.0", "key ... timeout:double", "Takes the head of the first list that has one, or waits for one."), |cx, args| blocking_pop(cx, args, Front)),
    data(spec("brpop", -3).write().blocking().keys(1, -2, 1, Access::POP)
        .doc("2.0.0", "key ... timeout:double", "Takes the tail of the first list that has one, or waits for one."), |cx, args| blocking_pop(cx, args, Back)),
    data(spec("lmpop", -4).write().counted_keys(1, Access::POP)
        .doc("7.0.0", "numkeys:int key ... LEFT|RIGHT [COUNT count:int]", "Takes elements from the first list that has any."), lmpop),
    data(spec("blmpop", -5).write().blocking().counted_keys(2, Access::POP)
        .doc("7.0.0", "timeout:double numkeys:int key ... LEFT|RIGHT [COUNT count:int]",
            "Takes elements from the first list that has any, or waits for some."), blmpop),
];

/// What a push does when the key does not exist.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfMissing {
    Create,
    Skip,
}

#[inline]
fn push(cx: &mut Ctx<'_>, mut args: Args<'_>, end: End, if_missing: IfMissing) -> Outcome {
    let mut opened = cx.keys.write::<List>(args.bytes()?)?;
    if if_missing == IfMissing::Create || opened.exists() {
        let list = opened.or_create();
        list.push_all(end, args.rest().iter(), &cx.config.encoding);
        cx.out.count(list.len());
        opened.commit_many(pushed(end), args.len());
    } else {
        cx.out.count(0);
    }
    Ok(Flow::Done)
}

#[inline]
fn pop(cx: &mut Ctx<'_>, mut args: Args<'_>, end: End) -> Outcome {
    let key = args.bytes()?;
    let count = match args.len() {
        0 => None,
        1 => Some(args.at_least(0, CommandError::NotPositive)?),
        _ => return Err(CommandError::Arity),
    };
    let mut opened = cx.keys.write::<List>(key)?;
    match (opened.get_mut(), count) {
        (None, None) => cx.out.null(),
        (None, Some(_)) => cx.out.null_array(),
        (Some(_), Some(0)) => cx.out.array(0),
        (Some(list), _) => {
            let taken = count.map_or(1, |count| count.min(list.len()));
            if count.is_some() {
                cx.out.array(taken);
            }
            list.pop(end, taken, &cx.config.encoding, |element| cx.out.bulk(element.text()));
            opened.commit_many(popped(end), taken);
        }
    }
    Ok(Flow::Done)
}

fn blocking_pop(cx: &mut Ctx<'_>, mut args: Args<'_>, end: End) -> Outcome {
    let keys = args.take(args.len() - 1)?;
    let deadline = deadline_in_seconds(args.bytes()?, cx.keys.now())?;
    if pop_first(cx, keys, end, None)? {
        return Ok(Flow::Done);
    }
    Ok(Wait::for_keys(keys, Awaited::Element(Kind::List), deadline).into())
}

fn lmpop(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(args, parse_end)?;
    if !pop_first(cx, keys, end, Some(count))? {
        cx.out.null_array();
    }
    Ok(Flow::Done)
}

fn blmpop(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let timeout = args.bytes()?;
    let MultiPop { keys, end, count } = MultiPop::parse(args, parse_end)?;
    let deadline = deadline_in_seconds(timeout, cx.keys.now())?;
    if pop_first(cx, keys, end, Some(count))? {
        return Ok(Flow::Done);
    }
    Ok(Wait::for_keys(keys, Awaited::Element(Kind::List), deadline).into())
}

/// Pops from the first of `keys` that exists, replies with the key and what it took, and
/// propagates a plain pop. Tells whether there was such a key.
fn pop_first(
    cx: &mut Ctx<'_>,
    keys: Words<'_>,
    end: End,
    count: Option<usize>,
) -> Result<bool, CommandError> {
    for key in keys.iter() {
        let mut opened = cx.keys.write::<List>(key)?;
        let Some(list) = opened.get_mut() else { continue };
        let taken = count.map_or(1, |count| count.min(list.len()));
        cx.out.array(2);
        cx.out.bulk(key);
        if count.is_some() {
            cx.out.array(taken);
        }
        list.pop(end, taken, &cx.config.encoding, |element| cx.out.bulk(element.text()));
        let name = if end == Front { b"LPOP" } else { b"RPOP" };
        opened.propagate([name, key].into_iter().chain(count.map(|_| Text::int(taken)).as_deref()));
        opened.commit_many(popped(end), taken);
        return Ok(true);
    }
    Ok(false)
}
