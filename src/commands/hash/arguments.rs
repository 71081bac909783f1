//! The arguments that the commands on field deadlines share.

use crate::command_spec::{Args, CommandError};
use crate::commands::deadline::Unit;
use crate::keyspace::Keys;
use crate::resp::Words;
use crate::sys::clock::Millis;
use crate::value::hash::LAST_DEADLINE;

pub const BAD_COUNT: CommandError =
    CommandError::Plain("Number of fields must be a positive integer");

/// Reads `FIELDS`, a count and that many names, which end the command.
pub fn names<'a>(mut args: Args<'a>, bad_count: CommandError) -> Result<Words<'a>, CommandError> {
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
