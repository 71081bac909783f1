//! The timeout of a blocking command, as a deadline.

use crate::collections::deadlines::NEVER;
use crate::command_spec::CommandError;
use crate::sys::clock::Millis;
use crate::text::number;

/// From seconds with a fraction; 0 is `NEVER`.
pub fn deadline_in_seconds(word: &[u8], now: Millis) -> Result<Millis, CommandError> {
    let seconds = number::parse_double(word)
        .ok_or(CommandError::Plain("timeout is not a float or out of range"))?;
    deadline((seconds * 1000.0).ceil() as i64, now)
}

/// From whole milliseconds; 0 is `NEVER`.
pub fn deadline_in_millis(word: &[u8], now: Millis) -> Result<Millis, CommandError> {
    let millis = number::parse_int(word)
        .ok_or(CommandError::Plain("timeout is not an integer or out of range"))?;
    deadline(millis, now)
}

fn deadline(timeout: i64, now: Millis) -> Result<Millis, CommandError> {
    match timeout {
        ..0 => Err(CommandError::Plain("timeout is negative")),
        0 => Ok(NEVER),
        _ => now.checked_add(timeout).ok_or(CommandError::Plain("timeout is out of range")),
    }
}
