//! The sparse encoding: runs of equal registers.
//!
//! | Bits | Run |
//! |---|---|
//! | `00llllll` | 1 to 64 zeroes |
//! | `01llllll llllllll` | 1 to 16384 zeroes |
//! | `1vvvvvll` | 1 to 4 registers with a value from 1 to 32 |
//!
//! The same registers can be spelled in many ways. Runs are split and joined at the same places as
//! in Redis, so that equal histories give equal strings.

use std::iter;

use super::{Damaged, HEADER, REGISTERS};
use crate::value::Str;

pub const ALL_ZERO: [u8; 2] = [0x7F, 0xFF];

const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;

/// After a change, this many positions are checked for runs to merge, starting at the previous run.
const JOIN_ATTEMPTS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// The bytes that it takes.
    pub size: usize,
}

impl Run {
    #[inline]
    fn decode(bytes: &[u8]) -> Option<Self> {
        let (value, extra, size) = match *bytes {
            [] => return None,
            [first @ 0..0x40, ..] => (0, first.into(), 1),
            [first @ 0x80..=0xFF, ..] => ((first >> 2 & 31) + 1, (first & 3).into(), 1),
            [high, low, ..] => (0, u16::from_be_bytes([high & 63, low]), 2),
            // The string was cut short; Redis then reads a zero.
            [high] => (0, u16::from_be_bytes([high & 63, 0]), 1),
        };
        Some(Self { value, len: usize::from(extra) + 1, size })
    }
}

/// Up to three runs, encoded.
#[derive(Default)]
struct Spelling {
    bytes: [u8; 5],
    len: usize,
}

impl Spelling {
    fn of<const N: usize>(runs: [(u8, usize); N]) -> Self {
        let mut spelling = Self::default();
        for (value, len) in runs.into_iter().filter(|&(_, len)| len > 0) {
            let bytes: &[u8] = match (value, len - 1) {
                (0, extra @ ..64) => &[extra as u8],
                (0, extra) => &(0x4000 | extra as u16).to_be_bytes(),
                (_, extra) => &[0x80 | (value - 1) << 2 | extra as u8],
            };
            spelling.bytes[spelling.len..][..bytes.len()].copy_from_slice(bytes);
            spelling.len += bytes.len();
        }
        spelling
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    iter::from_fn(move || {
        let run = Run::decode(body)?;
        body = &body[run.size..];
        Some(run)
    })
}

/// Visits each run with the index of its first register, as far as they stay within the registers.
pub fn for_each_run(body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result<(), Damaged> {
    let mut covered = 0;
    for run in runs(body) {
        let end = covered + run.len;
        if end > REGISTERS {
            return Err(Damaged);
        }
        visit(covered, run);
        covered = end;
    }
    if covered == REGISTERS { Ok(()) } else { Err(Damaged) }
}

/// Raises a register to `rank`, and tells whether it was lower. If that needs the dense encoding or
/// more than `limit` bytes, it changes nothing and returns `None`.
pub fn raise(
    string: &mut Str,
    index: usize,
    rank: u8,
    limit: usize,
) -> Result<Option<bool>, Damaged> {
    if rank > MAX_VALUE {
        return Ok(None);
    }
    let Found { run, at, previous, before } = find(string, index).ok_or(Damaged)?;
    if run.value >= rank {
        return Ok(Some(false));
    }
    let split = Spelling::of([(run.value, before), (rank, 1), (run.value, run.len - before - 1)]);
    if split.len > run.size && string.len() + split.len - run.size > limit {
        return Ok(None);
    }
    string.splice(at..at + run.size, split.bytes());
    join_runs(string, previous);
    Ok(Some(true))
}

struct Found {
    run: Run,
    /// Where it starts in the string, and where the run before it does, if there is one.
    at: usize,
    previous: usize,
    /// How many of its registers precede the one looked for.
    before: usize,
}

fn find(string: &[u8], index: usize) -> Option<Found> {
    let mut at = HEADER;
    let mut previous = HEADER;
    let mut before = index;
    loop {
        while let Some(len) = string[at..].first_chunk().and_then(eight_short_runs)
            && len <= before
        {
            previous = at + 7;
            at += 8;
            before -= len;
        }
        let run = Run::decode(&string[at..])?;
        if before < run.len {
            return Some(Found { run, at, previous, before });
        }
        previous = at;
        at += run.size;
        before -= run.len;
    }
}

/// The registers that eight bytes cover, if each is a run by itself.
#[inline]
fn eight_short_runs(bytes: &[u8; 8]) -> Option<usize> {
    const EACH: u64 = u64::MAX / 0xFF;
    const EACH_PAIR: u64 = u64::MAX / 0xFFFF;
    let word = u64::from_ne_bytes(*bytes);
    let is_value = word >> 7 & EACH;
    let is_long = word >> 6 & EACH & !is_value;
    let extras = word & ((EACH * 0x3F) ^ (is_value * 0x3C));
    let pairs = (extras + (extras >> 8)) & (EACH_PAIR * 0xFF);
    (is_long == 0).then_some(8 + (pairs.wrapping_mul(EACH_PAIR) >> 48) as usize)
}

fn join_runs(string: &mut Str, mut at: usize) {
    for _ in 0..JOIN_ATTEMPTS {
        let Some(run) = Run::decode(&string[at..]) else { return };
        match Run::decode(&string[at + run.size..]) {
            Some(next)
                if run.value > 0
                    && run.value == next.value
                    && run.len + next.len <= MAX_VALUE_RUN =>
            {
                string.splice(at..at + 2, Spelling::of([(run.value, run.len + next.len)]).bytes());
            }
            _ => at += run.size,
        }
    }
}
