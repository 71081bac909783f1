//! Size classes: every size up to 64 bytes, steps of 8 up to 256, then eight steps to each doubling.

use std::alloc::Layout;

/// A free block must hold a link.
const SMALLEST: usize = size_of::<u16>();
const EXACT_LIMIT: usize = 64;
const FINE_LIMIT: usize = 256;
const FINE_CLASSES: usize = EXACT_LIMIT + (FINE_LIMIT - EXACT_LIMIT) / 8;
const LARGEST: usize = 8192;

/// Every multiple of this alignment falls in a class that is a multiple of it too.
const MAX_ALIGN: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(u8);

impl Class {
    pub const COUNT: usize = FINE_CLASSES + 8 * (LARGEST / FINE_LIMIT).ilog2() as usize;

    /// The smallest class that fits `layout`, if any does.
    #[inline]
    pub fn of(layout: Layout) -> Option<Self> {
        let last = layout.pad_to_align().size().max(SMALLEST) - 1;
        if last >= LARGEST || layout.align() > MAX_ALIGN {
            return None;
        }
        if last < FINE_LIMIT {
            let index =
                if last < EXACT_LIMIT { last } else { EXACT_LIMIT + (last - EXACT_LIMIT) / 8 };
            return Some(Self(index as u8));
        }
        let doublings = (last / FINE_LIMIT).ilog2() as usize;
        let step = (last >> (last.ilog2() - 3)) - 8;
        Some(Self((FINE_CLASSES + 8 * doublings + step) as u8))
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    pub fn size(self) -> usize {
        match self.index().checked_sub(FINE_CLASSES) {
            None if self.index() < EXACT_LIMIT => self.index() + 1,
            None => EXACT_LIMIT + (self.index() + 1 - EXACT_LIMIT) * 8,
            Some(coarse) => (9 + coarse % 8) * ((FINE_LIMIT / 8) << (coarse / 8)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_layout_gets_a_close_and_aligned_class() {
        for align in [1, 2, 8, 16, 32, 64] {
            for size in 1..=LARGEST {
                let layout = Layout::from_size_align(size, align).unwrap().pad_to_align();
                let class = Class::of(layout).unwrap();
                assert!(class.index() < Class::COUNT);
                assert!((layout.size()..layout.size() * 9 / 8 + 8).contains(&class.size()));
                assert_eq!(class.size() % align, 0);
            }
        }
        assert_eq!(Class::of(Layout::new::<[u8; LARGEST + 1]>()), None);
    }
}
