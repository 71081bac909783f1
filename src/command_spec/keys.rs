//! Key specs: which words of a command are keys, and what it does with them.

use std::iter::StepBy;

use crate::resp::Words;
use crate::text::number;

bitflags::bitflags! {
    /// Redis's key-spec flags: one of the first four, then what the user can see or change.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

impl Access {
    /// Returns the data.
    pub const READ: Self = Self::RO.union(Self::ACCESS);
    /// Changes the data without returning it.
    pub const CHANGE: Self = Self::RW.union(Self::UPDATE);
    /// Changes the data and returns some of it.
    pub const READ_CHANGE: Self = Self::CHANGE.union(Self::ACCESS);
    /// Only adds to the data.
    pub const ADD: Self = Self::RW.union(Self::INSERT);
    /// Removes part of the data without returning it.
    pub const TRIM: Self = Self::RW.union(Self::DELETE);
    /// Removes data and returns it.
    pub const POP: Self = Self::TRIM.union(Self::ACCESS);
    /// Replaces the key, whatever it held.
    pub const REPLACE: Self = Self::OW.union(Self::UPDATE);
    /// Deletes the key.
    pub const REMOVE: Self = Self::RM.union(Self::DELETE);
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub start: Start,
    pub range: Range,
    pub access: Access,
}

#[derive(Clone, Copy, Debug)]
pub enum Start {
    Index(usize),
    /// After this keyword, searched for from word `from`; backwards from the end if negative.
    Keyword {
        keyword: &'static str,
        from: i32,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Range {
    /// Up to `last`, counted from the start, or from the end if negative. A `share` of 2 takes
    /// only the first half of the remaining words.
    Until {
        last: i32,
        step: usize,
        share: usize,
    },
    /// The first word says how many follow, one every `step` words.
    Counted {
        step: usize,
    },
    Unknown,
}

impl KeySpec {
    pub(super) const UNUSED: Self =
        Self { start: Start::Unknown, range: Range::Unknown, access: Access::empty() };

    /// The indexes of the keys, or nothing if the words are malformed.
    #[inline]
    pub(super) fn indexes(&self, words: Words<'_>) -> Option<StepBy<std::ops::Range<usize>>> {
        let Some(first) = self.start.locate(words) else { return Some((0..0).step_by(1)) };
        let (first, count, step) = match self.range {
            Range::Until { last: last @ 0.., step, .. } => (first, last as usize + 1, step),
            Range::Until { last, step, share } => {
                let available = words.len().checked_sub(first)? / share.max(1);
                (first, available.checked_add_signed(last as isize + 1)?, step)
            }
            Range::Counted { step } => {
                let keys = usize::try_from(number::parse_int(words.get(first)?)?).ok()?;
                (first + 1, keys.min(words.len()) * step, step)
            }
            Range::Unknown => (first, 0, 1),
        };
        (first + count <= words.len()).then(|| (first..first + count).step_by(step))
    }
}

impl Start {
    #[inline]
    fn locate(self, words: Words<'_>) -> Option<usize> {
        match self {
            Self::Index(index) => Some(index),
            Self::Keyword { keyword, from } => {
                let is_keyword =
                    |index: &usize| words[*index].eq_ignore_ascii_case(keyword.as_bytes());
                let found = match usize::try_from(from) {
                    Ok(from) => (from..words.len().saturating_sub(1)).find(is_keyword),
                    Err(_) => {
                        (1..=words.len().checked_add_signed(from as isize)?).rfind(is_keyword)
                    }
                };
                Some(found? + 1)
            }
            Self::Unknown => None,
        }
    }
}
