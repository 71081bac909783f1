//! The 24 bits in which an entry remembers its use.
//!
//! Under an LFU policy they are the minute of the last use (16 bits) and a logarithmic counter
//! (8 bits). Under any other they are the second of the last use, which under LRM is the last
//! change. Both clocks wrap around.

use rand::Rng as _;

use crate::collections::Rng;
use crate::config::sections::memory::Memory;
use crate::sys::clock::Millis;
use crate::value::Entry;

const SECONDS_MASK: u32 = (1 << 24) - 1;

/// A new key's counter, high enough that it is not evicted before it can be used.
const FIRST_COUNT: u8 = 5;

/// The usage of a key that was last used at `time`, under a policy other than LFU.
#[inline]
pub fn used_at(time: Millis) -> u32 {
    (time as u64 / 1000) as u32 & SECONDS_MASK
}

/// The usage of a key that has this counter now, under an LFU policy.
pub fn with_frequency(count: u8, now: Millis) -> u32 {
    u32::from(minute(now)) << 8 | u32::from(count)
}

pub fn idle_seconds(usage: u32, now: Millis) -> u32 {
    used_at(now).wrapping_sub(usage) & SECONDS_MASK
}

/// The counter, less what it has lost while the key was idle.
pub fn frequency(usage: u32, now: Millis, config: &Memory) -> u8 {
    let idle_minutes = u32::from(minute(now).wrapping_sub((usage >> 8) as u16));
    let lost = idle_minutes.checked_div(config.lfu_decay_time).unwrap_or(0);
    (usage & 0xFF).saturating_sub(lost) as u8
}

#[inline]
pub(super) fn fresh(now: Millis, config: &Memory) -> u32 {
    if config.maxmemory_policy.is_lfu() { with_frequency(FIRST_COUNT, now) } else { used_at(now) }
}

/// Notes a lookup of the entry.
#[inline(always)]
pub(super) fn touch(entry: &Entry, now: Millis, config: &Memory, rng: &mut Rng) {
    let old = entry.usage();
    let new = match config.maxmemory_policy {
        policy if policy.is_lfu() => counted(old, now, config, rng),
        policy if policy.is_lrm() => old,
        _ => used_at(now),
    };
    // A cache line that stays clean need not be written back.
    if new != old {
        entry.set_usage(new);
    }
}

#[inline(never)]
fn counted(usage: u32, now: Millis, config: &Memory, rng: &mut Rng) -> u32 {
    let count = frequency(usage, now, config);
    let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(config.lfu_log_factor);
    with_frequency(count.saturating_add((rng.random_range(0..=odds) == 0).into()), now)
}

fn minute(time: Millis) -> u16 {
    (time / 60_000) as u16
}
