//! Adding places, and reading them by name.

use super::grid::Point;
use super::{parse_point, parse_unit, spec, write_distance, write_point};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::sorted_set::add::{self, Rules};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::resp::Reply;
use crate::text::number::Text;
use crate::value::SortedSet;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("geoadd", -5).write().deny_oom().key(1, Access::CHANGE).element(-1)
        .doc("3.2.0", "key [NX|XX] [CH] <longitude:double latitude:double member> ...", "Adds places, or moves them."), geoadd),
    data(spec("geopos", -2).read().key(1, Access::READ).element(2)
        .doc("3.2.0", "key [member ...]", "Reads the longitude and latitude of places."), geopos),
    data(spec("geohash", -2).read().key(1, Access::READ).element(2)
        .doc("3.2.0", "key [member ...]", "Reads places as standard geohash strings."), geohash),
    data(spec("geodist", -4).read().key(1, Access::READ).element(2)
        .doc("3.2.0", "key member1 member2 [M|KM|FT|MI]", "Measures the distance between two places."), geodist),
];

pub fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::from_score)
}

/// Propagates as ZADD, so that a replica need not round as this machine does.
fn geoadd(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let head = args.rest();
    let key = args.bytes()?;
    let rules = (Rules::NX | Rules::XX | Rules::CH).parse_among(&mut args);
    if args.is_empty() || !args.len().is_multiple_of(3) || rules.contains(Rules::NX | Rules::XX) {
        return Err(CommandError::Syntax);
    }
    let head = head.take(head.len() - args.len());
    let pairs = (0..args.len() / 3).map(|_| Ok((parse_point(&mut args)?.score(), args.bytes()?)));
    let pairs = pairs.collect::<Result<Vec<_>, _>>()?;
    if add::add(cx, key, rules, &pairs)? > 0 && cx.keys.is_propagating() {
        let head = [&b"zadd"[..]].into_iter().chain(head.iter()).map(Text::Borrowed);
        let pairs =
            pairs.iter().flat_map(|&(score, name)| [Text::double(score), Text::Borrowed(name)]);
        cx.keys.propagate(head.chain(pairs));
    }
    Ok(Flow::Done)
}

fn geopos(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    write_each(cx, args, |out, point| match point {
        Some(point) => write_point(out, point),
        None => out.null_array(),
    })
}

fn geohash(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    write_each(cx, args, |out, point| out.bulk_or_null(point.map(Point::geohash)))
}

fn write_each(
    cx: &mut Ctx<'_>,
    mut args: Args<'_>,
    write: fn(&mut Reply<'_>, Option<Point>),
) -> Outcome {
    let set = cx.keys.read::<SortedSet>(args.bytes()?)?;
    cx.out.array(args.len());
    for member in args.rest().iter() {
        write(&mut cx.out, locate(set, member));
    }
    Ok(Flow::Done)
}

fn geodist(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let from = args.bytes()?;
    let to = args.bytes()?;
    let unit = if args.len() == 1 { parse_unit(&mut args)? } else { 1.0 };
    args.finish()?;
    let set = cx.keys.read::<SortedSet>(key)?;
    match locate(set, from).zip(locate(set, to)) {
        Some((from, to)) => write_distance(&mut cx.out, from.distance(to) / unit),
        None => cx.out.null(),
    }
    Ok(Flow::Done)
}
