//! Sets of hash slots.

use std::ops::RangeInclusive;
use std::{fmt, iter};

use crate::keyspace::HASH_SLOTS;

/// One bit per slot, in the order of the bus.
#[derive(Clone, PartialEq, Eq)]
pub struct Slots(Box<[u8; Self::BYTES]>);

impl Default for Slots {
    fn default() -> Self {
        Self::from_bytes(&[0; Self::BYTES])
    }
}

impl Slots {
    pub const BYTES: usize = HASH_SLOTS / 8;

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        Self(Box::new(*bytes))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &*self.0
    }

    #[inline]
    pub fn contains(&self, slot: usize) -> bool {
        self.0[slot / 8] & (1 << (slot % 8)) != 0
    }

    /// Tells whether the slot is new.
    pub fn insert(&mut self, slot: usize) -> bool {
        let is_new = !self.contains(slot);
        self.0[slot / 8] |= 1 << (slot % 8);
        is_new
    }

    pub fn remove(&mut self, slot: usize) {
        self.0[slot / 8] &= !(1 << (slot % 8));
    }

    pub fn is_empty(&self) -> bool {
        *self.0 == [0; Self::BYTES]
    }

    pub fn without(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        for (word, other) in rest.0.as_chunks_mut().0.iter_mut().zip(other.0.as_chunks().0) {
            *word = (u128::from_le_bytes(*word) & !u128::from_le_bytes(*other)).to_le_bytes();
        }
        rest
    }

    pub fn within(&self, other: &Self) -> Self {
        self.without(&self.without(other))
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.ranges().flatten()
    }

    /// The runs of consecutive slots, in order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<usize>> {
        let mut end = 0;
        iter::from_fn(move || {
            let start = self.next_present(end)?;
            end = self.next_absent(start).unwrap_or(HASH_SLOTS);
            Some(start..=end - 1)
        })
    }

    fn next_present(&self, from: usize) -> Option<usize> {
        self.next_set_bit(from, |word| word)
    }

    fn next_absent(&self, from: usize) -> Option<usize> {
        self.next_set_bit(from, |word| !word)
    }

    /// The first slot at or after `from` whose bit is set once its word has passed through `map`.
    fn next_set_bit(&self, mut from: usize, map: impl Fn(u128) -> u128) -> Option<usize> {
        let (words, _) = self.0.as_chunks();
        while from < HASH_SLOTS {
            let word = u128::from_le_bytes(words[from / 128]);
            let ahead = map(word) >> (from % 128);
            if ahead != 0 {
                return Some(from + ahead.trailing_zeros() as usize);
            }
            from += 128 - from % 128;
        }
        None
    }
}

impl Extend<usize> for Slots {
    fn extend<I: IntoIterator<Item = usize>>(&mut self, slots: I) {
        for slot in slots {
            self.insert(slot);
        }
    }
}

impl FromIterator<usize> for Slots {
    fn from_iter<I: IntoIterator<Item = usize>>(slots: I) -> Self {
        let mut set = Self::default();
        set.extend(slots);
        set
    }
}

impl fmt::Debug for Slots {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.ranges()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn runs() -> impl Strategy<Value = BTreeSet<usize>> {
        prop::collection::vec((0..HASH_SLOTS + 200, 0..400usize), 0..8).prop_map(|runs| {
            let runs = runs.into_iter().map(|(end, len)| end.saturating_sub(len)..end);
            runs.flatten().filter(|&slot| slot < HASH_SLOTS).collect()
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn behaves_like_a_set(first in runs(), second in runs()) {
            let [a, b] = [&first, &second].map(|set| Slots::from_iter(set.iter().copied()));
            prop_assert!(a.without(&b).iter().eq(first.difference(&second).copied()));
            prop_assert!(a.within(&b).iter().eq(first.intersection(&second).copied()));
            prop_assert_eq!(a.is_empty(), first.is_empty());
            prop_assert!(a.ranges().all(|range| !first.contains(&(range.end() + 1))));
        }
    }
}
