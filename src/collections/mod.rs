//! The data structures. They know nothing of commands, clients or configuration.

pub mod compact;
pub mod deadlines;
pub mod dict;
pub mod intset;
pub mod listpack;
pub mod lzf;
pub mod map;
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

/// The sum of the first `count` of `sizes`, estimated from up to `samples` of them.
pub fn estimate_total(sizes: impl Iterator<Item = usize>, count: usize, samples: usize) -> usize {
    let sampled = samples.max(1).min(count);
    let sum: usize = sizes.take(sampled).sum();
    (sum as u128 * count as u128 / sampled.max(1) as u128) as usize
}

/// Whether a block of this size can lie in the heap's slabs. Defragmentation moves no other, since
/// that would win nothing and could take long.
pub fn fits_a_slab(bytes: usize) -> bool {
    bytes <= 8 << 10
}
