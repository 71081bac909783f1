//! Positions in a list or a sorted set, which count from the end if negative.

use std::ops::Range;

/// The positions from `start` to `stop`, inclusive, that exist among `len`; `0..0` if none do.
pub fn between(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { index + len } else { index };
    let start = from_start(start).max(0);
    let end = from_start(stop).min(len - 1) + 1;
    if start < end { start as usize..end as usize } else { 0..0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_clamped() {
        assert_eq!(between(0, -1, 5), 0..5);
        assert_eq!(between(i64::MIN, i64::MAX, 5), 0..5);
        assert_eq!(between(-2, 3, 5), 3..4);
        assert_eq!(between(3, 1, 5), 0..0);
        assert_eq!(between(0, -6, 5), 0..0);
    }
}
