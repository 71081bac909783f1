//! The data structures. They know nothing of commands, clients or configuration.

pub mod compact;
pub mod deadlines;
pub mod dict;
pub mod intset;
pub mod listpack;
pub mod lzf;
pub mod quicklist;
pub mod schedule;
pub mod skiplist;
pub mod thin;

/// The source of every random choice that need not be secret.
pub type Rng = rand::rngs::SmallRng;

/// Bytes from a file or a peer that do not form the structure they claim to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Corrupt(pub &'static str);
