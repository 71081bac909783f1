//! How large a quicklist's nodes get, and which of them are compressed.

use std::cell::Cell;

/// The size limit of nodes that are limited by count.
const COUNTED_SIZE: usize = 8192;

/// What an element is assumed to add to a listpack beside its own bytes.
const ELEMENT_OVERHEAD: usize = 8;

thread_local! {
    static PLAIN_THRESHOLD: Cell<usize> = const { Cell::new(0) };
}

/// Stores elements of `bytes` and more as plain nodes on this thread; 0 restores the default.
pub fn set_plain_threshold(bytes: usize) {
    PLAIN_THRESHOLD.set(bytes);
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Most elements in a node, or -1 to -5 for nodes of 4 to 64 KiB.
    pub fill: i32,
    /// Nodes at each end that stay uncompressed; 0 compresses none.
    pub depth: usize,
}

impl Limits {
    /// Most bytes in a node of several elements.
    #[inline]
    pub fn size(self) -> usize {
        if self.fill < 0 { 2048 << self.fill.unsigned_abs().min(5) } else { COUNTED_SIZE }
    }

    /// Whether one node may have this size and count.
    #[inline]
    pub fn allow(self, size: usize, count: usize) -> bool {
        size <= self.size() && (self.fill < 0 || count <= self.fill.max(1) as usize)
    }

    /// Whether a node is at most half full, by the measure that `fill` names.
    #[inline]
    pub fn allow_twice(self, size: usize, count: usize) -> bool {
        if self.fill < 0 { size * 2 <= self.size() } else { count * 2 <= self.fill as usize }
    }

    /// Whether `element` may join a node of this size and count.
    #[inline]
    pub(super) fn allow_adding(self, size: usize, count: usize, element: &[u8]) -> bool {
        self.allow(size + element.len() + ELEMENT_OVERHEAD, count + 1) && !self.is_huge(element)
    }

    /// Whether `element` is stored as a plain node, outside any listpack.
    #[inline]
    pub(super) fn is_huge(self, element: &[u8]) -> bool {
        element.len() > self.size() || (1..=element.len()).contains(&PLAIN_THRESHOLD.get())
    }
}
