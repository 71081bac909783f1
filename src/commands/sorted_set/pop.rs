//! Taking members off either end, at once or when there are some.

use super::{Listing, spec};
use crate::blocking::{Awaited, Wait};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::multi_pop::MultiPop;
use crate::commands::{Command, Ctx, Flow, Outcome, data, deadline_in_seconds};
use crate::keyspace::Event;
use crate::resp::{Reply, Words};
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::{Kind, SortedSet};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("zpopmin", -2).write().fast().key(1, Access::POP)
        .doc("5.0.0", "key [count:int]", "Removes and returns the members with the lowest scores."), |cx, args| zpop(cx, args, End::Min)),
    data(spec("zpopmax", -2).write().fast().key(1, Access::POP)
        .doc("5.0.0", "key [count:int]", "Removes and returns the members with the highest scores."), |cx, args| zpop(cx, args, End::Max)),
    data(spec("bzpopmin", -3).write().blocking().fast().keys(1, -2, 1, Access::POP)
        .doc("5.0.0", "key ... timeout:double", "Pops the lowest member of the first sorted set that has one, or waits for one."),
        |cx, args| bzpop(cx, args, End::Min)),
    data(spec("bzpopmax", -3).write().blocking().fast().keys(1, -2, 1, Access::POP)
        .doc("5.0.0", "key ... timeout:double", "Pops the highest member of the first sorted set that has one, or waits for one."),
        |cx, args| bzpop(cx, args, End::Max)),
    data(spec("zmpop", -4).write().counted_keys(1, Access::POP)
        .doc("7.0.0", "numkeys:int key ... MIN|MAX [COUNT count:int]", "Pops members of the first sorted set that has some."), zmpop),
    data(spec("bzmpop", -5).write().blocking().counted_keys(2, Access::POP)
        .doc("7.0.0", "timeout:double numkeys:int key ... MIN|MAX [COUNT count:int]", "Pops members of the first sorted set that has some, or waits for one."), bzmpop),
];

#[derive(Clone, Copy)]
enum End {
    Min,
    Max,
}

impl End {
    fn parse(args: &mut Args<'_>) -> Result<Self, CommandError> {
        match args.keyword().as_deref() {
            Some(b"MIN") => Ok(Self::Min),
            Some(b"MAX") => Ok(Self::Max),
            _ => Err(CommandError::Syntax),
        }
    }

    /// The name of the non-blocking command that pops from this end.
    fn command(self) -> &'static [u8] {
        match self {
            Self::Min => b"ZPOPMIN",
            Self::Max => b"ZPOPMAX",
        }
    }

    fn event(self) -> Event {
        match self {
            Self::Min => Event::sorted_set("zpopmin"),
            Self::Max => Event::sorted_set("zpopmax"),
        }
    }
}

type Popped<'a> = dyn ExactSizeIterator<Item = (Text<'a>, f64)> + 'a;

/// Pops up to `count` members, passes them to `reply`, and returns how many; `None` if the key does
/// not exist.
fn pop(
    cx: &mut Ctx<'_>,
    key: &[u8],
    end: End,
    count: usize,
    reply: impl FnOnce(&mut Reply<'_>, &mut Popped<'_>),
) -> Result<Option<usize>, CommandError> {
    let mut opened = cx.keys.write::<SortedSet>(key)?;
    let Some(set) = opened.get_mut() else { return Ok(None) };
    let len = set.len();
    let count = count.min(set.len());
    let ranks = if let End::Min = end { 0..count } else { len - count..len };
    match end {
        End::Min => reply(&mut cx.out, &mut set.range(ranks.clone())),
        End::Max => reply(&mut cx.out, &mut set.range(ranks.clone()).rev()),
    }
    set.remove_range(ranks);
    opened.commit_many(end.event(), count);
    Ok(Some(count))
}

fn zpop(cx: &mut Ctx<'_>, mut args: Args<'_>, end: End) -> Outcome {
    let key = args.bytes()?;
    let (count, listing) = match args.len() {
        0 => (1, Listing::Flat),
        1 => (args.at_least(0, CommandError::NotPositive)?, Listing::scored(&cx.out)),
        _ => return Err(CommandError::Syntax),
    };
    if pop(cx, key, end, count, |out, members| listing.write(out, members))?.is_none() {
        cx.out.array(0);
    }
    Ok(Flow::Done)
}

fn bzpop(cx: &mut Ctx<'_>, mut args: Args<'_>, end: End) -> Outcome {
    let keys = args.take(args.len() - 1)?;
    let deadline = deadline_in_seconds(args.bytes()?, cx.keys.now())?;
    for key in keys.iter() {
        let popped = pop(cx, key, end, 1, |out, members| {
            out.array(3);
            out.bulk(key);
            for (member, score) in members {
                out.field(member).double(score);
            }
        })?;
        if popped.is_some() {
            cx.keys.propagate([end.command(), key]);
            return Ok(Flow::Done);
        }
    }
    Ok(wait(keys, deadline))
}

fn zmpop(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    if !pop_first(cx, &MultiPop::parse(args, End::parse)?)? {
        cx.out.null_array();
    }
    Ok(Flow::Done)
}

fn bzmpop(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let timeout = args.bytes()?;
    let request = MultiPop::parse(args, End::parse)?;
    let deadline = deadline_in_seconds(timeout, cx.keys.now())?;
    Ok(if pop_first(cx, &request)? { Flow::Done } else { wait(request.keys, deadline) })
}

/// Serves the request from the first of its keys that exists, and tells whether one does.
fn pop_first(cx: &mut Ctx<'_>, request: &MultiPop<'_, End>) -> Result<bool, CommandError> {
    for key in request.keys.iter() {
        let popped = pop(cx, key, request.end, request.count, |out, members| {
            out.array(2);
            out.bulk(key);
            Listing::Nested.write(out, members);
        })?;
        if let Some(count) = popped {
            cx.keys.propagate([request.end.command(), key, &Text::int(count)]);
            return Ok(true);
        }
    }
    Ok(false)
}

fn wait(keys: Words<'_>, deadline: Millis) -> Flow {
    Wait::for_keys(keys, Awaited::Element(Kind::SortedSet), deadline).into()
}
