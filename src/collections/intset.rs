//! A sorted array of distinct integers in one allocation, byte for byte Redis's intset.
//!
//! The layout is the width of a number (`u32`: 2, 4 or 8), the count (`u32`) and the numbers, all
//! little-endian. The width grows with the widest number and never shrinks. The caller keeps the
//! count at or below [`MAX_LEN`].

use std::cmp::Ordering;
use std::mem;

use super::Corrupt;

pub const MAX_LEN: usize = 1 << 30;

const HEADER: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Intset(Box<[u8]>);

impl Default for Intset {
    fn default() -> Self {
        Self(Box::new([2, 0, 0, 0, 0, 0, 0, 0]))
    }
}

impl Intset {
    /// The only way in from a file or a peer: checks the size and the order.
    pub fn from_untrusted(bytes: Vec<u8>) -> Result<Self, Corrupt> {
        let Some((&[width @ (2 | 4 | 8), 0, 0, 0, a, b, c, d], numbers)) =
            bytes.split_first_chunk()
        else {
            return Err(Corrupt("intset without a valid header"));
        };
        if u64::from(u32::from_le_bytes([a, b, c, d])) * u64::from(width) != numbers.len() as u64 {
            return Err(Corrupt("intset of another size than its header says"));
        }
        let intset = Self(bytes.into());
        let is_ordered = intset.iter().is_sorted_by(|a, b| a < b);
        is_ordered.then_some(intset).ok_or(Corrupt("intset that is not in ascending order"))
    }

    /// From numbers in any order, with or without repeats.
    pub fn from_numbers(mut numbers: Vec<i64>) -> Self {
        numbers.sort_unstable();
        numbers.dedup();
        let extremes = numbers.first().into_iter().chain(numbers.last());
        Self::encode(numbers.iter().copied(), extremes.copied().map(width_of).max().unwrap_or(2))
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn into_bytes(self) -> Box<[u8]> {
        self.0
    }

    #[inline]
    pub fn len(&self) -> usize {
        (self.0.len() - HEADER) >> self.width().trailing_zeros()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.len() == HEADER
    }

    /// The number of rank `index`, which must be below the length.
    #[inline]
    pub fn at(&self, index: usize) -> i64 {
        decode(&self.0[HEADER + index * self.width()..][..self.width()])
    }

    /// The numbers in ascending order.
    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = i64> + ExactSizeIterator {
        self.0[HEADER..].chunks_exact(self.width()).map(decode)
    }

    #[inline]
    pub fn contains(&self, number: i64) -> bool {
        self.search(number).is_ok()
    }

    /// Tells whether the number is new.
    pub fn insert(&mut self, number: i64) -> bool {
        let Err(index) = self.search(number) else { return false };
        if width_of(number) > self.width() {
            *self = Self::encode(self.iter(), width_of(number));
        }
        self.splice(index, 0, &number.to_le_bytes()[..self.width()]);
        true
    }

    /// Tells whether the number was there.
    pub fn remove(&mut self, number: i64) -> bool {
        self.search(number).map(|index| self.splice(index, 1, &[])).is_ok()
    }

    #[inline]
    fn width(&self) -> usize {
        usize::from(self.0[0])
    }

    #[inline]
    fn search(&self, number: i64) -> Result<usize, usize> {
        fn among<const WIDTH: usize>(numbers: &[u8], number: i64) -> Result<usize, usize> {
            let order = |held: &[u8; WIDTH]| -> Ordering { decode(held).cmp(&number) };
            numbers.as_chunks().0.binary_search_by(order)
        }
        match self.width() {
            2 => among::<2>(&self.0[HEADER..], number),
            4 => among::<4>(&self.0[HEADER..], number),
            _ => among::<8>(&self.0[HEADER..], number),
        }
    }

    fn encode(numbers: impl ExactSizeIterator<Item = i64>, width: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEADER + numbers.len() * width);
        bytes.extend((width as u32).to_le_bytes());
        bytes.extend((numbers.len() as u32).to_le_bytes());
        numbers.for_each(|number| bytes.extend_from_slice(&number.to_le_bytes()[..width]));
        Self(bytes.into())
    }

    /// Replaces `count` numbers at `index` with the encoded numbers `new`.
    fn splice(&mut self, index: usize, count: usize, new: &[u8]) {
        let start = HEADER + index * self.width();
        let width = self.width();
        let mut bytes = mem::take(&mut self.0).into_vec();
        bytes.reserve_exact(new.len());
        bytes.splice(start..start + count * width, new.iter().copied());
        self.0 = bytes.into();
        let len = self.len() as u32;
        self.0[4..HEADER].copy_from_slice(&len.to_le_bytes());
    }
}

fn width_of(number: i64) -> usize {
    match number {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

#[inline(always)]
fn decode(bytes: &[u8]) -> i64 {
    match *bytes {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => i64::from_le_bytes(bytes.try_into().expect("a width is 2, 4 or 8")),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_like_an_ordered_set(
            steps in prop::collection::vec((0..3u8, -2..2i64, prop::sample::select(vec![0, 14, 15, 30, 31, 62])), 0..60),
        ) {
            let mut intset = Intset::default();
            let mut model = BTreeSet::new();
            for (action, factor, shift) in steps {
                let number: i64 = factor << shift;
                prop_assert_eq!(intset.contains(number), model.contains(&number));
                match action {
                    0 => prop_assert_eq!(intset.remove(number), model.remove(&number)),
                    _ => prop_assert_eq!(intset.insert(number), model.insert(number)),
                }
            }
            prop_assert!((0..intset.len()).map(|index| intset.at(index)).eq(model.iter().copied()));
            prop_assert!(Intset::from_numbers(model.into_iter().rev().collect()).iter().eq(intset.iter()));
            prop_assert_eq!(Intset::from_untrusted(intset.as_bytes().to_vec()), Ok(intset));
        }
    }

    #[test]
    fn has_the_layout_of_redis() {
        let intset = Intset::from_numbers(vec![70_000, -1]);
        assert_eq!(intset.as_bytes(), b"\x04\0\0\0\x02\0\0\0\xff\xff\xff\xff\x70\x11\x01\0");
    }

    #[test]
    fn refuses_a_bad_width_size_or_order() {
        for bytes in [
            &b"\x02\0\0\0"[..],
            b"\x03\0\0\0\0\0\0\0",
            b"\x02\0\0\0\xff\xff\xff\xff\x01\0",
            b"\x02\0\0\0\x02\0\0\0\x02\0\x01\0",
            b"\x02\0\0\0\x02\0\0\0\x01\0\x01\0",
        ] {
            assert!(Intset::from_untrusted(bytes.to_vec()).is_err(), "{bytes:?}");
        }
    }
}
