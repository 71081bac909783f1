//! Members in order of score, then of bytes, with O(log n) access by value and by rank.
//!
//! It is a skiplist (p = 1/4) whose nodes each hold a sorted block of entries. The links lie in one
//! dense array and repeat the first score of the node they lead to, so a search reads one block,
//! and reads a member only where scores tie. Scores are never NaN.
//!
//! Only the first node may be empty, and only while the whole list is.

mod iter;
mod scored;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

pub use self::iter::Iter;
pub use self::scored::{Loader, Members, ScoredSet};
use super::dict::{KeyHash, Keyed};
use crate::sys::{cpu, heap};

/// The most entries in a block.
const BLOCK: usize = 64;

/// A block's capacity changes in steps of this many entries, which keeps it nearly full.
const ROOM_STEP: usize = 8;

/// A block this small is merged with the next one, if that leaves room to grow.
const SPARSE_BLOCK: usize = BLOCK / 4;

const MAX_HEIGHT: usize = 14;

/// The first node, and its lowest link. No link leads there, so as a target it means the end.
const HEAD: u32 = 0;

/// A position between entries: just before or just after those with the given score and member. A
/// part that is `None` matches every entry.
#[derive(Clone, Copy, Debug)]
pub struct Cut<'a> {
    pub score: Option<f64>,
    pub member: Option<&'a [u8]>,
    pub after: bool,
}

impl<'a> Cut<'a> {
    #[inline]
    pub fn before(score: f64, member: &'a [u8]) -> Self {
        Self { score: Some(score), member: Some(member), after: false }
    }

    #[inline]
    fn after(score: f64, member: &'a [u8]) -> Self {
        Self { after: true, ..Self::before(score, member) }
    }

    /// Whether the cut comes after an entry. The member is read only if the scores are equal.
    #[inline(always)]
    pub fn follows<M: AsRef<[u8]>>(&self, score: f64, member: impl FnOnce() -> M) -> bool {
        match self.score {
            Some(own) if own != score => score < own,
            _ => match self.member.map_or(Ordering::Equal, |own| member().as_ref().cmp(own)) {
                Ordering::Equal => self.after,
                order => order.is_lt(),
            },
        }
    }
}

pub struct Entry<M> {
    pub score: f64,
    pub member: M,
}

#[derive(Clone, Copy, Default)]
struct Skip {
    /// The first score of the node that `next` belongs to.
    score: f64,
    /// Entries from the start of this node to the start of that one, or to the end.
    span: usize,
    /// The next link of the same level.
    next: u32,
    /// The node that this link belongs to.
    node: u32,
}

struct Node<M> {
    block: Vec<Entry<M>>,
    /// Its links, lowest first.
    tower: Range<u32>,
}

/// For each level, the last link at or before one node, and the rank at which that link starts.
struct Path {
    links: [u32; MAX_HEIGHT],
    ranks: [usize; MAX_HEIGHT],
}

pub struct Skiplist<M> {
    links: Vec<Skip>,
    nodes: Vec<Node<M>>,
    /// Unlinked nodes, kept with their towers for reuse.
    spare: Vec<u32>,
    height: usize,
    len: usize,
}

impl<M> Default for Skiplist<M> {
    fn default() -> Self {
        let head = Node { block: Vec::new(), tower: 0..MAX_HEIGHT as u32 };
        let links = vec![Skip::default(); MAX_HEIGHT];
        Self { links, nodes: vec![head], spare: Vec::new(), height: 1, len: 0 }
    }
}

impl<M: Keyed> Skiplist<M> {
    /// From entries that are in order already.
    pub fn from_sorted(entries: impl IntoIterator<Item = Entry<M>>) -> Self {
        let mut list = Self::default();
        let mut entries = entries.into_iter().peekable();
        while entries.peek().is_some() {
            list.append(entries.by_ref().take(BLOCK).collect());
        }
        list
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Heap bytes held, without the members' own, assuming blocks of average slack.
    pub fn footprint(&self) -> usize {
        let slack = (self.nodes.len() - self.spare.len()) * ROOM_STEP / 2;
        heap::footprint(self.links.capacity() * size_of::<Skip>())
            + heap::footprint(self.nodes.capacity() * size_of::<Node<M>>())
            + (self.len + slack) * size_of::<Entry<M>>()
    }

    /// The number of entries before `cut`.
    #[inline]
    pub fn rank(&self, cut: Cut<'_>) -> usize {
        let path = self.search(cut);
        path.ranks[0] + self.offset(&path, cut)
    }

    /// The entries at those of `ranks` that exist.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, M> {
        Iter::new(self, ranks.start..ranks.end.min(self.len))
    }

    /// Adds an entry that the list does not hold.
    pub fn insert(&mut self, entry: Entry<M>) {
        self.insert_at(&self.search(Cut::before(entry.score, entry.member.key())), entry);
    }

    pub fn remove(&mut self, score: f64, member: &[u8]) -> Option<Entry<M>> {
        self.remove_at(&self.search(Cut::after(score, member)), score, member)
    }

