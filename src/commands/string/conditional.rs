//! Storing and deleting strings on a condition. These commands are newer than some replicas, so
//! they are propagated as `SET` and `DEL`.

use super::comparison::{self, Comparison};
use super::spec;
use super::whole::{Expiry, store};
use crate::command_spec::{Access, Args, CommandError, Range, Start};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Freeing, Ttl};
use crate::resp::Words;
use crate::value::{Str, Typed};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("msetex", -4).write().deny_oom().key_spec(Start::Index(1), Range::Counted { step: 2 }, Access::REPLACE)
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .doc("8.4.0", "numkeys:int <key value> ... [NX|XX] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL]",
            "Stores several strings at once, with one deadline."), msetex),
    data(spec("delex", -2).write().fast().key(1, Access::TRIM.union(Access::VARIABLE_FLAGS)).find_keys_with(key_of_delex)
        .doc("8.4.0", "key [IFEQ expected|IFNE unexpected|IFDEQ expected-digest|IFDNE unexpected-digest]",
            "Deletes a key, if its string is or is not the given one."), delex),
    data(spec("delifeq", 3).write().fast().key(1, Access::REMOVE)
        .doc("9.0.0", "key value", "Deletes a key if it holds the given string."), delifeq),
    data(spec("digest", 2).read().fast().key(1, Access::READ)
        .doc("8.4.0", "key", "Hashes a string, for IFDEQ and IFDNE."), digest),
];

fn msetex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let count = args.int_in(1..=i32::MAX.into());
    let count = count.map_err(|_| CommandError::Plain("invalid numkeys value"))?;
    let words = args.take(count as usize * 2);
    let words = words.map_err(|_| CommandError::Plain("wrong number of key-value pairs"))?;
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

fn key_of_delex(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    found(1, if words.len() > 2 { Access::TRIM } else { Access::REMOVE });
}

fn delex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const NO_STRING: &str = "Key should be of string type if conditions are specified";
    const NO_CONDITION: &str = "Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE";
    let key = args.bytes()?;
    if !matches!(args.len(), 0 | 2) {
        return Err(CommandError::Arity);
    }
    let holds = match cx.keys.open(key).entry() {
        Some(entry) if !args.is_empty() => {
            let string = Str::view(entry).ok_or(CommandError::Plain(NO_STRING))?;
            let comparison = args.accept_with(Comparison::of_option);
            comparison.ok_or(CommandError::Plain(NO_CONDITION))?.holds(string, args.bytes()?)?
        }
        entry => entry.is_some(),
    };
    delete_if(cx, key, holds)
}

fn delifeq(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let holds = cx.keys.write::<Str>(key)?.get() == Some(args.bytes()?);
    delete_if(cx, key, holds)
}

fn delete_if(cx: &mut Ctx<'_>, key: &[u8], holds: bool) -> Outcome {
    if holds {
        cx.keys.open(key).delete(Freeing::lazy_if(cx.config.memory.lazy_user_del));
        cx.keys.propagate([b"DEL", key]);
    }
    cx.out.flag(holds);
    Ok(Flow::Done)
}

fn digest(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.bulk_or_null(cx.keys.read::<Str>(args.bytes()?)?.map(comparison::digest));
    Ok(Flow::Done)
}
