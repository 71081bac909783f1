//! The string commands.

mod conditional;
mod counter;
mod range;
mod subsequence;
mod whole;

use super::Family;

pub const FAMILY: Family = &[
    whole::COMMANDS,
    counter::COMMANDS,
    range::COMMANDS,
    conditional::COMMANDS,
    subsequence::COMMANDS,
];
