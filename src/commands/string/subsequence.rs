//! The longest common subsequence of two strings.
//!
//! The usual table of lengths grows by 0 or 1 along a row, so it is kept as one bit per cell and
//! filled a word at a time (Crochemore, Iliopoulos, Pinzon and Reid, 2001).

use std::ops::Range;

use super::spec;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::resp::Reply;
use crate::value::Str;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("lcs", -3).read().keys(1, 1, 1, Access::READ)
        .doc("7.0.0", "key1:key key2:key [LEN] [IDX] [MINMATCHLEN min-match-len:int] [WITHMATCHLEN]",
            "Finds the longest subsequence that two strings have in common."), lcs),
];

const BITS: usize = u64::BITS as usize;

#[derive(Default)]
struct Options {
    only_len: bool,
    positions: bool,
    shortest: usize,
    with_lengths: bool,
}

/// A stretch of the subsequence that is unbroken in both strings.
struct Run {
    first: Range<usize>,
    second_start: usize,
}

fn lcs(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let keys = [args.bytes()?, args.bytes()?];
    // Look both keys up first, which counts the reads and expires them, so that both can then be
    // borrowed together.
    for key in keys {
        cx.keys.entry(key);
    }
    let [Ok(first), Ok(second)] =
        keys.map(|key| cx.keys.peek::<Str>(key).map(Option::unwrap_or_default))
    else {
        return Err(CommandError::Plain("The specified keys must contain string values"));
    };
    let options = Options::parse(args)?;
    // Redis's limit, for four bytes a cell. It bounds the time as well as the memory.
    let cells = (first.len() + 1).saturating_mul(second.len() + 1);
    if cells > cx.config.network.proto_max_bulk_len / 4 {
        return Err(CommandError::Plain(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let runs = common_runs(first, second);
    let len = runs.iter().map(|run| run.first.len()).sum();
    if options.positions {
        cx.out.map(2);
        options.write_runs(cx.out.field("matches"), &runs);
        cx.out.field("len").count(len);
    } else if options.only_len {
        cx.out.count(len);
    } else {
        let parts: Vec<_> = runs.into_iter().rev().map(|run| &first[run.first]).collect();
        cx.out.bulk(parts.concat());
    }
    Ok(Flow::Done)
}

impl Options {
    fn parse(mut args: Args<'_>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"LEN" => options.only_len = true,
                b"IDX" => options.positions = true,
                b"MINMATCHLEN" => options.shortest = args.count_or_zero()?,
                b"WITHMATCHLEN" => options.with_lengths = true,
                _ => return Err(CommandError::Syntax),
            }
        }
        if options.only_len && options.positions {
            return Err(CommandError::Plain(
                "If you want both the length and indexes, please just use IDX.",
            ));
        }
        Ok(options)
    }

    fn write_runs(&self, out: &mut Reply<'_>, runs: &[Run]) {
        let shown = runs.iter().filter(|run| run.first.len() >= self.shortest);
        out.array(shown.clone().count());
        for Run { first, second_start } in shown {
            out.array(2 + usize::from(self.with_lengths));
            for start in [first.start, *second_start] {
                out.array(2);
                out.count(start);
                out.count(start + first.len() - 1);
            }
            if self.with_lengths {
                out.count(first.len());
            }
        }
    }
}

/// The runs of the longest common subsequence, last first. Ties fall as they do in Redis.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let table = plateaus(first, second);
    let width = second.len().div_ceil(BITS);
    let mut rows = first.len();
    let mut columns = second.len();
    let mut runs = Vec::<Run>::new();
    while let (Some(row), Some(column)) = (rows.checked_sub(1), columns.checked_sub(1)) {
        if first[row] == second[column] {
            match runs.last_mut() {
                Some(run) if (run.first.start, run.second_start) == (rows, columns) => {
                    run.first.start = row;
                    run.second_start = column;
                }
                _ => runs.push(Run { first: row..rows, second_start: column }),
            }
            rows = row;
            columns = column;
        } else if table[row * width + column / BITS] >> (column % BITS) & 1 == 1 {
            columns = column;
        } else {
            rows = row;
        }
    }
    runs
}

/// For each prefix of `first`, a row of bits: set where that byte of `second` adds no length.
fn plateaus(first: &[u8], second: &[u8]) -> Vec<u64> {
    let width = second.len().div_ceil(BITS);
    // Only the bytes of `first` get a mask, so the masks never outgrow the table.
    let mut masks = [const { Vec::new() }; 256];
    for &byte in first {
        masks[usize::from(byte)].resize(width, 0u64);
    }
    for (column, &byte) in second.iter().enumerate() {
        if let Some(word) = masks[usize::from(byte)].get_mut(column / BITS) {
            *word |= 1 << (column % BITS);
        }
    }
    let mut table = Vec::with_capacity(first.len() * width);
    let mut row = vec![u64::MAX; width];
    for &byte in first {
        let mut carry = false;
        for (word, mask) in row.iter_mut().zip(&masks[usize::from(byte)]) {
            let sum;
            (sum, carry) = word.carrying_add(*word & mask, carry);
            *word = sum | (*word & !mask);
        }
        table.extend_from_slice(&row);
    }
    table
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn longest(first: &[u8], second: &[u8]) -> usize {
        let mut row = vec![0; second.len() + 1];
        for byte in first {
            let above = row.clone();
            for (index, other) in second.iter().enumerate() {
                row[index + 1] =
                    row[index].max(above[index + 1]).max(above[index] + usize::from(byte == other));
            }
        }
        row[second.len()]
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn finds_a_common_subsequence_of_the_greatest_length(first in "[a-d]{0,150}", second in "[b-e]{0,200}") {
            let runs = common_runs(first.as_bytes(), second.as_bytes());
            let len: usize = runs.iter().map(|run| run.first.len()).sum();
            prop_assert_eq!(len, longest(first.as_bytes(), second.as_bytes()));
            for run in runs {
                prop_assert!(second[run.second_start..].starts_with(&first[run.first]));
            }
        }
    }
}
