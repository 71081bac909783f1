//! BITOP: bitwise operations between whole strings. A short one counts as padded with zeroes.

use super::spec;
use crate::command_spec::{Access, Args, CommandError, Keyword};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, Freeing, Keys};
use crate::resp::Words;
use crate::sys::vector::Vectors;
use crate::value::Str;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("bitop", -4).write().deny_oom().key(2, Access::REPLACE).keys(3, -1, 1, Access::READ)
        .doc("2.6.0", "<AND|OR|XOR|NOT|DIFF|DIFF1|ANDOR|ONE> destkey:key key ...", "Combines strings bit by bit, and stores the result."), bitop),
];

/// The result is made this many bytes at a time, which stay in the nearest cache meanwhile.
const BLOCK: usize = 8192;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// In the first source, and in none of the others.
    Diff,
    /// Not in the first source, but in some other.
    Diff1,
    /// In the first source, and in some other.
    AndOr,
    /// In exactly one source.
    One,
}

impl Operator {
    fn parse(name: &[u8], sources: usize) -> Result<Self, CommandError> {
        let refuse = |need: &str| {
            Err(CommandError::quoting("BITOP ", name, &format!(" must be called with {need}.")))
        };
        match name {
            b"NOT" if sources != 1 => refuse("a single source key"),
            b"DIFF" | b"DIFF1" | b"ANDOR" if sources < 2 => refuse("at least two source keys"),
            b"AND" => Ok(Self::And),
            b"OR" => Ok(Self::Or),
            b"XOR" => Ok(Self::Xor),
            b"NOT" => Ok(Self::Not),
            b"DIFF" => Ok(Self::Diff),
            b"DIFF1" => Ok(Self::Diff1),
            b"ANDOR" => Ok(Self::AndOr),
            b"ONE" => Ok(Self::One),
            _ => Err(CommandError::Syntax),
        }
    }

    fn apply(self, mut first: &[u8], mut others: Vec<&[u8]>) -> Vec<u8> {
        let lens = others.iter().map(|other| other.len()).chain([first.len()]);
        let len = lens.clone().max().unwrap_or(0);
        // Beyond this many bytes, the result is all zeroes.
        let nonzero = match self {
            Self::And => lens.min().unwrap_or(0),
            Self::Diff | Self::AndOr => first.len(),
            _ => len,
        };
        let mut result = Vec::with_capacity(len);
        let mut scratch = Vec::new();
        for start in (0..nonzero).step_by(BLOCK) {
            let size = BLOCK.min(nonzero - start);
            let part = first.split_off(..size.min(first.len())).unwrap_or_default();
            result.extend_from_slice(part);
            result.resize(start + size, 0);
            self.apply_to_block(&mut result[start..], &others, &mut scratch);
            others.retain_mut(|other| other.split_off(..size).is_some());
        }
        result.resize(len, 0);
        result
    }

    /// `block` starts as the first source. The others may be shorter or longer.
    fn apply_to_block(self, block: &mut [u8], others: &[&[u8]], scratch: &mut Vec<u8>) {
        let vectors = Vectors::best();
        let each = others.iter();
        match self {
            Self::And => each.for_each(|other| vectors.combine(block, other, |a, b| a & b)),
            Self::Or => each.for_each(|other| vectors.combine(block, other, |a, b| a | b)),
            Self::Xor => each.for_each(|other| vectors.combine(block, other, |a, b| a ^ b)),
            Self::Diff => each.for_each(|other| vectors.combine(block, other, |a, b| a & !b)),
            Self::Not => block.iter_mut().for_each(|byte| *byte = !*byte),
            Self::Diff1 | Self::AndOr => {
                scratch.clear();
                scratch.resize(block.len(), 0);
                each.for_each(|other| vectors.combine(scratch, other, |a, b| a | b));
                let flip = if self == Self::Diff1 { 0xFF } else { 0 };
                vectors.combine(block, scratch, |first, any| (first ^ flip) & any);
            }
            Self::One => {
                scratch.clear();
                scratch.resize(2 * block.len(), 0);
                let (repeated, overlap) = scratch.split_at_mut(block.len());
                for other in each {
                    let overlap = &mut overlap[..other.len().min(block.len())];
                    overlap.copy_from_slice(&other[..overlap.len()]);
                    vectors.combine(overlap, block, |a, b| a & b);
                    vectors.combine(repeated, overlap, |a, b| a | b);
                    vectors.combine(block, other, |a, b| a | b);
                }
                vectors.combine(block, repeated, |any, repeated| any & !repeated);
            }
        }
    }

