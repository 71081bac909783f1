//! The bitmap commands.

use super::Family;

pub const FAMILY: Family = &[];
