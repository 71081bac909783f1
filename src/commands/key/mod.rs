//! The commands that work on a key whatever it holds.

mod expire;
mod listing;
mod payload;
mod presence;
mod transfer;

use super::Family;
use crate::command_spec::{CommandGroup, Spec};

pub const FAMILY: Family = &[
    presence::COMMANDS,
    listing::COMMANDS,
    transfer::COMMANDS,
    payload::COMMANDS,
    expire::COMMANDS,
];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Generic, name, arity)
}
