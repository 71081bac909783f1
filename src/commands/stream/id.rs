//! Entry IDs as clients write them.

use std::ops::RangeInclusive;

use crate::command_spec::CommandError;
use crate::resp::Words;
use crate::text::number;
use crate::value::stream::Id;

const INVALID: CommandError =
    CommandError::Plain("Invalid stream ID specified as stream command argument");

/// The longest word that Redis reads as an ID.
const MAX_LEN: usize = 127;

/// `ms-seq`, or `ms` for its first ID.
pub fn exact(word: &[u8]) -> Result<Id, CommandError> {
    completed(word, 0)
}

/// Checks every word before yielding any, so that a bad one changes nothing.
pub fn all(words: Words<'_>) -> Result<impl Iterator<Item = Id>, CommandError> {
    words.iter().try_for_each(|word| exact(word).map(drop))?;
    Ok(words.iter().flat_map(exact))
}

/// An ID, or `-` or `+` for the lowest or highest.
pub fn or_extreme(word: &[u8], missing_seq: u64) -> Result<Id, CommandError> {
    match word {
        b"-" => Ok(Id::MIN),
        b"+" => Ok(Id::MAX),
        _ => completed(word, missing_seq),
    }
}

/// The first ID of a range; after `(` the one given is left out.
pub fn start(word: &[u8]) -> Result<Id, CommandError> {
    let Some(excluded) = word.strip_prefix(b"(") else { return or_extreme(word, 0) };
    exact(excluded)?.next().ok_or(CommandError::Plain("invalid start ID for the interval"))
}

pub fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<Id>, CommandError> {
    let start = start(first)?;
    let end = match last.strip_prefix(b"(") {
        Some(excluded) => completed(excluded, u64::MAX)?
            .previous()
            .ok_or(CommandError::Plain("invalid end ID for the interval"))?,
        None => or_extreme(last, u64::MAX)?,
    };
    Ok(start..=end)
}

/// The ID that XADD is asked to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// `*`: the server chooses the whole ID.
    Any,
    /// `ms-*`: the server chooses the sequence number.
    Within(u64),
    Exactly(Id),
}

impl Wanted {
    pub fn parse(word: &[u8]) -> Result<Self, CommandError> {
        match word {
            b"*" => Ok(Self::Any),
            [ms @ .., b'-', b'*'] if word.len() <= MAX_LEN && !ms.contains(&b'-') => {
                part(ms).map(Self::Within)
            }
            _ => exact(word).map(Self::Exactly),
        }
    }

    /// The ID for the entry that follows `last`.
    #[inline]
    pub fn after(self, last: Id, now: u64) -> Result<Id, CommandError> {
        let next = last.next().ok_or(CommandError::Plain(
            "The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        match self {
            Self::Any => Ok(next.max(Id { ms: now, seq: 0 })),
            Self::Within(ms) if ms >= next.ms => Ok(next.max(Id { ms, seq: 0 })),
            Self::Exactly(id) if id >= next => Ok(id),
            _ => Err(CommandError::Plain(
                "The ID specified in XADD is equal or smaller than the target stream top item",
            )),
        }
    }
}

fn completed(word: &[u8], missing_seq: u64) -> Result<Id, CommandError> {
    match word.iter().position(|&byte| byte == b'-') {
        _ if word.len() > MAX_LEN => Err(INVALID),
        Some(dash) => Ok(Id { ms: part(&word[..dash])?, seq: part(&word[dash + 1..])? }),
        None => Ok(Id { ms: part(word)?, seq: missing_seq }),
    }
}

fn part(text: &[u8]) -> Result<u64, CommandError> {
    number::parse_unsigned(text).ok_or(INVALID)
}