    /// Adds `entry`, which the list does not hold, and removes the one of `score` and `member`.
    /// Both searches come first, so that the waits for their blocks overlap.
    pub fn replace(&mut self, score: f64, member: &[u8], entry: Entry<M>) -> Option<Entry<M>> {
        let to = self.search(Cut::before(entry.score, entry.member.key()));
        let mut from = self.search(Cut::after(score, member));
        if self.block(to.links[0]).len() == BLOCK {
            self.insert_at(&to, entry);
            return self.remove(score, member);
        }
        self.insert_at(&to, entry);
        // No block was split, so the path is still valid, but the nodes after the new entry start
        // one rank later.
        for rank in from.ranks.iter_mut() {
            *rank += usize::from(*rank > to.ranks[0]);
        }
        self.remove_at(&from, score, member)
    }

    /// Removes the entries at those of `ranks` that exist, and hands each to `removed`.
    pub fn remove_range(&mut self, ranks: Range<usize>, mut removed: impl FnMut(Entry<M>)) {
        let mut left = ranks.end.min(self.len).saturating_sub(ranks.start);
        while left > 0 {
            let path = self.path_to(ranks.start);
            let offset = ranks.start - path.ranks[0];
            let block = self.block_mut(&path);
            let gap = offset..block.len().min(offset + left);
            for entry in block[gap.clone()].iter() {
                entry.member.prefetch();
            }
            block.drain(gap.clone()).for_each(&mut removed);
            left -= gap.len();
            self.settle(&path, gap);
        }
    }

    fn insert_at(&mut self, path: &Path, entry: Entry<M>) {
        let offset = self.offset(path, Cut::before(entry.score, entry.member.key()));
        self.add_to_spans(path, 1);
        let Skip { node, next, .. } = self.links[path.links[0] as usize];
        let block = &mut self.nodes[node as usize].block;
        if block.len() < BLOCK {
            return insert_into(block, offset, entry);
        }
        // When the list grows at either end, split so that the blocks left behind stay full.
        let kept = match offset {
            0 => 0,
            BLOCK if next == HEAD => BLOCK,
            _ => BLOCK / 2,
        };
        let mut tail = Vec::with_capacity(BLOCK - kept + if kept == 0 { 0 } else { ROOM_STEP });
        tail.extend(block.drain(kept..));
        if offset > kept || kept == BLOCK {
            tail.insert(offset - kept, entry);
        } else {
            block.insert(offset, entry);
        }
        trim(block);
        let start = path.ranks[0] + block.len();
        self.link_after(path, start, tail);
    }

    fn remove_at(&mut self, path: &Path, score: f64, member: &[u8]) -> Option<Entry<M>> {
        let offset = self.offset(path, Cut::after(score, member)).checked_sub(1)?;
        let block = self.block_mut(path);
        if block[offset].score != score || block[offset].member.key() != member {
            return None;
        }
        let entry = block.remove(offset);
        self.settle(path, offset..offset + 1);
        Some(entry)
    }

    /// The path to the last node that `enters` accepts, given the link to it and its first rank.
    #[inline(always)]
    fn descend(&self, enters: impl Fn(&Skip, usize) -> bool) -> Path {
        let mut path =
            Path { links: std::array::from_fn(|level| level as u32), ranks: [0; MAX_HEIGHT] };
        let mut at = self.height as u32;
        let mut rank = 0;
        for level in (0..self.height).rev() {
            at -= 1;
            let mut link = &self.links[at as usize];
            while link.next != HEAD && enters(link, rank + link.span) {
                at = link.next;
                rank += link.span;
                link = &self.links[at as usize];
            }
            path.links[level] = at;
            path.ranks[level] = rank;
        }
        path
    }

    /// The path to the node that holds `rank`, or to the last one.
    fn path_to(&self, rank: usize) -> Path {
        self.descend(|_, start| start <= rank)
    }

    /// The path to the node of the last entry before `cut`. Its block starts loading.
    #[inline(always)]
    fn search(&self, cut: Cut<'_>) -> Path {
        let path = self
            .descend(|link, _| cut.follows(link.score, || self.block(link.next)[0].member.key()));
        let block = self.block(path.links[0]);
        // Prefetching the whole block costs one cache miss rather than one for each search step.
        let per_line = (cpu::CACHE_LINE / size_of::<Entry<M>>()).max(1);
        block.iter().step_by(per_line).for_each(|entry| cpu::prefetch(entry));
        path
    }

    /// The number of entries before `cut` in the path's block.
    #[inline(always)]
    fn offset(&self, path: &Path, cut: Cut<'_>) -> usize {
        self.block(path.links[0])
            .partition_point(|entry| cut.follows(entry.score, || entry.member.key()))
    }

    /// The block of the node that `link` belongs to.
    #[inline]
    fn block(&self, link: u32) -> &[Entry<M>] {
        &self.nodes[self.links[link as usize].node as usize].block
    }

