//! How blocks that other threads free reach the owner of the slabs, without a lock.
//!
//! Each page has a list of such blocks, and the pages whose list is not empty form a stack. The
//! owner takes the stack and each list whole. `tests/models` checks this with loom.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

// The model puts loom's in their place.
use super::{AtomicU32, AtomicU64};

/// No page, at the end of a list of pages.
pub const NONE: u32 = u32::MAX;

/// A linked run of free blocks in one page, by their offsets.
#[derive(Clone, Copy)]
pub struct Freed {
    pub first: u16,
    pub last: u16,
    pub count: u16,
}

impl Freed {
    fn pack(self) -> u64 {
        u64::from(self.first) | u64::from(self.last) << 16 | u64::from(self.count) << 32
    }

    fn unpack(word: u64) -> Self {
        Self { first: word as u16, last: (word >> 16) as u16, count: (word >> 32) as u16 }
    }
}

/// The two words that each page gives to this. Both start as zero.
#[derive(Clone, Copy)]
pub struct Inbox<'a> {
    /// A packed [`Freed`].
    pub freed: &'a AtomicU64,
    pub next_page: &'a AtomicU32,
}

/// The top of the stack of pages.
pub struct Pending(AtomicU32);

impl Pending {
    pub fn new() -> Self {
        Self(AtomicU32::new(NONE))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.load(Relaxed) == NONE
    }

    /// Adds the block at `offset` of `page`. `link` writes the offset of the next block into it,
    /// before anybody else can see it.
    pub fn free(&self, page: u32, inbox: Inbox<'_>, offset: u16, mut link: impl FnMut(u16)) {
        let before = inbox.freed.fetch_update(AcqRel, Relaxed, |word| {
            let Freed { first, last, count } = Freed::unpack(word);
            link(first);
            let last = if count == 0 { offset } else { last };
            Some(Freed { first: offset, last, count: count + 1 }.pack())
        });
        if before == Ok(0) {
            let _ = self.0.fetch_update(Release, Relaxed, |top| {
                inbox.next_page.store(top, Relaxed);
                Some(page)
            });
        }
    }

    /// Gives `take` the blocks of each page that has any. Only one thread may call it.
    pub fn collect<'a>(
        &self,
        inbox_of: impl Fn(u32) -> Inbox<'a>,
        mut take: impl FnMut(u32, Freed),
    ) {
        let mut page = self.0.swap(NONE, Acquire);
        while page != NONE {
            let inbox = inbox_of(page);
            // Read the link first: once the list is empty, another thread may push the page again.
            let next = inbox.next_page.load(Relaxed);
            take(page, Freed::unpack(inbox.freed.swap(0, AcqRel)));
            page = next;
        }
    }
}
