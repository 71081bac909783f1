//! Why a snapshot or a payload could not be read, or a value could not be written.

use std::{fmt, io};

use crate::collections::Corrupt;
use crate::persistence::loading::Interrupted;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("Unexpected EOF reading RDB file")]
    Truncated,
    #[error(transparent)]
    Io(io::Error),
    #[error(transparent)]
    Corrupt(#[from] Corrupt),
    #[error("Wrong signature trying to load DB from file")]
    Signature,
    #[error("Can't handle RDB format version {0}")]
    Version(u16),
    #[error("RDB CRC error: the file says {stated:016x}, its bytes give {actual:016x}")]
    Checksum { stated: u64, actual: u64 },
    #[error("data of the module type '{0}', and Larder has no modules")]
    Module(String),
    #[error(
        "data that the module type '{0}' keeps apart from keys, such as a search index; \
         Larder has no modules, so drop it on the server that wrote it"
    )]
    ModuleState(String),
    #[error("unknown RDB type {0}")]
    UnknownType(u8),
    #[error("{0}, which Larder does not support")]
    Unsupported(&'static str),
    #[error("the data uses database {0}, but `databases` allows only {1}")]
    Database(u64, usize),
    #[error("the key appears twice")]
    Duplicate,
    #[error("Failed loading library: {0}")]
    Library(String),
    #[error(transparent)]
    Interrupted(#[from] Interrupted),
}

/// The fault is boxed so that results on the path of every key stay in registers.
pub type Result<T> = std::result::Result<T, Box<Fault>>;

impl From<Corrupt> for Box<Fault> {
    #[cold]
    fn from(corrupt: Corrupt) -> Self {
        Box::new(corrupt.into())
    }
}

/// Fails with `what` unless the data is `sound`.
#[inline]
pub fn ensure(sound: bool, what: &'static str) -> Result<()> {
    if sound { Ok(()) } else { Err(Corrupt(what).into()) }
}

#[derive(Debug)]
pub struct LoadError {
    pub fault: Box<Fault>,
    /// How many bytes had been read.
    pub offset: u64,
    /// The key whose value was being read.
    pub key: Option<Vec<u8>>,
}

impl LoadError {
    pub fn new(fault: impl Into<Fault>, offset: u64) -> Self {
        Self { fault: Box::new(fault.into()), offset, key: None }
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} (at offset {}", self.fault, self.offset)?;
        if let Some(key) = &self.key {
            write!(out, ", key '{}'", shown(key))?;
        }
        write!(out, ")")
    }
}

impl std::error::Error for LoadError {}

/// A hash has field TTLs, and the chosen format has no place for them.
#[derive(Debug, thiserror::Error)]
#[error(
    "the hash '{0}' has field TTLs, which this rdb-format cannot hold; \
     choose auto, redis-7.4 or valkey-9"
)]
pub struct Unwritable(String);

impl Unwritable {
    pub fn key(key: &[u8]) -> Self {
        Self(shown(key))
    }
}

/// The start of a key, fit for one line of a message.
fn shown(key: &[u8]) -> String {
    key[..key.len().min(200)].escape_ascii().to_string()
}
