//! A sequence of strings and integers in one allocation, byte for byte Redis's listpack.
//!
//! The layout is the total size (`u32`), the count (`u16`, saturating), the elements and an end
//! mark. Each element ends with its own size, so the sequence can be walked from either end.
//! Finding an element is linear, and a change moves the bytes behind it: keep listpacks small.
//! The caller keeps the total below [`SAFE_SIZE`].

pub mod element;
mod padded;
#[cfg(test)]
mod tests;

use std::mem;
use std::ops::Range;

pub use self::element::Element;
use self::element::{END, Encoded, WITHOUT_TRAILER};
pub use self::padded::{End, Padded};
use super::Corrupt;
use crate::sys::{cpu, heap};

/// No listpack should be grown past this many bytes.
pub const SAFE_SIZE: usize = 1 << 30;

/// The bytes before the first element.
pub const HEADER: usize = 6;
const UNKNOWN_COUNT: u16 = u16::MAX;

/// Where an element starts, or the end. A change invalidates the positions behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(usize);

/// A packed sequence. `TRAILED` says whether each element ends with its size.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Pack<const TRAILED: bool>(Box<[u8]>);

pub type Listpack = Pack<true>;

/// A listpack whose elements do not end with their size. It is a byte per element smaller, is
/// walked only forwards, and must be converted to a [`Listpack`] to leave the process.
pub type ForwardPack = Pack<false>;

impl<const TRAILED: bool> Default for Pack<TRAILED> {
    fn default() -> Self {
        Self(Box::new([HEADER as u8 + 1, 0, 0, 0, 0, 0, END]))
    }
}

impl Listpack {
    /// The only way in from a file or a peer: checks every element.
    pub fn from_untrusted(bytes: Vec<u8>) -> Result<Self, Corrupt> {
        let Some((&[a, b, c, d, low, high], [elements @ .., END])) = bytes.split_first_chunk()
        else {
            return Err(Corrupt("listpack without a header or an end mark"));
        };
        if u32::from_le_bytes([a, b, c, d]) as usize != bytes.len() {
            return Err(Corrupt("listpack of another size than its header says"));
        }
        let mut rest = elements;
        let mut count = 0;
        while !rest.is_empty() {
            rest = element::skip_checked(rest).ok_or(Corrupt("malformed listpack element"))?;
            count += 1;
        }
        match u16::from_le_bytes([low, high]) {
            stated if stated == UNKNOWN_COUNT || usize::from(stated) == count => {
                let mut listpack = Self(bytes.into());
                listpack.write_header(count);
                Ok(listpack)
            }
            _ => Err(Corrupt("listpack with another count than its header says")),
        }
    }

    /// The position `count` elements before `position`, or the start.
    fn retreat(&self, position: Position, count: usize) -> Position {
        let mut iter = self.range(self.start()..position);
        iter.by_ref().rev().take(count).for_each(drop);
        iter.back_position()
    }

    /// The position of element `index`, walking from the nearer end; past the last, the end.
    pub fn seek(&self, index: usize) -> Position {
        match self.len().saturating_sub(index) {
            behind if behind < index => self.retreat(self.end(), behind),
            _ => self.advance(self.start(), index),
        }
    }
}

impl<const TRAILED: bool> Pack<TRAILED> {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn into_bytes(self) -> Box<[u8]> {
        self.0
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        heap::footprint(self.0.len())
    }

    #[inline]
    pub fn prefetch(&self) {
        cpu::prefetch_bytes(&self.0);
    }

    #[inline]
    pub fn len(&self) -> usize {
        match u16::from_le_bytes([self.0[4], self.0[5]]) {
            UNKNOWN_COUNT => self.iter().count(),
            count => usize::from(count),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start() == self.end()
    }

    #[inline]
    pub fn start(&self) -> Position {
        Position(HEADER)
    }

    /// The position after the last element.
    #[inline]
    pub fn end(&self) -> Position {
        Position(self.0.len() - 1)
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_, TRAILED> {
        self.range(self.start()..self.end())
    }

    #[inline]
    pub fn range(&self, range: Range<Position>) -> Iter<'_, TRAILED> {
        Iter { rest: &self.0[range.start.0..range.end.0], front: range.start.0 }
    }

    /// The element at `position`, unless that is the end.
    #[inline]
    pub fn get(&self, position: Position) -> Option<Element<'_>> {
        self.range(position..self.end()).next()
    }

