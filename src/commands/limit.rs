//! Limits on how many items a command looks at or returns, for which 0 means no limit.

use crate::command_spec::{Args, CommandError};

#[inline]
pub fn or_unlimited(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

/// Reads the `LIMIT` that ends SINTERCARD and ZINTERCARD.
pub fn parse(mut args: Args<'_>) -> Result<usize, CommandError> {
    let mut limit = 0;
    while args.accept("LIMIT") {
        limit = args.at_least(0, CommandError::Plain("LIMIT can't be negative"))?;
    }
    args.finish()?;
    Ok(or_unlimited(limit))
}
