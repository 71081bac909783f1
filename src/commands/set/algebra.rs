//! Intersections, unions and differences of sets.

use std::cmp::Reverse;

use foldhash::HashSet;

use super::{reply_members, spec};
use crate::collections::intset::Intset;
use crate::collections::listpack::Element;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, UNORDERED, data, limit, reply};
use crate::config::sections::encoding::Encoding;
use crate::keyspace::{Event, Keys};
use crate::resp::{Reply, Words};
use crate::value::Set;
use crate::value::hyperloglog::Registers;
use crate::value::set::Layout;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("sinter", -2).read().keys(1, -1, 1, Access::READ).tips(UNORDERED)
        .doc("1.0.0", "key ...", "Reads the members that all the sets share."), sinter),
    data(spec("sintercard", -3).read().counted_keys(1, Access::READ)
        .doc("7.0.0", "numkeys:int key ... [LIMIT limit:int]", "Counts the members that all the sets share."), sintercard),
    data(spec("sinterstore", -3).write().deny_oom().key(1, Access::REPLACE).keys(2, -1, 1, Access::READ)
        .doc("1.0.0", "destination:key key ...", "Stores the members that all the sets share."),
        |cx, args| store(cx, args, "sinterstore", stored_intersection)),
    data(spec("sunion", -2).read().keys(1, -1, 1, Access::READ).tips(UNORDERED)
        .doc("1.0.0", "key ...", "Reads the members that any of the sets has."), sunion),
    data(spec("sunioncard", -3).read().counted_keys(1, Access::READ)
        .doc("8.10.0", "numkeys:int key ... [APPROX] [LIMIT limit:int]", "Counts the members that any of the sets has."), sunioncard),
    data(spec("sunionstore", -3).write().deny_oom().key(1, Access::REPLACE).keys(2, -1, 1, Access::READ)
        .doc("1.0.0", "destination:key key ...", "Stores the members that any of the sets has."),
        |cx, args| store(cx, args, "sunionstore", stored_union)),
    data(spec("sdiff", -2).read().keys(1, -1, 1, Access::READ).tips(UNORDERED)
        .doc("1.0.0", "key ...", "Reads the members of the first set that no other has."), sdiff),
    data(spec("sdiffcard", -3).read().counted_keys(1, Access::READ)
        .doc("8.10.0", "numkeys:int key ... [LIMIT limit:int]", "Counts the members of the first set that no other has."), sdiffcard),
    data(spec("sdiffstore", -3).write().deny_oom().key(1, Access::REPLACE).keys(2, -1, 1, Access::READ)
        .doc("1.0.0", "destination:key key ...", "Stores the members of the first set that no other has."),
        |cx, args| store(cx, args, "sdiffstore", stored_difference)),
];

/// The set at each key, or nothing for a key that does not exist.
type Operands<'a> = Vec<Option<&'a Set>>;

fn operands<'a>(keys: &'a mut Keys<'_>, names: Words<'_>) -> Result<Operands<'a>, CommandError> {
    names.iter().try_for_each(|name| keys.read::<Set>(name).map(drop))?;
    names.iter().map(|name| keys.peek::<Set>(name)).collect()
}

fn sinter(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    reply_with(&mut cx.out, intersection(operands(&mut cx.keys, args.rest())?))
}

fn counted_names<'a>(args: &mut Args<'a>) -> Result<Words<'a>, CommandError> {
    const TOO_FEW: CommandError =
        CommandError::Plain("Number of keys can't be greater than number of args");
    let count = args.at_least(1, CommandError::Plain("numkeys should be greater than 0"))?;
    args.take(count).map_err(|_| TOO_FEW)
}

fn sintercard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let names = counted_names(&mut args)?;
    let limit = limit::parse(args)?;
    cx.out.count(intersection(operands(&mut cx.keys, names)?).take(limit).count());
    Ok(Flow::Done)
}

fn sdiffcard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let names = counted_names(&mut args)?;
    let limit = limit::parse(args)?;
    cx.out.count(difference(operands(&mut cx.keys, names)?).take(limit).count());
    Ok(Flow::Done)
}

fn sunioncard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let names = counted_names(&mut args)?;
    let mut is_approximate = false;
    let mut limit = usize::MAX;
    while let Some(option) = args.keyword() {
        match &*option {
            b"APPROX" => is_approximate = true,
            b"LIMIT" => limit = limit::value(&mut args)?,
            _ => return Err(CommandError::Syntax),
        }
    }
    let sets: Vec<_> = operands(&mut cx.keys, names)?.into_iter().flatten().collect();
    let count = if is_approximate {
        let mut registers = Registers::default();
        sets.into_iter().flat_map(Set::iter).for_each(|member| registers.add(&member.text()));
        registers.count() as usize
    } else {
        count_union(sets, limit)
    };
    cx.out.count(count.min(limit));
    Ok(Flow::Done)
}

