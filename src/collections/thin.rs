//! An owned byte string behind one word, so that a dict bucket holds seven of them.
//!
//! The length precedes the bytes: one byte below 255, else that mark and a `usize`.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::{fmt, slice};

use super::dict::Keyed;
use crate::sys::{cpu, heap};

const LONG: u8 = u8::MAX;

pub struct ThinBytes(NonNull<u8>);

// SAFETY: it owns plain bytes, like a `Box<[u8]>`.
unsafe impl Send for ThinBytes {}

fn prefix_len(len: usize) -> usize {
    if len < usize::from(LONG) { 1 } else { 1 + size_of::<usize>() }
}

fn layout(len: usize) -> Layout {
    Layout::array::<u8>(prefix_len(len) + len).expect("the parts are in memory already")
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
            start.write(len.min(usize::from(LONG)) as u8);
            if len >= usize::from(LONG) {
                start.add(1).cast().write_unaligned(len);
            }
            let mut next = start.add(prefix_len(len)).as_ptr();
            for part in parts {
                next.copy_from_nonoverlapping(part.as_ptr(), part.len());
                next = next.add(part.len());
            }
            debug_assert_eq!(next, start.add(layout(len).size()).as_ptr());
            let bytes = Self(start);
            debug_assert_eq!(bytes.len(), len);
            bytes
        }
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        heap::footprint(layout(self.len()).size())
    }

    #[inline]
    fn parts(&self) -> (*mut u8, usize) {
        // SAFETY: `concat` wrote this prefix, and the bytes follow it.
        unsafe {
            match self.0.read() {
                LONG => {
                    let len = self.0.add(1).cast::<usize>();
                    (len.add(1).cast().as_ptr(), len.read_unaligned())
                }
                len => (self.0.add(1).as_ptr(), usize::from(len)),
            }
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
        unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.len())) }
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
    #[inline]
    fn key(&self) -> &[u8] {
        self
    }

    #[inline]
    fn prefetch(&self) {
        cpu::prefetch(self.0.as_ptr());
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
