//! Lua's patterns. The stock matcher can overflow the C stack, and cannot be stopped however long
//! it backtracks; this one is bounded in depth and accounts for its steps.

use arrayvec::ArrayVec;

use crate::scripting::native::{MAX_DEPTH, Raise, until_nul};
use crate::scripting::vm::Lua;

const MAX_CAPTURES: usize = 32;

/// The bytes that a cheap test is tried on between two reports of the work done.
const PIECE: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Capture {
    Open(usize),
    Closed(usize, usize),
    Position(usize),
}

/// What matches one byte.
#[derive(Clone, Copy)]
enum Single<'a> {
    Any,
    Byte(u8),
    /// The letter after a `%`.
    Class(u8),
    /// What is between the brackets.
    Set(&'a [u8]),
}

impl<'a> Single<'a> {
    /// Splits one from the start of `pattern`, which is not empty.
    #[inline]
    fn parse(pattern: &'a [u8]) -> Result<(Self, &'a [u8]), Raise> {
        Ok(match pattern {
            [] | [b'%'] => return Err(Raise::text("malformed pattern (ends with '%')")),
            [b'.', rest @ ..] => (Self::Any, rest),
            [b'%', letter, rest @ ..] => (Self::Class(*letter), rest),
            [b'[', rest @ ..] => {
                // The first member may be `]`.
                let mut end = usize::from(rest.starts_with(b"^"));
                loop {
                    end += 1 + usize::from(rest.get(end) == Some(&b'%'));
                    match rest.get(end) {
                        Some(b']') => break (Self::Set(&rest[..end]), &rest[end + 1..]),
                        Some(_) => {}
                        None => return Err(Raise::text("malformed pattern (missing ']')")),
                    }
                }
            }
            [byte, rest @ ..] => (Self::Byte(*byte), rest),
        })
    }

    #[inline(always)]
    fn accepts(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(wanted) => byte == wanted,
            Self::Class(letter) => is_in_class(byte, letter),
            Self::Set([b'^', members @ ..]) => !is_in_set(byte, members),
            Self::Set(members) => is_in_set(byte, members),
        }
    }

    /// The steps that one test takes.
    fn cost(self) -> usize {
        if let Self::Set(members) = self { 1 + members.len() / 8 } else { 1 }
    }
}

/// How many bytes at the start of `text` pass a `test` that takes `cost` steps.
#[inline(always)]
fn span(
    lua: &mut Lua<'_>,
    text: &[u8],
    cost: usize,
    test: impl Fn(u8) -> bool,
) -> Result<usize, Raise> {
    let mut len = 0;
    for piece in text.chunks(if cost < 16 { PIECE } else { 1 }) {
        let count = piece.iter().take_while(|&&byte| test(byte)).count();
        lua.spend((count + 1) * cost)?;
        len += count;
        if count < piece.len() {
            break;
        }
    }
    Ok(len)
}

#[inline]
fn is_in_class(byte: u8, letter: u8) -> bool {
    /// For each byte, one bit for each letter of a class that it is in.
    static CLASSES_OF: [u32; 256] = {
        let mut table = [0; 256];
        let mut index = 0;
        while index < table.len() {
            let byte = index as u8;
            table[index] = class_bit(b'a', byte.is_ascii_alphabetic())
                | class_bit(b'c', byte.is_ascii_control())
                | class_bit(b'd', byte.is_ascii_digit())
                | class_bit(b'l', byte.is_ascii_lowercase())
                | class_bit(b'p', byte.is_ascii_punctuation())
                | class_bit(b's', matches!(byte, b' ' | b'\t'..=b'\r'))
                | class_bit(b'u', byte.is_ascii_uppercase())
                | class_bit(b'w', byte.is_ascii_alphanumeric())
                | class_bit(b'x', byte.is_ascii_hexdigit())
                | class_bit(b'z', byte == 0);
            index += 1;
        }
        table
    };
    const fn class_bit(letter: u8, is_member: bool) -> u32 {
        (is_member as u32) << (letter % 32)
    }
    match letter.to_ascii_lowercase() {
        b'a' | b'c' | b'd' | b'l' | b'p' | b's' | b'u' | b'w' | b'x' | b'z' => {
            let is_member = CLASSES_OF[usize::from(byte)] >> (letter % 32) & 1 == 1;
            is_member == letter.is_ascii_lowercase()
        }
        _ => byte == letter,
    }
}

