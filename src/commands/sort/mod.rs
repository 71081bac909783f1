//! SORT and SORT_RO. Strings are compared by their bytes, whatever the locale.

mod options;
mod pattern;

use std::cmp::Ordering;
use std::ops::Range;

use self::options::{Mode, Options};
use self::pattern::Pattern;
use super::{Command, Ctx, Family, Flow, Outcome, data};
use crate::command_spec::{
    self, Access, Args, Categories, CommandError, CommandGroup, Spec, Start,
};
use crate::keyspace::{Event, Keys};
use crate::resp::{Argv, Words};
use crate::text::number::{self, Text};
use crate::value::list::End;
use crate::value::{Entry, List, View};

pub const FAMILY: Family = &[COMMANDS];

/// The keys that BY and GET read depend on the data.
const fn spec(name: &'static str) -> Spec {
    Spec::new(CommandGroup::Generic, name, -2)
        .apart_from_group()
        .category(
            Categories::SET
                .union(Categories::SORTEDSET)
                .union(Categories::LIST)
                .union(Categories::DANGEROUS),
        )
        .key(1, Access::READ)
        .key_spec(Start::Unknown, command_spec::Range::Unknown, Access::READ)
}

#[rustfmt::skip]
const COMMANDS: &[Command] = &[
    data(spec("sort").write().deny_oom().key_spec(Start::Unknown, command_spec::Range::Unknown, Access::REPLACE).find_keys_with(options::find_keys)
        .doc("1.0.0", "key [BY by-pattern:pattern] [LIMIT offset:int count:int] [<GET get-pattern:pattern> ...] [ASC|DESC] [ALPHA] [STORE destination:key]",
            "Sorts a list, a set or a sorted set, and returns or stores the result."), |cx, args| sort(cx, args, Mode::ReadWrite)),
    data(spec("sort_ro").read()
        .doc("7.0.0", "key [BY by-pattern:pattern] [LIMIT offset:int count:int] [<GET get-pattern:pattern> ...] [ASC|DESC] [ALPHA]",
            "Returns a list, a set or a sorted set in sorted order."), |cx, args| sort(cx, args, Mode::ReadOnly)),
];

/// Most elements in one propagated RPUSH.
const BATCH: usize = 1024;

fn sort(cx: &mut Ctx<'_>, mut args: Args<'_>, mode: Mode) -> Outcome {
    let key = args.bytes()?;
    let mut options = Options::parse(args, key, mode, cx)?;
    let source = cx.keys.entry(key).map(Entry::view);
    let is_set = matches!(source, Some(View::Set(_)));
    // A set's iteration order differs between servers, so a stored or scripted result is sorted
    // anyway.
    if options.is_unsorted && is_set && (options.destination.is_some() || !cx.may_block) {
        options.is_unsorted = false;
        options.is_alphabetic = true;
        options.by = None;
    }
    // A set has no order to reverse.
    let is_reversed = options.is_descending && !is_set;
    let elements = source.map_or(Ok(Argv::default()), |source| copy_elements(source, &options))?;
    let elements = elements.words();
    let order = if !options.is_unsorted {
        sorted_order(elements, &options, &mut cx.keys)?
    } else if is_reversed {
        (0..elements.len()).rev().collect()
    } else {
        (0..elements.len()).collect()
    };
    let result = Sorted { elements, order, gets: &options.gets };
    let Some(destination) = options.destination else {
        cx.out.array(result.len());
        result.for_each(&mut cx.keys, |value| cx.out.bulk_or_null(value));
        return Ok(Flow::Done);
    };
    // Members with equal string weights stay in the set's iteration order, which differs between
    // servers.
    let is_repeatable = !(is_set && options.is_alphabetic && options.by.is_some());
    store(cx, &result, destination, is_repeatable);
    cx.out.count(result.len());
    Ok(Flow::Done)
}

/// The result of a sort: the elements at the indexes `order`, or what the GET patterns name for
/// them.
struct Sorted<'a> {
    elements: Words<'a>,
    order: Vec<usize>,
    gets: &'a [Pattern<'a>],
}

impl Sorted<'_> {
    fn len(&self) -> usize {
        self.order.len() * self.gets.len()
    }

    fn for_each(&self, keys: &mut Keys<'_>, mut visit: impl FnMut(Option<Text<'_>>)) {
        let mut name = Vec::new();
        for &index in &self.order {
            for get in self.gets {
                visit(get.look_up(&self.elements[index], keys, &mut name));
            }
        }
    }
}

