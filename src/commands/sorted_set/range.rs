//! Reading, counting, copying and removing a range of members.

use std::ops::Range;

use super::bounds::{Bounds, By};
use super::{Listing, collect, spec};
use crate::command_spec::{Access, Args, CommandError, Spec};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::Event;
use crate::value::SortedSet;

const fn reader(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).read().key(1, Access::READ)
}

const fn remover(name: &'static str) -> Spec {
    spec(name, 4).write().key(1, Access::TRIM)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("zrange", -4).doc("1.2.0", "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int] [WITHSCORES]",
        "Reads the members between two ranks, scores or names."), |cx, args| read(cx, args, Form::Open)),
    data(reader("zrevrange", -4).doc("1.2.0", "key start:int stop:int [WITHSCORES]",
        "Reads the members between two ranks, counted from the highest score."), |cx, args| read(cx, args, Form::Descending(By::Rank))),
    data(reader("zrangebyscore", -4).doc("1.0.5", "key min:double max:double [WITHSCORES] [LIMIT offset:int count:int]",
        "Reads the members between two scores."), |cx, args| read(cx, args, Form::Ascending(By::Score))),
    data(reader("zrevrangebyscore", -4).doc("2.2.0", "key max:double min:double [WITHSCORES] [LIMIT offset:int count:int]",
        "Reads the members between two scores, highest first."), |cx, args| read(cx, args, Form::Descending(By::Score))),
    data(reader("zrangebylex", -4).doc("2.8.9", "key min max [LIMIT offset:int count:int]",
        "Reads the members between two names, where all scores are equal."), |cx, args| read(cx, args, Form::Ascending(By::Lex))),
    data(reader("zrevrangebylex", -4).doc("2.8.9", "key max min [LIMIT offset:int count:int]",
        "Reads the members between two names, last first, where all scores are equal."), |cx, args| read(cx, args, Form::Descending(By::Lex))),
    data(spec("zrangestore", -5).write().deny_oom().key(1, Access::REPLACE).key(2, Access::READ)
        .doc("6.2.0", "dst:key src:key min max [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int]", "Copies a range of members to another key."), zrangestore),
    data(reader("zcount", 4).fast().doc("2.0.0", "key min:double max:double", "Counts the members between two scores."),
        |cx, args| count(cx, args, By::Score)),
    data(reader("zlexcount", 4).fast().doc("2.8.9", "key min max", "Counts the members between two names, where all scores are equal."),
        |cx, args| count(cx, args, By::Lex)),
    data(remover("zremrangebyrank").doc("2.0.0", "key start:int stop:int", "Removes the members between two ranks."),
        |cx, args| remove(cx, args, By::Rank, "zremrangebyrank")),
    data(remover("zremrangebyscore").doc("1.2.0", "key min:double max:double", "Removes the members between two scores."),
        |cx, args| remove(cx, args, By::Score, "zremrangebyscore")),
    data(remover("zremrangebylex").doc("2.8.9", "key min max", "Removes the members between two names, where all scores are equal."),
        |cx, args| remove(cx, args, By::Lex, "zremrangebylex")),
];

/// The parts of a range query that the command's name fixes; options choose the rest.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Open,
    Store,
    Ascending(By),
    Descending(By),
}

struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    offset: i64,
    /// A negative limit means no limit.
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    fn parse(mut args: Args<'a>, form: Form) -> Result<Self, CommandError> {
        let first = args.bytes()?;
        let second = args.bytes()?;
        let (mut by, mut reverse) = match form {
            Form::Open | Form::Store => (None, None),
            Form::Ascending(by) => (Some(by), Some(false)),
            Form::Descending(by) => (Some(by), Some(true)),
        };
        let mut offset = 0;
        let mut limit = -1;
        let mut with_scores = false;
        while let Some(option) = args.keyword() {
            match &*option {
                b"WITHSCORES" if form != Form::Store => with_scores = true,
                b"LIMIT" if args.len() >= 2 => {
                    offset = args.int()?;
                    limit = args.int()?;
                }
                b"REV" if reverse.is_none() => reverse = Some(true),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Lex),
                _ => return Err(CommandError::Syntax),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reverse = reverse == Some(true);
        let bounds = match by {
            By::Rank if limit != -1 => Err(CommandError::Plain(
                "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            )),
            By::Lex if with_scores => Err(CommandError::Plain(
                "syntax error, WITHSCORES not supported in combination with BYLEX",
            )),
            By::Score | By::Lex if reverse => Bounds::parse(by, second, first),
            _ => Bounds::parse(by, first, second),
        }?;
        Ok(Self { bounds, reverse, offset, limit, with_scores })
    }

    /// The ascending ranks of the members that it selects.
    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let all = self.bounds.ranks(set);
        // `part` counts from the end of `whole` that the query starts at.
        let (whole, part) = match self.bounds {
            Bounds::Ranks(..) => (0..set.len(), all),
            Bounds::Cuts(..) => {
                let [offset, limit] = [self.offset, self.limit]
                    .map(|number| usize::try_from(number).unwrap_or(usize::MAX).min(all.len()));
                (all.clone(), offset..all.len().min(offset + limit))
            }
        };
        if self.reverse {
            whole.end - part.end..whole.end - part.start
        } else {
            whole.start + part.start..whole.start + part.end
        }
    }
}

fn read(cx: &mut Ctx<'_>, mut args: Args<'_>, form: Form) -> Outcome {
    let key = args.bytes()?;
    let query = Query::parse(args, form)?;
    let listing = Listing::of(query.with_scores, &cx.out);
    match cx.keys.read::<SortedSet>(key)?.map(|set| set.range(query.ranks(set))) {
        Some(members) if query.reverse => listing.write(&mut cx.out, members.rev()),
        Some(members) => listing.write(&mut cx.out, members),
        None => cx.out.array(0),
    }
    Ok(Flow::Done)
}

fn zrangestore(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let target = args.bytes()?;
    let key = args.bytes()?;
    let query = Query::parse(args, Form::Store)?;
    let members = cx.keys.read::<SortedSet>(key)?.map(|set| set.range(query.ranks(set)));
    let copy = collect(members.into_iter().flatten(), cx.config);
    cx.out.count(copy.len());
    cx.keys.open(target).store(copy, Event::sorted_set("zrangestore"));
    Ok(Flow::Done)
}

fn count(cx: &mut Ctx<'_>, mut args: Args<'_>, by: By) -> Outcome {
    let key = args.bytes()?;
    let bounds = Bounds::parse(by, args.bytes()?, args.bytes()?)?;
    cx.out.count(cx.keys.read::<SortedSet>(key)?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(Flow::Done)
}

fn remove(cx: &mut Ctx<'_>, mut args: Args<'_>, by: By, event: &'static str) -> Outcome {
    let key = args.bytes()?;
    let bounds = Bounds::parse(by, args.bytes()?, args.bytes()?)?;
    let mut opened = cx.keys.write::<SortedSet>(key)?;
    let removed = opened.get_mut().map_or(0, |set| {
        let ranks = bounds.ranks(set);
        set.remove_range(ranks.clone());
        ranks.len()
    });
    opened.commit_many(Event::sorted_set(event), removed);
    cx.out.count(removed);
    Ok(Flow::Done)
}