    /// The position `count` elements after `position`, or the end.
    #[inline]
    pub fn advance(&self, position: Position, count: usize) -> Position {
        let mut iter = self.range(position..self.end());
        iter.pass(count);
        iter.position()
    }

    /// Looks for `wanted` among the first elements of records of `stride` elements, at most three.
    #[inline]
    pub fn find(&self, wanted: &[u8], stride: usize) -> Option<Position> {
        debug_assert!((1..=3).contains(&stride));
        let canonical = Element::from(wanted);
        let head = element::short_string_head(wanted.len());
        // The last bytes of an element, as far as they belong to `wanted`, tell most others apart.
        let tail =
            wanted.iter().rev().take(8).rev().fold(0, |tail, &byte| tail << 8 | u64::from(byte));
        let mask = !u64::MAX.unbounded_shl(8 * wanted.len().min(8) as u32);
        let bytes = &self.0[..];
        let mut at = HEADER;
        loop {
            let start = at;
            // Where names are equally long, the processor predicts each step and need not wait.
            if Some(bytes[at]) == head {
                let end = at + 1 + wanted.len();
                let last = u64::from_be_bytes(*bytes[..end].last_chunk()?);
                if last & mask == tail && bytes[at + 1..end] == *wanted {
                    return Some(Position(start));
                }
                at = end + usize::from(TRAILED);
            } else {
                let (element, size) = element::decode_in::<TRAILED>(&bytes[at..])?;
                if element == canonical || element == Element::Bytes(wanted) {
                    return Some(Position(start));
                }
                at += size;
            }
            if stride > 1 {
                at += element::size_at::<TRAILED>(bytes, at)?;
            }
            if stride > 2 {
                at += element::size_at::<TRAILED>(bytes, at)?;
            }
        }
    }

    /// Whether two records of `stride` elements start with the same string, however each spells it.
    pub fn has_repeats(&self, stride: usize) -> bool {
        let identities = self.iter().step_by(stride).map(|name| match (name.to_int(), name) {
            (None, Element::Bytes(bytes)) => (None, bytes),
            (number, _) => (number, &[][..]),
        });
        let mut names: Vec<_> = identities.collect();
        names.sort_unstable();
        names.windows(2).any(|pair| pair[0] == pair[1])
    }

    #[inline]
    pub fn push<'a>(&mut self, element: impl Into<Element<'a>>) {
        self.insert(self.end(), [element.into()]);
    }

    /// Inserts `elements` before `position`.
    #[inline]
    pub fn insert<const N: usize>(&mut self, position: Position, elements: [Element<'_>; N]) {
        self.splice(position, 0, elements);
    }

    #[inline]
    pub fn replace<'a>(&mut self, position: Position, element: impl Into<Element<'a>>) {
        self.splice(position, 1, [element.into()]);
    }

    /// Removes up to `count` elements; `position` then names the one that followed them.
    pub fn remove(&mut self, position: Position, count: usize) {
        self.splice(position, count, []);
    }

    /// Replaces up to `count` elements at `position` with `elements`, moving the rest once.
    #[inline]
    pub fn splice<const N: usize>(
        &mut self,
        position: Position,
        count: usize,
        elements: [Element<'_>; N],
    ) {
        let mut old = self.range(position..self.end());
        let len = self.len() - old.pass(count) + N;
        let end = old.position();
        let encoded = elements.map(Encoded::new);
        let size = encoded.iter().map(Encoded::len_in::<TRAILED>).sum();
        let mut gap = self.resize_gap(position.0..end.0, size);
        for element in &encoded {
            gap = element.write_in::<TRAILED>(gap);
        }
        self.write_header(len);
    }

    /// The same elements in the other form.
    pub fn converted<const OTHER: bool>(&self) -> Pack<OTHER> {
        const STRIDE: usize = 16;
        // A trailer takes one byte, and at most one more for every 128 of its element.
        let trailers = if OTHER { self.len() + self.0.len() / 128 } else { 0 };
        let mut bytes = vec![0; self.0.len() + trailers + STRIDE];
        let mut from = HEADER;
        let mut gap = &mut bytes[HEADER..];
        while let Some(size) = element::size_at::<WITHOUT_TRAILER>(&self.0, from) {
            match self.0[from..].first_chunk::<STRIDE>() {
                // A copy of fixed size needs no call; later elements overwrite the excess.
                Some(chunk) if size <= STRIDE => gap[..STRIDE].copy_from_slice(chunk),
                _ => gap[..size].copy_from_slice(&self.0[from..from + size]),
            }
            from += element::whole_size::<TRAILED>(size);
            gap = element::end_element::<OTHER>(gap, size);
        }
        gap[0] = END;
        let spare = gap.len() - 1;
        bytes.truncate(bytes.len() - spare);
        write_header(&mut bytes, self.len());
        Pack(bytes.into())
    }

    /// Moves the elements from `position` on into a listpack of their own.
    pub fn split_off(&mut self, position: Position) -> Self {
        let mut tail = Self::default();
        let moved = self.range(position..self.end());
        tail.resize_gap(HEADER..HEADER, moved.rest.len()).copy_from_slice(moved.rest);
        tail.write_header(moved.count());
        self.remove(position, usize::MAX);
        tail
    }

    pub fn append(&mut self, other: &Self) {
        let len = self.len() + other.len();
        let end = self.end().0;
        let added = other.iter().rest;
        self.resize_gap(end..end, added.len()).copy_from_slice(added);
        self.write_header(len);
    }

    /// Resizes the range `gap` to `size` bytes, and returns those bytes for the caller to fill.
    #[inline]
    fn resize_gap(&mut self, gap: Range<usize>, size: usize) -> &mut [u8] {
        if size != gap.len() {
            let mut bytes = mem::take(&mut self.0).into_vec();
            let old_total = bytes.len();
            let total = bytes.len() - gap.len() + size;
            bytes.reserve_exact(total.saturating_sub(old_total));
            bytes.resize(total.max(old_total), 0);
            bytes.copy_within(gap.end..old_total, gap.start + size);
            bytes.truncate(total);
            self.0 = bytes.into();
        }
        &mut self.0[gap.start..gap.start + size]
    }

    #[inline]
    fn write_header(&mut self, count: usize) {
        write_header(&mut self.0, count);
    }
}

