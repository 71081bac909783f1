//! Hands out 64 KiB pages of one reserved range, lowest first, and returns idle ones to the system.
//!
//! Pages are grouped in chunks of one huge page. A chunk with holes opts out of huge pages, or
//! the kernel would fill the holes again. So does one that was not [warmed](super::warming) before
//! its first use, until it is full.

use std::cell::Cell;

use super::mapping::{self, HUGE_PAGE, PageSize};
use super::warming;

pub const PAGE: usize = 64 << 10;
const PAGES_PER_CHUNK: usize = HUGE_PAGE / PAGE;
const _: () = assert!(PAGES_PER_CHUNK == u32::BITS as usize);

/// The first chunks use small pages, which keeps an idle server small.
const SMALL_CHUNKS: usize = 3;

/// The number of chunks that are faulted in ahead of the one that is being filled.
const WARM_CHUNKS: usize = 3;

/// Chunks that are made usable at once. That call must wait for any chunk that is being warmed.
const COMMIT_STEP: usize = 16;

/// Empty pages that a busy heap keeps for the next burst: more than opening a chunk brings.
pub const SPARE_PAGES: usize = PAGES_PER_CHUNK * (2 * WARM_CHUNKS + 3) / 2;

/// Splitting a huge page costs as much as returning this many pages.
const SPLIT_COST: usize = PAGES_PER_CHUNK / 2;

/// How much of a chunk is handed out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fill {
    Whole,
    Partial,
}

/// One bit per page. All zeroes is a valid value.
struct Chunk {
    free: Cell<u32>,
    /// Free pages that still hold memory.
    resident: Cell<u32>,
    has_holes: Cell<bool>,
}

pub struct Pages {
    base: *mut u8,
    chunks: &'static [Chunk],
    committed: Cell<usize>,
    /// No chunk below this one has a free page.
    lowest_free: Cell<usize>,
    /// Free pages that still hold memory.
    idle: Cell<usize>,
    taken: Cell<usize>,
}

/// A table that is never freed, and costs memory only where it is touched.
///
/// # Safety
/// All zeroes must be a valid `T`.
pub unsafe fn zeroed_table<T>(len: usize) -> Option<&'static [T]> {
    let start = mapping::map(len * size_of::<T>());
    // SAFETY: the mapping is zeroed, page-aligned, large enough and never unmapped.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
}

impl Pages {
    pub fn reserve(bytes: usize) -> Option<Self> {
        // SAFETY: a zeroed `Chunk` is valid.
        let chunks = unsafe { zeroed_table(bytes / HUGE_PAGE) }?;
        let base = mapping::reserve(chunks.len() * HUGE_PAGE);
        let [committed, lowest_free, idle, taken] = [const { Cell::new(0) }; 4];
        (!base.is_null()).then_some(Self { base, chunks, committed, lowest_free, idle, taken })
    }

    pub fn capacity(&self) -> usize {
        self.chunks.len() * PAGES_PER_CHUNK
    }

    /// No page from this one on has been handed out.
    pub fn ever_taken(&self) -> usize {
        self.committed.get() * PAGES_PER_CHUNK
    }

    /// The address of each chunk that is in use and may have been a huge page.
    pub fn chunks_in_use(&self) -> Vec<(usize, Fill)> {
        let describe = |index: usize| {
            let fill = match self.chunks[index].free.get() {
                0 => Fill::Whole,
                u32::MAX => return None,
                _ => Fill::Partial,
            };
            Some((self.start(index * PAGES_PER_CHUNK).addr(), fill))
        };
        (SMALL_CHUNKS..self.committed.get()).filter_map(describe).collect()
    }

    /// The pages that are handed out, and the free ones that still hold memory.
    pub fn counts(&self) -> (usize, usize) {
        (self.taken.get(), self.idle.get())
    }

    #[inline]
    pub fn start(&self, page: usize) -> *mut u8 {
        self.base.wrapping_add(page * PAGE)
    }

    /// The page and the offset in it. An address outside the range gives a page past `capacity`.
    #[inline]
    pub fn locate(&self, address: *const u8) -> (usize, usize) {
        let offset = address.addr().wrapping_sub(self.base.addr());
        (offset / PAGE, offset % PAGE)
    }

