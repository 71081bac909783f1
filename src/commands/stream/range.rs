//! Reading entries by ID.

use super::{id, spec, write_entry};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data, reply};
use crate::value::Stream;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xlen", 2).read().fast().key(1, Access::RO)
        .doc("5.0.0", "key", "Counts the entries of a stream."), xlen),
    data(spec("xrange", -4).read().key(1, Access::READ)
        .doc("5.0.0", "key start end [COUNT count:int]", "Reads the entries between two IDs, oldest first."),
        |cx, args| xrange(cx, args, Order::OldestFirst)),
    data(spec("xrevrange", -4).read().key(1, Access::READ)
        .doc("5.0.0", "key end start [COUNT count:int]", "Reads the entries between two IDs, newest first."),
        |cx, args| xrange(cx, args, Order::NewestFirst)),
];

fn xlen(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.read::<Stream>(args.bytes()?)?.map_or(0, |stream| stream.len()));
    Ok(Flow::Done)
}

/// Tells XRANGE from XREVRANGE.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    OldestFirst,
    NewestFirst,
}

fn xrange(cx: &mut Ctx<'_>, mut args: Args<'_>, order: Order) -> Outcome {
    let backwards = order == Order::NewestFirst;
    let key = args.bytes()?;
    let from = args.bytes()?;
    let to = args.bytes()?;
    let ids = if backwards { id::range(to, from)? } else { id::range(from, to)? };
    let mut count = usize::MAX;
    while !args.is_empty() {
        if !args.accept("COUNT") {
            return Err(CommandError::Syntax);
        }
        count = args.count_or_zero()?;
    }
    match cx.keys.read::<Stream>(key)? {
        None => cx.out.array(0),
        Some(_) if count == 0 => cx.out.null_array(),
        Some(stream) if backwards => {
            reply::list(&mut cx.out, stream.range_backwards(ids).take(count), write_entry);
        }
        Some(stream) => {
            reply::list(&mut cx.out, stream.range(ids).take(count), write_entry);
        }
    }
    Ok(Flow::Done)
}
