//! Reading or storing fields and changing their lifetime, in one command.

use super::arguments::{self, FIELDS_TWICE, NO_FIELDS};
use super::expire::{prepare_for_deadlines, retime};
use super::read::write_value;
use super::{HDEL, HEXPIRE, HSET, propagate_deadline, propagate_removal, spec};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::deadline::Unit;
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::config::sections::encoding::Encoding;
use crate::keyspace::{Keys, OpenKey, Ttl};
use crate::resp::Words;
use crate::value::Hash;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("hgetex", -5).write().fast().key(1, Access::READ_CHANGE).element(-1)
        .doc("8.0.0", "key [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|PERSIST] <FIELDS numfields:int field ...>",
            "Reads fields and changes when they expire."), hgetex),
    data(spec("hgetdel", -5).write().fast().key(1, Access::POP).element(-1)
        .doc("8.0.0", "key <FIELDS numfields:int field ...>", "Reads fields and deletes them."), hgetdel),
    data(spec("hsetex", -6).write().deny_oom().fast().key(1, Access::CHANGE).element(-2)
        .doc("8.0.0", "key [NX|XX] [FNX|FXX] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL] <FIELDS numfields:int <field value> ...>",
            "Stores fields and sets when they expire."), hsetex),
];

const BAD_COUNT: &str = "invalid number of fields";

fn hgetex(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const ONE_TTL: &str = "Only one of EX, PX, EXAT, PXAT or PERSIST arguments can be specified";
    let key = args.bytes()?;
    cx.keys.read::<Hash>(key)?;
    let mut ttl = Ttl::Keep;
    let mut names = None;
    while let Some(option) = args.keyword() {
        match (&*option, Unit::of_option(&option)) {
            (b"FIELDS", _) if names.is_some() => return Err(FIELDS_TWICE),
            (b"FIELDS", _) => names = Some(arguments::counted(&mut args, 1, BAD_COUNT)?),
            (b"PERSIST", _) | (_, Some(_)) if ttl != Ttl::Keep => {
                return Err(CommandError::Plain(ONE_TTL));
            }
            (b"PERSIST", _) => ttl = Ttl::Clear,
            (_, Some(unit)) => ttl = arguments::timed(&mut args, unit, &cx.keys)?,
            _ => return Err(arguments::unknown(&option)),
        }
    }
    let names = names.ok_or(NO_FIELDS)?;
    let deadline = if let Ttl::At(deadline) = ttl { Some(deadline) } else { None };
    if ttl != Ttl::Keep {
        prepare_for_deadlines(&mut cx.keys, key)?;
    }
    retime(cx, key, names, deadline, |out, field| {
        write_value(out, field);
        field.is_some_and(|field| match ttl {
            Ttl::At(_) => true,
            Ttl::Clear => field.deadline.is_some(),
            Ttl::Keep => false,
        })
    })
}

fn hgetdel(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    cx.keys.read::<Hash>(key)?;
    let names = arguments::names(args)?;
    let mut opened = cx.keys.write_hash(key, names.iter())?;
    let mut removed = Vec::new();
    cx.out.array(names.len());
    for name in names.iter() {
        write_value(&mut cx.out, opened.get().and_then(|hash| hash.get(name)));
        if opened.exists() && opened.edit(|hash| hash.remove(name)) {
            removed.push(name);
        }
    }
    propagate_removal(&mut opened, key, &removed);
    opened.name_fields(removed.iter().copied());
    opened.commit_many(HDEL, removed.len());
    Ok(Flow::Done)
}

/// The arguments of `HSETEX`.
struct Store<'a> {
    key: &'a [u8],
    /// Whether the key, and whether each field, must or must not exist.
    key_exists: Option<bool>,
    fields_exist: Option<bool>,
    ttl: Ttl,
    pairs: Words<'a>,
}

