//! The set commands.

use super::Family;

pub const FAMILY: Family = &[];
