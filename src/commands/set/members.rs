//! Adding, removing and reading the members of one set.

use super::{reply_members, spec};
use crate::command_spec::{Access, Args};
use crate::commands::scan::{self, Scan, Subject};
use crate::commands::{Command, Ctx, Flow, Outcome, UNORDERED, VARYING, data};
use crate::config::sections::encoding::Encoding;
use crate::keyspace::{Event, OpenKey, Ttl};
use crate::resp::Words;
use crate::text::number;
use crate::value::Set;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("sadd", -3).write().deny_oom().fast().key(1, Access::ADD).element(2)
        .doc("1.0.0", "key member ...", "Adds members to a set, creating it if need be."), sadd),
    data(spec("srem", -3).write().fast().key(1, Access::TRIM).element(2)
        .doc("1.0.0", "key member ...", "Removes members from a set."), srem),
    data(spec("smove", 4).write().fast().key(1, Access::POP).key(2, Access::ADD).element(3)
        .doc("1.0.0", "source:key destination:key member", "Moves a member from one set to another."), smove),
    data(spec("sismember", 3).read().fast().key(1, Access::RO).element(2)
        .doc("1.0.0", "key member", "Tells whether a set has a member."), sismember),
    data(spec("smismember", -3).read().fast().key(1, Access::READ).element(2)
        .doc("6.2.0", "key member ...", "Tells for each of several members whether a set has it."), smismember),
    data(spec("scard", 2).read().fast().key(1, Access::RO)
        .doc("1.0.0", "key", "Counts the members of a set."), scard),
    data(spec("smembers", 2).read().key(1, Access::READ).tips(UNORDERED)
        .doc("1.0.0", "key", "Reads a whole set."), smembers),
    data(spec("sscan", -3).read().key(1, Access::READ).tips(VARYING)
        .doc("2.8.0", "key cursor:int [MATCH pattern:pattern] [COUNT count:int]", "Reads a set a page at a time."), sscan),
];

const SREM: Event = Event::set("srem");

fn sadd(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let opened = cx.keys.write::<Set>(args.bytes()?)?;
    cx.out.count(add(opened, args.rest(), &cx.config.encoding));
    Ok(Flow::Done)
}

/// Adds at least one member, commits, and tells how many were new.
#[inline]
fn add(mut opened: OpenKey<'_, Set>, members: Words<'_>, encoding: &Encoding) -> usize {
    if !opened.exists() {
        let set = match number::parse_int(&members[0]) {
            Some(_) => Set::with_capacity(members.len(), encoding),
            None => Set::for_strings(members.len(), encoding),
        };
        opened.put(set, Ttl::Clear);
    }
    let set = opened.or_create();
    set.reserve(members.len(), encoding);
    let added = members.iter().filter(|member| set.insert(member, encoding)).count();
    opened.commit_many(Event::set("sadd"), added);
    added
}

fn srem(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<Set>(args.bytes()?)?;
    let removed = opened.get_mut().map_or(0, |set| set.remove_each(args.rest().iter()));
    opened.commit_many(SREM, removed);
    cx.out.count(removed);
    Ok(Flow::Done)
}

fn smove(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let source = args.bytes()?;
    let destination = args.bytes()?;
    let member = args.rest();
    let Some(has_member) = cx.keys.write::<Set>(source)?.get().map(|set| set.contains(&member[0]))
    else {
        cx.out.flag(false);
        return Ok(Flow::Done);
    };
    cx.keys.write::<Set>(destination)?;
    if has_member && source != destination {
        let mut keys = cx.keys.without_touching();
        let mut opened = keys.write::<Set>(source)?;
        opened.or_create().remove(&member[0]);
        opened.commit(SREM);
        add(keys.write(destination)?, member, &cx.config.encoding);
    }
    cx.out.flag(has_member);
    Ok(Flow::Done)
}

fn sismember(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let set = cx.keys.read::<Set>(args.bytes()?)?;
    let member = args.bytes()?;
    cx.out.flag(set.is_some_and(|set| set.contains(member)));
    Ok(Flow::Done)
}

fn smismember(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let set = cx.keys.read::<Set>(args.bytes()?)?;
    cx.out.array(args.len());
    for member in args.rest().iter() {
        cx.out.flag(set.is_some_and(|set| set.contains(member)));
    }
    Ok(Flow::Done)
}

fn scard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.read::<Set>(args.bytes()?)?.map_or(0, Set::len));
    Ok(Flow::Done)
}

fn smembers(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    reply_members(&mut cx.out, cx.keys.read::<Set>(args.bytes()?)?);
    Ok(Flow::Done)
}

fn sscan(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let cursor = scan::cursor(args.bytes()?)?;
    let Some(set) = cx.keys.read::<Set>(key)? else { return scan::reply_empty(&mut cx.out) };
    Scan::parse(args, Subject::Members)?.reply(&mut cx.out, cursor, |cursor, page| {
        set.scan(cursor, |member| {
            page.add(member);
        })
    })
}