fn hsetex(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let store = Store::parse(args, &cx.keys)?;
    let has_passed = matches!(store.ttl, Ttl::At(deadline) if cx.keys.has_passed(deadline));
    let mut opened = cx.keys.write_hash(store.key, store.names())?;
    let allowed = store.is_allowed(opened.get());
    cx.out.flag(allowed);
    if !allowed {
        return Ok(Flow::Done);
    }
    opened.edit(|hash| store.apply(hash, has_passed, &cx.config.encoding));
    let count = store.names().len();
    opened.name_fields(store.names());
    if has_passed {
        let removed: Vec<_> = store.names().collect();
        opened.count_expired_fields(removed.len());
        propagate_removal(&mut opened, store.key, &removed);
        opened.notify(HSET);
        opened.name_fields(store.names());
        opened.commit_many(HDEL, count);
    } else if let Ttl::At(_) = store.ttl {
        store.propagate(&mut opened);
        opened.notify(HSET);
        opened.name_fields(store.names());
        opened.commit_many(HEXPIRE, count);
    } else {
        store.propagate(&mut opened);
        opened.commit_many(HSET, count);
    }
    Ok(Flow::Done)
}

impl<'a> Store<'a> {
    fn parse(mut args: Args<'a>, keys: &Keys<'_>) -> Result<Self, CommandError> {
        const ONE_CONDITION: &str = "Only one of FXX or FNX arguments can be specified";
        const ONE_TTL: &str =
            "Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified";
        let key = args.bytes()?;
        let pairs = Words::default();
        let mut store = Self { key, key_exists: None, fields_exist: None, ttl: Ttl::Clear, pairs };
        // A Valkey master may pass on options that repeat.
        let is_strict = !keys.is_replaying();
        while let Some(option) = args.keyword() {
            match (&*option, Unit::of_option(&option)) {
                (b"FIELDS", _) if !store.pairs.is_empty() => return Err(FIELDS_TWICE),
                (b"FIELDS", _) => store.pairs = arguments::counted(&mut args, 2, BAD_COUNT)?,
                (b"FNX" | b"FXX", _) if is_strict && store.fields_exist.is_some() => {
                    return Err(CommandError::Plain(ONE_CONDITION));
                }
                (b"KEEPTTL", _) | (_, Some(_)) if is_strict && store.ttl != Ttl::Clear => {
                    return Err(CommandError::Plain(ONE_TTL));
                }
                (b"FNX" | b"FXX", _) => store.fields_exist = Some(&*option == b"FXX"),
                (b"NX" | b"XX", _) if store.key_exists == Some(&*option == b"NX") => {
                    return Err(CommandError::Syntax);
                }
                (b"NX" | b"XX", _) => store.key_exists = Some(&*option == b"XX"),
                (b"KEEPTTL", _) => store.ttl = Ttl::Keep,
                (_, Some(unit)) => store.ttl = arguments::timed(&mut args, unit, keys)?,
                _ => return Err(arguments::unknown(&option)),
            }
        }
        if store.pairs.is_empty() { Err(NO_FIELDS) } else { Ok(store) }
    }

    fn names(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        self.pairs.pairs().map(|(name, _)| name)
    }

    fn is_allowed(&self, hash: Option<&Hash>) -> bool {
        let exists = |name| hash.is_some_and(|hash| hash.get(name).is_some());
        self.key_exists.is_none_or(|wanted| hash.is_some() == wanted)
            && self
                .fields_exist
                .is_none_or(|wanted| self.names().all(|name| exists(name) == wanted))
    }

    fn apply(&self, hash: &mut Hash, has_passed: bool, encoding: &Encoding) {
        hash.reserve(self.names().len(), encoding);
        for (name, value) in self.pairs.pairs() {
            let deadline = match self.ttl {
                Ttl::Clear => None,
                Ttl::Keep => hash.get(name).and_then(|field| field.deadline),
                Ttl::At(deadline) => Some(deadline),
            };
            if matches!(self.ttl, Ttl::At(_)) && hash.is_packed() {
                // As in Redis, the field moves ahead of others with the same deadline even if its
                // own is unchanged.
                hash.remove(name);
            }
            hash.insert(name, value, deadline, encoding);
            if has_passed {
                hash.remove(name);
            }
        }
    }

    fn propagate(&self, opened: &mut OpenKey<'_, Hash>) {
        if !opened.is_propagating() {
            return;
        }
        opened.propagate([b"HSET", self.key].into_iter().chain(self.pairs.iter()));
        match self.ttl {
            Ttl::Clear => {}
            Ttl::At(deadline) => propagate_deadline(opened, self.key, Some(deadline), self.names()),
            Ttl::Keep => {
                for name in self.names() {
                    if let Some(kept) = opened.get().and_then(|hash| hash.get(name)?.deadline) {
                        propagate_deadline(opened, self.key, Some(kept), [name].into_iter());
                    }
                }
            }
        }
    }
}