/// Stores the result. If a replica might order it differently, its elements are propagated instead
/// of the command.
fn store(cx: &mut Ctx<'_>, result: &Sorted<'_>, destination: &[u8], is_repeatable: bool) {
    let mut list = List::default();
    result.for_each(&mut cx.keys, |value| {
        list.push(End::Back, value.as_deref().unwrap_or_default(), &cx.config.encoding);
    });
    let mut opened = cx.keys.open(destination);
    if !is_repeatable && result.len() > 0 && opened.is_propagating() {
        opened.propagate([b"DEL", destination]);
        for first in (0..list.len()).step_by(BATCH) {
            let mut batch = Argv::default();
            list.for_range(first..list.len().min(first + BATCH), |element| {
                batch.push(&element.text())
            });
            opened.propagate([b"RPUSH", destination].into_iter().chain(batch.words().iter()));
        }
    }
    // Each element counts as a change, and `store` counts one of them itself.
    opened.count_changes(result.len().saturating_sub(1));
    opened.store(list, Event::list("sortstore"));
}

/// The elements in their stored order: all of them, or if they stay unsorted, those in the window.
fn copy_elements(source: View<'_>, options: &Options<'_>) -> Result<Argv, CommandError> {
    let ranks = |len: usize| if options.is_unsorted { options.window(len) } else { 0..len };
    // With DESC, the window of a list or a sorted set counts from its far end.
    let directed_ranks = |len: usize| {
        let ranks = ranks(len);
        if options.is_descending { len - ranks.end..len - ranks.start } else { ranks }
    };
    let mut elements = Argv::default();
    match source {
        View::List(list) => {
            list.for_range(directed_ranks(list.len()), |element| elements.push(&element.text()))
        }
        View::SortedSet(set) => {
            elements.extend(set.range(directed_ranks(set.len())).map(|(member, _)| member))
        }
        View::Set(set) => {
            let ranks = ranks(set.len());
            let members = set.iter().take(ranks.end).skip(ranks.start);
            elements.extend(members.map(|member| member.text()));
        }
        _ => return Err(CommandError::WrongType),
    }
    Ok(elements)
}

/// The indexes of the elements in the window, in sorted order.
fn sorted_order(
    elements: Words<'_>,
    options: &Options<'_>,
    keys: &mut Keys<'_>,
) -> Result<Vec<usize>, CommandError> {
    let by = options.by.unwrap_or(Pattern::Element);
    let mut name = Vec::new();
    let window = options.window(elements.len());
    let directed = |order: Ordering| if options.is_descending { order.reverse() } else { order };
    if options.is_alphabetic {
        let weights = elements
            .iter()
            .map(|element| by.look_up(element, keys, &mut name).map(|text| text.to_vec()));
        let by_text =
            |a: &Row<_>, b: &Row<_>| directed(Option::cmp(&a.0, &b.0)).then(a.1.cmp(&b.1));
        return Ok(select(weights.zip(0..).collect(), window, by_text));
    }
    let mut rows = Vec::with_capacity(elements.len());
    for (index, element) in elements.iter().enumerate() {
        let score =
            by.look_up(element, keys, &mut name).map_or(Ok(0.0), |text| parse_score(&text))?;
        rows.push((score, index));
    }
    Ok(select(rows, window, |a: &Row<f64>, b| {
        directed(a.0.total_cmp(&b.0).then_with(|| elements[a.1].cmp(&elements[b.1])))
    }))
}

/// A weight, and the index of its element.
type Row<W> = (W, usize);

/// Sorts only as much as the window needs.
fn select<W>(
    mut rows: Vec<Row<W>>,
    window: Range<usize>,
    compare: impl Fn(&Row<W>, &Row<W>) -> Ordering,
) -> Vec<usize> {
    if window.is_empty() {
        return Vec::new();
    }
    if window.end < rows.len() {
        rows.select_nth_unstable_by(window.end, &compare);
        rows.truncate(window.end);
    }
    if window.start > 0 {
        rows.select_nth_unstable_by(window.start, &compare);
    }
    rows[window.start..].sort_unstable_by(&compare);
    rows[window.start..].iter().map(|(_, index)| *index).collect()
}

fn parse_score(text: &[u8]) -> Result<f64, CommandError> {
    let score = number::parse_loose_double(text)
        .filter(|_| !text.first().is_some_and(u8::is_ascii_whitespace))
        .ok_or(CommandError::Plain("One or more scores can't be converted into double"))?;
    // Adding zero turns -0 into 0, which it must tie with.
    Ok(score + 0.0)
}