fn is_in_set(byte: u8, mut members: &[u8]) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (is_in_class(byte, *letter), rest),
            // A range that ended in `%` has left this one to escape the closing bracket.
            [b'%'] => return byte == b']',
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (byte == *member, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

/// Where a match ends, if there is one.
type Found = Result<Option<usize>, Raise>;

pub struct Matcher<'a> {
    pub subject: &'a [u8],
    pattern: &'a [u8],
    captures: ArrayVec<Capture, MAX_CAPTURES>,
    depth: usize,
}

impl<'a> Matcher<'a> {
    pub fn new(subject: &'a [u8], pattern: &'a [u8]) -> Self {
        Self { subject, pattern: until_nul(pattern), captures: ArrayVec::new(), depth: 0 }
    }

    /// Removes a leading `^`, and tells whether there was one.
    pub fn take_anchor(&mut self) -> bool {
        let Some(rest) = self.pattern.strip_prefix(b"^") else { return false };
        self.pattern = rest;
        true
    }

    /// The captures of the latest match.
    pub fn captures(&self) -> &[Capture] {
        &self.captures
    }

    /// The first place from `start` on at which a match may begin, or else `last`. It passes over
    /// the bytes that the pattern's first item must accept, and does not.
    pub fn next_candidate(
        &self,
        lua: &mut Lua<'_>,
        start: usize,
        last: usize,
    ) -> Result<usize, Raise> {
        let pattern = self.pattern.strip_prefix(b"(").unwrap_or(self.pattern);
        if let [] | [b'(' | b')' | b'$', ..] | [b'%', b'b' | b'f' | b'0'..=b'9', ..] = pattern {
            return Ok(start);
        }
        match Single::parse(pattern) {
            Err(_) | Ok((_, [b'*' | b'-' | b'?', ..])) => Ok(start),
            Ok((single, rest)) => {
                lua.spend((pattern.len() - rest.len()) / 8)?;
                let refused = span(lua, &self.subject[start..last], single.cost(), |byte| {
                    !single.accepts(byte)
                })?;
                Ok(start + refused)
            }
        }
    }

    /// Matches the pattern exactly at `start`.
    pub fn match_at(&mut self, lua: &mut Lua<'_>, start: usize) -> Found {
        self.attempt(lua, start, self.pattern, 0)
    }

    /// Tries the rest of a pattern, with the first `count` captures.
    fn attempt(&mut self, lua: &mut Lua<'_>, at: usize, pattern: &'a [u8], count: usize) -> Found {
        if self.depth == MAX_DEPTH {
            return Err(Raise::text("pattern too complex"));
        }
        self.depth += 1;
        self.captures.truncate(count);
        let found = self.advance(lua, at, pattern);
        self.depth -= 1;
        found
    }

    fn advance(&mut self, lua: &mut Lua<'_>, mut at: usize, mut pattern: &'a [u8]) -> Found {
        loop {
            let (len, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok(Some(at).filter(|&at| at == self.subject.len())),
                [b'(', b')', rest @ ..] => (self.open(Capture::Position(at))?, rest),
                [b'(', rest @ ..] => (self.open(Capture::Open(at))?, rest),
                [b')', rest @ ..] => return self.close(lua, at, rest),
                [b'%', b'b', open, close, rest @ ..] => {
                    (self.balanced(lua, at, *open, *close)?, rest)
                }
                [b'%', b'b', ..] => return Err(Raise::text("unbalanced pattern")),
                [b'%', b'f', rest @ ..] => self.frontier(at, rest)?,
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match Single::parse(pattern)? {
                    (single, [b'-', rest @ ..]) => return self.shortest(lua, at, single, rest),
                    (single, [mark @ (b'?' | b'*' | b'+'), rest @ ..]) => {
                        return self.longest(lua, at, single, *mark, rest);
                    }
                    (single, rest) => (self.accepts(single, at).then_some(1), rest),
                },
            };
            lua.spend(1 + (pattern.len() - rest.len() + len.unwrap_or(0)) / 8)?;
            let Some(len) = len else { return Ok(None) };
            at += len;
            pattern = rest;
        }
    }

