//! The hyperloglog commands.

use super::Family;

pub const FAMILY: Family = &[];
