//! The list commands.

use super::Family;

pub const FAMILY: Family = &[];