    /// Only Redis 8.2 and later know the last four operators, so they are propagated in terms of
    /// the first three, or else as their result.
    fn propagate(self, keys: &mut Keys<'_>, target: &[u8], sources: Words<'_>, result: &[u8]) {
        let first = &sources[0];
        let others = sources.skip(1);
        // The first operator combines `read`; each step then combines the result with `first`.
        let (start, read, steps): (&[u8], _, &[&[u8]]) = match self {
            Self::And | Self::Or | Self::Xor | Self::Not => return,
            Self::One if sources.len() <= 2 => (b"XOR", sources, &[]),
            Self::Diff if first != target => (b"OR", others, &[b"AND", b"XOR"]),
            Self::Diff1 if first != target => (b"OR", sources, &[b"XOR"]),
            Self::AndOr if first != target => (b"OR", others, &[b"AND"]),
            _ if result.is_empty() => return keys.propagate([b"DEL", target]),
            _ => return keys.propagate([b"SET", target, result]),
        };
        keys.propagate([b"BITOP", start, target].into_iter().chain(read.iter()));
        steps.iter().for_each(|step| keys.propagate([b"BITOP", *step, target, target, first]));
    }
}

fn bitop(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let name = Keyword::new(args.bytes()?);
    let target = args.bytes()?;
    let sources = args.rest();
    let operator = Operator::parse(&name, sources.len())?;
    sources.iter().try_for_each(|key| cx.keys.read::<Str>(key).map(drop))?;
    let string = |key| cx.keys.peek::<Str>(key).ok().flatten().unwrap_or_default();
    let result = operator.apply(string(&sources[0]), sources.skip(1).iter().map(string).collect());
    cx.out.count(result.len());
    if result.is_empty()
        && !cx.keys.open(target).delete(Freeing::lazy_if(cx.config.memory.lazy_server_del))
    {
        return Ok(Flow::Done);
    }
    operator.propagate(&mut cx.keys, target, sources, &result);
    if !result.is_empty() {
        cx.keys.open(target).store(Str::from(result), Event::string("set"));
    }
    Ok(Flow::Done)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use rand::{RngCore, SeedableRng};

    use super::*;
    use crate::collections::Rng;

    fn expected_bit(operator: Operator, first: bool, others: usize, all_others: usize) -> bool {
        match operator {
            Operator::And => first && others == all_others,
            Operator::Or => first || others > 0,
            Operator::Xor => first != (others % 2 == 1),
            Operator::Not => !first,
            Operator::Diff => first && others == 0,
            Operator::Diff1 => !first && others > 0,
            Operator::AndOr => first && others > 0,
            Operator::One => usize::from(first) + others == 1,
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        #[test]
        fn operators_hold_across_blocks(lens in vec(0..3 * BLOCK, 1..5), seed: u64, bit in 0..8u8) {
            let mut rng = Rng::seed_from_u64(seed);
            let mut sources: Vec<_> = lens.iter().map(|&len| vec![0; len]).collect();
            sources.iter_mut().for_each(|source| rng.fill_bytes(source));
            let others: Vec<&[u8]> = sources[1..].iter().map(Vec::as_slice).collect();
            let is_set = |bytes: &[u8], at: usize| bytes.get(at).is_some_and(|&b| b >> bit & 1 == 1);
            for name in ["AND", "OR", "XOR", "NOT", "DIFF", "DIFF1", "ANDOR", "ONE"] {
                let Ok(operator) = Operator::parse(name.as_bytes(), lens.len()) else { continue };
                let result = operator.apply(&sources[0], others.clone());
                prop_assert_eq!(Some(&result.len()), lens.iter().max());
                for at in (0..result.len()).step_by(7) {
                    let set = others.iter().filter(|other| is_set(other, at)).count();
                    let wanted = expected_bit(operator, is_set(&sources[0], at), set, others.len());
                    prop_assert_eq!(is_set(&result, at), wanted, "{} at {}", name, at);
                }
            }
        }
    }
}
