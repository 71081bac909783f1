//! Reading and taking random members.

use super::{reply_members, spec};
use crate::collections::Rng;
use crate::collections::listpack::Element;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::sample::{self, Population, Sample};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::keyspace::{Event, Freeing};
use crate::resp::Argv;
use crate::text::number::Text;
use crate::value::Set;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("srandmember", -2).read().key(1, Access::READ).tips(VARYING)
        .doc("1.0.0", "key [count:int]", "Reads random members; a negative count allows repeats."), srandmember),
    data(spec("spop", -2).write().fast().key(1, Access::POP).tips(VARYING)
        .doc("1.0.0", "key [count:int]", "Takes random members out of a set."), spop),
];

const SPOP: Event = Event::set("spop");

/// Most members in one propagated SREM.
const BATCH: usize = 1024;

impl<'a> Population for &'a Set {
    type Item = Element<'a>;

    fn size(self) -> usize {
        self.len()
    }

    fn items(self) -> impl Iterator<Item = Self::Item> {
        self.iter()
    }

    fn pick(self, rng: &mut Rng) -> Self::Item {
        self.random(rng).expect("a stored set is not empty")
    }

    fn name(item: &Self::Item) -> Text<'_> {
        item.text()
    }
}

fn srandmember(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    if args.is_empty() {
        let set = cx.keys.read_to_draw::<Set>(key)?;
        cx.out.bulk_or_null(set.map(|set| set.pick(cx.rng).text()));
        return Ok(Flow::Done);
    }
    if args.len() > 1 {
        return Err(CommandError::Syntax);
    }
    let sample = Sample::parse(args, None)?;
    sample.reply(cx.keys.read_to_draw::<Set>(key)?, &mut cx.out, cx.rng, cx.config)
}

fn spop(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    match args.len() {
        0 => pop_one(cx, key),
        1 => pop_many(cx, key, args.at_least(0, CommandError::NotPositive)?),
        _ => Err(CommandError::Syntax),
    }
}

fn pop_one(cx: &mut Ctx<'_>, key: &[u8]) -> Outcome {
    let mut opened = cx.keys.write::<Set>(key)?;
    let member = opened.get().map(|set| set.pick(cx.rng).text().to_vec());
    if let Some(member) = &member {
        opened.or_create().remove(member);
        opened.propagate([b"SREM", key, member]);
        opened.commit(SPOP);
    }
    cx.out.bulk_or_null(member);
    Ok(Flow::Done)
}

fn pop_many(cx: &mut Ctx<'_>, key: &[u8], count: usize) -> Outcome {
    let mut opened = cx.keys.write::<Set>(key)?;
    match opened.get() {
        None => cx.out.set(0),
        Some(set) if count >= set.len() => {
            let len = set.len();
            let freeing = Freeing::lazy_if(cx.config.memory.lazy_server_del);
            reply_members(&mut cx.out, Some(set));
            opened.notify(SPOP);
            // The deletion counts as the last member.
            opened.count_changes(len - 1);
            opened.propagate([freeing.command(), key]);
            opened.delete(freeing);
        }
        Some(set) => {
            let members: Argv =
                sample::distinct(set, count, cx.rng).into_iter().map(Element::text).collect();
            let set = opened.or_create();
            cx.out.set(count);
            for member in members.words().iter() {
                set.remove(member);
                cx.out.bulk(member);
            }
            for first in (0..count).step_by(BATCH) {
                let batch = members.words().skip(first).take(BATCH);
                opened.propagate([b"SREM", key].into_iter().chain(batch.iter()));
            }
            opened.commit_many(SPOP, count);
        }
    }
    Ok(Flow::Done)
}
