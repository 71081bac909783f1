//! An owned byte string behind one word, so that a dict bucket holds seven of them.
//!
//! A length below 255 rides in a byte of the word that no address uses. A longer string has that
//! mark there instead, and its length as a `usize` before its bytes.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::{fmt, slice};

use super::dict::Keyed;
use crate::sys::{cpu, heap};

const LONG: usize = u8::MAX as usize;

/// Systems hand out addresses below this bit, and keep any tags of their own in the top byte.
const LEN_SHIFT: u32 = 48;
const LEN_MASK: usize = LONG << LEN_SHIFT;

/// Points, without its length byte, to a live allocation of `layout(len)`.
pub struct ThinBytes(NonNull<u8>);

// SAFETY: it owns plain bytes, like a `Box<[u8]>`.
unsafe impl Send for ThinBytes {}

#[inline]
fn prefix_len(len: usize) -> usize {
    if len < LONG { 0 } else { size_of::<usize>() }
}

#[inline]
fn layout(len: usize) -> Layout {
    Layout::array::<u8>((prefix_len(len) + len).max(1)).expect("the parts are in memory already")
}

impl ThinBytes {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        Self::concat([bytes])
    }

    #[inline]
    pub fn concat<const N: usize>(parts: [&[u8]; N]) -> Self {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        // SAFETY: the layout is never empty, and has room for the prefix and every part.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout(len)))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout(len)));
            assert!(start.addr().get() & LEN_MASK == 0, "an address has more than 48 bits");
            if len >= LONG {
                start.cast().write_unaligned(len);
            }
            let mut next = start.add(prefix_len(len)).as_ptr();
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
            let bytes = Self(start.map_addr(|address| address | len.min(LONG) << LEN_SHIFT));
            debug_assert_eq!(bytes.as_ptr_range().end, next.cast_const());
            bytes
        }
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        heap::footprint(layout(self.len()).size())
    }

    #[inline]
    fn allocation(&self) -> *mut u8 {
        self.0.as_ptr().map_addr(|address| address & !LEN_MASK)
    }

    #[inline]
    fn parts(&self) -> (*mut u8, usize) {
        match (self.allocation(), (self.0.addr().get() & LEN_MASK) >> LEN_SHIFT) {
            // SAFETY: `concat` wrote the length there, and the bytes follow it.
            (start, LONG) => unsafe {
                (start.add(prefix_len(LONG)), start.cast::<usize>().read_unaligned())
            },
            short => short,
        }
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let (start, len) = self.parts();
        // SAFETY: `concat` wrote `len` bytes at `start`, and only `drop` frees them.
        unsafe { slice::from_raw_parts(start, len) }
    }
}

impl DerefMut for ThinBytes {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let (start, len) = self.parts();
        // SAFETY: as in `deref`, and `self` is the only owner.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: `concat` allocated this layout.
        unsafe { alloc::dealloc(self.allocation(), layout(self.len())) }
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> Self {
        Self::new(self)
    }
}

impl fmt::Debug for ThinBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

impl Keyed for ThinBytes {
    /// With bare members the table takes half of the memory, so it is allowed to get a little
    /// fuller.
    const MAX_LOAD: usize = 8;

    #[inline]
    fn key(&self) -> &[u8] {
        self
    }

    #[inline]
    fn prefetch(&self) {
        cpu::prefetch(self.allocation());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_its_bytes_on_both_sides_of_the_long_prefix() {
        for len in [0, 1, 253, 254, 255, 256, 70_000] {
            let bytes: Vec<u8> = (0..len).map(|n| n as u8).collect();
            let (head, tail) = bytes.split_at(len / 2);
            assert_eq!(*ThinBytes::concat([head, tail]).clone(), *bytes);
        }
    }
}
