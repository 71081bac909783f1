//! The string commands.

mod counter;
mod range;
mod whole;

use super::Family;

pub const FAMILY: Family = &[whole::COMMANDS, counter::COMMANDS, range::COMMANDS];