    #[inline]
    fn block_mut(&mut self, path: &Path) -> &mut Vec<Entry<M>> {
        &mut self.nodes[self.links[path.links[0] as usize].node as usize].block
    }

    #[inline]
    fn add_to_spans(&mut self, path: &Path, entries: isize) {
        self.len = self.len.wrapping_add_signed(entries);
        for &link in &path.links[..self.height] {
            let span = &mut self.links[link as usize].span;
            *span = span.wrapping_add_signed(entries);
        }
    }

    /// Adds a block, which is not empty, behind all others.
    fn append(&mut self, block: Vec<Entry<M>>) {
        let start = self.len;
        let path = self.path_to(self.len);
        self.add_to_spans(&path, block.len() as isize);
        match start {
            0 => *self.block_mut(&path) = block,
            _ => self.link_after(&path, start, block),
        }
    }

    /// Links `block` in as the node after the path's. Its first rank is `start`, and the spans
    /// already count its entries.
    fn link_after(&mut self, path: &Path, start: usize, block: Vec<Entry<M>>) {
        let score = block[0].score;
        let node = self.spare.pop().unwrap_or_else(|| self.new_node(block[0].member.key()));
        self.nodes[node as usize].block = block;
        for (level, own) in self.nodes[node as usize].tower.clone().enumerate() {
            let before = &mut self.links[path.links[level] as usize];
            if level == self.height {
                before.span = self.len;
                self.height = level + 1;
            }
            let span = start - path.ranks[level];
            let old = mem::replace(before, Skip { score, span, next: own, node: before.node });
            self.links[own as usize] = Skip { span: old.span - span, node, ..old };
        }
    }

    /// The height comes from the secret hash of `seed`, so a client can neither see nor choose it.
    fn new_node(&mut self, seed: &[u8]) -> u32 {
        let coins = KeyHash::of(seed).group(1 << 30);
        let height = (1 + coins.trailing_zeros() as usize / 2).min(MAX_HEIGHT);
        let first = self.links.len() as u32;
        self.links.resize(self.links.len() + height, Skip::default());
        let end = u32::try_from(self.links.len()).expect("memory ends before the link numbers do");
        self.nodes.push(Node { block: Vec::new(), tower: first..end });
        self.nodes.len() as u32 - 1
    }

    /// Restores the list's invariants after the entries at `gap` were removed from the path's
    /// block.
    #[inline]
    fn settle(&mut self, path: &Path, gap: Range<usize>) {
        self.add_to_spans(path, -(gap.len() as isize));
        let Skip { node, next, span: len, .. } = self.links[path.links[0] as usize];
        let is_sparse = || len < SPARSE_BLOCK && len + self.block(next).len() <= BLOCK * 3 / 4;
        if next != HEAD && (len == 0 || is_sparse()) {
            self.absorb_next(path);
        }
        trim(self.block_mut(path));
        // The links to a node repeat its first score, and only the first node may stay empty.
        if gap.start == 0 && node != HEAD {
            let before = self.path_to(path.ranks[0] - 1);
            let node = &self.nodes[node as usize];
            match node.block.first() {
                Some(first) => {
                    for &link in &before.links[..node.tower.len()] {
                        self.links[link as usize].score = first.score;
                    }
                }
                None => self.absorb_next(&before),
            }
        }
        if self.spare.len() > 8 + self.nodes.len() * 7 / 8 {
            self.drop_spare_nodes();
        }
    }

    /// Moves the entries of the next node into the path's block, and unlinks that node.
    fn absorb_next(&mut self, path: &Path) {
        let node = self.links[self.links[path.links[0] as usize].next as usize].node;
        for (&before, own) in path.links.iter().zip(self.nodes[node as usize].tower.clone()) {
            let gone = self.links[own as usize];
            let before = &mut self.links[before as usize];
            *before = Skip { span: before.span + gone.span, node: before.node, ..gone };
        }
        self.spare.push(node);
        let mut entries = mem::take(&mut self.nodes[node as usize].block);
        let block = self.block_mut(path);
        block.reserve_exact(entries.len());
        block.append(&mut entries);
    }

    #[cold]
    fn drop_spare_nodes(&mut self) {
        let mut old = mem::take(self);
        let mut link = old.links[HEAD as usize];
        while self.len < old.len {
            self.append(mem::take(&mut old.nodes[link.node as usize].block));
            link = old.links[link.next as usize];
        }
    }
}

#[inline]
fn insert_into<T>(block: &mut Vec<T>, offset: usize, entry: T) {
    if block.len() == block.capacity() {
        block.reserve_exact(ROOM_STEP - block.len() % ROOM_STEP);
    }
    block.insert(offset, entry);
}

/// Gives back room, but not so eagerly that alternating changes reallocate.
#[inline]
fn trim<T>(block: &mut Vec<T>) {
    if block.capacity() - block.len() >= ROOM_STEP * 3 / 2 {
        block.shrink_to(block.len().next_multiple_of(ROOM_STEP));
    }
}
