//! The sort commands.

use super::Family;

pub const FAMILY: Family = &[];
