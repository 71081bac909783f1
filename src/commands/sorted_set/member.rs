//! Members by name and by cursor.

use super::spec;
use crate::command_spec::{Access, Args, CommandError, Spec};
use crate::commands::scan::{self, Scan, Subject};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::keyspace::Event;
use crate::text::number::Text;
use crate::text::printf;
use crate::value::SortedSet;

const fn lookup(name: &'static str, arity: i32) -> Spec {
    spec(name, arity).read().fast().key(1, Access::READ).element(2)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("zcard", 2).read().fast().key(1, Access::RO)
        .doc("1.2.0", "key", "Counts the members of a sorted set."), zcard),
    data(lookup("zscore", 3).doc("1.2.0", "key member", "Reads a member's score."), write_scores),
    data(lookup("zmscore", -3).doc("6.2.0", "key member ...", "Reads the scores of several members."), zmscore),
    data(lookup("zrank", -3).doc("2.0.0", "key member [WITHSCORE]", "Tells a member's position, from the lowest score."),
        |cx, args| rank(cx, args, Order::Ascending)),
    data(lookup("zrevrank", -3).doc("2.0.0", "key member [WITHSCORE]", "Tells a member's position, from the highest score."),
        |cx, args| rank(cx, args, Order::Descending)),
    data(spec("zrem", -3).write().fast().key(1, Access::TRIM).element(2)
        .doc("1.2.0", "key member ...", "Removes members from a sorted set."), zrem),
    data(spec("zscan", -3).read().key(1, Access::READ).tips(VARYING)
        .doc("2.8.0", "key cursor:int [MATCH pattern:pattern] [COUNT count:int] [NOSCORES]", "Walks members and scores, a page at a time."), zscan),
];

fn zcard(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.read::<SortedSet>(args.bytes()?)?.map_or(0, SortedSet::len));
    Ok(Flow::Done)
}

fn write_scores(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let set = cx.keys.read::<SortedSet>(args.bytes()?)?;
    for member in args.rest().iter() {
        match set.and_then(|set| set.score(member)) {
            Some(score) => cx.out.double(score),
            None => cx.out.null(),
        }
    }
    Ok(Flow::Done)
}

fn zmscore(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    cx.out.array(args.len() - 1);
    write_scores(cx, args)
}

/// The order of scores in which a rank is counted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    Ascending,
    Descending,
}

fn rank(cx: &mut Ctx<'_>, mut args: Args<'_>, order: Order) -> Outcome {
    let key = args.bytes()?;
    let member = args.bytes()?;
    if args.len() > 1 {
        return Err(CommandError::Arity);
    }
    let with_score = args.accept("WITHSCORE");
    args.finish()?;
    let found = cx.keys.read::<SortedSet>(key)?.and_then(|set| {
        let (rank, score) = set.rank_and_score(member)?;
        Some((if order == Order::Descending { set.len() - 1 - rank } else { rank }, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            cx.out.array(2);
            cx.out.count(rank);
            cx.out.double(score);
        }
        Some((rank, _)) => cx.out.count(rank),
        None if with_score => cx.out.null_array(),
        None => cx.out.null(),
    }
    Ok(Flow::Done)
}

fn zrem(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<SortedSet>(args.bytes()?)?;
    let removed = opened
        .get_mut()
        .map_or(0, |set| args.rest().iter().filter(|name| set.remove(name)).count());
    opened.commit_many(Event::sorted_set("zrem"), removed);
    cx.out.count(removed);
    Ok(Flow::Done)
}

fn zscan(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let cursor = scan::cursor(args.bytes()?)?;
    let Some(set) = cx.keys.read::<SortedSet>(key)? else { return scan::reply_empty(&mut cx.out) };
    let is_listpack = set.as_listpack().is_some();
    let scan = Scan::parse(args, Subject::ScoredMembers)?;
    scan.reply(&mut cx.out, cursor, |cursor, page| {
        set.scan(cursor, |member, score| {
            if !page.add(&member) || scan.no_values {
                return;
            }
            // In ZSCAN alone, Redis formats the scores of a skiplist differently from those of a
            // listpack.
            if is_listpack {
                page.add_value(&Text::double(score));
            } else {
                let mut text = Vec::with_capacity(24);
                printf::general(&mut text, score, 17);
                page.add_value(&text);
            }
        })
    })
}
