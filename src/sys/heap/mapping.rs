//! Anonymous memory from the kernel.

use std::ptr;

use super::huge_pages;

pub const HUGE_PAGE: usize = 2 << 20;

fn map_with(size: usize, protection: libc::c_int) -> *mut u8 {
    // SAFETY: a new anonymous mapping aliases nothing.
    let start = unsafe {
        libc::mmap(ptr::null_mut(), size, protection, libc::MAP_PRIVATE | libc::MAP_ANON, -1, 0)
    };
    if start == libc::MAP_FAILED { ptr::null_mut() } else { start.cast() }
}

/// Zeroed memory, or null.
pub fn map(size: usize) -> *mut u8 {
    map_with(size, libc::PROT_READ | libc::PROT_WRITE)
}

/// Zeroed memory that prefers huge pages, or null.
pub fn map_huge(size: usize) -> *mut u8 {
    let start = map(size);
    if !start.is_null() {
        prefer_pages(start, size, PageSize::Huge);
    }
    start
}

/// Address space aligned to a huge page, which costs nothing until [`commit`]; or null.
pub fn reserve(size: usize) -> *mut u8 {
    map_with(size + HUGE_PAGE, libc::PROT_NONE).map_addr(|start| start.next_multiple_of(HUGE_PAGE))
}

/// Makes reserved space usable.
///
/// # Safety
/// The range must lie in space from [`reserve`].
pub unsafe fn commit(start: *mut u8, size: usize) -> bool {
    // SAFETY: the range is ours, and gaining access invalidates nothing.
    unsafe { libc::mprotect(start.cast(), size, libc::PROT_READ | libc::PROT_WRITE) == 0 }
}

/// Gives the memory behind a range back to the system; the range stays usable.
///
/// # Safety
/// The range must be mapped, and its contents no longer needed.
pub unsafe fn discard(start: *mut u8, size: usize) {
    let advice = if cfg!(target_os = "linux") { libc::MADV_DONTNEED } else { libc::MADV_FREE };
    // SAFETY: by the caller's contract.
    unsafe { libc::madvise(start.cast(), size, advice) };
}

/// The size of the pages that the kernel is asked to back a range with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageSize {
    Small,
    Huge,
}

pub fn prefer_pages(start: *mut u8, size: usize, pages: PageSize) {
    #[cfg(target_os = "linux")]
    if huge_pages::are_asked_for() {
        let advice = match pages {
            PageSize::Huge => libc::MADV_HUGEPAGE,
            PageSize::Small => libc::MADV_NOHUGEPAGE,
        };
        // SAFETY: this advice changes no contents, and fails on a bad range.
        unsafe { libc::madvise(start.cast(), size, advice) };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (start, size, pages);
}

/// Makes the memory at `address` one huge page again, where the kernel can: Linux 6.1. Tells
/// whether it did.
pub fn join_huge_page(address: usize) -> bool {
    const MADV_COLLAPSE: libc::c_int = 25;
    back_differently(address, HUGE_PAGE, MADV_COLLAPSE)
}

/// Splits the huge pages of which a range holds only a part, or that are no longer mapped whole.
///
/// The kernel keeps all of a huge page for as long as any of it is mapped, though the resident size
/// counts only that part. It does not split one that a forked child shares.
pub fn split_huge_pages(address: usize, size: usize) {
    const MADV_COLD: libc::c_int = 20;
    back_differently(address, size, MADV_COLD);
}

/// Brings in the memory of a range as a write would, where the kernel can: Linux 5.14.
pub fn populate(address: usize, size: usize) {
    const MADV_POPULATE_WRITE: libc::c_int = 23;
    back_differently(address, size, MADV_POPULATE_WRITE);
}

/// Gives Linux advice that changes no contents, so the range may be in use, or gone.
fn back_differently(address: usize, size: usize, advice: libc::c_int) -> bool {
    // SAFETY: each caller's advice changes no contents, and fails on a bad range.
    huge_pages::are_asked_for()
        && unsafe { libc::madvise(ptr::without_provenance_mut(address), size, advice) } == 0
}

/// # Safety
/// The range must be one whole mapping that is no longer used.
pub unsafe fn unmap(start: *mut u8, size: usize) {
    // SAFETY: by the caller's contract.
    unsafe { libc::munmap(start.cast(), size) };
}

/// Resizes a mapping without copying, or returns null and leaves it as it was.
///
/// # Safety
/// The range must be one whole mapping. On success only the result may be used.
pub unsafe fn remap(start: *mut u8, old: usize, new: usize) -> *mut u8 {
    #[cfg(target_os = "linux")]
    {
        let page = crate::sys::resources::page_size();
        let kept = new.next_multiple_of(page);
        if kept < old {
            split_huge_pages(start.addr() + kept, page);
        }
        // SAFETY: by the caller's contract.
        let moved = unsafe { libc::mremap(start.cast(), old, new, libc::MREMAP_MAYMOVE) };
        if moved != libc::MAP_FAILED {
            return moved.cast();
        }
    }
    let _ = (start, old, new);
    ptr::null_mut()
}
