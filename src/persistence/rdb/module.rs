//! What a module writes into a snapshot apart from its keys.
//!
//! Redis Stack's modules write such a record even if they were never used. It then holds only counts
//! of zero, so nothing is lost by leaving it out.

use super::error::{Fault, Result, ensure};
use super::format::module_name;
use super::source::Source;

/// The tag before each of a module's values.
const END: u64 = 0;
const SIGNED: u64 = 1;
const UNSIGNED: u64 = 2;
const STRING: u64 = 5;

/// A longer record is taken to hold something.
const MOST_VALUES: usize = 64;

/// Reads the record that follows `MODULE_AUX`, and fails unless it is empty.
pub fn skip_empty_record(source: &mut Source<'_>) -> Result<()> {
    let id = source.number()?;
    ensure(source.number()? == UNSIGNED, "a module's record does not say when it is loaded")?;
    source.number()?;
    for _ in 0..MOST_VALUES {
        match source.number()? {
            END => return Ok(()),
            // The number 0 and the empty string are the same byte.
            SIGNED | UNSIGNED | STRING if source.byte()? == 0 => {}
            _ => break,
        }
    }
    Err(Fault::ModuleState(module_name(id)).into())
}
