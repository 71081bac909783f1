//! BITFIELD: integers of any width, at any bit of a string.

use std::iter;

use super::{SETBIT, offset, spec};
use crate::command_spec::{Access, Args, CommandError, Keyword};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::resp::Words;
use crate::text::number;
use crate::value::Str;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("bitfield", -2).write().deny_oom().key(1, Access::READ_CHANGE.union(Access::VARIABLE_FLAGS)).find_keys_with(find_key)
        .doc("3.2.0", "key [<GET encoding offset:int>|<[OVERFLOW <WRAP|SAT|FAIL>] <<SET encoding offset:int value:int>|<INCRBY encoding offset:int increment:int>>>] ...",
            "Reads, sets and adds to integers of any width inside a string."), |cx, args| bitfield(cx, args, Mode::ReadWrite)),
    data(spec("bitfield_ro", -2).read().fast().key(1, Access::READ)
        .doc("6.0.0", "key [GET encoding offset:int] ...", "Reads integers of any width inside a string."), |cx, args| bitfield(cx, args, Mode::ReadOnly)),
];

/// Reports the key, with read access only if every operation is a GET.
fn find_key(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    let mut index = 2;
    while let Some(word) = words.get(index) {
        index += match &*Keyword::new(word) {
            b"GET" => 3,
            b"OVERFLOW" => 2,
            _ => break,
        };
    }
    if words.len() > 1 {
        found(1, if index == words.len() { Access::READ } else { Access::READ_CHANGE });
    }
}

const BAD_TYPE: CommandError = CommandError::Plain(
    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
);

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: usize,
    offset: usize,
}

impl Field {
    fn parse(cx: &Ctx<'_>, kind: &[u8], place: &[u8]) -> Result<Self, CommandError> {
        let (is_signed, width) = match (kind.first(), kind.get(1..).and_then(number::parse_int)) {
            (Some(b'i'), Some(width @ 1..=64)) => (true, width as usize),
            (Some(b'u'), Some(width @ 1..=63)) => (false, width as usize),
            _ => return Err(BAD_TYPE),
        };
        let (steps, unit) = place.strip_prefix(b"#").map_or((place, 1), |index| (index, width));
        Ok(Self { is_signed, width, offset: offset(cx, steps, unit)? })
    }

    /// The length of the shortest string that holds it.
    fn end(self) -> usize {
        (self.offset + self.width).div_ceil(8)
    }

    /// The bytes that the field touches, as the high bytes of a number, and the field's shift in
    /// it.
    fn window(self, string: &[u8]) -> (u128, usize) {
        let mut window = [0; 16];
        let bytes = string.get(self.offset / 8..self.end().min(string.len())).unwrap_or_default();
        window[..bytes.len()].copy_from_slice(bytes);
        (u128::from_be_bytes(window), 128 - self.offset % 8 - self.width)
    }

    fn get(self, string: &[u8]) -> i64 {
        let (window, shift) = self.window(string);
        self.wrap((window >> shift) as i128)
    }

    fn set(self, string: &mut [u8], value: i64) {
        let (window, shift) = self.window(string);
        let mask = (1 << self.width) - 1;
        let window = (window & !(mask << shift)) | ((value as u128 & mask) << shift);
        let bytes = &mut string[self.offset / 8..self.end()];
        bytes.copy_from_slice(&window.to_be_bytes()[..bytes.len()]);
    }

    /// The value that the lowest bits of `number` stand for.
    fn wrap(self, number: i128) -> i64 {
        let spare = 128 - self.width;
        let top = number << spare;
        if self.is_signed { (top >> spare) as i64 } else { (top as u128 >> spare) as i64 }
    }

    fn max(self) -> i128 {
        (1 << (self.width - usize::from(self.is_signed))) - 1
    }

    /// The number that SET tries to store for `value`. Redis reads any negative value for an
    /// unsigned field as huge, and one near the lowest `i64` for a narrower signed field too.
    /// Replicas must agree.
    fn operand(self, value: i64) -> i128 {
        let is_far_below = self.width < 64 && self.max() - i128::from(value) > i64::MAX.into();
        if is_far_below || !self.is_signed { (value as u64).into() } else { value.into() }
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let max = self.max();
        let nearest = number.clamp(if self.is_signed { -max - 1 } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

/// The next operation; `overflow` is the rule in force.
fn operation(
    cx: &Ctx<'_>,
    args: &mut Args<'_>,
    overflow: &mut Overflow,
) -> Result<Option<(Field, Action)>, CommandError> {
    while args.accept("OVERFLOW") {
        *overflow = match &*Keyword::new(args.bytes()?) {
            b"WRAP" => Overflow::Wrap,
            b"SAT" => Overflow::Saturate,
            b"FAIL" => Overflow::Fail,
            _ => return Err(CommandError::Plain("Invalid OVERFLOW type specified")),
        };
    }
    let write: fn(i64, Overflow) -> Action = match args.keyword().as_deref() {
        None => return Ok(None),
        Some(b"GET") => {
            return Ok(Some((Field::parse(cx, args.bytes()?, args.bytes()?)?, Action::Get)));
        }
        Some(b"SET") if args.len() >= 3 => Action::Set,
        Some(b"INCRBY") if args.len() >= 3 => Action::Add,
        _ => return Err(CommandError::Syntax),
    };
    Ok(Some((Field::parse(cx, args.bytes()?, args.bytes()?)?, write(args.int()?, *overflow))))
}

/// Tells BITFIELD from BITFIELD_RO.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    ReadWrite,
    ReadOnly,
}

fn bitfield(cx: &mut Ctx<'_>, mut args: Args<'_>, mode: Mode) -> Outcome {
    let key = args.bytes()?;
    let mut overflow = Overflow::Wrap;
    let operations = iter::from_fn(|| operation(cx, &mut args, &mut overflow).transpose());
    let operations = operations.collect::<Result<Vec<_>, _>>()?;
    let writes = operations.iter().filter(|(_, action)| !matches!(action, Action::Get));
    cx.out.array(operations.len());
    let Some(len) = writes.map(|(field, _)| field.end()).max() else {
        let string = cx.keys.read::<Str>(key)?.unwrap_or_default();
        for (field, _) in &operations {
            cx.out.int(field.get(string));
        }
        return Ok(Flow::Done);
    };
    if mode == Mode::ReadOnly {
        return Err(CommandError::Plain("BITFIELD_RO only supports the GET subcommand"));
    }
    let mut opened = cx.keys.write::<Str>(key)?;
    let string = opened.or_create();
    let grows = len > string.len();
    let mut changes = 0;
    string.grow_to(len);
    for (field, action) in operations {
        let old = field.get(string);
        let new = match action {
            Action::Get => None,
            Action::Set(value, rule) => field.fit(field.operand(value), rule),
            Action::Add(step, rule) => field.fit(i128::from(old) + i128::from(step), rule),
        };
        if let Some(new) = new {
            field.set(string, new);
            changes += usize::from(grows || new != old);
        }
        match (action, new) {
            (Action::Get, _) | (Action::Set(..), Some(_)) => cx.out.int(old),
            (Action::Add(..), Some(new)) => cx.out.int(new),
            (_, None) => cx.out.null(),
        }
    }
    // The string has grown even if every write failed, and replicas must follow that.
    opened.commit_many(SETBIT, changes.max(grows.into()));
    Ok(Flow::Done)
}
