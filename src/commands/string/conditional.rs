//! Storing and deleting strings on a condition. These commands are newer than some replicas, so
//! they are propagated as `SET` and `DEL`.

use super::spec;
use super::whole::{Condition, Expiry, store};
use crate::command_spec::{Access, Args, CommandError, Range, Start};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Freeing, Ttl};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("msetex", -4).write().deny_oom().key_spec(Start::Index(1), Range::Counted { step: 2 }, Access::REPLACE)
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .doc("8.4.0", "numkeys:int <key value> ... [NX|XX] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL]",
            "Stores several strings at once, with one deadline."), msetex),
    data(spec("delex", -2).write().fast().key(1, Access::TRIM)
        .doc("8.4.0", "key [IFEQ expected|IFNE unexpected]", "Deletes a key, if its string is or is not the given one."), delex),
    data(spec("delifeq", 3).write().fast().key(1, Access::REMOVE)
        .doc("9.0.0", "key value", "Deletes a key if it holds the given string."),
        |cx, mut args| delete_if(cx, args.bytes()?, Condition::Equals(args.bytes()?))),
];

fn msetex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let count = args.int_in(1..=i32::MAX.into());
    let count = count.map_err(|_| CommandError::Plain("invalid numkeys value or out of range"))?;
    let words = args.take(count as usize * 2)?;
    let mut must_exist = None;
    let mut expiry = Expiry::Unstated;
    while let Some(option) = args.keyword() {
        match (&*option, must_exist) {
            (b"NX", None | Some(false)) => must_exist = Some(false),
            (b"XX", None | Some(true)) => must_exist = Some(true),
            _ => expiry = expiry.with(&option, b"KEEPTTL", &mut args)?,
        }
    }
    let ttl = expiry.ttl(cx.keys.now(), Ttl::Clear, Ttl::Keep)?;
    let allowed = must_exist
        .is_none_or(|wanted| words.pairs().all(|(key, _)| cx.keys.open(key).exists() == wanted));
    for (key, value) in words.pairs().filter(|_| allowed) {
        let mut opened = cx.keys.open(key);
        match ttl {
            Ttl::Clear => opened.propagate([b"SET", key, value]),
            Ttl::Keep => opened.propagate([b"SET", key, value, b"KEEPTTL"]),
            // `store` propagates this one.
            Ttl::At(_) => {}
        }
        store(opened, key, value, ttl);
    }
    cx.out.flag(allowed);
    Ok(Flow::Done)
}

fn delex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let condition = match args.len() {
        0 => Condition::Present,
        2 if args.accept("IFEQ") => Condition::Equals(args.bytes()?),
        2 if args.accept("IFNE") => Condition::Differs(args.bytes()?),
        2 => return Err(CommandError::Plain("Invalid condition. Use IFEQ or IFNE")),
        _ => return Err(CommandError::Arity),
    };
    delete_if(cx, key, condition).map_err(|_| {
        CommandError::Plain("Key should be of string type if conditions are specified")
    })
}

fn delete_if(cx: &mut Ctx<'_>, key: &[u8], condition: Condition<'_>) -> Outcome {
    let holds = condition.holds(&cx.keys.open(key))?;
    let deleted =
        holds && cx.keys.open(key).delete(Freeing::lazy_if(cx.config.memory.lazy_user_del));
    cx.out.flag(deleted);
    if deleted {
        cx.keys.propagate([b"DEL", key]);
    }
    Ok(Flow::Done)
}
