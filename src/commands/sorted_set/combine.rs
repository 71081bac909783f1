//! Unions, intersections and differences. A plain set takes part with every score at 1.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};

use super::{Layout, collect, spec};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, Keys};
use crate::resp::Words;
use crate::spec::{Access, Args, CommandError, Spec};
use crate::text::number::{self, Text};
use crate::value::{Entry, Set, SortedSet, Typed};

const fn reader(name: &'static str) -> Spec {
    spec(name, -3).read().counted_keys(1, Access::READ)
}

const fn storer(name: &'static str) -> Spec {
    spec(name, -4).write().deny_oom().key(1, Access::REPLACE).counted_keys(2, Access::READ)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("zunion").doc("6.2.0", "numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]",
        "Reads the members that are in any of the sorted sets."), |cx, args| read(cx, args, Operation::Union)),
    data(reader("zinter").doc("6.2.0", "numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX>] [WITHSCORES]",
        "Reads the members that are in all of the sorted sets."), |cx, args| read(cx, args, Operation::Intersection)),
    data(reader("zdiff").doc("6.2.0", "numkeys:int key ... [WITHSCORES]",
        "Reads the members that only the first sorted set has."), |cx, args| read(cx, args, Operation::Difference)),
    data(storer("zunionstore").doc("2.0.0", "destination:key numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX>]",
        "Stores the members that are in any of the sorted sets."), |cx, args| store(cx, args, Operation::Union, "zunionstore")),
    data(storer("zinterstore").doc("2.0.0", "destination:key numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX>]",
        "Stores the members that are in all of the sorted sets."), |cx, args| store(cx, args, Operation::Intersection, "zinterstore")),
    data(storer("zdiffstore").doc("6.2.0", "destination:key numkeys:int key ...",
        "Stores the members that only the first sorted set has."), |cx, args| store(cx, args, Operation::Difference, "zdiffstore")),
    data(reader("zintercard").doc("7.0.0", "numkeys:int key ... [LIMIT limit:int]",
        "Counts the members that are in all of the sorted sets."), zintercard),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn merge(self, held: f64, other: f64) -> f64 {
        match self {
            Self::Sum => or_zero(held + other),
            Self::Min if other < held => other,
            Self::Max if other > held => other,
            Self::Min | Self::Max => held,
        }
    }
}

/// Infinities can make NaN, which no sorted set holds.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Name<'a> = Cow<'a, [u8]>;

fn name(text: Text<'_>) -> Name<'_> {
    match text {
        Text::Borrowed(bytes) => bytes.into(),
        Text::Spelled { .. } => text.to_vec().into(),
    }
}

/// One input; for a missing key, neither kind of set.
#[derive(Clone, Copy)]
struct Source<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn of(entry: Option<&'a Entry>) -> Self {
        Self {
            sorted: entry.and_then(SortedSet::view),
            plain: entry.and_then(Set::view),
            weight: 1.0,
        }
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    /// The members, with their weighted scores.
    fn members(self) -> impl Iterator<Item = (Text<'a>, f64)> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member.text(), 1.0));
        let members = self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain);
        members.map(move |(member, score)| (member, or_zero(score * self.weight)))
    }

    /// A member's weighted score, which may be NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.sorted {
            Some(set) => set.score(member).map(|score| score * self.weight),
            None => self.plain?.contains(member).then_some(self.weight),
        }
    }
}

/// Reads `numkeys` and looks the keys up. A wrong type is reported before a wrong option.
fn sources<'k>(
    keys: &'k mut Keys<'_>,
    args: &mut Args<'_>,
) -> Result<Vec<Source<'k>>, CommandError> {
    let names = key_names(args)?;
    for key in names.iter() {
        if keys.entry(key).is_some_and(|entry| Source::of(Some(entry)).len() == 0) {
            return Err(CommandError::WrongType);
        }
    }
    Ok(names.iter().map(|key| Source::of(keys.peek_entry(key))).collect())
}

fn key_names<'a>(args: &mut Args<'a>) -> Result<Words<'a>, CommandError> {
    match args.int()? {
        count @ 1.. => args.take(count as usize),
        _ => Err(CommandError::quoting(
            "at least 1 input key is needed for '",
            &args.command()[0].to_ascii_lowercase(),
            "' command",
        )),
    }
}

struct Request<'a> {
    operation: Operation,
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
}

