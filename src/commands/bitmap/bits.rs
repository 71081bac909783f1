//! Single bits: setting, reading, counting and finding them.

use std::ops::Range;

use super::{SETBIT, offset, spec};
use crate::command_spec::{self, Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::sys::vector::Vectors;
use crate::value::Str;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("setbit", 4).write().deny_oom().key(1, Access::READ_CHANGE)
        .doc("2.2.0", "key offset:int value:int", "Sets or clears one bit of a string, and returns what it was."), setbit),
    data(spec("getbit", 3).read().fast().key(1, Access::READ)
        .doc("2.2.0", "key offset:int", "Reads one bit of a string."), getbit),
    data(spec("bitcount", -2).read().key(1, Access::READ)
        .doc("2.6.0", "key [start:int end:int [BYTE|BIT]]", "Counts the set bits of a string, or of part of it."), bitcount),
    data(spec("bitpos", -3).read().key(1, Access::READ)
        .doc("2.8.7", "key bit:int [start:int [end:int [BYTE|BIT]]]", "Finds the first set or clear bit of a string, or of part of it."), bitpos),
];

fn mask(bit: usize) -> u8 {
    0x80 >> (bit % 8)
}

fn setbit(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let bit = offset(cx, args.bytes()?, 1)?;
    let wanted = match args.bytes()? {
        b"0" => false,
        b"1" => true,
        _ => return Err(CommandError::Plain("bit is not an integer or out of range")),
    };
    let mut opened = cx.keys.write::<Str>(key)?;
    let string = opened.or_create();
    let grows = bit / 8 >= string.len();
    string.grow_to(bit / 8 + 1);
    let was_set = string[bit / 8] & mask(bit) != 0;
    if was_set != wanted {
        string[bit / 8] ^= mask(bit);
    }
    opened.commit_many(SETBIT, (grows || was_set != wanted).into());
    cx.out.flag(was_set);
    Ok(Flow::Done)
}

fn getbit(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let bit = offset(cx, args.bytes()?, 1)?;
    let byte = cx.keys.read::<Str>(key)?.and_then(|string| string.get(bit / 8));
    cx.out.flag(byte.is_some_and(|byte| byte & mask(bit) != 0));
    Ok(Flow::Done)
}

/// Part of a string, between two indexes that count from its end if negative.
#[derive(Clone, Copy)]
struct Span {
    start: i64,
    end: i64,
    /// The bits that one index stands for: 8 for `BYTE`, 1 for `BIT`.
    unit: usize,
}

impl Span {
    const ALL: Self = Self { start: 0, end: -1, unit: 8 };

    fn unit(args: &mut Args<'_>) -> Result<usize, CommandError> {
        match args.keyword().as_deref() {
            None | Some(b"BYTE") => Ok(8),
            Some(b"BIT") => Ok(1),
            _ => Err(CommandError::Syntax),
        }
    }

    /// The bits that it covers of a string `len` bytes long, if any.
    fn bits(self, len: usize) -> Option<Range<usize>> {
        let units = len * 8 / self.unit;
        let index =
            |n: i64| if n < 0 { units.saturating_add_signed(n as isize) } else { n as usize };
        let start = index(self.start);
        let end = units.min(index(self.end) + 1);
        (start < end).then(|| start * self.unit..end * self.unit)
    }
}

/// The bits of the first and the last byte of `bits` that lie outside it.
fn margins(bits: &Range<usize>) -> (u8, u8) {
    (!(0xFF >> (bits.start % 8)), mask(bits.end - 1) - 1)
}

fn bitcount(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let span = match args.len() {
        0 => Span::ALL,
        2 | 3 => Span { start: args.int()?, end: args.int()?, unit: Span::unit(&mut args)? },
        _ => return Err(CommandError::Syntax),
    };
    let string = cx.keys.read::<Str>(key)?.unwrap_or_default();
    // Two negative indexes in the wrong order select nothing, even if both are clamped to 0.
    let is_reversed = span.end < span.start && span.start < 0;
    let count = span.bits(string.len()).filter(|_| !is_reversed).map_or(0, |bits| {
        let bytes = &string[bits.start / 8..bits.end.div_ceil(8)];
        let (before, after) = margins(&bits);
        let outside =
            (bytes[0] & before).count_ones() + (bytes[bytes.len() - 1] & after).count_ones();
        Vectors::best().count_ones(bytes) - u64::from(outside)
    });
    cx.out.int(count as i64);
    Ok(Flow::Done)
}

fn bitpos(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let (key, wanted) = match (args.bytes()?, args.int()?) {
        (key, bit @ (0 | 1)) => (key, bit == 1),
        _ => return Err(CommandError::Plain("The bit argument must be 1 or 0.")),
    };
    if args.len() > 3 {
        return Err(CommandError::Syntax);
    }
    let start = args.optional().map_or(Ok(0), command_spec::int)?;
    let end = args.optional();
    // A wrong unit is reported before a wrong end.
    let span =
        Span { start, unit: Span::unit(&mut args)?, end: end.map_or(Ok(-1), command_spec::int)? };
    let position = match cx.keys.read::<Str>(key)? {
        None => (!wanted).then_some(0),
        // Without an end, the string counts as followed by clear bits.
        Some(string) => span.bits(string.len()).and_then(|bits| {
            find(string, &bits, wanted).or((!wanted && end.is_none()).then_some(bits.end))
        }),
    };
    cx.out.int(position.map_or(-1, |bit| bit as i64));
    Ok(Flow::Done)
}

/// The position of the first bit in `bits` that equals `wanted`.
fn find(string: &[u8], bits: &Range<usize>, wanted: bool) -> Option<usize> {
    let first = bits.start / 8;
    let filler = if wanted { 0 } else { 0xFF };
    let (index, matches) = match (string[first] ^ filler) & !margins(bits).0 {
        0 => {
            let rest = &string[first + 1..bits.end.div_ceil(8)];
            let index = Vectors::best().find_other(rest, filler)?;
            (first + 1 + index, rest[index] ^ filler)
        }
        matches => (first, matches),
    };
    Some(index * 8 + matches.leading_zeros() as usize).filter(|&bit| bit < bits.end)
}
