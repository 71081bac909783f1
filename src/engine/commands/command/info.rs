//! A command's entry in `COMMAND INFO`, by which cluster clients route.

use super::write_statuses;
use crate::command_spec::{Access, CommandId, Flags, KeySpec, Range, Spec, Start};
use crate::engine::dispatch::table::Table;
use crate::resp::Reply;

pub fn write(out: &mut Reply<'_>, table: &Table, id: CommandId) {
    let spec = table[id].spec;
    let positions = Positions::of(spec);
    out.array(10);
    out.bulk(spec.name);
    out.int(spec.arity.into());

    let mut flags: Vec<_> =
        (spec.flags & Flags::PUBLIC).iter_names().map(|(name, _)| name.to_lowercase()).collect();
    if positions.are_partial {
        // Redis lists it after every flag but `allow_busy`.
        flags.insert(flags.len() - usize::from(spec.is(Flags::ALLOW_BUSY)), "movablekeys".into());
    }
    if spec.is(Flags::RUNS_SOURCE | Flags::RUNS_DIGEST | Flags::RUNS_FUNCTION) {
        flags.push("script_runner".into());
    }
    write_statuses(out, &flags);
    out.int(positions.first);
    out.int(positions.last);
    out.int(positions.step);
    let categories =
        spec.categories().iter_names().map(|(name, _)| format!("@{}", name.to_lowercase()));
    write_statuses(out, &categories.collect::<Vec<_>>());

    out.set(spec.tips.split_whitespace().count());
    for tip in spec.tips.split_whitespace() {
        out.bulk(tip);
    }
    out.set(spec.key_specs().len());
    for key in spec.key_specs() {
        write_key_spec(out, key);
    }

    match table.children(Some(id)).count() {
        0 => out.set(0),
        count => out.array(count),
    }
    for (child, _) in table.children(Some(id)) {
        write(out, table, child);
    }
}

/// The keys as one range of words, for clients that do not read key specs.
#[derive(Default)]
struct Positions {
    first: i64,
    /// Counts from the end if negative.
    last: i64,
    step: i64,
    /// Some keys may lie outside the range.
    are_partial: bool,
}

impl Positions {
    fn of(spec: &Spec) -> Self {
        let mut all = Self::default();
        for key in spec.key_specs() {
            all.are_partial |= key.access.contains(Access::INCOMPLETE);
            let (Start::Index(first), Range::Until { last, step, .. }) = (key.start, key.range)
            else {
                all.are_partial = true;
                continue;
            };
            let first = first as i64;
            let last = i64::from(last);
            let step = step as i64;
            let last = if last < 0 { last } else { first + last };
            if all.first == 0 {
                all = Self { first, last, step, ..all };
            } else if (all.step, step, first) == (1, 1, all.last + 1) {
                all.last = last;
            } else {
                all.are_partial = true;
            }
        }
        all
    }
}

fn write_key_spec(out: &mut Reply<'_>, key: &KeySpec) {
    fn open(out: &mut Reply<'_>, kind: &str, fields: usize) {
        out.map(2);
        out.field("type").bulk(kind);
        out.field("spec").map(fields);
    }
    out.map(3);
    write_access(out.field("flags"), key.access);
    out.bulk("begin_search");
    match key.start {
        Start::Index(index) => {
            open(out, "index", 1);
            out.field("index").count(index);
        }
        Start::Keyword { keyword, from } => {
            open(out, "keyword", 2);
            out.field("keyword").bulk(keyword);
            out.field("startfrom").int(from.into());
        }
        Start::Unknown => open(out, "unknown", 0),
    }
    out.bulk("find_keys");
    match key.range {
        Range::Until { last, step, share } => {
            open(out, "range", 3);
            out.field("lastkey").int(last.into());
            out.field("keystep").count(step);
            out.field("limit").count(share);
        }
        Range::Counted { step } => {
            open(out, "keynum", 3);
            out.field("keynumidx").int(0);
            out.field("firstkey").int(1);
            out.field("keystep").count(step);
        }
        Range::Unknown => open(out, "unknown", 0),
    }
}

/// The two-letter flags stay in upper case.
pub fn write_access(out: &mut Reply<'_>, access: Access) {
    let names = access
        .iter_names()
        .map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_lowercase() });
    write_statuses(out, &names.collect::<Vec<String>>());
}