    #[inline]
    fn accepts(&self, single: Single<'_>, at: usize) -> bool {
        self.subject.get(at).is_some_and(|&byte| single.accepts(byte))
    }

    /// Tries `rest` after as few repeats of `single` as will do.
    fn shortest(
        &mut self,
        lua: &mut Lua<'_>,
        mut at: usize,
        single: Single<'_>,
        rest: &'a [u8],
    ) -> Found {
        let count = self.captures.len();
        loop {
            lua.spend(single.cost())?;
            let found = self.attempt(lua, at, rest, count)?;
            if found.is_some() || !self.accepts(single, at) {
                return Ok(found);
            }
            at += 1;
        }
    }

    /// Tries `rest` after as many repeats of `single` as `mark` allows, and then after fewer.
    fn longest(
        &mut self,
        lua: &mut Lua<'_>,
        at: usize,
        single: Single<'_>,
        mark: u8,
        rest: &'a [u8],
    ) -> Found {
        let (least, most) = match mark {
            b'?' => (0, 1),
            b'+' => (1, usize::MAX),
            _ => (0, usize::MAX),
        };
        let count = self.captures.len();
        let text = &self.subject[at..];
        lua.spend(single.cost())?;
        let repeats =
            span(lua, &text[..most.min(text.len())], single.cost(), |byte| single.accepts(byte))?;
        for repeats in (least..=repeats).rev() {
            if let Some(found) = self.attempt(lua, at + repeats, rest, count)? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    fn open(&mut self, capture: Capture) -> Found {
        self.captures.try_push(capture).map_err(|_| Raise::text("too many captures"))?;
        Ok(Some(0))
    }

    fn close(&mut self, lua: &mut Lua<'_>, at: usize, rest: &'a [u8]) -> Found {
        let innermost =
            self.captures().iter().enumerate().rev().find_map(|(index, capture)| match capture {
                Capture::Open(start) => Some((index, *start)),
                _ => None,
            });
        let (index, start) = innermost.ok_or_else(|| Raise::text("invalid pattern capture"))?;
        self.captures[index] = Capture::Closed(start, at);
        let found = self.attempt(lua, at, rest, self.captures.len())?;
        if found.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(found)
    }

    /// The length of the text from `open` to its `close`.
    fn balanced(&self, lua: &mut Lua<'_>, at: usize, open: u8, close: u8) -> Found {
        let Some(inside) = self.subject[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut level = 1isize;
        let last = inside.iter().position(|&byte| {
            level += if byte == close { -1 } else { isize::from(byte == open) };
            level == 0
        });
        lua.spend(last.unwrap_or(inside.len()) / 4)?;
        Ok(last.map(|last| last + 2))
    }

    fn frontier(&self, at: usize, pattern: &'a [u8]) -> Result<(Option<usize>, &'a [u8]), Raise> {
        if !pattern.starts_with(b"[") {
            return Err(Raise::text("missing '[' after '%f' in pattern"));
        }
        let (set, rest) = Single::parse(pattern)?;
        let accepts = |at: usize| set.accepts(self.subject.get(at).copied().unwrap_or(0));
        Ok(((!accepts(at.wrapping_sub(1)) && accepts(at)).then_some(0), rest))
    }

    /// The length of an earlier capture, if its text comes again.
    fn repeated(&self, at: usize, digit: u8) -> Found {
        match self.captures().get(usize::from(digit.wrapping_sub(b'1'))) {
            Some(&Capture::Closed(start, end)) => {
                Ok(self.subject[at..].starts_with(&self.subject[start..end]).then_some(end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Raise::text("invalid capture index")),
        }
    }
}
