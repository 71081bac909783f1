//! Splits a client's bytes into requests, several at a time and without copying them.
//!
//! Nothing is allocated for a length that is only announced, and a request that arrives in many
//! pieces is scanned once while it arrives and once when it is whole.

use std::ops::Range;

use super::{Argv, Span, Words};
use crate::text::{number, words};

/// The longest inline request or length line.
const MAX_LINE: usize = 64 << 10;

/// Spans that a batch keeps room for between uses.
const KEPT_SPANS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// At least 1,000.
    pub max_bulk_len: usize,
    /// A client that has yet to authenticate may send only ten words of 16 KiB.
    pub authenticated: bool,
}

/// How far an incomplete request has been checked, counted from its start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    offset: usize,
    words_left: usize,
}

struct Request {
    spans: Range<usize>,
    /// Where the next request starts.
    end: usize,
    inline: bool,
}

/// The complete requests at the start of a buffer.
#[derive(Default)]
pub struct Batch {
    requests: Vec<Request>,
    spans: Vec<Span>,
    /// The words of inline requests, which had to be unquoted.
    unquoted: Argv,
}

enum Stop {
    Incomplete,
    Invalid(ProtocolError),
}

impl From<ProtocolError> for Stop {
    fn from(error: ProtocolError) -> Self {
        Self::Invalid(error)
    }
}

impl Batch {
    pub const CAPACITY: usize = 32;

