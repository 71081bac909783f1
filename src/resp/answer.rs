//! Reads what another server replies in RESP2, within fixed bounds.

use memchr::memchr;
use thiserror::Error;

use crate::text::number;

const MAX_BULK: usize = 1 << 20;
const MAX_LINE: usize = 16 << 10;
/// The most bytes and values that one reply may have in all.
const MAX_BYTES: usize = 2 * MAX_BULK;
const MAX_VALUES: usize = 256;
const MAX_DEPTH: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer<'a> {
    Status(&'a [u8]),
    Error(&'a [u8]),
    Int(i64),
    Bulk(&'a [u8]),
    Null,
    Array(Vec<Answer<'a>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub enum BadAnswer {
    #[error("the reply is not RESP2")]
    Malformed,
    #[error("the reply is too large")]
    TooLarge,
}

impl<'a> Answer<'a> {
    /// The reply that `input` starts with and its length, or `None` until all of it is there.
    pub fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>, BadAnswer> {
        let mut reader = Reader { rest: input, values_left: MAX_VALUES };
        match reader.value(MAX_DEPTH)? {
            Some(answer) => Ok(Some((answer, input.len() - reader.rest.len()))),
            None if input.len() > MAX_BYTES => Err(BadAnswer::TooLarge),
            None => Ok(None),
        }
    }
}

struct Reader<'a> {
    rest: &'a [u8],
    values_left: usize,
}

impl<'a> Reader<'a> {
    fn value(&mut self, depth: usize) -> Result<Option<Answer<'a>>, BadAnswer> {
        let Some(line) = self.line()? else { return Ok(None) };
        let (kind, text) = line.split_first().ok_or(BadAnswer::Malformed)?;
        let number = || number::parse_int(text).ok_or(BadAnswer::Malformed);
        let length = || usize::try_from(number()?).map_err(|_| BadAnswer::Malformed);
        Ok(match kind {
            b'+' => Some(Answer::Status(text)),
            b'-' => Some(Answer::Error(text)),
            b':' => Some(Answer::Int(number()?)),
            b'$' | b'*' if text == b"-1" => Some(Answer::Null),
            b'$' => self.bulk(length()?)?.map(Answer::Bulk),
            b'*' => self.array(length()?, depth)?.map(Answer::Array),
            _ => return Err(BadAnswer::Malformed),
        })
    }

    fn line(&mut self) -> Result<Option<&'a [u8]>, BadAnswer> {
        match memchr(b'\n', &self.rest[..self.rest.len().min(MAX_LINE)]) {
            Some(end) => self.bulk(end.checked_sub(1).ok_or(BadAnswer::Malformed)?),
            None if self.rest.len() >= MAX_LINE => Err(BadAnswer::TooLarge),
            None => Ok(None),
        }
    }

    fn bulk(&mut self, len: usize) -> Result<Option<&'a [u8]>, BadAnswer> {
        if len > MAX_BULK {
            return Err(BadAnswer::TooLarge);
        }
        let Some((bytes, rest)) = self.rest.split_at_checked(len + 2) else { return Ok(None) };
        self.rest = rest;
        bytes.strip_suffix(b"\r\n").map(Some).ok_or(BadAnswer::Malformed)
    }

    fn array(&mut self, len: usize, depth: usize) -> Result<Option<Vec<Answer<'a>>>, BadAnswer> {
        let depth = depth.checked_sub(1).ok_or(BadAnswer::TooLarge)?;
        self.values_left = self.values_left.checked_sub(len).ok_or(BadAnswer::TooLarge)?;
        (0..len).map(|_| self.value(depth)).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::Answer::{Array, Bulk, Error, Int, Null, Status};
    use super::*;

    #[test]
    fn a_reply_is_read_only_once_it_is_whole() {
        let bytes = b"*5\r\n+OK\r\n-ERR no\r\n:-7\r\n$4\r\na\r\nb\r\n*1\r\n$-1\r\n";
        for len in 0..bytes.len() {
            assert_eq!(Answer::parse(&bytes[..len]), Ok(None));
        }
        let items = [Status(b"OK"), Error(b"ERR no"), Int(-7), Bulk(b"a\r\nb"), Array(vec![Null])];
        let followed = [&bytes[..], b"+next"].concat();
        assert_eq!(Answer::parse(&followed), Ok(Some((Array(items.into()), bytes.len()))));
    }

    #[test]
    fn bounds_hold_before_the_bytes_arrive() {
        let bulk = format!("${MAX_BULK}\r\n{}\r\n", "x".repeat(MAX_BULK));
        for large in [
            "$9999999999\r\n".into(),
            "*9999999999\r\n".into(),
            "*1\r\n".repeat(MAX_DEPTH + 1),
            "+".repeat(MAX_LINE),
            format!("*3\r\n{bulk}{bulk}"),
        ] {
            assert_eq!(Answer::parse(large.as_bytes()), Err(BadAnswer::TooLarge));
        }
        for malformed in ["\n", "\r\n", "+OK\n", "HTTP/1.1\r\n", ":x\r\n", "$-2\r\n", "$1\r\nabc"] {
            assert_eq!(Answer::parse(malformed.as_bytes()), Err(BadAnswer::Malformed));
        }
    }

    proptest! {
        #[test]
        fn a_reply_ends_within_its_input(text in "([-+:$*][-0-9]{0,2}|\r\n|x){0,24}") {
            if let Ok(Some((answer, len))) = Answer::parse(text.as_bytes()) {
                prop_assert_eq!(Answer::parse(&text.as_bytes()[..len]), Ok(Some((answer, len))));
            }
        }
    }
}
