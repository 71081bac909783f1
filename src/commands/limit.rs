//! Limits on how many items a command looks at or returns, for which 0 means no limit.

use crate::command_spec::{Args, CommandError};

#[inline]
pub fn or_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

/// Reads the `LIMIT` that ends SINTERCARD and its kin.
pub fn parse(mut args: Args<'_>) -> Result<usize, CommandError> {
    let mut limit = usize::MAX;
    while args.accept("LIMIT") {
        limit = value(&mut args)?;
    }
    args.finish()?;
    Ok(limit)
}

/// Reads the number after that word.
pub fn value(args: &mut Args<'_>) -> Result<usize, CommandError> {
    args.at_least(0, CommandError::Plain("LIMIT can't be negative")).map(or_unlimited)
}