    /// Replaces the batch with the requests that `input` starts with.
    ///
    /// Only the first request can fail: a later fault ends the batch, so that it is judged after
    /// the requests before it have run. `progress` belongs to the first request.
    pub fn parse(
        &mut self,
        input: &[u8],
        limits: Limits,
        progress: &mut Progress,
    ) -> Result<(), ProtocolError> {
        self.requests.clear();
        self.spans.clear();
        self.spans.shrink_to(KEPT_SPANS);
        self.unquoted.clear();
        let capacity = if limits.authenticated { Self::CAPACITY } else { 1 };
        let outcome = progress.read_words(input, limits, |_| {}).and_then(|()| {
            *progress = Progress::default();
            let mut start = 0;
            while start < input.len() && self.requests.len() < capacity {
                start = match input[start] {
                    b'*' => self.parse_multibulk(input, start, limits, progress)?,
                    _ => self.parse_inline(input, start)?,
                };
            }
            Ok(())
        });
        if !self.is_empty() {
            *progress = Progress::default();
        }
        match outcome {
            Err(Stop::Invalid(error)) if self.is_empty() => Err(error),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// Each request's words, possibly none, and where it ends in `input`.
    #[inline(always)]
    pub fn iter<'a>(&'a self, input: &'a [u8]) -> impl Iterator<Item = (Words<'a>, usize)> {
        self.requests.iter().map(move |Request { spans, end, inline }| {
            let words = if *inline {
                self.unquoted.words().take(spans.end).skip(spans.start)
            } else {
                Words::new(input, &self.spans[spans.clone()])
            };
            (words, *end)
        })
    }

    /// Returns where the request ends, or updates `progress` if the request is incomplete.
    #[inline(always)]
    fn parse_multibulk(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        progress: &mut Progress,
    ) -> Result<usize, Stop> {
        let (count, offset) = read_number(input, start + 1, ProtocolError::CountTooLong)?;
        let count =
            count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::InvalidCount)?;
        if count > 10 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedCount.into());
        }
        let first = self.spans.len();
        let mut reached = Progress { offset, words_left: count.max(0) as usize };
        reached
            .read_words(input, limits, |span| self.spans.push(span))
            .inspect_err(|_| *progress = reached)?;
        let end = reached.offset;
        self.requests.push(Request { spans: first..self.spans.len(), end, inline: false });
        Ok(end)
    }

    #[inline(never)]
    fn parse_inline(&mut self, input: &[u8], start: usize) -> Result<usize, Stop> {
        let end = find_line_end(input, start, b'\n', ProtocolError::InlineTooLong)?;
        let words =
            words::split(&input[start..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        let first = self.unquoted.words().len();
        self.requests.push(Request {
            spans: first..first + words.len(),
            end: end + 1,
            inline: true,
        });
        self.unquoted.extend(words);
        Ok(end + 1)
    }
}

impl Progress {
    /// The range that the partly received word will take, with its line end, once its length is
    /// known.
    pub fn awaited_word(&self, input: &[u8]) -> Option<Range<usize>> {
        input.get(self.offset).filter(|&&mark| self.words_left > 0 && mark == b'$')?;
        let (len, start) =
            read_number(input, self.offset + 1, ProtocolError::LengthTooLong).ok()?;
        Some(start..usize::try_from(len?).ok()?.checked_add(start + 2)?)
    }

    /// The bytes of `input` that have been parsed.
    pub fn parsed(&self, input: &[u8]) -> usize {
        self.awaited_word(input).map_or(self.offset.min(input.len()), |word| word.start)
    }

    #[inline(always)]
    fn read_words(
        &mut self,
        input: &[u8],
        limits: Limits,
        mut found: impl FnMut(Span),
    ) -> Result<(), Stop> {
        while self.words_left > 0 {
            let span = match read_short_word(input, self.offset) {
                Some(span) => span,
                None => read_word(input, self.offset, limits)?,
            };
            found(span);
            *self = Self { offset: span.end + 2, words_left: self.words_left - 1 };
        }
        Ok(())
    }
}

/// The word at `at`, if it is whole and shorter than 1,000 bytes, which is within any limit.
#[inline(always)]
fn read_short_word(input: &[u8], at: usize) -> Option<Span> {
    let digit = |byte: u8| usize::from(byte - b'0');
    let (len, start) = match *input.get(at..at + 6)? {
        [b'$', ones @ b'0'..=b'9', b'\r', ..] => (digit(ones), at + 4),
        [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', ..] => {
            (digit(tens) * 10 + digit(ones), at + 5)
        }
        [b'$', hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', _] => {
            (digit(hundreds) * 100 + digit(tens) * 10 + digit(ones), at + 6)
        }
        _ => return None,
    };
    (start + len + 2 <= input.len()).then_some(Span { start, end: start + len })
}

#[inline(never)]
fn read_word(input: &[u8], at: usize, limits: Limits) -> Result<Span, Stop> {
    let (len, start) = match input.get(at) {
        Some(b'$') => read_number(input, at + 1, ProtocolError::LengthTooLong)?,
        Some(&other) => {
            find_line_end(input, at, b'\r', ProtocolError::LengthTooLong)?;
            return Err(ProtocolError::ExpectedBulk(other).into());
        }
        None => return Err(Stop::Incomplete),
    };
    let len =
        len.and_then(|len| usize::try_from(len).ok()).filter(|&len| len <= limits.max_bulk_len);
    match len.ok_or(ProtocolError::InvalidLength)? {
        16_385.. if !limits.authenticated => Err(ProtocolError::UnauthenticatedLength.into()),
        len if len + 2 > input.len() - start => Err(Stop::Incomplete),
        len => Ok(Span { start, end: start + len }),
    }
}

/// The number on the line at `at`, if it is one, and where the next line starts.
#[inline(always)]
fn read_number(
    input: &[u8],
    at: usize,
    too_long: ProtocolError,
) -> Result<(Option<i64>, usize), Stop> {
    match input[at..] {
        [ones @ b'0'..=b'9', b'\r', _, ..] => Ok((Some((ones - b'0').into()), at + 3)),
        _ => match find_line_end(input, at, b'\r', too_long)? {
            end if end + 2 > input.len() => Err(Stop::Incomplete),
            end => Ok((number::parse_int(&input[at..end]), end + 2)),
        },
    }
}

fn find_line_end(
    input: &[u8],
    at: usize,
    mark: u8,
    too_long: ProtocolError,
) -> Result<usize, Stop> {
    match memchr::memchr(mark, &input[at..]) {
        Some(len) => Ok(at + len),
        None if input.len() - at > MAX_LINE => Err(too_long.into()),
        None => Err(Stop::Incomplete),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LIMITS: Limits = Limits { max_bulk_len: 1 << 20, authenticated: true };

    /// The requests in `stream` when it arrives `step` bytes at a time.
    fn requests(stream: &[u8], step: usize) -> Result<Vec<Argv>, ProtocolError> {
        let mut batch = Batch::default();
        let mut progress = Progress::default();
        let mut input = Vec::new();
        let mut found = Vec::new();
        for piece in stream.chunks(step) {
            input.extend(piece);
            loop {
                batch.parse(&input, LIMITS, &mut progress)?;
                found.extend(batch.iter(&input).map(|(words, _)| Argv::from(words)));
                let Some((_, end)) = batch.iter(&input).last() else { break };
                input.drain(..end);
            }
        }
        Ok(found)
    }

    #[test]
    fn mixes_inline_and_multibulk_requests() {
        let found = requests(b"a 'b c'\r\n\n*1\r\n$1\r\nd\r\n*-1\r\ne\n", 100).unwrap();
        assert_eq!(found, [&["a", "b c"][..], &[], &["d"], &[], &["e"]].map(Argv::from_iter));
    }

    #[test]
    fn reads_words_of_every_length() {
        for len in 0..1100 {
            let command = Argv::from_iter([vec![b'\r'; len]]);
            let mut stream = Vec::new();
            command.words().encode(&mut stream);
            assert_eq!(requests(&stream[..stream.len() - 1], 2000), Ok(vec![]));
            assert_eq!(requests(&stream, 2000), Ok(vec![command]));
        }
    }

    #[test]
    fn names_each_fault() {
        use ProtocolError::*;
        let long = |start: &str| start.to_owned() + &"1".repeat(MAX_LINE + 1);
        for (input, error) in [
            ("*x\r\n", InvalidCount),
            ("*3000000000\r\n", InvalidCount),
            ("*1\r\n+a\r\n", ExpectedBulk(b'+')),
            ("*1\r\n$-1\r\n", InvalidLength),
            ("*1\r\n$2000000\r\n", InvalidLength),
            ("\"a\r\n", UnbalancedQuotes),
            (&long(""), InlineTooLong),
            (&long("*"), CountTooLong),
            (&long("*1\r\n$"), LengthTooLong),
        ] {
            assert_eq!(requests(input.as_bytes(), 1000), Err(error));
        }
    }

    proptest! {
        #[test]
        fn any_split_gives_the_same_requests(commands: Vec<[Vec<u8>; 3]>, step in 1..400usize) {
            let commands: Vec<_> = commands.iter().map(Argv::from_iter).collect();
            let mut stream = Vec::new();
            for command in commands.iter() {
                command.words().encode(&mut stream);
            }
            prop_assert_eq!(requests(&stream, step), Ok(commands));
        }

        #[test]
        fn noise_is_judged_the_same_however_it_arrives(noise in r#"([*$][-0-3]{0,2}\r\n|[a"\r\n]){0,20}"#) {
            prop_assert_eq!(requests(noise.as_bytes(), 1), requests(noise.as_bytes(), 1000));
        }
    }
}
