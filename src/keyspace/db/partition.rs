//! One dict of keys, with the schedule of their deadlines. In a cluster there is one per hash slot.

use crate::collections::dict::{Dict, KeyHash, Place};
use crate::collections::schedule::Schedule;
use crate::sys::cpu::CACHE_LINE;
use crate::value::Entry;

/// Buckets, or else groups, that one step of tidying visits.
const TIDY_BUCKETS: usize = 64;
const TIDY_GROUPS: usize = 16;

/// One cache line, so that reaching a slot's table costs one load.
#[derive(Default)]
#[repr(align(64))]
pub struct Partition {
    pub dict: Dict<Entry>,
    pub schedule: Schedule,
}

const _: () = assert!(size_of::<Partition>() == CACHE_LINE);

impl Partition {
    /// The caller notes the entry's deadline in the schedule.
    #[inline]
    pub fn insert_new(&mut self, hash: KeyHash, entry: Entry) -> Place {
        self.schedule.regroup(&self.dict, 1);
        self.dict.insert_new(hash, entry)
    }

    /// Does one step of resizing the dict or the schedule. Tells whether there was any to do.
    pub fn tidy(&mut self) -> bool {
        self.dict.rehash(TIDY_BUCKETS) || self.schedule.regroup(&self.dict, TIDY_GROUPS)
    }
}
