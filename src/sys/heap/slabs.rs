//! Small blocks, cut from pages that each serve one size class.
//!
//! One thread owns the slabs and allocates without atomics. Any thread may free: the others pass
//! the block through [`super::remote`].

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64};

use super::classes::Class;
use super::huge_pages;
use super::pages::{Fill, PAGE, Pages, zeroed_table};
use super::remote::{Freed, Inbox, NONE, Pending};

static SLABS: OnceLock<Shared> = OnceLock::new();

thread_local! {
    static OWNED: Cell<Option<&'static Slabs>> = const { Cell::new(None) };
}

/// The slabs as every thread may see them: enough to free a block.
pub struct Shared(Slabs);

// SAFETY: `Shared::free` reads only atomics and fields that never change, unless it runs on the
// owner, which alone can reach the cells, through `OWNED`.
unsafe impl Sync for Shared {}
// SAFETY: as above; the value never leaves its static.
unsafe impl Send for Shared {}

pub fn claim() {
    if SLABS.get().is_some() {
        return;
    }
    huge_pages::detect();
    // Twice the machine's memory leaves room for swap. Past that, the C library takes over.
    if let Some(slabs) = Slabs::reserve(crate::sys::resources::physical_memory().saturating_mul(2))
        && SLABS.set(Shared(slabs)).is_ok()
    {
        OWNED.set(SLABS.get().map(|shared| &shared.0));
    }
}

/// The slabs, if this thread owns them.
#[inline]
pub fn owned() -> Option<&'static Slabs> {
    OWNED.get()
}

/// The slabs, if `block` came from them.
#[inline]
pub fn holding(block: *const u8) -> Option<&'static Shared> {
    SLABS.get().filter(|Shared(slabs)| slabs.pages.locate(block).0 < slabs.headers.len())
}

impl Shared {
    /// # Safety
    /// `block` must be a live block of these slabs, and is not used again.
    #[inline]
    pub unsafe fn free(&self, block: *mut u8) {
        // SAFETY: by the caller's contract.
        unsafe {
            match owned() {
                Some(slabs) => slabs.free_local(block),
                None => self.0.free_remote(block),
            }
        }
    }
}

/// The state of one page. All zeroes is a valid value.
///
/// A free block starts with the offset of the next one, as a `u16`.
#[repr(align(32))]
struct Header {
    /// Its [`Inbox`], for blocks that other threads free.
    remote: AtomicU64,
    next_pending: AtomicU32,
    /// Neighbours in the ring of this class's pages that have room.
    previous: Cell<u32>,
    next: Cell<u32>,
    class: Cell<u8>,
    /// The page is kept out of its ring, even with room, until it is empty.
    is_draining: Cell<bool>,
    size: Cell<u16>,
    capacity: Cell<u16>,
    used: Cell<u16>,
    /// Blocks cut so far; those of them that are not in use form the free list.
    cut: Cell<u16>,
    first_free: Cell<u16>,
}

const _: () = assert!(size_of::<Header>() == 32);

impl Header {
    fn inbox(&self) -> Inbox<'_> {
        Inbox { freed: &self.remote, next_page: &self.next_pending }
    }

    #[inline]
    fn has_room(&self) -> bool {
        self.used < self.capacity
    }
}

pub struct Slabs {
    pages: Pages,
    headers: &'static [Header],
    /// For each class, the page to allocate from: the head of its ring.
    current: [Cell<u32>; Class::COUNT],
    pending: Pending,
    used: Cell<usize>,
    /// Some page may be draining.
    has_drained: Cell<bool>,
}

impl Slabs {
    fn reserve(bytes: usize) -> Option<Self> {
        let pages = Pages::reserve(bytes)?;
        // SAFETY: a zeroed `Header` is valid.
        let headers = unsafe { zeroed_table(pages.capacity()) }?;
        let current = [const { Cell::new(NONE) }; Class::COUNT];
        Some(Self {
            pages,
            headers,
            current,
            pending: Pending::new(),
            used: Cell::new(0),
            has_drained: Cell::new(false),
        })
    }

    #[inline]
    pub fn used(&self) -> usize {
        if !self.pending.is_empty() {
            self.collect_remote();
        }
        self.used.get()
    }

