//! A value as bytes that another server can take in.

use tracing::debug;

use super::spec;
use crate::command_spec::{
    self, Access, Args, Categories, CommandError, CommandGroup, Flags, Spec,
};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::keyspace::{Event, SavedUsage};
use crate::persistence::rdb::payload::{self, PayloadError};
use crate::text::number::Text;

const RESTORE_SYNTAX: &str =
    "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ frequency:int]";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("dump", 2).read().key(1, Access::READ).tips(VARYING)
        .doc("2.6.0", "key", "Returns a key's value in the form that RESTORE takes."), dump),
    data(spec("restore", -4).write().deny_oom().category(Categories::DANGEROUS).key(1, Access::REPLACE)
        .doc("2.6.0", RESTORE_SYNTAX, "Creates a key from what DUMP returned."), restore),
    data(Spec::new(CommandGroup::Server, "restore-asking", -4).write().deny_oom().flags(&[Flags::ASKING])
        .category(Categories::KEYSPACE.union(Categories::DANGEROUS)).key(1, Access::REPLACE)
        .doc("3.0.0", RESTORE_SYNTAX, "RESTORE into a slot that this node is importing."), restore),
];

fn dump(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let payload = cx.keys.entry(args.bytes()?).map(|entry| payload::dump(entry, cx.config));
    let payload = payload.transpose().map_err(|error| CommandError::other(error.to_string()))?;
    cx.out.bulk_or_null(payload);
    Ok(Flow::Done)
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    history: SavedUsage,
}

impl Options {
    fn parse(mut args: Args<'_>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        let history = &mut options.history;
        while let Some(word) = args.keyword() {
            match &*word {
                b"REPLACE" => options.replaces = true,
                b"ABSTTL" => options.is_absolute = true,
                b"IDLETIME" if history.frequency.is_none() => {
                    let invalid = CommandError::Plain("Invalid IDLETIME value, must be >= 0");
                    history.idle_seconds = Some(args.int_as(invalid)?);
                }
                b"FREQ" if history.idle_seconds.is_none() => {
                    let invalid =
                        CommandError::Plain("Invalid FREQ value, must be >= 0 and <= 255");
                    history.frequency = Some(args.int_as(invalid)?);
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(options)
    }
}

fn restore(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let ttl = args.bytes()?;
    let payload = args.bytes()?;
    let options = Options::parse(args)?;
    let now = cx.keys.now();
    if !options.replaces && cx.keys.open(key).exists() {
        return Err(CommandError::coded("BUSYKEY", "Target key name already exists."));
    }
    let deadline = match command_spec::int(ttl)? {
        ..0 => return Err(CommandError::Plain("Invalid TTL value, must be >= 0")),
        0 => None,
        deadline if options.is_absolute => Some(deadline),
        ttl => Some(now.checked_add(ttl).ok_or(CommandError::InvalidExpireTime)?),
    };
    cx.keys.count_checked_payload();
    let entry = payload::restore(payload, key, deadline, cx.config).map_err(refusal)?;
    cx.out.ok();
    if deadline.is_some_and(|deadline| cx.keys.has_passed(deadline)) {
        cx.keys.expire_on_arrival(key);
        return Ok(Flow::Done);
    }
    // A replica of another kind reads only the dialect that `rdb-format` names.
    let is_foreign = cx.keys.is_propagating() && payload::is_foreign(payload, cx.config);
    let translated = is_foreign.then(|| payload::dump(&entry, cx.config).ok()).flatten();
    let fixed = deadline.filter(|_| !options.is_absolute).map(Text::int);
    let mut opened = cx.keys.open(key);
    let old = opened.observed_kind();
    opened.put_entry(entry);
    if fixed.is_some() || translated.is_some() {
        let changed = [fixed.as_deref().unwrap_or(ttl), translated.as_deref().unwrap_or(payload)];
        let words = args.command().iter().take(2).chain(changed).chain(args.rest().iter());
        opened.propagate(words.chain(fixed.is_some().then_some(&b"ABSTTL"[..])));
    }
    opened.commit(Event::generic("restore"));
    cx.keys.announce_overwrite(key, old);
    // Only now, since the commit may count as a use.
    if let Some(entry) = cx.keys.db().get(key) {
        entry.set_usage(options.history.usage(now, &cx.config.memory));
    }
    Ok(Flow::Done)
}

/// The reply is Redis's, which gives no detail; the verbose log has it.
fn refusal(error: PayloadError) -> CommandError {
    if let PayloadError::Body(fault) = &error {
        debug!("RESTORE refused a payload: {fault}");
    }
    CommandError::other(error.to_string())
}
