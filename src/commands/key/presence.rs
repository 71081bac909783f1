//! Asking whether keys exist, and deleting them.

use super::spec;
use crate::command_spec::{Access, Args};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::Freeing;

const SUMMED: &str = "request_policy:multi_shard response_policy:agg_sum";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("del", -2).write().keys(1, -1, 1, Access::REMOVE).tips(SUMMED)
        .doc("1.0.0", "key ...", "Deletes keys."), |cx, args| delete(cx, args, Freeing::lazy_if(cx.config.memory.lazy_user_del))),
    data(spec("unlink", -2).write().fast().keys(1, -1, 1, Access::REMOVE).tips(SUMMED)
        .doc("4.0.0", "key ...", "Deletes keys, and frees large values in the background."), |cx, args| delete(cx, args, Freeing::Lazy)),
    data(spec("exists", -2).read().fast().keys(1, -1, 1, Access::RO).tips(SUMMED)
        .doc("1.0.0", "key ...", "Counts the keys that exist."), exists),
    data(spec("touch", -2).read().fast().keys(1, -1, 1, Access::RO).tips(SUMMED)
        .doc("3.2.1", "key ...", "Marks keys as just used, and counts those that exist."), touch),
    data(spec("type", 2).read().fast().key(1, Access::RO)
        .doc("1.0.0", "key", "Names the type of a key's value."), kind),
];

fn delete(cx: &mut Ctx<'_>, args: Args<'_>, freeing: Freeing) -> Outcome {
    cx.out.count(args.rest().iter().filter(|key| cx.keys.open(key).delete(freeing)).count());
    Ok(Flow::Done)
}

fn exists(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let mut keys = cx.keys.without_touching();
    cx.out.count(args.rest().iter().filter(|key| keys.entry(key).is_some()).count());
    Ok(Flow::Done)
}

fn touch(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    // Even a client under `CLIENT NO-TOUCH` means this one.
    let is_a_use = true;
    let mut keys = cx.keys.reborrow().touching(is_a_use);
    cx.out.count(args.rest().iter().filter(|key| keys.entry(key).is_some()).count());
    Ok(Flow::Done)
}

fn kind(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.status(cx.keys.inspect(args.bytes()?).map_or("none", |entry| entry.kind().name()));
    Ok(Flow::Done)
}
