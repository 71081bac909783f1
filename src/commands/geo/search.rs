//! Finding the places in a circle, a box or a polygon.

use super::area::Region;
use super::grid::{Horizon, Point};
use super::query::{Form, Order, Origin, Query};
use super::{spec, write_distance, write_point};
use crate::command_spec::{Access, Args, Range, Spec, Start};
use crate::commands::{Command, Ctx, Flow, Outcome, data, sorted_set};
use crate::keyspace::Event;
use crate::resp::{Reply, Words};
use crate::text::number::Text;
use crate::value::sorted_set::{Cut, SortedSet};

/// A GEORADIUS command that can store; its options start at word `options`.
const fn storing(name: &'static str, options: i32) -> Spec {
    const ONE: Range = Range::Until { last: 0, step: 1, share: 0 };
    const TARGET: Access = Access::REPLACE.union(Access::INCOMPLETE);
    spec(name, -options)
        .write()
        .deny_oom()
        .key(1, Access::READ)
        .key_spec(Start::Keyword { keyword: "STORE", from: options }, ONE, TARGET)
        .key_spec(Start::Keyword { keyword: "STOREDIST", from: options }, ONE, TARGET)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("geosearch", -7).read().key(1, Access::READ)
        .doc("6.2.0", "key [FROMMEMBER member|FROMLONLAT longitude:double latitude:double] <BYRADIUS radius:double <M|KM|FT|MI>|BYBOX width:double height:double <M|KM|FT|MI>|BYPOLYGON vertices:int <longitude:double latitude:double> ...> [ASC|DESC] [COUNT count:int [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds the places in a circle, a box or a polygon."), |cx, args| search(cx, args, Form::Search(None))),
    data(spec("geosearchstore", -8).write().deny_oom().key(1, Access::REPLACE).key(2, Access::READ)
        .doc("6.2.0", "destination:key source:key [FROMMEMBER member|FROMLONLAT longitude:double latitude:double] <BYRADIUS radius:double <M|KM|FT|MI>|BYBOX width:double height:double <M|KM|FT|MI>|BYPOLYGON vertices:int <longitude:double latitude:double> ...> [ASC|DESC] [COUNT count:int [ANY]] [STOREDIST]",
            "Stores the places in a circle, a box or a polygon."), geosearchstore),
    data(storing("georadius", 6).find_keys_with(|words, found| find_keys(words, 6, found))
        .doc("3.2.0", "key longitude:double latitude:double radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "Finds or stores the places around a point."), |cx, args| search(cx, args, Form::Radius { origin: Origin::Point, may_store: true })),
    data(spec("georadius_ro", -6).read().key(1, Access::READ)
        .doc("3.2.10", "key longitude:double latitude:double radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC]",
            "Finds the places around a point."), |cx, args| search(cx, args, Form::Radius { origin: Origin::Point, may_store: false })),
    data(storing("georadiusbymember", 5).find_keys_with(|words, found| find_keys(words, 5, found))
        .doc("3.2.0", "key member radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "Finds or stores the places around another."), |cx, args| search(cx, args, Form::Radius { origin: Origin::Member, may_store: true })),
    data(spec("georadiusbymember_ro", -5).read().key(1, Access::READ)
        .doc("3.2.10", "key member radius:double <M|KM|FT|MI> [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count:int [ANY]] [ASC|DESC]",
            "Finds the places around another."), |cx, args| search(cx, args, Form::Radius { origin: Origin::Member, may_store: false })),
];

/// Reports every destination. The key specs find only the first of each kind, but the last one is
/// written, so it must not escape ACL and slot checks.
fn find_keys(words: Words<'_>, options: usize, found: &mut dyn FnMut(usize, Access)) {
    found(1, Access::READ);
    let mut args = Args::new(words, options);
    while let Some(option) = args.keyword() {
        if matches!(&*option, b"STORE" | b"STOREDIST") && args.optional().is_some() {
            found(words.len() - args.len() - 1, Access::REPLACE);
        }
    }
}

struct Match<'a> {
    member: Text<'a>,
    score: f64,
    metres: f64,
}

fn geosearchstore(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let form = Form::Search(Some(args.bytes()?));
    search(cx, args, form)
}

fn search<'a>(cx: &mut Ctx<'_>, mut args: Args<'a>, form: Form<'a>) -> Outcome {
    let set = cx.keys.read::<SortedSet>(args.bytes()?)?;
    let query = Query::parse(args, form, set)?;
    let (matches, unit) = match (set, query.area(), &query.polygon) {
        (Some(set), Some(area), _) => (find(set, &area, &query), area.unit),
        (Some(set), _, Some(polygon)) => (find(set, polygon, &query), 1.0),
        _ => (Vec::new(), 1.0),
    };
    let Some(target) = query.target else {
        cx.out.array(matches.len());
        for found in &matches {
            write_match(&mut cx.out, found, &query, unit);
        }
        return Ok(Flow::Done);
    };
    let members = matches.into_iter().map(|found| {
        (found.member, if query.stores_distance { found.metres / unit } else { found.score })
    });
    let result = sorted_set::collect(members, cx.config);
    let event = if let Form::Search(_) = form { "geosearchstore" } else { "georadiusstore" };
    cx.out.count(result.len());
    let mut opened = cx.keys.open(target);
    // Each member counts as a change, and `store` counts one of them itself.
    opened.count_changes(result.len().saturating_sub(1));
    opened.store(result, Event::sorted_set(event));
    Ok(Flow::Done)
}

fn find<'a>(set: &'a SortedSet, area: &impl Region, query: &Query<'_>) -> Vec<Match<'a>> {
    let rank = |score| set.rank(Cut { score: Some(score), member: None, after: false });
    let count = query.count.unwrap_or(usize::MAX);
    let mut horizon = Horizon::new(area.centre(), area.farthest());
    let mut matches = Vec::new();
    'cells: for scores in area.cells().into_iter().map(|cell| cell.scores()) {
        let onwards = set.range(rank(scores.start)..set.len());
        for (member, score) in onwards.take_while(|&(_, score)| score < scores.end) {
            let point = Point::from_score(score);
            if horizon.hides(point) {
                continue;
            }
            let Some(metres) = area.distance_inside(point) else { continue };
            matches.push(Match { member, score, metres });
            if query.any && matches.len() == count {
                break 'cells;
            }
            // What is further than the nearest `count` so far cannot be in the result.
            if matches.len() / 2 == count && matches!(query.order, Some(Order::Nearest)) {
                keep_first(&mut matches, query.order, count);
                horizon = Horizon::new(area.centre(), matches[count - 1].metres);
            }
        }
    }
    keep_first(&mut matches, query.order, count);
    matches
}

/// Places at the same distance stay in the order in which they were found.
fn keep_first(matches: &mut Vec<Match<'_>>, order: Option<Order>, count: usize) {
    match order {
        Some(Order::Nearest) => matches.sort_by(|a, b| a.metres.total_cmp(&b.metres)),
        Some(Order::Farthest) => matches.sort_by(|a, b| b.metres.total_cmp(&a.metres)),
        None => {}
    }
    matches.truncate(count);
}

fn write_match(out: &mut Reply<'_>, found: &Match<'_>, query: &Query<'_>, unit: f64) {
    if query.details() > 0 {
        out.array(1 + query.details());
    }
    out.bulk(found.member);
    if query.with_distance {
        write_distance(out, found.metres / unit);
    }
    if query.with_hash {
        out.int(found.score as i64);
    }
    if query.with_point {
        write_point(out, Point::from_score(found.score));
    }
}
