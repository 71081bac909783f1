//! A walk over a run of ranks, from either end, that prefetches the members of each block.

use std::ops::Range;

use super::{Entry, Skiplist};
use crate::collections::dict::Keyed;

pub struct Iter<'a, M> {
    list: &'a Skiplist<M>,
    ranks: Range<usize>,
    /// The entries at each end of `ranks`, as far as their blocks reach; empty until needed.
    front: &'a [Entry<M>],
    back: &'a [Entry<M>],
}

impl<'a, M: Keyed> Iter<'a, M> {
    pub(super) fn new(list: &'a Skiplist<M>, ranks: Range<usize>) -> Self {
        Self { list, ranks, front: &[], back: &[] }
    }

    /// The entries that are still to come in the block that holds `rank`.
    fn load(&self, rank: usize) -> &'a [Entry<M>] {
        let path = self.list.path_to(rank);
        let start = path.ranks[0];
        let block = self.list.block(path.links[0]);
        let end = block.len().min(self.ranks.end - start);
        let entries = &block[self.ranks.start.saturating_sub(start)..end];
        for entry in entries.iter() {
            entry.member.prefetch();
        }
        entries
    }
}

impl<'a, M: Keyed> Iterator for Iter<'a, M> {
    type Item = &'a Entry<M>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.front.is_empty() {
            self.front = self.load(self.ranks.clone().next()?);
        }
        self.ranks.next()?;
        self.front.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<M: Keyed> DoubleEndedIterator for Iter<'_, M> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        if self.back.is_empty() {
            self.back = self.load(self.ranks.clone().next_back()?);
        }
        self.ranks.next_back()?;
        self.back.split_off_last()
    }
}

impl<M: Keyed> ExactSizeIterator for Iter<'_, M> {}
