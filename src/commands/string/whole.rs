//! Reading and replacing strings whole.

use super::comparison::Comparison;
use super::spec;
use crate::command_spec::{Access, Args, CommandError, Keyword};
use crate::commands::deadline::Unit;
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, Freeing, OpenKey, Ttl};
use crate::resp::Words;
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::{Str, Typed};

const CREATE: Access = Access::OW.union(Access::INSERT);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("get", 2).read().fast().key(1, Access::READ)
        .doc("1.0.0", "key", "Reads a string."), get),
    data(spec("mget", -2).read().fast().keys(1, -1, 1, Access::READ).tips("request_policy:multi_shard")
        .doc("1.0.0", "key ...", "Reads several strings; any other key reads as null."), mget),
    data(spec("getex", -2).write().fast().key(1, Access::READ_CHANGE)
        .doc("6.2.0", "key [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|PERSIST]",
            "Reads a string and changes when it expires."), getex),
    data(spec("getdel", 2).write().fast().key(1, Access::POP)
        .doc("6.2.0", "key", "Reads a string and deletes it."), getdel),
    data(spec("set", -3).write().deny_oom().key(1, Access::READ_CHANGE.union(Access::VARIABLE_FLAGS)).find_keys_with(key_of_set)
        .doc("1.0.0", "key value [NX|XX|IFEQ expected|IFNE unexpected|IFDEQ expected-digest|IFDNE unexpected-digest] [GET] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL]",
            "Stores a string, in place of whatever the key held."), set),
    data(spec("setnx", 3).write().deny_oom().fast().key(1, CREATE)
        .doc("1.0.0", "key value", "Stores a string if the key is free."), setnx),
    data(spec("setex", 4).write().deny_oom().key(1, Access::REPLACE)
        .doc("2.0.0", "key seconds:int value", "Stores a string for so many seconds."), |cx, args| setex(cx, args, Unit::Seconds)),
    data(spec("psetex", 4).write().deny_oom().key(1, Access::REPLACE)
        .doc("2.6.0", "key milliseconds:int value", "Stores a string for so many milliseconds."), |cx, args| setex(cx, args, Unit::Millis)),
    data(spec("getset", 3).write().deny_oom().fast().key(1, Access::READ_CHANGE)
        .doc("1.0.0", "key value", "Stores a string and returns the one before it."), getset),
    data(spec("mset", -3).write().deny_oom().keys(1, -1, 2, Access::REPLACE)
        .tips("request_policy:multi_shard response_policy:all_succeeded")
        .doc("1.0.1", "<key value> ...", "Stores several strings at once."), mset),
    data(spec("msetnx", -3).write().deny_oom().keys(1, -1, 2, CREATE)
        .doc("1.0.1", "<key value> ...", "Stores several strings if all their keys are free."), msetnx),
];

/// SET reveals the old value only if it is asked to return or compare it.
fn key_of_set(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    let reveals = |word: &[u8]| {
        let option = Keyword::new(word);
        &*option == b"GET" || Comparison::of_option(&option).is_some()
    };
    found(1, if words.skip(3).iter().any(reveals) { Access::READ_CHANGE } else { Access::REPLACE });
}

const SET: Event = Event::string("set");

fn get(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    match cx.keys.entry(args.bytes()?) {
        None => cx.out.null(),
        Some(entry) if let Some(bytes) = Str::shared(entry) => return Ok(Flow::Bulk(bytes)),
        Some(entry) => cx.out.bulk(Str::view(entry).ok_or(CommandError::WrongType)?),
    }
    Ok(Flow::Done)
}

fn mget(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    cx.out.array(args.len());
    for key in args.rest().iter() {
        cx.out.bulk_or_null(cx.keys.entry(key).and_then(Str::view));
    }
    Ok(Flow::Done)
}

