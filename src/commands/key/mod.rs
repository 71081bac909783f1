//! The key commands.

use super::Family;

pub const FAMILY: Family = &[];
