//! The growable string, for values that are long or are changed in place.
//!
//! Short strings that are only ever replaced whole live in their [`Entry`] instead.

use std::mem;
use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;

use super::{Depth, Entry, Stored, Typed, Value, View};
use crate::sys::{cpu, heap};

/// Growth doubles the capacity up to this size, and adds an eighth or this much after that.
const MAX_DOUBLING: usize = 1 << 20;

/// From this length on, sending a string from where it lies costs less than copying it.
const WORTH_SHARING: usize = 32 << 10;

#[derive(Debug)]
pub struct Str(Storage);

#[derive(Debug)]
enum Storage {
    Owned(Vec<u8>),
    /// A long string that has not been edited since it was set. Replies in flight may hold it too.
    Shared(SharedBytes),
}

/// The bytes of a long string. They stay as they are, whatever becomes of its key.
#[derive(Clone, Debug)]
pub struct SharedBytes(Arc<Vec<u8>>);

impl AsRef<[u8]> for SharedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Str {
    /// The entry's string, if it is worth sending without a copy.
    #[inline]
    pub fn shared(entry: &Entry) -> Option<SharedBytes> {
        match entry.value()? {
            Value::String(Self(Storage::Shared(bytes))) => Some(bytes.clone()),
            _ => None,
        }
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.with_room_for(self.len() + bytes.len()).extend_from_slice(bytes);
    }

    /// Pads the string with zero bytes until it is at least `len` long.
    pub fn grow_to(&mut self, len: usize) {
        let own = self.with_room_for(len);
        own.resize(len.max(own.len()), 0);
    }

    /// Overwrites from `offset` on, padding any gap with zero bytes.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        self.grow_to(offset + bytes.len());
        self[offset..offset + bytes.len()].copy_from_slice(bytes);
    }

    /// Replaces the bytes at `range`. It suits small edits, and leaves little room to spare.
    pub fn splice(&mut self, range: Range<usize>, bytes: &[u8]) {
        let own = self.owned();
        let old_len = own.len();
        let len = own.len() - range.len() + bytes.len();
        if len > own.capacity() {
            own.reserve_exact((len + len / 8).next_multiple_of(8) - old_len);
        }
        own.resize(len.max(old_len), 0);
        own.copy_within(range.end..old_len, range.start + bytes.len());
        own[range.start..][..bytes.len()].copy_from_slice(bytes);
        own.truncate(len);
    }

    /// Replaces the contents if that neither allocates nor leaves much room unused.
    pub(super) fn overwrite(&mut self, bytes: &[u8]) -> bool {
        let own = match &mut self.0 {
            Storage::Owned(own) => Some(own),
            Storage::Shared(SharedBytes(shared)) => Arc::get_mut(shared),
        };
        let fitting = bytes.len()..=bytes.len() + bytes.len() / 8;
        let Some(own) = own.filter(|own| fitting.contains(&own.capacity())) else { return false };
        own.clear();
        own.extend_from_slice(bytes);
        true
    }

    fn with_room_for(&mut self, len: usize) -> &mut Vec<u8> {
        let own = self.owned();
        if len > own.capacity() {
            let spare = if own.is_empty() { 0 } else { len.min(MAX_DOUBLING).max(len / 8) };
            own.reserve_exact(len + spare - own.len());
        }
        own
    }

    #[inline]
    fn buffer(&self) -> &Vec<u8> {
        match &self.0 {
            Storage::Owned(own) => own,
            Storage::Shared(SharedBytes(shared)) => shared,
        }
    }

    /// The bytes, to edit. They are copied only if a reply still holds them.
    #[inline]
    fn owned(&mut self) -> &mut Vec<u8> {
        if let Storage::Shared(SharedBytes(shared)) = &mut self.0 {
            self.0 = Storage::Owned(mem::take(Arc::make_mut(shared)));
        }
        match &mut self.0 {
            Storage::Owned(own) => own,
            Storage::Shared(_) => unreachable!("it has just been replaced"),
        }
    }
}

impl Default for Str {
    fn default() -> Self {
        Self(Storage::Owned(Vec::new()))
    }
}

impl PartialEq for Str {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

/// The copy has bytes of its own, so that deleting either key frees memory.
impl Clone for Str {
    fn clone(&self) -> Self {
        self.to_vec().into()
    }
}

impl From<Vec<u8>> for Str {
    fn from(bytes: Vec<u8>) -> Self {
        if bytes.len() < WORTH_SHARING {
            Self(Storage::Owned(bytes))
        } else {
            Self(Storage::Shared(SharedBytes(Arc::new(bytes))))
        }
    }
}

impl Deref for Str {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.buffer()
    }
}

impl DerefMut for Str {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.owned()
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
        1 + self.buffer().capacity() / (64 << 10)
    }

    fn footprint(&self, _samples: usize) -> usize {
        heap::footprint(self.buffer().capacity())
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
                prop_assert!(string.buffer().capacity() <= 2 * model.len());
            }
        }
    }
}
