//! Finding out which keys a database has.

use super::spec;
use crate::command_spec::{Args, Categories};
use crate::commands::scan::{self, Scan, Subject};
use crate::commands::{Command, Ctx, Flow, Outcome, data, reply};
use crate::resp::Argv;
use crate::text::glob::Glob;

/// After this many picks, `RANDOMKEY` returns an expired key if it is not allowed to remove it.
const RANDOM_TRIES: usize = 100;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("dbsize", 1).read().fast().tips("request_policy:all_shards response_policy:agg_sum")
        .doc("1.0.0", "", "Counts the keys of this database."), dbsize),
    data(spec("keys", 2).read().category(Categories::DANGEROUS).tips("request_policy:all_shards nondeterministic_output_order")
        .doc("1.0.0", "pattern:pattern", "Lists every key that matches a pattern."), keys),
    data(spec("randomkey", 1).read().tips("request_policy:all_shards response_policy:special nondeterministic_output")
        .doc("1.0.0", "", "Picks a key at random."), randomkey),
    data(spec("scan", -2).read().tips("nondeterministic_output request_policy:special response_policy:special")
        .doc("2.8.0", "cursor:int [MATCH pattern:pattern] [COUNT count:int] [TYPE type]", "Walks the keys, a few at a time."), scan),
];

fn dbsize(cx: &mut Ctx<'_>, _: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.db().len());
    Ok(Flow::Done)
}

fn keys(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let pattern = args.bytes()?;
    let glob = Glob::new(pattern);
    let live = cx.keys.db().iter().filter(|entry| !cx.keys.is_expired(entry));
    let matching = live.filter(|entry| pattern == b"*" || glob.matches(entry.key()));
    reply::list(&mut cx.out, matching, |out, entry| out.bulk(entry.key()));
    Ok(Flow::Done)
}

fn randomkey(cx: &mut Ctx<'_>, _: Args<'_>) -> Outcome {
    let mut tries = RANDOM_TRIES;
    while let Some(entry) = cx.keys.db().random(cx.rng) {
        if tries == 0 || !cx.keys.is_expired(entry) {
            cx.out.bulk(entry.key());
            return Ok(Flow::Done);
        }
        // The lookup removes the expired key where that is allowed. Only tries that remove nothing
        // count towards the limit.
        let key = entry.key().to_vec();
        let len = cx.keys.db().len();
        cx.keys.is_alive(&key);
        tries -= usize::from(cx.keys.db().len() == len);
    }
    cx.out.null();
    Ok(Flow::Done)
}

fn scan(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let cursor = scan::cursor(args.bytes()?)?;
    let scan = Scan::parse(args, Subject::Keys)?;
    let mut due = Argv::default();
    let is_wanted =
        |name: &str| scan.kind.is_none_or(|kind| kind.eq_ignore_ascii_case(name.as_bytes()));
    scan.reply(&mut cx.out, cursor, |cursor, page| {
        cx.keys.db().scan(cursor, |entry| {
            if cx.keys.is_expired(entry) {
                due.push(entry.key());
                page.skip();
            } else if is_wanted(entry.kind().name()) {
                page.add(entry.key());
            } else {
                page.skip();
            }
        })
    })?;
    // The walk could not remove the expired keys that it met; looking them up does.
    for key in due.words().iter() {
        cx.keys.is_alive(key);
    }
    Ok(Flow::Done)
}