    pub fn take(&self) -> Option<usize> {
        let index = (self.lowest_free.get()..self.committed.get())
            .find(|&index| self.chunks[index].free.get() != 0)
            .or_else(|| self.commit_chunks())?;
        self.lowest_free.set(index);
        let chunk = &self.chunks[index];
        if chunk.free.get() == u32::MAX && index >= SMALL_CHUNKS {
            self.set_has_holes(index, chunk.resident.get() != u32::MAX);
            for next in index + 1..=index + WARM_CHUNKS {
                self.warm(next);
            }
        }
        let page = chunk.free.get().trailing_zeros() as usize;
        self.idle.update(|idle| idle - (chunk.resident.get() >> page & 1) as usize);
        chunk.free.update(|free| free & !(1 << page));
        chunk.resident.update(|resident| resident & !(1 << page));
        if chunk.free.get() == 0 {
            self.set_has_holes(index, false);
        }
        self.taken.update(|taken| taken + 1);
        Some(index * PAGES_PER_CHUNK + page)
    }

    /// # Safety
    /// The page must come from `take`, and nothing in it may be used again.
    pub unsafe fn give_back(&self, page: usize) {
        let index = page / PAGES_PER_CHUNK;
        let bit = 1 << (page % PAGES_PER_CHUNK);
        let chunk = &self.chunks[index];
        debug_assert_eq!(chunk.free.get() & bit, 0);
        chunk.free.update(|free| free | bit);
        chunk.resident.update(|resident| resident | bit);
        self.idle.update(|idle| idle + 1);
        self.taken.update(|taken| taken - 1);
        self.lowest_free.update(|lowest| lowest.min(index));
    }

    /// Returns about `limit` bytes of idle pages beyond `spare` to the system. Tells whether more
    /// are left.
    pub fn trim(&self, limit: usize, spare: usize) -> bool {
        let mut budget = limit / PAGE;
        for index in (self.lowest_free.get()..self.committed.get()).rev() {
            if budget == 0 || self.idle.get() <= spare {
                break;
            }
            budget = budget.saturating_sub(self.discard_idle(index));
        }
        self.idle.get() > spare
    }

    /// Returns a chunk's idle pages to the system, and tells what that cost, in pages.
    fn discard_idle(&self, index: usize) -> usize {
        let chunk = &self.chunks[index];
        let mut idle = u64::from(chunk.resident.take());
        if idle == 0 {
            return 0;
        }
        let mut cost = idle.count_ones() as usize;
        let stays_in_use = chunk.free.get() != u32::MAX;
        let may_be_huge = !chunk.has_holes.get();
        self.set_has_holes(index, stays_in_use);
        if stays_in_use && may_be_huge {
            let first = index * PAGES_PER_CHUNK + idle.trailing_zeros() as usize;
            mapping::split_huge_pages(self.start(first).addr(), PAGE);
            cost += SPLIT_COST;
        }
        while idle != 0 {
            let first = idle.trailing_zeros() as usize;
            let run = (idle >> first).trailing_ones() as usize;
            // SAFETY: these pages were given back.
            unsafe { mapping::discard(self.start(index * PAGES_PER_CHUNK + first), run * PAGE) };
            idle &= u64::MAX << (first + run);
            self.idle.update(|idle| idle - run);
        }
        cost
    }

    fn set_has_holes(&self, index: usize, holes: bool) {
        if self.chunks[index].has_holes.replace(holes) != holes && index >= SMALL_CHUNKS {
            let pages = if holes { PageSize::Small } else { PageSize::Huge };
            mapping::prefer_pages(self.start(index * PAGES_PER_CHUNK), HUGE_PAGE, pages);
        }
    }

    /// Has the side thread fault a chunk in as one huge page, if it is free and holds no memory.
    fn warm(&self, index: usize) {
        if index == self.committed.get() {
            self.commit_chunks();
        }
        if let Some(chunk) = self.chunks.get(index)
            && (chunk.free.get(), chunk.resident.get()) == (u32::MAX, 0)
        {
            chunk.resident.set(u32::MAX);
            self.idle.update(|idle| idle + PAGES_PER_CHUNK);
            warming::warm_page(self.start(index * PAGES_PER_CHUNK).addr());
        }
    }

    /// Makes more chunks usable, and returns the first of them.
    fn commit_chunks(&self) -> Option<usize> {
        let first = self.committed.get();
        let count = if first == 0 { SMALL_CHUNKS } else { COMMIT_STEP };
        let chunks = self.chunks.get(first..first + count)?;
        let start = self.start(first * PAGES_PER_CHUNK);
        // SAFETY: the chunks exist, so they lie in the reserved range.
        unsafe { mapping::commit(start, count * HUGE_PAGE) }.then_some(())?;
        let pages = if first > 0 { PageSize::Huge } else { PageSize::Small };
        mapping::prefer_pages(start, count * HUGE_PAGE, pages);
        for chunk in chunks.iter() {
            chunk.free.set(u32::MAX);
        }
        self.committed.set(first + count);
        Some(first)
    }
}
