//! The options of SORT, and the keys that they name.

use std::ops::Range;

use super::pattern::{self, Pattern};
use crate::command_spec::{Access, Args, CommandError, Keyword};
use crate::commands::Ctx;
use crate::resp::Words;

/// Tells SORT from SORT_RO, which has no STORE option.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    ReadWrite,
    ReadOnly,
}

#[derive(Default)]
pub struct Options<'a> {
    pub is_descending: bool,
    pub is_alphabetic: bool,
    /// A BY pattern had no `*`, which keeps the stored order.
    pub is_unsorted: bool,
    pub by: Option<Pattern<'a>>,
    pub gets: Vec<Pattern<'a>>,
    pub destination: Option<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
}

impl<'a> Options<'a> {
    /// Reads what follows `key`.
    pub fn parse(
        mut args: Args<'a>,
        key: &[u8],
        mode: Mode,
        cx: &Ctx<'_>,
    ) -> Result<Self, CommandError> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"ASC" => options.is_descending = false,
                b"DESC" => options.is_descending = true,
                b"ALPHA" => options.is_alphabetic = true,
                b"LIMIT" if args.len() >= 2 => {
                    options.offset = args.count_or_zero()?;
                    options.count = args.int()?.try_into().ok();
                }
                b"STORE" if mode == Mode::ReadWrite => options.destination = Some(args.bytes()?),
                b"BY" => match args.bytes()? {
                    text if text.contains(&b'*') => {
                        check_reach("BY", text, key, cx)?;
                        options.by = Some(Pattern::parse(text));
                    }
                    _ => options.is_unsorted = true,
                },
                b"GET" => {
                    let text = args.bytes()?;
                    check_reach("GET", text, key, cx)?;
                    options.gets.push(Pattern::parse(text));
                }
                _ => return Err(CommandError::Syntax),
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    /// The ranks that LIMIT selects among `len`.
    pub fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.count.map_or(len, |count| len.min(self.offset + count))
    }
}

/// Refuses a pattern that could name keys of another slot, or keys that the user may not read.
fn check_reach(option: &str, pattern: &[u8], key: &[u8], cx: &Ctx<'_>) -> Result<(), CommandError> {
    let cause = if cx.config.cluster.enabled && !pattern::stays_beside(pattern, key) {
        "in Cluster mode when keys formed by the pattern may be in different slots"
    } else if !cx.may_read_any_key {
        "due to insufficient ACL permissions"
    } else {
        return Ok(());
    };
    Err(CommandError::other(format!("{option} option of SORT denied {cause}.")))
}

/// The sorted key, and the destination of the last STORE.
pub fn find_keys(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    let mut at = 2;
    let mut destination = None;
    while at + 1 < words.len() {
        at += match &*Keyword::new(&words[at]) {
            b"LIMIT" => 3,
            b"BY" | b"GET" => 2,
            b"STORE" => {
                destination = Some(at + 1);
                2
            }
            _ => 1,
        };
    }
    found(1, Access::READ);
    if let Some(index) = destination {
        found(index, Access::REPLACE);
    }
}
