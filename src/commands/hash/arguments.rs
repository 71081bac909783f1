//! The arguments that the commands on field deadlines share.

use crate::command_spec::{Args, CommandError, Keyword};
use crate::commands::deadline::Unit;
use crate::keyspace::{Keys, Ttl};
use crate::resp::Words;
use crate::sys::clock::Millis;
use crate::value::hash::LAST_DEADLINE;

pub const NO_FIELDS: CommandError = CommandError::Plain("missing FIELDS argument");
pub const FIELDS_TWICE: CommandError =
    CommandError::Plain("FIELDS keyword specified multiple times");

pub fn unknown(option: &Keyword<'_>) -> CommandError {
    CommandError::quoting("unknown argument: ", option.raw, "")
}

/// Reads the count after `FIELDS`, and `width` words for each field. Options may follow.
pub fn counted<'a>(
    args: &mut Args<'a>,
    width: usize,
    bad_count: &'static str,
) -> Result<Words<'a>, CommandError> {
    if args.is_empty() {
        return Err(CommandError::Arity);
    }
    let count = args.at_least(1, CommandError::Plain(bad_count))?;
    args.take(count.saturating_mul(width))
        .map_err(|_| CommandError::Plain("wrong number of arguments"))
}

/// Reads the amount after an option such as `EX`.
pub fn timed(args: &mut Args<'_>, unit: Unit, keys: &Keys<'_>) -> Result<Ttl, CommandError> {
    if args.is_empty() {
        return Err(CommandError::Plain("missing expire time"));
    }
    deadline(args.int()?, unit, keys).map(Ttl::At)
}

/// Reads `FIELDS`, a count and that many names, which end the command.
pub fn names(mut args: Args<'_>) -> Result<Words<'_>, CommandError> {
    let bad_count = CommandError::Plain("Number of fields must be a positive integer");
    if args.len() < 2 {
        return Err(CommandError::Arity);
    }
    if !args.accept("FIELDS") {
        return Err(CommandError::Plain(
            "Mandatory argument FIELDS is missing or not at the right position",
        ));
    }
    if args.at_least(1, bad_count)? != args.len() {
        return Err(CommandError::Plain(
            "The `numfields` parameter must match the number of arguments",
        ));
    }
    Ok(args.rest())
}

/// The deadline that `amount` of `unit` stands for.
pub fn deadline(amount: i64, unit: Unit, keys: &Keys<'_>) -> Result<Millis, CommandError> {
    if amount < 0 {
        return Err(CommandError::Plain("invalid expire time, must be >= 0"));
    }
    match unit.deadline(amount, keys.now())? {
        // Valkey allows later ones, and a replica must not refuse what its master did.
        deadline if deadline > LAST_DEADLINE && !keys.is_replaying() => {
            Err(CommandError::InvalidExpireTime)
        }
        deadline => Ok(deadline.min(LAST_DEADLINE)),
    }
}
