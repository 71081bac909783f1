//! Strings as arrays of bits. Bit 0 is the highest of the first byte.

mod bits;
mod combine;
mod field;

use super::{Ctx, Family};
use crate::command_spec::{CommandError, CommandGroup, Spec};
use crate::keyspace::Event;
use crate::text::number;

pub const FAMILY: Family = &[bits::COMMANDS, combine::COMMANDS, field::COMMANDS];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Bitmap, name, arity)
}

const SETBIT: Event = Event::string("setbit");

/// The bit that `word` names in steps of `unit`; it lies within the longest string allowed.
fn offset(cx: &Ctx<'_>, word: &[u8], unit: usize) -> Result<usize, CommandError> {
    number::parse_int(word)
        .and_then(|steps| usize::try_from(steps.checked_mul(unit as i64)?).ok())
        .filter(|bit| bit / 8 < cx.longest_string())
        .ok_or(CommandError::Plain("bit offset is not an integer or out of range"))
}