impl<'a> Request<'a> {
    fn parse(
        keys: &'a mut Keys<'_>,
        mut args: Args<'_>,
        operation: Operation,
        is_stored: bool,
    ) -> Result<Self, CommandError> {
        let mut sources = sources(keys, &mut args)?;
        let (mut aggregate, mut with_scores) = (Aggregate::Sum, false);
        let merges = operation != Operation::Difference;
        while let Some(option) = args.keyword() {
            match &*option {
                b"WEIGHTS" if merges && args.len() >= sources.len() => {
                    for source in &mut sources {
                        source.weight = number::parse_double(args.bytes()?)
                            .ok_or(CommandError::Plain("weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if merges => {
                    aggregate = match args.keyword().as_deref() {
                        Some(b"SUM") => Aggregate::Sum,
                        Some(b"MIN") => Aggregate::Min,
                        Some(b"MAX") => Aggregate::Max,
                        _ => return Err(CommandError::Syntax),
                    }
                }
                b"WITHSCORES" if !is_stored => with_scores = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        if merges {
            // Sums round differently in another order, and this one is Redis's.
            sources.sort_by_key(Source::len);
        }
        Ok(Self { operation, sources, aggregate, with_scores })
    }

    /// The resulting members, in no particular order.
    fn run(&self) -> Vec<(Name<'a>, f64)> {
        let named = |(member, score)| (name(member), score);
        match self.operation {
            Operation::Union => union(&self.sources, self.aggregate),
            Operation::Intersection => {
                intersection(&self.sources, self.aggregate).map(named).collect()
            }
            Operation::Difference => difference(&self.sources).map(named).collect(),
        }
    }
}

fn union<'a>(sources: &[Source<'a>], aggregate: Aggregate) -> Vec<(Name<'a>, f64)> {
    let mut scores = HashMap::default();
    scores.reserve(sources.last().map_or(0, Source::len));
    for (member, score) in sources.iter().flat_map(|source| source.members()) {
        scores
            .entry(name(member))
            .and_modify(|held| *held = aggregate.merge(*held, score))
            .or_insert(score);
    }
    scores.into_iter().collect()
}

/// The smallest source should come first.
fn intersection<'a>(
    sources: &[Source<'a>],
    aggregate: Aggregate,
) -> impl Iterator<Item = (Text<'a>, f64)> {
    sources[0].members().filter_map(move |(member, score)| {
        let merge = |held, other: &Source<'_>| Some(aggregate.merge(held, other.score(&member)?));
        Some((member, sources[1..].iter().try_fold(score, merge)?))
    })
}

/// Each further source costs its own size or the first one's, whichever is less.
fn difference<'a>(sources: &[Source<'a>]) -> impl Iterator<Item = (Text<'a>, f64)> {
    let first = sources[0];
    let (small, large): (Vec<Source<'a>>, Vec<_>) =
        sources[1..].iter().partition(|other| other.len() < first.len() / 4);
    let excluded: HashSet<_> =
        small.into_iter().flat_map(Source::members).map(|(member, _)| name(member)).collect();
    first.members().filter(move |(member, _)| {
        !excluded.contains(&**member) && large.iter().all(|other| other.score(member).is_none())
    })
}

fn read(cx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Outcome {
    let request = Request::parse(&mut cx.keys, args, operation, false)?;
    let mut members = request.run();
    members.sort_unstable_by(|(a, a_score), (b, b_score)| {
        (a_score, a).partial_cmp(&(b_score, b)).expect("no score is NaN")
    });
    Layout::of(request.with_scores, &cx.out).write(&mut cx.out, members.into_iter());
    Ok(Flow::Done)
}

fn store(
    cx: &mut Ctx<'_>,
    mut args: Args<'_>,
    operation: Operation,
    event: &'static str,
) -> Outcome {
    let target = args.bytes()?;
    let result = collect(Request::parse(&mut cx.keys, args, operation, true)?.run(), cx.config);
    cx.out.count(result.len());
    cx.keys.slot(target).store(result, Event::sorted_set(event));
    Ok(Flow::Done)
}

fn zintercard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let (mut sources, mut limit) = (sources(&mut cx.keys, &mut args)?, 0);
    while args.accept("LIMIT") {
        limit = args.at_least(0, CommandError::Plain("LIMIT can't be negative"))?;
    }
    args.finish()?;
    sources.sort_by_key(Source::len);
    let limit = if limit == 0 { usize::MAX } else { limit };
    cx.out.count(intersection(&sources, Aggregate::Sum).take(limit).count());
    Ok(Flow::Done)
}
