//! The two ends of a range, by rank, by score or by member, and the ranks between them.

use std::ops::Range;

use crate::command_spec::{self, CommandError};
use crate::commands::ranks;
use crate::text::number;
use crate::value::sorted_set::{Cut, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

#[derive(Clone, Copy)]
pub enum Bounds<'a> {
    Ranks(i64, i64),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, CommandError> {
        let (cuts, error) = match by {
            By::Rank => return Ok(Self::Ranks(command_spec::int(min)?, command_spec::int(max)?)),
            By::Score => (
                score_cut(min, Side::Min).zip(score_cut(max, Side::Max)),
                "min or max is not a float",
            ),
            By::Lex => (
                lex_cut(min, Side::Min).zip(lex_cut(max, Side::Max)),
                "min or max not valid string range item",
            ),
        };
        cuts.map(|(min, max)| Self::Cuts(min, max)).ok_or(CommandError::Plain(error))
    }

    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        match self {
            Self::Ranks(start, stop) => ranks::between(start, stop, set.len()),
            Self::Cuts(min, max) => {
                let start = set.rank(min);
                start..set.rank(max).max(start)
            }
        }
    }
}

/// The end of a range that a bound gives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Min,
    Max,
}

fn score_cut(word: &[u8], side: Side) -> Option<Cut<'static>> {
    let is_max = side == Side::Max;
    let is_open = word.starts_with(b"(");
    let text = if is_open { &word[1..] } else { word };
    let score = number::parse_loose_double(text)?;
    Some(Cut { score: Some(score), member: None, after: is_max != is_open })
}

fn lex_cut(word: &[u8], side: Side) -> Option<Cut<'_>> {
    let is_max = side == Side::Max;
    let (member, after) = match word {
        [b'-'] | [b'-', 0, ..] => (None, false),
        [b'+'] | [b'+', 0, ..] => (None, true),
        [b'[', member @ ..] => (Some(member), is_max),
        [b'(', member @ ..] => (Some(member), !is_max),
        _ => return None,
    };
    Some(Cut { score: None, member, after })
}
