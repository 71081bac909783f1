//! Moving several elements from one list to another, with or without waiting.

use std::ops::ControlFlow;

use super::moves::Move;
use super::{popped, pushed, spec};
use crate::blocking::{Awaited, Wait};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data, deadline_in_seconds};
use crate::resp::Argv;
use crate::text::number::Text;
use crate::value::list::End;
use crate::value::{Kind, List};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("lmovem", -5).write().deny_oom().key(1, Access::POP).key(2, Access::ADD)
        .doc("8.10.0", "source:key destination:key LEFT|RIGHT LEFT|RIGHT [<COUNT count:int|EXACTLY exactly:int> <OBO|BULK>]",
            "Moves elements from an end of one list to an end of another."), lmovem),
    data(spec("blmovem", -6).write().deny_oom().blocking().key(1, Access::POP).key(2, Access::ADD)
        .doc("8.10.0", "source:key destination:key LEFT|RIGHT LEFT|RIGHT timeout:double [<COUNT count:int|EXACTLY exactly:int> <OBO|BULK>]",
            "Moves elements from an end of one list to an end of another, or waits for them."), blmovem),
];

#[derive(Clone, Copy)]
struct Amount {
    fewest: usize,
    most: usize,
    /// The elements keep their order. Otherwise they end up as if moved one by one.
    is_bulk: bool,
}

impl Amount {
    fn parse(mut args: Args<'_>) -> Result<Self, CommandError> {
        let is_exact = match args.len() {
            0 => return Ok(Self { fewest: 1, most: 1, is_bulk: true }),
            3 if args.accept("COUNT") => false,
            3 if args.accept("EXACTLY") => true,
            _ => return Err(CommandError::Syntax),
        };
        let most = args.at_least(1, CommandError::Plain("count should be greater than 0"))?;
        let is_bulk = match args.keyword().as_deref() {
            Some(b"BULK") => true,
            Some(b"OBO") => false,
            _ => return Err(CommandError::Syntax),
        };
        Ok(Self { fewest: if is_exact { most } else { 1 }, most, is_bulk })
    }
}

fn lmovem(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let route = Move::parse(&mut args)?;
    if perform(cx, &route, Amount::parse(args)?)? == 0 {
        cx.out.null_array();
    }
    Ok(Flow::Done)
}

fn blmovem(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let words = args.rest().take(4);
    let route = Move::parse(&mut args)?;
    let deadline = deadline_in_seconds(args.bytes()?, cx.keys.now())?;
    let amount = Amount::parse(args)?;
    let moved = perform(cx, &route, amount)?;
    if moved == 0 {
        return Ok(Wait::for_keys(words.take(1), Awaited::Element(Kind::List), deadline).into());
    }
    let order: &[u8] = if amount.is_bulk { b"BULK" } else { b"OBO" };
    let tail = [b"EXACTLY", &*Text::int(moved), order];
    cx.keys.propagate([&b"LMOVEM"[..]].into_iter().chain(words.iter()).chain(tail));
    Ok(Flow::Done)
}

/// Counts the elements that it moved. If there are any, it replies with them in their new order.
fn perform(cx: &mut Ctx<'_>, route: &Move<'_>, amount: Amount) -> Result<usize, CommandError> {
    let encoding = &cx.config.encoding;
    let mut source = cx.keys.write::<List>(route.source)?;
    let Some(list) = source.get_mut().filter(|list| list.len() >= amount.fewest) else {
        return Ok(0);
    };
    let count = amount.most.min(list.len());
    let mut taken = Argv::default();
    let _ = list.walk(route.from, 0, |element| {
        taken.push(&element.text());
        if taken.words().len() < count { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    let mut elements: Vec<_> = taken.words().iter().collect();
    if amount.is_bulk && route.from == route.to {
        elements.reverse();
    }
    if route.source == route.destination {
        list.pop(route.from, count, encoding, |_| ());
        list.push_all(route.to, elements.iter().copied(), encoding);
        source.notify(pushed(route.to));
        source.commit_many(popped(route.from), count);
    } else {
        drop(source);
        let mut destination = cx.keys.write::<List>(route.destination)?;
        destination.or_create().push_all(route.to, elements.iter().copied(), encoding);
        destination.commit_uncounted(pushed(route.to));
        let mut keys = cx.keys.without_touching();
        let mut source = keys.write::<List>(route.source)?;
        source.or_create().pop(route.from, count, encoding, |_| ());
        source.commit_many(popped(route.from), count);
    }
    if route.to == End::Front {
        elements.reverse();
    }
    cx.out.bulks(elements);
    Ok(count)
}
