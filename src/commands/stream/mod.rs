//! The stream commands.

use super::Family;

pub const FAMILY: Family = &[];
