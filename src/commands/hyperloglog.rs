//! Counting distinct elements approximately.

use super::{Command, Ctx, Family, Flow, Outcome, data};
use crate::command_spec::{Access, Args, CommandError, CommandGroup, Flags, Keyword, Spec};
use crate::keyspace::{Event, OpenKey, Ttl};
use crate::resp::Words;
use crate::value::Str;
use crate::value::hyperloglog::{self, Damaged, HyperLogLog, Registers, Run};

pub const FAMILY: Family = &[COMMANDS];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::HyperLogLog, name, arity)
}

/// Reads, but may rewrite the string's bytes without changing its meaning.
const REFRESH: Access = Access::RW.union(Access::ACCESS);

#[rustfmt::skip]
const COMMANDS: &[Command] = &[
    data(spec("pfadd", -2).write().deny_oom().fast().key(1, Access::ADD)
        .doc("2.8.9", "key [element ...]", "Adds elements to a HyperLogLog."), pfadd),
    data(spec("pfcount", -2).read().flags(&[Flags::MAY_REPLICATE]).keys(1, -1, 1, REFRESH)
        .doc("2.8.9", "key ...", "Estimates how many distinct elements HyperLogLogs have seen between them."), pfcount),
    data(spec("pfmerge", -2).write().deny_oom().key(1, Access::ADD.union(Access::ACCESS)).keys(2, -1, 1, Access::READ)
        .doc("2.8.9", "destkey:key [sourcekey:key ...]", "Adds all that some HyperLogLogs have seen to another."), pfmerge),
    data(spec("pfdebug", 3).write().deny_oom().admin().key(2, REFRESH)
        .doc("2.8.9", "subcommand key", "Inspects a HyperLogLog: ENCODING, DECODE, GETREG or TODENSE."), pfdebug),
    data(spec("pfselftest", 1).admin()
        .doc("2.8.9", "", "Checks the HyperLogLog encodings and estimates on this machine."), pfselftest),
];

const PFADD: Event = Event::string("pfadd");

fn damaged(_: Damaged) -> CommandError {
    CommandError::coded("INVALIDOBJ", "Corrupted HLL object detected")
}

fn foreign() -> CommandError {
    CommandError::coded("WRONGTYPE", "Key is not a valid HyperLogLog string value.")
}

fn view(bytes: &[u8]) -> Result<HyperLogLog<&[u8]>, CommandError> {
    HyperLogLog::read(bytes).ok_or_else(foreign)
}

/// The key's HyperLogLog, which starts empty if there was no key.
fn edit<'s>(opened: &'s mut OpenKey<'_, Str>) -> Result<HyperLogLog<&'s mut Str>, CommandError> {
    match opened.get() {
        // Checked first, since borrowing a string mutably changes its encoding.
        Some(bytes) => view(bytes).map(drop)?,
        None => opened.put(hyperloglog::empty(), Ttl::Clear),
    }
    opened.get_mut().and_then(HyperLogLog::edit).ok_or_else(foreign)
}

fn pfadd(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<Str>(args.bytes()?)?;
    let is_new = !opened.exists();
    let mut log = edit(&mut opened)?;
    let raised =
        log.add(args.rest().iter(), cx.config.encoding.hll_sparse_max_bytes).map_err(damaged)?;
    if is_new {
        log.forget_count();
    }
    opened.commit_many(PFADD, raised + usize::from(is_new));
    cx.out.flag(is_new || raised > 0);
    Ok(Flow::Done)
}

fn pfcount(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let count = if args.len() > 1 {
        union(cx, args.rest())?.0.count()
    } else {
        count_one(cx, args.bytes()?)?
    };
    cx.out.int(count);
    Ok(Flow::Done)
}

/// The count is cached inside the string, so refreshing it is a write.
fn count_one(cx: &mut Ctx<'_>, key: &[u8]) -> Result<i64, CommandError> {
    let Some(log) = cx.keys.read::<Str>(key)?.map(view).transpose()? else { return Ok(0) };
    if let Some(count) = log.cached_count() {
        return Ok(count);
    }
    let count = log.count().map_err(damaged)?;
    let mut opened = cx.keys.write::<Str>(key)?;
    edit(&mut opened)?.cache_count(count);
    opened.commit(Event::UNANNOUNCED);
    Ok(count)
}

/// The union of the keys' registers, and whether any of them is dense.
fn union(cx: &mut Ctx<'_>, keys: Words<'_>) -> Result<(Box<Registers>, bool), CommandError> {
    let mut registers = Box::<Registers>::default();
    let mut any_dense = false;
    for key in keys.iter() {
        if let Some(log) = cx.keys.read::<Str>(key)?.map(view).transpose()? {
            registers.absorb(log).map_err(damaged)?;
            any_dense |= log.is_dense();
        }
    }
    Ok((registers, any_dense))
}

fn pfmerge(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let (registers, any_dense) = union(cx, args.rest())?;
    let mut opened = cx.keys.write::<Str>(args.bytes()?)?;
    let mut log = edit(&mut opened)?;
    if any_dense {
        log.make_dense().map_err(damaged)?;
    }
    log.become_union(&registers, cx.config.encoding.hll_sparse_max_bytes).map_err(damaged)?;
    opened.commit(PFADD);
    cx.out.ok();
    Ok(Flow::Done)
}

fn pfdebug(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let subcommand = Keyword::new(args.bytes()?);
    let mut opened = cx.keys.write::<Str>(args.bytes()?)?;
    if !opened.exists() {
        return Err(CommandError::Plain("The specified key does not exist"));
    }
    let mut log = edit(&mut opened)?;
    let mut converted = false;
    match &*subcommand {
        b"ENCODING" => cx.out.status(if log.view().is_dense() { "dense" } else { "sparse" }),
        b"DECODE" => {
            let runs =
                log.view().runs().ok_or(CommandError::Plain("HLL encoding is not sparse"))?;
            cx.out.bulk(runs.map(describe).collect::<String>().trim_end());
        }
        b"TODENSE" => {
            converted = log.make_dense().map_err(damaged)?;
            cx.out.flag(converted);
        }
        b"GETREG" => {
            converted = log.make_dense().map_err(damaged)?;
            let mut registers = Registers::default();
            registers.absorb(log.view()).map_err(damaged)?;
            cx.out.array(registers.values().len());
            for &rank in registers.values().iter() {
                cx.out.count(rank.into());
            }
        }
        _ => {
            return Err(CommandError::quoting("Unknown PFDEBUG subcommand '", subcommand.raw, "'"));
        }
    }
    opened.count_changes(converted.into());
    Ok(Flow::Done)
}

fn describe(run: Run) -> String {
    match run {
        Run { value: 0, len, size: 1 } => format!("z:{len} "),
        Run { value: 0, len, .. } => format!("Z:{len} "),
        Run { value, len, .. } => format!("v:{value},{len} "),
    }
}

fn pfselftest(cx: &mut Ctx<'_>, _: Args<'_>) -> Outcome {
    hyperloglog::self_test(cx.rng)
        .map_err(|why| CommandError::other(format!("TESTFAILED {why}")))?;
    cx.out.ok();
    Ok(Flow::Done)
}
