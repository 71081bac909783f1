//! The hash commands.

use super::Family;

pub const FAMILY: Family = &[];
