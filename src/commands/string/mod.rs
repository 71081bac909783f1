//! The string commands.

mod bounded;
mod comparison;
mod conditional;
mod counter;
mod range;
mod subsequence;
mod whole;

use super::Family;
use crate::command_spec::{CommandGroup, Spec};

pub const FAMILY: Family = &[
    whole::COMMANDS,
    counter::COMMANDS,
    bounded::COMMANDS,
    range::COMMANDS,
    conditional::COMMANDS,
    subsequence::COMMANDS,
];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::String, name, arity)
}
