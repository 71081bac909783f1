//! The growable string, for values that are long or are changed in place.
//!
//! Short strings that are only ever replaced whole live in their [`Entry`] instead.

use std::ops::{Deref, DerefMut, Range};

use super::{Depth, Entry, Stored, Typed, Value, View};
use crate::sys::{cpu, heap};

/// Growth doubles the capacity up to this size, and adds an eighth or this much after that.
const MAX_DOUBLING: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Str(Vec<u8>);

impl Str {
    pub fn append(&mut self, bytes: &[u8]) {
        self.make_room(self.0.len() + bytes.len());
        self.0.extend_from_slice(bytes);
    }

    /// Pads the string with zero bytes until it is at least `len` long.
    pub fn grow_to(&mut self, len: usize) {
        self.make_room(len);
        self.0.resize(len.max(self.0.len()), 0);
    }

    /// Overwrites from `offset` on, padding any gap with zero bytes.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        self.grow_to(offset + bytes.len());
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
    }

    /// Replaces the bytes at `range`. It suits small edits, and leaves little room to spare.
    pub fn splice(&mut self, range: Range<usize>, bytes: &[u8]) {
        let old_len = self.0.len();
        let len = self.0.len() - range.len() + bytes.len();
        if len > self.0.capacity() {
            self.0.reserve_exact((len + len / 8).next_multiple_of(8) - old_len);
        }
        self.0.resize(len.max(old_len), 0);
        self.0.copy_within(range.end..old_len, range.start + bytes.len());
        self.0[range.start..][..bytes.len()].copy_from_slice(bytes);
        self.0.truncate(len);
    }

    /// Replaces the contents if that neither allocates nor leaves much room unused.
    pub(super) fn overwrite(&mut self, bytes: &[u8]) -> bool {
        let fits = (bytes.len()..=bytes.len() + bytes.len() / 8).contains(&self.0.capacity());
        if fits {
            self.0.clear();
            self.0.extend_from_slice(bytes);
        }
        fits
    }

    fn make_room(&mut self, len: usize) {
        if len > self.0.capacity() {
            let spare = if self.0.is_empty() { 0 } else { len.min(MAX_DOUBLING).max(len / 8) };
            self.0.reserve_exact(len + spare - self.0.len());
        }
    }
}

impl From<Vec<u8>> for Str {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl Deref for Str {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Str {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Stored for Str {
    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_empty_collection(&self) -> bool {
        false
    }

    fn allocations(&self) -> usize {
        // The kernel frees a long string page by page.
        1 + self.0.capacity() / (64 << 10)
    }

    fn footprint(&self, _samples: usize) -> usize {
        heap::footprint(self.0.capacity())
    }

    fn prefetch(&self, _element: Option<&[u8]>, depth: Depth) {
        if depth == Depth::Near {
            cpu::prefetch_bytes(self);
        }
    }
}

impl From<Str> for Value {
    fn from(string: Str) -> Self {
        Self::String(string)
    }
}

impl Typed for Str {
    type View = [u8];

    #[inline]
    fn view(entry: &Entry) -> Option<&[u8]> {
        if let View::String(bytes) = entry.view() { Some(bytes) } else { None }
    }

    fn of(value: &mut Value) -> Option<&mut Self> {
        if let Value::String(string) = value { Some(string) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn behaves_like_a_vector(steps: Vec<(Option<u8>, Vec<u8>)>) {
            let mut string = Str::default();
            let mut model = Vec::new();
            for (offset, bytes) in steps {
                let start = offset.map_or(model.len(), usize::from);
                match offset {
                    Some(_) => string.write_at(start, &bytes),
                    None => string.append(&bytes),
                }
                model.resize(model.len().max(start + bytes.len()), 0);
                model.splice(start..start + bytes.len(), bytes);
                prop_assert_eq!(&*string, &*model);
                prop_assert!(string.0.capacity() <= 2 * model.len());
            }
        }
    }
}
