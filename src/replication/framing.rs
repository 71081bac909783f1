//! Finds the end of a snapshot on a link: it has a stated length, or ends with a stated mark.

use memchr::memmem;

use crate::text::number;

const MARK_LEN: usize = 40;

#[derive(Debug)]
pub enum Framing {
    Length { left: u64 },
    Mark([u8; MARK_LEN]),
}

/// What some input holds of a snapshot.
#[derive(Debug, PartialEq, Eq)]
pub struct Piece<'a> {
    pub bytes: &'a [u8],
    /// The bytes of input that this accounts for; the others must be offered again.
    pub consumed: usize,
    pub is_last: bool,
}

/// A snapshot as it goes on a link when its end is told by a `mark`.
pub fn with_marks(snapshot: &[u8], mark: &str) -> Vec<u8> {
    [b"$EOF:", mark.as_bytes(), b"\r\n", snapshot, mark.as_bytes()].concat()
}

impl Framing {
    /// From the line that comes before a snapshot.
    pub fn parse(line: &[u8]) -> Option<Self> {
        match line.strip_prefix(b"$")? {
            [b'E', b'O', b'F', b':', mark @ ..] => mark.try_into().ok().map(Self::Mark),
            length => Some(Self::Length { left: number::parse_int(length)?.try_into().ok()? }),
        }
    }

    pub fn bytes_left(&self) -> Option<u64> {
        if let Self::Length { left } = self { Some(*left) } else { None }
    }

    pub fn take<'a>(&mut self, input: &'a [u8]) -> Piece<'a> {
        let (len, skipped, is_last) = match self {
            Self::Length { left } => {
                let len = (*left).min(input.len() as u64);
                *left -= len;
                (len as usize, 0, *left == 0)
            }
            Self::Mark(mark) => match memmem::find(input, mark) {
                Some(len) => (len, MARK_LEN, true),
                None => (input.len().saturating_sub(MARK_LEN - 1), 0, false),
            },
        };
        Piece { bytes: &input[..len], consumed: len + skipped, is_last }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_ends_where_it_should_however_it_arrives() {
        let mark = "m".repeat(MARK_LEN);
        let snapshot = "m".repeat(MARK_LEN - 1) + "-snapshot";
        for (line, trailer) in [(format!("$EOF:{mark}"), &*mark), ("$48".into(), "")] {
            let wire = format!("{snapshot}{trailer}commands").into_bytes();
            for step in 1..wire.len() {
                let mut framing = Framing::parse(line.as_bytes()).unwrap();
                let mut found = Vec::new();
                let mut start = 0;
                let mut end = 0;
                loop {
                    end = wire.len().min(end + step);
                    let piece = framing.take(&wire[start..end]);
                    found.extend(piece.bytes);
                    start += piece.consumed;
                    if piece.is_last {
                        break;
                    }
                }
                assert_eq!((&found[..], &wire[start..]), (snapshot.as_bytes(), &b"commands"[..]));
            }
        }
    }

    #[test]
    fn other_lines_announce_no_snapshot() {
        for line in ["", "$", "$-1", "$1x", "$EOF:short", "+OK", "$99999999999999999999"] {
            assert!(Framing::parse(line.as_bytes()).is_none(), "{line}");
        }
    }
}
