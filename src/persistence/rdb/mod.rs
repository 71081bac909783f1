//! RDB, the format of snapshots and of `DUMP` payloads, in the dialects of Redis and Valkey.
//!
//! Nothing that is read is trusted: every value is checked in depth, and memory is taken as bytes
//! arrive, never because a length announces them.

mod decode;
mod encode;
mod error;
mod format;
mod loader;
mod module;
pub mod payload;
mod sink;
mod source;
#[cfg(test)]
mod tests;
mod writer;

use std::io::BufRead;

pub use self::error::{Fault, LoadError};
pub use self::format::is_rdb;
pub use self::loader::{LoadOptions, Loaded, Loader};
pub use self::writer::Snapshot;
use crate::config::Config;

/// Reads a whole snapshot and checks every value, without keeping any.
pub fn check(input: &mut dyn BufRead) -> Result<Loaded, LoadError> {
    let config = Config::default();
    let mut loader = Loader::new(input, LoadOptions::default())?;
    while loader.step(None, &config)? {}
    Ok(loader.finish())
}