fn getex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let mut expiry = Expiry::Unstated;
    while let Some(option) = args.keyword() {
        expiry = expiry.with(&option, b"PERSIST", &mut args)?;
    }
    let Some(string) = cx.keys.read::<Str>(key)? else {
        cx.out.null();
        return Ok(Flow::Done);
    };
    cx.out.bulk(string);
    match expiry.ttl(cx.keys.now(), Ttl::Keep, Ttl::Clear)? {
        Ttl::At(deadline) if cx.keys.has_passed(deadline) => cx.keys.open(key).delete_as_expired(),
        Ttl::At(deadline) => {
            let mut opened = cx.keys.open(key);
            opened.set_deadline(Some(deadline));
            opened.propagate([b"PEXPIREAT", key, &Text::int(deadline)]);
            opened.commit(Event::EXPIRE);
        }
        Ttl::Clear
            if let mut opened = cx.keys.open(key)
                && opened.deadline().is_some() =>
        {
            opened.set_deadline(None);
            opened.propagate([b"PERSIST", key]);
            opened.commit(Event::PERSIST);
        }
        _ => {}
    }
    Ok(Flow::Done)
}

fn getdel(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    cx.out.bulk_or_null(cx.keys.read::<Str>(key)?);
    if cx.keys.open(key).delete(Freeing::lazy_if(cx.config.memory.lazy_user_del)) {
        cx.keys.propagate([b"DEL", key]);
    }
    Ok(Flow::Done)
}

/// The expiry option of a command, before its number is checked.
#[derive(Clone, Copy)]
pub enum Expiry<'a> {
    Unstated,
    /// `KEEPTTL` or `PERSIST`, whichever the command has.
    Flag,
    In(Unit, &'a [u8]),
}

impl<'a> Expiry<'a> {
    /// Takes in one more option, which may repeat an earlier one but not contradict it.
    pub fn with(
        self,
        option: &[u8],
        flag: &[u8],
        args: &mut Args<'a>,
    ) -> Result<Self, CommandError> {
        match (self, Unit::of_option(option)) {
            (Self::Unstated | Self::Flag, None) if option == flag => Ok(Self::Flag),
            (Self::Unstated, Some(unit)) => Ok(Self::In(unit, args.bytes()?)),
            (Self::In(earlier, _), Some(unit)) if unit == earlier => {
                Ok(Self::In(unit, args.bytes()?))
            }
            _ => Err(CommandError::Syntax),
        }
    }

