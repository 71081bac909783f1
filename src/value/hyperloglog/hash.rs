//! From an element to a register, by MurmurHash64A with Redis's seed.

use super::{INDEX_BITS, REGISTERS};

const SEED: u64 = 0xADC8_3B19;
const MULTIPLIER: u64 = 0xC6A4_A793_5BD1_E995;

/// The element's register, and its rank: the place of the lowest set bit in the rest of the hash.
#[inline]
pub fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur(element);
    let zeroes = (hash >> INDEX_BITS).trailing_zeros().min(u64::BITS - INDEX_BITS);
    (hash as usize % REGISTERS, zeroes as u8 + 1)
}

#[inline]
fn murmur(bytes: &[u8]) -> u64 {
    let scale = |word: u64| word.wrapping_mul(MULTIPLIER);
    let smear = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let words = words.iter().map(|&word| scale(smear(scale(u64::from_le_bytes(word)))));
    let tail = tail.iter().rev().map(|&byte| u64::from(byte)).reduce(|word, byte| word << 8 | byte);
    let hash =
        words.chain(tail).fold(SEED ^ scale(bytes.len() as u64), |hash, word| scale(hash ^ word));
    smear(scale(smear(hash)))
}
