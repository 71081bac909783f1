//! A key's slot in a cluster, and a way to work it out only once per request.

use crate::resp::Words;

pub const HASH_SLOTS: usize = 16_384;

const POLYNOMIAL: u16 = 0x1021;

/// `TABLES[n][byte]` is the CRC-16/XMODEM of `byte` followed by `n` zeros.
static TABLES: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut byte = 0;
    while byte < 256 {
        let mut crc = (byte as u16) << 8;
        let mut bits = 0;
        while bits < 64 {
            crc = (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { POLYNOMIAL };
            tables[bits / 8][byte] = crc;
            bits += 1;
        }
        byte += 1;
    }
    tables
};

/// The slot of the part between the key's first braces if that is not empty, or else of all of it.
#[inline]
pub fn hash_slot(key: &[u8]) -> usize {
    let crc = checksum::<true>(key).or_else(|| checksum::<false>(hashed_part(key)));
    usize::from(crc.unwrap_or(0)) % HASH_SLOTS
}

fn hashed_part(key: &[u8]) -> &[u8] {
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let inside = &key[open + 1..];
        inside.iter().position(|&byte| byte == b'}').map(|len| &inside[..len])
    });
    tag.filter(|tag| !tag.is_empty()).unwrap_or(key)
}

/// Takes eight bytes a step. Leading zeros do not change this CRC, so they pad the first step.
#[inline(always)]
fn checksum<const STOPS_AT_BRACE: bool>(bytes: &[u8]) -> Option<u16> {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let step = |crc: u16, word: u64| {
        let difference = word ^ (ONES * u64::from(b'{'));
        if STOPS_AT_BRACE && difference.wrapping_sub(ONES) & !difference & (ONES << 7) != 0 {
            return None;
        }
        let bytes = (word ^ (u64::from(crc) << 48)).to_le_bytes();
        Some(TABLES.iter().zip(bytes).fold(0, |crc, (table, byte)| crc ^ table[usize::from(byte)]))
    };
    let (head, words) = bytes.as_rchunks::<8>();
    let crc = match bytes.first_chunk() {
        _ if head.is_empty() => 0,
        Some(first) => step(0, u64::from_be_bytes(*first) >> (64 - 8 * head.len()))?,
        None => step(0, head.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)))?,
    };
    words.iter().try_fold(crc, |crc, word| step(crc, u64::from_be_bytes(*word)))
}

/// The slot that all keys of one request share. It knows the request and its keys by their
/// addresses, so it must not outlive their bytes. The default knows none.
#[derive(Clone, Copy, Debug, Default)]
pub struct SlotHint {
    request: usize,
    first_key: usize,
    last_key: usize,
    slot: usize,
}

impl SlotHint {
    #[inline]
    pub(super) fn new(key: &[u8], slot: usize) -> Self {
        Self { request: 0, first_key: key.as_ptr().addr(), last_key: key.as_ptr().addr(), slot }
    }

    /// Adds another key of the request. One in another slot leaves a hint that knows nothing.
    #[inline]
    pub(super) fn and(self, other: Self) -> Self {
        if self.slot != other.slot || self.last_key == 0 {
            return Self::default();
        }
        let first_key = self.first_key.min(other.first_key);
        Self { first_key, last_key: self.last_key.max(other.last_key), ..self }
    }

    #[inline]
    pub(super) fn for_request(self, words: Words<'_>) -> Self {
        Self { request: if self.last_key == 0 { 0 } else { address(words) }, ..self }
    }

    #[inline]
    pub(super) fn slot_of_request(&self, words: Words<'_>) -> Option<usize> {
        (address(words) == self.request).then_some(self.slot)
    }

    #[inline]
    pub(super) fn slot_of(&self, key: &[u8]) -> usize {
        if (self.first_key..=self.last_key).contains(&key.as_ptr().addr()) {
            debug_assert_eq!(self.slot, hash_slot(key));
            return self.slot;
        }
        hash_slot(key)
    }
}

#[inline]
fn address(words: Words<'_>) -> usize {
    words.get(0).unwrap_or_default().as_ptr().addr()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn slots_follow_hash_tags() {
        assert_eq!(hash_slot(b"123456789"), 0x31C3);
        assert_eq!(hash_slot(b"a{123456789}{b}"), 0x31C3);
        assert_ne!(hash_slot(b"{}{123456789}"), 0x31C3);
    }

    proptest! {
        #[test]
        fn agrees_with_a_byte_at_a_time(key in prop::collection::vec(prop_oneof![9 => any::<u8>(), 1 => b'z'..=b'}'], 0..40)) {
            let crc = crc16::State::<crc16::XMODEM>::calculate(hashed_part(&key));
            prop_assert_eq!(hash_slot(&key), usize::from(crc) % HASH_SLOTS);
        }
    }
}