    /// Free bytes: in pages that are in use, and in empty pages that are resident.
    pub fn spare(&self) -> (usize, usize) {
        let current = self
            .current
            .iter()
            .map(Cell::get)
            .filter(|&page| page != NONE)
            .map(|page| self.header(page));
        let untouched: usize = current
            .map(|header| {
                usize::from(header.capacity.get() - header.cut.get())
                    * usize::from(header.size.get())
            })
            .sum();
        let (taken, idle) = self.pages.counts();
        ((taken * PAGE).saturating_sub(self.used() + untouched), idle * PAGE)
    }

    pub fn drain_sparse_pages(&self) {
        self.drain(|header, page| {
            let is_current = self.current[usize::from(header.class.get())].get() == page;
            !is_current && header.used.get() < header.capacity.get() - header.capacity.get() / 8
        });
    }

    pub fn drain_class(&self, class: Class) {
        self.drain(|header, _| usize::from(header.class.get()) == class.index());
    }

    fn drain(&self, is_chosen: impl Fn(&Header, u32) -> bool) {
        self.has_drained.set(true);
        for (header, page) in self.headers[..self.pages.ever_taken()].iter().zip(0..) {
            let starts = header.used.get() > 0 && is_chosen(header, page);
            if starts && !header.is_draining.replace(true) && header.has_room() {
                self.unlink(page);
            }
        }
    }

    pub fn stop_draining(&self) {
        let pages = if self.has_drained.take() { self.pages.ever_taken() } else { 0 };
        for (header, page) in self.headers[..pages].iter().zip(0..) {
            if header.is_draining.take() && header.has_room() {
                self.link(page);
            }
        }
    }

    pub fn is_draining(&self, address: *const u8) -> bool {
        self.headers
            .get(self.pages.locate(address).0)
            .is_some_and(|header| header.is_draining.get())
    }

    pub fn chunks_in_use(&self) -> Vec<(usize, Fill)> {
        self.pages.chunks_in_use()
    }

    /// Releases the empty page that each size class keeps in reserve.
    pub fn close_empty_pages(&self) {
        self.collect_remote();
        for page in self.current.iter().map(Cell::get).filter(|&page| page != NONE) {
            if self.header(page).used.get() == 0 {
                self.unlink(page);
                // SAFETY: no block of the page is in use, and no ring leads to it.
                unsafe { self.pages.give_back(page as usize) };
            }
        }
    }

    pub fn trim(&self, limit: usize, spare: usize) -> bool {
        self.collect_remote();
        self.pages.trim(limit, spare)
    }

    #[inline]
    pub fn allocate(&self, class: Class) -> Option<*mut u8> {
        let page = match self.current[class.index()].get() {
            NONE => self.open_page(class)?,
            page => page,
        };
        let header = self.header(page);
        let block = if header.used.get() < header.cut.get() {
            let block = self.block(page, header.first_free.get());
            // SAFETY: the free list is not empty, so its head is a free block with a link.
            header.first_free.set(unsafe { block.read_unaligned() });
            block
        } else {
            self.block(page, header.cut.replace(header.cut.get() + 1) * header.size.get())
        };
        header.used.update(|used| used + 1);
        self.used.update(|used| used + usize::from(header.size.get()));
        if !header.has_room() {
            self.unlink(page);
        }
        Some(block.cast())
    }

    /// # Safety
    /// `block` must be a live block of these slabs, and is not used again.
    #[inline]
    unsafe fn free_local(&self, block: *mut u8) {
        let (page, offset) = self.pages.locate(block);
        let freed = Freed { first: offset as u16, last: offset as u16, count: 1 };
        // SAFETY: by the caller's contract.
        unsafe { self.take_back(page as u32, freed) }
    }

    /// # Safety
    /// As for `free_local`, on any thread.
    #[cold]
    unsafe fn free_remote(&self, block: *mut u8) {
        let (page, offset) = self.pages.locate(block);
        // SAFETY: the block is ours until it has been linked.
        let link = |next| unsafe { block.cast::<u16>().write_unaligned(next) };
        self.pending.free(page as u32, self.headers[page].inbox(), offset as u16, link);
    }

    #[cold]
    fn collect_remote(&self) {
        // SAFETY: `free_remote` linked these blocks, which their users gave up.
        let take_back = |page, freed| unsafe { self.take_back(page, freed) };
        self.pending.collect(|page| self.header(page).inbox(), take_back);
    }

