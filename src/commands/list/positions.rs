//! Reading and changing a list by index or by value.

use std::ops::ControlFlow;

use super::spec;
use crate::collections::quicklist::Probe;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data, limit, ranks};
use crate::keyspace::Event;
use crate::value::List;
use crate::value::list::End;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("llen", 2).read().fast().key(1, Access::RO)
        .doc("1.0.0", "key", "Counts the elements of a list."), llen),
    data(spec("lindex", 3).read().key(1, Access::READ)
        .doc("1.0.0", "key index:int", "Reads the element at an index."), lindex),
    data(spec("lrange", 4).read().key(1, Access::READ)
        .doc("1.0.0", "key start:int stop:int", "Reads the elements between two indexes."), lrange),
    data(spec("lpos", -3).read().key(1, Access::READ)
        .doc("6.0.6", "key element [RANK rank:int] [COUNT num-matches:int] [MAXLEN len:int]", "Finds the indexes at which a list holds an element."), lpos),
    data(spec("lset", 4).write().deny_oom().key(1, Access::CHANGE)
        .doc("1.0.0", "key index:int element", "Replaces the element at an index."), lset),
    data(spec("linsert", 5).write().deny_oom().key(1, Access::ADD)
        .doc("2.2.0", "key BEFORE|AFTER pivot element", "Adds an element beside the first one that equals the pivot."), linsert),
    data(spec("lrem", 4).write().key(1, Access::TRIM)
        .doc("1.0.0", "key count:int element", "Removes elements by value: from the head, from the tail, or all of them."), lrem),
    data(spec("ltrim", 4).write().key(1, Access::TRIM)
        .doc("1.0.0", "key start:int stop:int", "Keeps only the elements between two indexes."), ltrim),
];

/// The end that a negative number counts from, and how far.
fn directed(number: i64) -> (End, usize) {
    (if number < 0 { End::Back } else { End::Front }, number.unsigned_abs() as usize)
}

fn llen(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.read::<List>(args.bytes()?)?.map_or(0, List::len));
    Ok(Flow::Done)
}

fn lindex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let Some(list) = cx.keys.read::<List>(args.bytes()?)? else {
        cx.out.null();
        return Ok(Flow::Done);
    };
    let (from, distance) = directed(args.int()?);
    let found = list.walk(from, distance - usize::from(from == End::Back), |element| {
        cx.out.bulk(element.text());
        ControlFlow::Break(())
    });
    if found.is_continue() {
        cx.out.null();
    }
    Ok(Flow::Done)
}

fn lrange(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let start = args.int()?;
    let stop = args.int()?;
    let list = cx.keys.read::<List>(key)?;
    let range = ranks::between(start, stop, list.map_or(0, List::len));
    cx.out.array(range.len());
    if let Some(list) = list {
        list.for_range(range, |element| cx.out.bulk(element.text()));
    }
    Ok(Flow::Done)
}

/// Which matches of an element to report.
struct Search {
    from: End,
    /// The number of matches to skip, from `RANK`.
    skip: usize,
    /// The most matches to report, from `COUNT`.
    count: usize,
    /// The most elements to compare, from `MAXLEN`.
    reach: usize,
}

impl Search {
    const FIRST: Self = Self { from: End::Front, skip: 0, count: 1, reach: usize::MAX };

    /// Reports the index of each match.
    fn run(self, list: &List, wanted: &[u8], mut report: impl FnMut(usize)) {
        let probe = Probe::new(wanted);
        let last = list.len() - 1;
        let mut seen = 0;
        let mut matches = 0usize;
        let _ = list.walk(self.from, 0, |element| {
            if probe.matches(element) {
                if matches >= self.skip {
                    report(if self.from == End::Front { seen } else { last - seen });
                }
                matches += 1;
            }
            seen += 1;
            let is_done = seen == self.reach || matches.saturating_sub(self.skip) == self.count;
            if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
    }
}

fn lpos(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const ZERO_RANK: CommandError = CommandError::Plain(
        "RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let key = args.bytes()?;
    let wanted = args.bytes()?;
    let mut search = Search::FIRST;
    let mut has_count = false;
    while let Some(option) = args.keyword() {
        let mut bound =
            |error| args.at_least(0, CommandError::Plain(error)).map(limit::or_unlimited);
        match &*option {
            b"COUNT" => {
                search.count = bound("COUNT can't be negative")?;
                has_count = true;
            }
            b"MAXLEN" => search.reach = bound("MAXLEN can't be negative")?,
            b"RANK" => {
                let (from, rank) = directed(args.int_in(-i64::MAX..=i64::MAX)?);
                search.from = from;
                search.skip = rank.checked_sub(1).ok_or(ZERO_RANK)?;
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    let start = cx.out.mark();
    let mut found = 0;
    if let Some(list) = cx.keys.read::<List>(key)? {
        search.run(list, wanted, |index| {
            cx.out.count(index);
            found += 1;
        });
    }
    if has_count {
        cx.out.insert(start, |out| out.array(found));
    } else if found == 0 {
        cx.out.null();
    }
    Ok(Flow::Done)
}

fn lset(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<List>(args.bytes()?)?;
    let list = opened.get_mut().ok_or(CommandError::NoSuchKey)?;
    let index = args.int()?;
    let element = args.bytes()?;
    let index = usize::try_from(if index < 0 { index + list.len() as i64 } else { index });
    let index =
        index.ok().filter(|&index| index < list.len()).ok_or(CommandError::IndexOutOfRange)?;
    list.replace(index, element, &cx.config.encoding);
    opened.commit(Event::list("lset"));
    cx.out.ok();
    Ok(Flow::Done)
}

fn linsert(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let side = match args.keyword().as_deref() {
        Some(b"BEFORE") => End::Front,
        Some(b"AFTER") => End::Back,
        _ => return Err(CommandError::Syntax),
    };
    let pivot = args.bytes()?;
    let element = args.bytes()?;
    let mut opened = cx.keys.write::<List>(key)?;
    let Some(list) = opened.get_mut() else {
        cx.out.count(0);
        return Ok(Flow::Done);
    };
    let mut found = None;
    Search::FIRST.run(list, pivot, |index| found = Some(index));
    match found {
        Some(index) => {
            list.insert(index, side, element, &cx.config.encoding);
            cx.out.count(list.len());
            opened.commit(Event::list("linsert"));
        }
        None => cx.out.int(-1),
    }
    Ok(Flow::Done)
}

fn lrem(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let count = args.int_in(-i64::MAX..=i64::MAX)?;
    let wanted = args.bytes()?;
    let (from, count) = directed(count);
    let limit = limit::or_unlimited(count);
    let mut opened = cx.keys.write::<List>(key)?;
    let removed =
        opened.get_mut().map_or(0, |list| list.remove(from, wanted, limit, &cx.config.encoding));
    opened.commit_many(Event::list("lrem"), removed);
    cx.out.count(removed);
    Ok(Flow::Done)
}

fn ltrim(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let start = args.int()?;
    let stop = args.int()?;
    let mut opened = cx.keys.write::<List>(key)?;
    if let Some(list) = opened.get_mut() {
        let kept = ranks::between(start, stop, list.len());
        let removed = list.len() - kept.len();
        list.trim(kept, &cx.config.encoding);
        // The event is sent even if nothing was removed.
        opened.count_changes(removed);
        opened.commit_uncounted(Event::list("ltrim"));
    }
    cx.out.ok();
    Ok(Flow::Done)
}
