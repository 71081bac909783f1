//! Unions, intersections and differences. A plain set takes part with every score at 1.

use super::operand::{Aggregate, Name, Operand, difference, intersection, name, union};
use super::{Listing, collect, spec};
use crate::command_spec::{Access, Args, CommandError, Spec};
use crate::commands::{Command, Ctx, Flow, Outcome, data, limit};
use crate::keyspace::{Event, Keys};
use crate::resp::Words;

const fn reader(name: &'static str) -> Spec {
    spec(name, -3).read().counted_keys(1, Access::READ)
}

const fn storer(name: &'static str) -> Spec {
    spec(name, -4).write().deny_oom().key(1, Access::REPLACE).counted_keys(2, Access::READ)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("zunion").doc("6.2.0", "numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]",
        "Reads the members that are in any of the sorted sets."), |cx, args| read(cx, args, Operation::Union)),
    data(reader("zinter").doc("6.2.0", "numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]",
        "Reads the members that are in all of the sorted sets."), |cx, args| read(cx, args, Operation::Intersection)),
    data(reader("zdiff").doc("6.2.0", "numkeys:int key ... [WITHSCORES]",
        "Reads the members that only the first sorted set has."), |cx, args| read(cx, args, Operation::Difference)),
    data(storer("zunionstore").doc("2.0.0", "destination:key numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX|COUNT>]",
        "Stores the members that are in any of the sorted sets."), |cx, args| store(cx, args, Operation::Union, "zunionstore")),
    data(storer("zinterstore").doc("2.0.0", "destination:key numkeys:int key ... [WEIGHTS weight:double ...] [AGGREGATE <SUM|MIN|MAX|COUNT>]",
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

/// Reads `numkeys` and looks the keys up. A wrong type is reported before a wrong option.
fn operands<'k>(
    keys: &'k mut Keys<'_>,
    args: &mut Args<'_>,
) -> Result<Vec<Operand<'k>>, CommandError> {
    let names = key_names(args)?;
    names.iter().try_for_each(|key| Operand::of(keys.entry(key)).map(drop))?;
    names.iter().map(|key| Operand::of(keys.peek_entry(key))).collect()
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

/// Where the result goes. Only a reply can have `WITHSCORES`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply,
    Store,
}

struct Request<'a> {
    operation: Operation,
    operands: Vec<Operand<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
}

impl<'a> Request<'a> {
    fn parse(
        keys: &'a mut Keys<'_>,
        mut args: Args<'_>,
        operation: Operation,
        output: Output,
    ) -> Result<Self, CommandError> {
        let mut operands = operands(keys, &mut args)?;
        let mut aggregate = Aggregate::Sum;
        let mut with_scores = false;
        let merges = operation != Operation::Difference;
        while let Some(option) = args.keyword() {
            match &*option {
                b"WEIGHTS" if merges && args.len() >= operands.len() => {
                    for operand in &mut operands {
                        operand.weight =
                            args.double_or(CommandError::Plain("weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if merges => {
                    aggregate = match args.keyword().as_deref() {
                        Some(b"SUM") => Aggregate::Sum,
                        Some(b"MIN") => Aggregate::Min,
                        Some(b"MAX") => Aggregate::Max,
                        Some(b"COUNT") => Aggregate::Count,
                        _ => return Err(CommandError::Syntax),
                    }
                }
                b"WITHSCORES" if output == Output::Reply => with_scores = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        operands.iter_mut().for_each(|operand| operand.is_counted = aggregate == Aggregate::Count);
        if merges {
            // Floating-point sums depend on their order, so use the same order as Redis.
            operands.sort_by_key(Operand::len);
        }
        Ok(Self { operation, operands, aggregate, with_scores })
    }

    /// The resulting members, in no particular order.
    fn run(&self) -> Vec<(Name<'a>, f64)> {
        let named = |(member, score)| (name(member), score);
        match self.operation {
            Operation::Union => union(&self.operands, self.aggregate),
            Operation::Intersection => {
                intersection(&self.operands, self.aggregate).map(named).collect()
            }
            Operation::Difference => difference(&self.operands).map(named).collect(),
        }
    }
}

fn read(cx: &mut Ctx<'_>, args: Args<'_>, operation: Operation) -> Outcome {
    let request = Request::parse(&mut cx.keys, args, operation, Output::Reply)?;
    let mut members = request.run();
    members.sort_unstable_by(|(a, a_score), (b, b_score)| {
        (a_score, a).partial_cmp(&(b_score, b)).expect("no score is NaN")
    });
    Listing::of(request.with_scores, &cx.out).write(&mut cx.out, members.into_iter());
    Ok(Flow::Done)
}

fn store(
    cx: &mut Ctx<'_>,
    mut args: Args<'_>,
    operation: Operation,
    event: &'static str,
) -> Outcome {
    let target = args.bytes()?;
    let result =
        collect(Request::parse(&mut cx.keys, args, operation, Output::Store)?.run(), cx.config);
    cx.out.count(result.len());
    cx.keys.open(target).store(result, Event::sorted_set(event));
    Ok(Flow::Done)
}

fn zintercard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut operands = operands(&mut cx.keys, &mut args)?;
    let limit = limit::parse(args)?;
    operands.sort_by_key(Operand::len);
    cx.out.count(intersection(&operands, Aggregate::Sum).take(limit).count());
    Ok(Flow::Done)
}
