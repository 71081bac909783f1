//! Tells how much of the master's stream a replica's AOF has on disk.

use std::collections::VecDeque;

/// At this many marks, a new one replaces the latest. That only delays the report of an offset.
const MOST_MARKS: usize = 4096;

#[derive(Default)]
pub struct Durability {
    /// Positions in the AOF that are not on disk yet, and the offset applied at each.
    marks: VecDeque<(u64, i64)>,
    offset: Option<i64>,
}

impl Durability {
    /// Nothing while there is no whole AOF.
    pub fn offset(&self) -> Option<i64> {
        self.offset
    }

    /// Notes that the stream up to `offset` is within the AOF's first `appended` bytes, of which
    /// `durable` are on disk.
    pub fn note(&mut self, offset: i64, appended: u64, durable: Option<u64>) {
        let Some(durable) = durable else {
            *self = Self::default();
            return;
        };
        let is_full = self.marks.len() == MOST_MARKS;
        self.marks.pop_back_if(|(position, _)| is_full || *position == appended);
        self.marks.push_back((appended, offset));
        while let Some((_, offset)) = self.marks.pop_front_if(|(position, _)| *position <= durable)
        {
            self.offset = Some(offset);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_claims_more_than_is_on_disk() {
        let mut durability = Durability::default();
        for (offset, appended, durable, expected) in [
            (10, 5, None, None),
            (20, 15, Some(5), None),
            (30, 25, Some(24), Some(20)),
            (44, 25, Some(25), Some(44)),
            (50, 31, None, None),
        ] {
            durability.note(offset, appended, durable);
            assert_eq!(durability.offset(), expected);
        }
    }
}
