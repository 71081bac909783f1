//! One dict of keys, with the index of their deadlines. In a cluster there is one per hash slot.

use crate::collections::deadlines::{Deadlines, NEVER};
use crate::collections::dict::{Dict, KeyHash};
use crate::sys::clock::Millis;
use crate::sys::cpu::CACHE_LINE;
use crate::value::Entry;

/// Buckets that share one bound: about twenty keys, which costs a third of a byte each.
const BUCKETS_PER_GROUP: usize = 4;

/// Buckets or groups that one step of tidying visits.
const TIDY_STEP: usize = 64;

/// One cache line, so that reaching a slot's table costs one load.
#[derive(Default)]
#[repr(align(64))]
pub struct Shard {
    pub dict: Dict<Entry>,
    pub deadlines: Deadlines,
    /// The groups below this one still have the bound that they got from a split. Left alone,
    /// one early key would make all of them due at once.
    inherited: usize,
}

const _: () = assert!(size_of::<Shard>() == CACHE_LINE);

impl Shard {
    #[inline]
    pub fn schedule(&mut self, hash: KeyHash, due: Millis) {
        self.regroup();
        self.deadlines.lower(hash.group(self.deadlines.groups()), due);
    }

    #[inline]
    fn regroup(&mut self) {
        let groups = (self.dict.buckets() / BUCKETS_PER_GROUP).max(1);
        if groups != self.deadlines.groups() {
            self.inherited = if self.deadlines.earliest() == NEVER { 0 } else { groups };
            self.deadlines.resize(groups);
        }
    }

    /// Visits the entries of a group, having started to load them all.
    pub fn visit_group(&self, group: usize, visit: impl FnMut(&Entry)) {
        let entries = || self.dict.group(group, self.deadlines.groups());
        entries().for_each(crate::collections::dict::Keyed::prefetch);
        entries().for_each(visit);
    }

    /// Does one step of resizing the dict or of making bounds exact. Tells whether there was any.
    pub fn tidy(&mut self) -> bool {
        if self.dict.rehash(TIDY_STEP) {
            return true;
        }
        if self.deadlines.groups() > 0 {
            self.regroup();
        }
        let groups = self.inherited.saturating_sub(TIDY_STEP)..self.inherited;
        self.inherited = groups.start;
        for group in groups.clone() {
            if self.deadlines.bound(group) != NEVER {
                let mut bound = NEVER;
                self.visit_group(group, |entry| bound = bound.min(entry.next_due()));
                self.deadlines.set(group, bound);
            }
        }
        !groups.is_empty()
    }
}
