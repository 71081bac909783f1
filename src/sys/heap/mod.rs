//! The global allocator: it routes each request by size, and counts what is in use.
//!
//! | Size | Comes from |
//! |---|---|
//! | up to 8 KiB, on the thread that called [`claim`] | [`slabs`], in close size classes |
//! | 2 MiB and more | a mapping of its own, in huge pages |
//! | the rest | the C library |
//!
//! General allocators round a 38-byte key to 48 bytes; the slabs give it 38. They take no lock,
//! so a forked child may allocate freely.
#![allow(unsafe_code)]

mod classes;
pub mod huge_pages;
mod mapping;
mod pages;
mod remote;
mod slabs;
mod warming;

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{ptr, thread};

use self::classes::Class;
use self::mapping::HUGE_PAGE;
use self::pages::Fill;
pub use self::warming::{Warming, start_warming};
use super::affinity::{self, Work};

/// Bytes of empty pages that a growing heap needs at hand.
pub const SPARE: usize = pages::SPARE_PAGES * pages::PAGE;

#[global_allocator]
static HEAP: Heap = Heap;

/// Bytes in use that did not come from the slabs.
static OUTSIDE_SLABS: AtomicUsize = AtomicUsize::new(0);

/// Gives the slabs to the calling thread. Only the first call in a process has an effect.
pub fn claim() {
    slabs::claim();
}

/// Bytes allocated and not freed. Only the thread that called [`claim`] sees the slabs' share.
#[inline]
pub fn used() -> usize {
    OUTSIDE_SLABS.load(Relaxed) + slabs::owned().map_or(0, slabs::Slabs::used)
}

/// The bytes that a request for `size` really takes.
pub fn footprint(size: usize) -> usize {
    match Layout::array::<u8>(size).ok().and_then(Class::of) {
        Some(class) if size > 0 => class.size(),
        _ => size,
    }
}

/// The empty pages that [`trim`] leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// [`SPARE`] and an eighth of the heap's size. A heap in flux is likely to want them again, and
    /// returning part of a huge page splits that.
    Spare,
    Nothing,
}

/// Takes back what other threads freed, and returns up to `limit` bytes of empty pages to the
/// system. Tells whether more are left.
pub fn trim(limit: usize, keep: Keep) -> bool {
    slabs::owned().is_some_and(|slabs| {
        if keep == Keep::Spare {
            slabs.trim(limit, (SPARE + slabs.used() / 8) / pages::PAGE)
        } else {
            slabs.close_empty_pages();
            slabs.trim(limit, 0)
        }
    })
}

/// Gives the whole pages within part of a block back to the system. The block stays allocated.
///
/// # Safety
/// The caller must own the range, and accept that any byte of it may turn to zero until it next
/// writes to that page.
pub unsafe fn discard(start: *mut u8, size: usize) {
    let skipped = start.align_offset(pages::PAGE).min(size);
    // SAFETY: by the caller's contract; no system's pages are larger than ours.
    unsafe { mapping::discard(start.add(skipped), (size - skipped) / pages::PAGE * pages::PAGE) };
}

/// Writes during a fork split the heap's huge pages, which would make the next fork as slow as
/// without them. This joins them again, on a thread of its own, until it is dropped.
///
/// Where it cannot, it has the kernel free the parts that were copied or given back meanwhile.
pub struct Rejoining(Arc<AtomicBool>);

impl Rejoining {
    /// The pause between two pages. The loop stalls while a page that it touches is being copied,
    /// so copying takes only a small share of the time.
    const REST: Duration = Duration::from_millis(2);

    pub fn start() -> Self {
        let chunks = slabs::owned().filter(|_| huge_pages::are_asked_for());
        let chunks = chunks.map(slabs::Slabs::chunks_in_use).unwrap_or_default();
        let stop = Arc::<AtomicBool>::default();
        let handle = Self(Arc::clone(&stop));
        if !chunks.is_empty() {
            let _ = affinity::spawn("huge-pages", Work::Background, move || {
                let may_join = huge_pages::may_be_forced();
                for (chunk, fill) in chunks.into_iter().take_while(|_| !stop.load(Relaxed)) {
                    let is_joined =
                        may_join && fill == Fill::Whole && mapping::join_huge_page(chunk);
                    if !is_joined {
                        mapping::split_huge_pages(chunk, HUGE_PAGE);
                    }
                    thread::sleep(Self::REST);
                }
            });
        }
        handle
    }
}