/// Stops at `limit` or beyond. Only the members that the largest set lacks are copied.
fn count_union(mut sets: Vec<&Set>, limit: usize) -> usize {
    sets.sort_by_key(|set| set.len());
    let Some(largest) = sets.pop() else { return 0 };
    let lookups = sets.iter().map(|set| set.len()).sum();
    let known = largest.prepared_for(lookups);
    let members = sets.iter().copied().flat_map(Set::iter);
    let mut seen = HashSet::default();
    let new = members
        .filter(|&member| !known.contains_element(member))
        .filter(|member| sets.len() == 1 || seen.insert(member.text().to_vec()));
    largest.len() + new.take(limit.saturating_sub(largest.len())).count()
}

fn sunion(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let sets = operands(&mut cx.keys, args.rest())?;
    // A union of intsets comes out in ascending order; any other is built fastest in a table.
    let is_numeric = sets.iter().flatten().all(|set| matches!(set.layout(), Layout::Ints(_)));
    let start = if is_numeric { Set::default() } else { Set::table(largest(&sets)) };
    let union = filled(start, sets.into_iter().flatten().flat_map(Set::iter), &cx.config.encoding);
    reply_members(&mut cx.out, Some(&union));
    Ok(Flow::Done)
}

fn sdiff(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    reply_with(&mut cx.out, difference(operands(&mut cx.keys, args.rest())?))
}

fn reply_with<'a>(out: &mut Reply<'_>, members: impl Iterator<Item = Element<'a>>) -> Outcome {
    let start = out.mark();
    let mut count = 0;
    members.for_each(|member| {
        reply::element(out, member);
        count += 1;
    });
    out.insert(start, |out| out.set(count));
    Ok(Flow::Done)
}

fn store(
    cx: &mut Ctx<'_>,
    mut args: Args<'_>,
    event: &'static str,
    combine: fn(Operands<'_>, &Encoding) -> Set,
) -> Outcome {
    let destination = args.bytes()?;
    let result = combine(operands(&mut cx.keys, args.rest())?, &cx.config.encoding);
    cx.out.count(result.len());
    cx.keys.open(destination).store(result, Event::set(event));
    Ok(Flow::Done)
}

/// Walks the smallest set, and checks the others from small to large, since a small set is
/// likeliest to lack a member.
fn intersection(sets: Operands<'_>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<&Set> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied();
    let lookups = smallest.map_or(0, Set::len);
    let others: Vec<_> = sets.iter().skip(1).map(|set| set.prepared_for(lookups)).collect();
    let members = smallest.into_iter().flat_map(Set::iter);
    members.filter(move |&member| others.iter().all(|set| set.contains_element(member)))
}

/// Takes time linear in the sizes of the sets, however many there are.
fn difference(sets: Operands<'_>) -> impl Iterator<Item = Element<'_>> {
    let first = sets[0];
    let mut others: Vec<&Set> = sets[1..].iter().flatten().copied().collect();
    let len = first.map_or(0, Set::len);
    let total: usize = others.iter().map(|set| set.len()).sum();
    others.sort_by_key(|set| Reverse(set.len()));
    // With many small sets, removing their members from a copy is cheaper than looking each member
    // up in all of them.
    let rest = first.filter(|_| len.saturating_mul(others.len()) / 4 > len + total).map(|first| {
        let mut rest = first.clone();
        for member in others.iter().copied().flat_map(Set::iter) {
            rest.remove(&member.text());
        }
        rest
    });
    let lookups = if rest.is_some() { 0 } else { len };
    let others: Vec<_> = others.into_iter().map(|set| set.prepared_for(lookups)).collect();
    first.into_iter().flat_map(Set::iter).filter(move |&member| match &rest {
        Some(rest) => rest.contains_element(member),
        None => !others.iter().any(|set| set.contains_element(member)),
    })
}

// A stored result starts in the same encoding as in Redis, since a set never converts back.

fn stored_intersection(sets: Operands<'_>, encoding: &Encoding) -> Set {
    let members: Vec<_> = intersection(sets).collect();
    if members.len() <= encoding.set_max_intset_entries
        && let Some(numbers) = members.iter().map(|member| member.to_int()).collect()
    {
        return Set::from_intset(Intset::from_numbers(numbers), encoding);
    }
    filled(Set::for_strings(members.len(), encoding), members.into_iter(), encoding)
}

fn stored_union(sets: Operands<'_>, encoding: &Encoding) -> Set {
    let start = Set::with_capacity(largest(&sets), encoding);
    filled(start, sets.into_iter().flatten().flat_map(Set::iter), encoding)
}

fn stored_difference(sets: Operands<'_>, encoding: &Encoding) -> Set {
    filled(Set::default(), difference(sets), encoding)
}

fn largest(sets: &[Option<&Set>]) -> usize {
    sets.iter().flatten().map(|set| set.len()).max().unwrap_or(0)
}

fn filled<'a>(
    mut set: Set,
    members: impl Iterator<Item = Element<'a>>,
    encoding: &Encoding,
) -> Set {
    for member in members {
        set.insert(&member.text(), encoding);
    }
    set
}
