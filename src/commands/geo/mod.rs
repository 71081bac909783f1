//! The geo commands.

use super::Family;

pub const FAMILY: Family = &[];