    pub fn ttl(self, now: Millis, unstated: Ttl, flagged: Ttl) -> Result<Ttl, CommandError> {
        match self {
            Self::Unstated => Ok(unstated),
            Self::Flag => Ok(flagged),
            Self::In(unit, amount) => unit.positive_deadline(amount, now).map(Ttl::At),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition<'a> {
    Absent,
    Present,
    Compares(Comparison, &'a [u8]),
}

impl Condition<'_> {
    fn holds(self, opened: &OpenKey<'_>) -> Result<bool, CommandError> {
        match (self, opened.entry()) {
            (Self::Absent, entry) => Ok(entry.is_none()),
            (Self::Present, entry) => Ok(entry.is_some()),
            (Self::Compares(comparison, _), None) => Ok(comparison.is_negated()),
            (Self::Compares(comparison, other), Some(entry)) => {
                comparison.holds(Str::view(entry).ok_or(CommandError::WrongType)?, other)
            }
        }
    }
}

fn set(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let value = args.bytes()?;
    let mut condition = None;
    let mut expiry = Expiry::Unstated;
    let mut returns_old = false;
    while let Some(option) = args.keyword() {
        match (&*option, condition) {
            (b"NX", None | Some(Condition::Absent)) => condition = Some(Condition::Absent),
            (b"XX", None | Some(Condition::Present)) => condition = Some(Condition::Present),
            (b"GET", _) => returns_old = true,
            _ if let Some(comparison) = Comparison::of_option(&option) => {
                let repeats = |it| matches!(it, Condition::Compares(same, _) if same == comparison);
                if !condition.is_none_or(repeats) {
                    return Err(CommandError::Syntax);
                }
                condition = Some(Condition::Compares(comparison, args.bytes()?));
            }
            _ => expiry = expiry.with(&option, b"KEEPTTL", &mut args)?,
        }
    }
    let ttl = expiry.ttl(cx.keys.now(), Ttl::Clear, Ttl::Keep)?;
    if returns_old {
        cx.out.bulk_or_null(cx.keys.read::<Str>(key)?);
    }
    let has_passed = matches!(ttl, Ttl::At(deadline) if cx.keys.has_passed(deadline));
    let mut opened = cx.keys.open(key);
    let allowed = condition.map_or(Ok(true), |condition| condition.holds(&opened))?;
    if allowed && has_passed {
        drop(opened);
        cx.keys.expire_on_arrival(key);
    } else if allowed {
        // Not every replica knows GET and the comparisons, and none needs them.
        let is_plain = !returns_old
            && matches!(condition, None | Some(Condition::Absent | Condition::Present));
        match ttl {
            Ttl::Clear if !is_plain => opened.propagate([b"SET", key, value]),
            Ttl::Keep if !is_plain => opened.propagate([b"SET", key, value, b"KEEPTTL"]),
            Ttl::At(_) if is_plain && matches!(expiry, Expiry::In(Unit::UnixMillis, _)) => {}
            _ => propagate_deadline(&mut opened, key, value, ttl),
        }
        put(opened, value, ttl);
    }
    match (returns_old, allowed) {
        (true, _) => {}
        (false, true) => cx.out.ok(),
        (false, false) => cx.out.null(),
    }
    Ok(Flow::Done)
}

/// Stores and commits. A deadline is propagated as an absolute time.
#[inline]
pub fn store(mut opened: OpenKey<'_>, key: &[u8], value: &[u8], ttl: Ttl) {
    propagate_deadline(&mut opened, key, value, ttl);
    put(opened, value, ttl);
}

#[inline]
fn propagate_deadline(opened: &mut OpenKey<'_>, key: &[u8], value: &[u8], ttl: Ttl) {
    if let Ttl::At(deadline) = ttl
        && opened.is_propagating()
    {
        opened.propagate([b"SET", key, value, b"PXAT", &Text::int(deadline)]);
    }
}

#[inline]
fn put(mut opened: OpenKey<'_>, value: &[u8], ttl: Ttl) {
    let old = opened.observed_kind();
    opened.put_string(value, ttl);
    opened.announce_overwrite(old);
    let Ttl::At(_) = ttl else { return opened.commit(SET) };
    opened.notify(SET);
    opened.commit(Event::EXPIRE);
}

fn setnx(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let value = args.bytes()?;
    let opened = cx.keys.open(key);
    cx.out.flag(!opened.exists());
    if !opened.exists() {
        store(opened, key, value, Ttl::Clear);
    }
    Ok(Flow::Done)
}

fn setex(cx: &mut Ctx<'_>, mut args: Args<'_>, unit: Unit) -> Outcome {
    let key = args.bytes()?;
    let amount = args.bytes()?;
    let value = args.bytes()?;
    let deadline = unit.positive_deadline(amount, cx.keys.now())?;
    store(cx.keys.open(key), key, value, Ttl::At(deadline));
    cx.out.ok();
    Ok(Flow::Done)
}

fn getset(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let value = args.bytes()?;
    cx.out.bulk_or_null(cx.keys.read::<Str>(key)?);
    store(cx.keys.open(key), key, value, Ttl::Clear);
    cx.keys.propagate([b"SET", key, value]);
    Ok(Flow::Done)
}

fn mset(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    store_all(cx, paired(args.rest())?);
    cx.out.ok();
    Ok(Flow::Done)
}

fn msetnx(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let words = paired(args.rest())?;
    let all_free = words.pairs().all(|(key, _)| !cx.keys.open(key).exists());
    if all_free {
        store_all(cx, words);
    }
    cx.out.flag(all_free);
    Ok(Flow::Done)
}

fn paired(words: Words<'_>) -> Result<Words<'_>, CommandError> {
    if words.len().is_multiple_of(2) { Ok(words) } else { Err(CommandError::Arity) }
}

fn store_all(cx: &mut Ctx<'_>, words: Words<'_>) {
    words.pairs().for_each(|(key, value)| store(cx.keys.open(key), key, value, Ttl::Clear));
}
