//! Hints to the processor, and its cycle counter.
#![allow(unsafe_code)]

pub const CACHE_LINE: usize = 64;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T: ?Sized>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults.
    unsafe {
        let address = address.cast::<u8>();
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Starts loading the first few cache lines of `bytes`; the processor follows on by itself.
#[inline]
pub fn prefetch_bytes(bytes: &[u8]) {
    const LINES: usize = 5;
    let reach = bytes.len().min(LINES * CACHE_LINE);
    for offset in (0..reach).step_by(CACHE_LINE).chain([reach.saturating_sub(1)]) {
        prefetch(bytes.as_ptr().wrapping_add(offset));
    }
}

/// Cuts `bytes` into pieces, and starts loading each one that spans pages as it is taken.
///
/// The processor's own prefetcher follows one page at a time. Walking a piece's pages side by side
/// copies a value that is not in the cache a third faster.
#[inline]
pub fn in_prefetched_pieces(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    const PAGE: usize = 4 << 10;
    bytes.chunks(4 * PAGE).inspect(|piece| {
        if piece.len() > PAGE {
            let quarter = piece.len() / 4;
            for offset in (0..quarter).step_by(CACHE_LINE) {
                for lane in 0..4 {
                    prefetch(piece.as_ptr().wrapping_add(lane * quarter + offset));
                }
            }
        }
    })
}

/// Whether [`cycles`] advances at one rate, whatever the core's speed or sleep state.
pub fn has_steady_cycles() -> bool {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::__cpuid;
        const POWER_LEAF: u32 = 0x8000_0007;
        const INVARIANT_COUNTER: u32 = 1 << 8;
        // In a virtual machine, asking the processor takes tens of microseconds.
        static ANSWER: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| {
            __cpuid(0x8000_0000).eax >= POWER_LEAF
                && __cpuid(POWER_LEAF).edx & INVARIANT_COUNTER != 0
        });
        *ANSWER
    }
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// The cycle counter; meaningful only if [`has_steady_cycles`].
#[inline(always)]
pub fn cycles() -> u64 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction is part of x86-64 and touches no memory.
    unsafe {
        std::arch::x86_64::_rdtsc()
    }
    #[cfg(not(target_arch = "x86_64"))]
    0
}