impl Drop for Rejoining {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub used: usize,
    /// The part of `used` that is in larger blocks, or belongs to other threads.
    pub outside_slabs: usize,
    /// Free bytes in pages that are partly used.
    pub wasted: usize,
    /// Bytes of empty pages that the system has not got back.
    pub idle: usize,
}

pub fn usage() -> Usage {
    let (wasted, idle) = slabs::owned().map_or((0, 0), slabs::Slabs::spare);
    Usage { used: used(), outside_slabs: OUTSIDE_SLABS.load(Relaxed), wasted, idle }
}

/// Stops allocating from partly used pages, so that they empty as their blocks are copied away.
pub fn drain_sparse_pages() {
    if let Some(slabs) = slabs::owned() {
        slabs.drain_sparse_pages();
    }
}

/// Like [`drain_sparse_pages`], for all pages that hold a `T`: when most `T`s are about to be freed,
/// the few that are made meanwhile would keep every one of those pages in use.
pub fn drain_pages_of<T>() {
    if let Some((slabs, class)) = slabs::owned().zip(Class::of(Layout::new::<T>())) {
        slabs.drain_class(class);
    }
}

pub fn stop_draining() {
    if let Some(slabs) = slabs::owned() {
        slabs.stop_draining();
    }
}

pub fn is_draining(address: *const u8) -> bool {
    slabs::owned().is_some_and(|slabs| slabs.is_draining(address))
}

/// Has the C library return its free memory to the system, where it can.
pub fn purge_outside_slabs() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes the library's own locks, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}

struct Heap;

fn is_mapped(layout: Layout) -> bool {
    layout.size() >= HUGE_PAGE && layout.align() <= 4096
}

#[inline]
fn from_slabs(layout: Layout) -> Option<*mut u8> {
    slabs::owned()?.allocate(Class::of(layout)?)
}

/// Allocates outside the slabs. A fresh mapping is always zeroed.
#[inline(never)]
fn from_elsewhere(layout: Layout, from_system: impl FnOnce() -> *mut u8) -> *mut u8 {
    let block = if is_mapped(layout) { mapping::map_huge(layout.size()) } else { from_system() };
    if block.is_null() {
        super::log::report_failed_allocation(layout.size());
    } else {
        OUTSIDE_SLABS.fetch_add(layout.size(), Relaxed);
    }
    block
}

// SAFETY: each source returns blocks that fit the layout, and a block goes back to its source:
// the slabs know theirs by address, and `is_mapped` tells the other two apart by layout.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is that of `System`.
        from_slabs(layout)
            .unwrap_or_else(|| from_elsewhere(layout, || unsafe { System.alloc(layout) }))
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let Some(block) = from_slabs(layout) else {
            // SAFETY: the caller's contract is that of `System`.
            return from_elsewhere(layout, || unsafe { System.alloc_zeroed(layout) });
        };
        // SAFETY: the block has room for `layout`.
        unsafe { block.write_bytes(0, layout.size()) };
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if let Some(slabs) = slabs::holding(block) {
            // SAFETY: the block is in the slabs, and the caller gives it up.
            return unsafe { slabs.free(block) };
        }
        OUTSIDE_SLABS.fetch_sub(layout.size(), Relaxed);
        if is_mapped(layout) {
            // SAFETY: `from_elsewhere` mapped it with this size.
            unsafe { mapping::unmap(block, layout.size()) }
        } else {
            // SAFETY: no other source is left.
            unsafe { System.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller guarantees that `size` is valid for this alignment.
        let new = unsafe { Layout::from_size_align_unchecked(size, old.align()) };
        let resized = if slabs::holding(block).is_some() {
            if Class::of(old) == Class::of(new) {
                return block;
            }
            ptr::null_mut()
        } else if is_mapped(old) && is_mapped(new) {
            // SAFETY: the block is a mapping of the old size.
            unsafe { mapping::remap(block, old.size(), size) }
        } else if !is_mapped(old) && !is_mapped(new) && Class::of(new).is_none() {
            // SAFETY: the block came from `System` with the old layout.
            unsafe { System.realloc(block, old, size) }
        } else {
            ptr::null_mut()
        };
        if !resized.is_null() {
            OUTSIDE_SLABS.fetch_add(size.wrapping_sub(old.size()), Relaxed);
            return resized;
        }
        // SAFETY: the two blocks are distinct, and each holds the bytes that are copied.
        unsafe {
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, old.size().min(size));
                self.dealloc(block, old);
            }
            moved
        }
    }
}
