//! Listing and acknowledging the entries that a group has delivered.

use std::ops::RangeInclusive;

use super::{id, no_key_or_group, spec};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data, reply};
use crate::resp::Reply;
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::Stream;
use crate::value::stream::{Group, Id, Pending};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xack", -4).write().fast().key(1, Access::CHANGE)
        .doc("5.0.0", "key group id ...", "Marks pending entries as dealt with."), xack),
    data(spec("xpending", -3).read().key(1, Access::READ).tips(VARYING)
        .doc("5.0.0", "key group [[IDLE min-idle-time:int] start end count:int [consumer]]",
            "Sums up or lists the entries that a group has yet to acknowledge."), xpending),
];

fn xack(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let mut opened = cx.keys.write::<Stream>(key)?;
    let acknowledged = match opened.get_mut().and_then(|stream| stream.group_mut(name)) {
        Some((_, group)) => id::all(args.rest())?.filter(|&id| group.acknowledge(id)).count(),
        None => 0,
    };
    opened.note_unwatched(acknowledged);
    cx.out.count(acknowledged);
    Ok(Flow::Done)
}

struct Filter<'a> {
    min_idle: Millis,
    ids: RangeInclusive<Id>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, CommandError> {
        if !(3..=6).contains(&args.len()) {
            return Err(CommandError::Syntax);
        }
        let min_idle = if args.accept("IDLE") { args.int()? } else { 0 };
        let start = args.bytes()?;
        let end = args.bytes()?;
        let count = args.count_or_zero()?;
        Ok(Self { min_idle, ids: id::range(start, end)?, count, consumer: args.optional() })
    }

    fn list<'g>(
        &self,
        out: &mut Reply<'_>,
        group: &Group,
        candidates: impl Iterator<Item = (Id, &'g Pending)>,
        now: Millis,
    ) {
        let chosen = candidates
            .take_while(|(id, _)| id <= self.ids.end())
            .filter(|(_, pending)| pending.is_idle_for(self.min_idle, now));
        reply::list(out, chosen.take(self.count), |out, (id, pending)| {
            out.array(4);
            out.bulk(id.text());
            out.bulk(group.owner(pending));
            out.int(pending.consumer.map_or(-1, |_| pending.idle(now)));
            out.int(pending.deliveries as i64);
        });
    }
}

fn xpending(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let now = cx.keys.now();
    let filter = (!args.is_empty()).then(|| Filter::parse(args)).transpose()?;
    let group = cx.keys.read::<Stream>(key)?.and_then(|stream| stream.group(name));
    let group = group.ok_or_else(|| no_key_or_group(key, name, ""))?;
    let Some(filter) = filter else {
        summarize(&mut cx.out, group);
        return Ok(Flow::Done);
    };
    let out = &mut cx.out;
    let start = *filter.ids.start();
    match filter.consumer.map(|name| group.consumer(name)) {
        None => filter.list(out, group, group.pending_from(start), now),
        Some(Some(consumer)) => filter.list(out, group, group.pending_of(consumer, start), now),
        Some(None) => out.array(0),
    }
    Ok(Flow::Done)
}

fn summarize(out: &mut Reply<'_>, group: &Group) {
    out.array(4);
    out.count(group.pending_len());
    out.bulk_or_null(group.pending().next().map(|(id, _)| id.text()));
    out.bulk_or_null(group.pending().next_back().map(|(id, _)| id.text()));
    if group.pending_len() == 0 {
        return out.null_array();
    }
    let busy = group.consumers().filter(|consumer| consumer.pending().len() > 0);
    reply::list(out, busy, |out, consumer| {
        out.bulks([consumer.name(), &Text::int(consumer.pending().len())]);
    });
}