    /// # Safety
    /// `freed` must link blocks of `page` that count as used, and that nobody uses.
    #[inline]
    unsafe fn take_back(&self, page: u32, freed: Freed) {
        let header = self.header(page);
        debug_assert!((1..=header.used.get()).contains(&freed.count));
        // SAFETY: by the caller's contract.
        unsafe {
            self.block(page, freed.last).write_unaligned(header.first_free.replace(freed.first))
        };
        if !header.has_room() && !header.is_draining.get() {
            self.link(page);
        }
        header.used.update(|used| used - freed.count);
        self.used.update(|used| used - usize::from(freed.count) * usize::from(header.size.get()));
        // A class keeps its last page, so that allocating and freeing one block repeatedly stays
        // cheap.
        if header.used.get() == 0 && (header.is_draining.get() || header.next.get() != page) {
            if !header.is_draining.take() {
                self.unlink(page);
            }
            // SAFETY: no block of the page is in use, and no ring leads to it.
            unsafe { self.pages.give_back(page as usize) };
        }
    }

    #[cold]
    fn open_page(&self, class: Class) -> Option<u32> {
        self.collect_remote();
        if self.current[class.index()].get() == NONE {
            let page = self.pages.take()? as u32;
            let header = self.header(page);
            header.class.set(class.index() as u8);
            header.size.set(class.size() as u16);
            header.capacity.set((PAGE / class.size()) as u16);
            header.cut.set(0);
            self.link(page);
        }
        Some(self.current[class.index()].get())
    }

    /// Puts a page last in its ring, which gives it the longest time to empty.
    fn link(&self, page: u32) {
        let header = self.header(page);
        let current = &self.current[usize::from(header.class.get())];
        if current.get() == NONE {
            current.set(page);
            header.previous.set(page);
        }
        let last = self.header(current.get()).previous.replace(page);
        header.previous.set(last);
        self.header(last).next.set(page);
        header.next.set(current.get());
    }

    fn unlink(&self, page: u32) {
        let header = self.header(page);
        let previous = header.previous.get();
        let next = header.next.get();
        self.header(previous).next.set(next);
        self.header(next).previous.set(previous);
        let current = &self.current[usize::from(header.class.get())];
        if current.get() == page {
            current.set(if next == page { NONE } else { next });
        }
    }

    #[inline]
    fn header(&self, page: u32) -> &Header {
        &self.headers[page as usize]
    }

    #[inline]
    fn block(&self, page: u32, offset: u16) -> *mut u16 {
        self.pages.start(page as usize).wrapping_add(usize::from(offset)).cast()
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::Layout;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        #[test]
        fn blocks_never_overlap_and_all_come_back(
            steps in prop::collection::vec((1..9usize, 0..8u8, any::<usize>()), 0..3000),
        ) {
            let slabs = Slabs::reserve(64 << 20).unwrap();
            let mut live: Vec<(*mut u8, usize, u8)> = Vec::new();
            let free = |(block, size, mark): (*mut u8, usize, u8), remote: bool| {
                // SAFETY: the block is live and `size` long, and has left `live`.
                unsafe {
                    assert_eq!(std::slice::from_raw_parts(block, size), vec![mark; size]);
                    if remote { slabs.free_remote(block) } else { slabs.free_local(block) }
                }
            };
            for (scale, action, pick) in steps {
                if action < 5 || live.is_empty() {
                    let size = scale.pow(4) * 2;
                    let class = Class::of(Layout::array::<u8>(size).unwrap()).unwrap();
                    let block = slabs.allocate(class).unwrap();
                    // SAFETY: the class has room for `size` bytes.
                    unsafe { block.write_bytes(pick as u8, size) };
                    live.push((block, size, pick as u8));
                } else {
                    free(live.swap_remove(pick % live.len()), action > 5);
                }
                if pick % 100 == 0 {
                    slabs.close_empty_pages();
                    slabs.trim(usize::MAX, 0);
                    match action {
                        0..2 => slabs.drain_sparse_pages(),
                        2..4 => slabs.drain_class(Class::of(Layout::new::<[u8; 8192]>()).unwrap()),
                        _ => slabs.stop_draining(),
                    }
                }
            }
            let remote = true;
            for block in live {
                free(block, remote);
            }
            prop_assert_eq!(slabs.used(), 0);
            prop_assert!(!slabs.trim(usize::MAX, 0));
        }
    }
}
