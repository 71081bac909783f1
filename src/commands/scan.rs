//! What SCAN, HSCAN, SSCAN and ZSCAN share: the cursor, the options and the shape of the reply.

use super::{Flow, Outcome};
use crate::command_spec::{Args, CommandError};
use crate::resp::Reply;
use crate::text::glob::Glob;
use crate::text::number::{self, Text};

/// Steps that a call takes for each item asked for, before it returns with fewer.
const STEPS_PER_ITEM: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Keys,
    Fields,
    Members,
    ScoredMembers,
}

pub struct Scan<'a> {
    pattern: Option<Glob<'a>>,
    count: usize,
    /// The `TYPE` option, which only keys have.
    pub kind: Option<&'a [u8]>,
    /// The `NOVALUES` option of fields, or the `NOSCORES` option of scored members.
    pub no_values: bool,
}

pub fn cursor(word: &[u8]) -> Result<u64, CommandError> {
    number::parse_unsigned(word).ok_or(CommandError::Plain("invalid cursor"))
}

/// The reply for a key that does not exist.
pub fn reply_empty(out: &mut Reply<'_>) -> Outcome {
    out.array(2);
    out.bulk("0");
    out.array(0);
    Ok(Flow::Done)
}

impl<'a> Scan<'a> {
    /// Reads the options that follow the cursor.
    pub fn parse(mut args: Args<'a>, subject: Subject) -> Result<Self, CommandError> {
        let mut scan = Self { pattern: None, count: 10, kind: None, no_values: false };
        while let Some(option) = args.keyword() {
            match &*option {
                b"MATCH" => {
                    scan.pattern =
                        Some(args.bytes()?).filter(|&pattern| pattern != b"*").map(Glob::new)
                }
                b"COUNT" => match args.count_or_zero()? {
                    0 => return Err(CommandError::Syntax),
                    count => scan.count = count,
                },
                b"TYPE" if subject == Subject::Keys => scan.kind = Some(args.bytes()?),
                b"NOVALUES" if subject == Subject::Fields => scan.no_values = true,
                b"NOVALUES" => {
                    return Err(CommandError::Plain("NOVALUES option can only be used in HSCAN"));
                }
                b"NOSCORES" if subject == Subject::ScoredMembers => scan.no_values = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        Ok(scan)
    }

    /// Replies with one page. `step` adds the items at a cursor and returns the next cursor; a
    /// compact value adds all of its items and returns 0.
    pub fn reply(
        &self,
        out: &mut Reply<'_>,
        mut cursor: u64,
        mut step: impl FnMut(u64, &mut Page<'_, '_>) -> u64,
    ) -> Outcome {
        let start = out.mark();
        let mut page = Page { out, pattern: self.pattern.as_ref(), seen: 0, written: 0 };
        for _ in 0..self.count.saturating_mul(STEPS_PER_ITEM) {
            cursor = step(cursor, &mut page);
            if cursor == 0 || page.seen >= self.count {
                break;
            }
        }
        let written = page.written;
        out.insert(start, |out| {
            out.array(2);
            out.bulk(Text::int(cursor));
            out.array(written);
        });
        Ok(Flow::Done)
    }
}

pub struct Page<'a, 'r> {
    out: &'a mut Reply<'r>,
    pattern: Option<&'a Glob<'a>>,
    seen: usize,
    written: usize,
}

impl Page<'_, '_> {
    /// Adds a name if it matches the pattern, and tells whether it did.
    #[inline]
    pub fn add(&mut self, name: &[u8]) -> bool {
        self.seen += 1;
        let matches = self.pattern.is_none_or(|pattern| pattern.matches(name));
        if matches {
            self.add_value(name);
        }
        matches
    }

    /// Adds the value or score of the name just added.
    pub fn add_value(&mut self, value: &[u8]) {
        self.written += 1;
        self.out.bulk(value);
    }

    /// Counts an item that the caller has ruled out.
    pub fn skip(&mut self) {
        self.seen += 1;
    }
}