/// Writes the size of the listpack `bytes` and its element `count` into its header.
#[inline]
pub fn write_header(bytes: &mut [u8], count: usize) {
    let total = u32::try_from(bytes.len()).expect("callers bound a listpack's size");
    let stated = u16::try_from(count).unwrap_or(UNKNOWN_COUNT);
    bytes[..4].copy_from_slice(&total.to_le_bytes());
    bytes[4..HEADER].copy_from_slice(&stated.to_le_bytes());
}

impl<'a, E: Into<Element<'a>>, const TRAILED: bool> Extend<E> for Pack<TRAILED> {
    fn extend<I: IntoIterator<Item = E>>(&mut self, elements: I) {
        let mut count = self.len();
        let mut bytes = mem::take(&mut self.0).into_vec();
        bytes.pop();
        for element in elements {
            let start = bytes.len();
            let encoded = Encoded::new(element.into());
            bytes.resize(start + encoded.len_in::<TRAILED>(), 0);
            encoded.write_in::<TRAILED>(&mut bytes[start..]);
            count += 1;
        }
        bytes.push(END);
        self.0 = bytes.into();
        self.write_header(count);
    }
}

impl<'a, E: Into<Element<'a>>, const TRAILED: bool> FromIterator<E> for Pack<TRAILED> {
    fn from_iter<I: IntoIterator<Item = E>>(elements: I) -> Self {
        let mut listpack = Self::default();
        listpack.extend(elements);
        listpack
    }
}

#[derive(Clone, Default)]
pub struct Iter<'a, const TRAILED: bool = true> {
    rest: &'a [u8],
    front: usize,
}

impl<const TRAILED: bool> Iter<'_, TRAILED> {
    /// The position of the element that `next` returns.
    #[inline]
    pub fn position(&self) -> Position {
        Position(self.front)
    }

    /// The position of the element that `next_back` last returned.
    #[inline]
    pub fn back_position(&self) -> Position {
        Position(self.front + self.rest.len())
    }

    /// Skips up to `count` elements and tells how many there were.
    #[inline]
    pub fn pass(&mut self, count: usize) -> usize {
        self.by_ref().take(count).count()
    }
}

impl<'a, const TRAILED: bool> Iterator for Iter<'a, TRAILED> {
    type Item = Element<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Element<'a>> {
        let (element, size) = element::decode_in::<TRAILED>(self.rest)?;
        self.rest = &self.rest[size..];
        self.front += size;
        Some(element)
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (rest, last) = self.rest.split_at(self.rest.len() - element::last_size(self.rest)?);
        self.rest = rest;
        element::decode(last).map(|(element, _)| element)
    }
}
