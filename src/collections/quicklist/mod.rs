//! A long sequence of strings: a deque of nodes, each a listpack or one huge element.
//!
//! Pushes and pops at either end take constant time. Reaching an index is linear in the nodes, but
//! touches only the one that holds it. No node is empty, and the nodes within the depth of either
//! end are never compressed. Readers pass a visitor, since an element may exist only while its
//! node is expanded.

mod edit;
mod limits;
mod node;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::ControlFlow;

pub use self::edit::{Probe, remove_matches};
pub use self::limits::{Limits, set_plain_threshold};
use self::node::Node;
pub use self::node::{Block, walk_packed};
use super::estimate_total;
use super::fits_a_slab;
pub use super::listpack::End;
use super::listpack::{Element, Listpack};
use crate::sys::{cpu, heap};

#[derive(Clone, Debug)]
pub struct Quicklist {
    nodes: VecDeque<Node>,
    len: usize,
    limits: Limits,
}

impl Quicklist {
    pub fn new(limits: Limits) -> Self {
        Self { nodes: VecDeque::new(), len: 0, limits }
    }

    /// Moves node `index` to fresh memory, and returns the next index; past the end, 0.
    pub fn rewrite_node(&mut self, index: u64) -> u64 {
        let Some(node) = self.nodes.get_mut(index as usize) else { return 0 };
        if fits_a_slab(node.footprint()) {
            *node = node.clone();
        }
        index + 1
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = Block<'_>> {
        self.nodes.iter().map(Node::block)
    }

    /// Heap bytes held, estimated from up to `samples` nodes.
    pub fn footprint(&self, samples: usize) -> usize {
        // The end nodes are partly filled and never compressed, so they are counted exactly and
        // left out of the sample.
        let inner = self.nodes.len().saturating_sub(2);
        let ends: usize = self.nodes.iter().step_by(inner + 1).map(Node::footprint).sum();
        heap::footprint(self.nodes.capacity() * size_of::<Node>())
            + ends
            + estimate_total(self.nodes.iter().skip(1).map(Node::footprint), inner, samples)
    }

    /// Starts loading the first and the last node.
    #[inline]
    pub fn prefetch_ends(&self) {
        for node in [self.nodes.front(), self.nodes.back()].into_iter().flatten() {
            cpu::prefetch(node);
        }
    }

    /// Adds a whole node at the back, unless it is empty.
    pub fn append_listpack(&mut self, listpack: Listpack) {
        if !listpack.is_empty() {
            self.push_node(End::Back, Node::Packed(listpack.into()));
        }
    }

    /// Adds one element at the back, as a plain node.
    pub fn append_plain(&mut self, element: Vec<u8>) {
        self.push_node(End::Back, Node::Plain(element.into()));
    }

    /// Takes out the only node, if it is a listpack whose size and count `is_small` accepts.
    #[inline]
    pub fn take_only_listpack(
        &mut self,
        is_small: impl FnOnce(usize, usize) -> bool,
    ) -> Option<Listpack> {
        if self.nodes.len() != 1 || !is_small(self.nodes[0].packed_size()?, self.len) {
            return None;
        }
        self.len = 0;
        Some(self.nodes.pop_back()?.open()?.edit(std::mem::take))
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        let limits = self.limits;
        match self.end_mut(end) {
            Some(Node::Packed(packed))
                if limits.allow_adding(packed.as_bytes().len(), packed.len(), element) =>
            {
                packed.push(end, element.into(), limits.size());
                self.len += 1;
            }
            _ => self.push_in_new_node(end, element),
        }
    }

    /// Pushes `element` in a new node. In a long list that node will get as large as its neighbour,
    /// so the room is reserved at once.
    #[inline(never)]
    fn push_in_new_node(&mut self, end: End, element: &[u8]) {
        const LONG: usize = 8;
        let mut node = Node::of(element, self.limits);
        let is_long = self.nodes.len() >= LONG;
        let expected = self.end_mut(end).and_then(|full| full.packed_size()).filter(|_| is_long);
        if let (Node::Packed(packed), Some(size)) = (&mut node, expected) {
            packed.reserve(end, size);
        }
        self.push_node(end, node);
    }

    /// Removes up to `count` elements from one end, and passes each to `visit`.
    #[inline]
    pub fn pop(&mut self, end: End, mut count: usize, mut visit: impl FnMut(Element<'_>)) {
        while count > 0
            && let Some(node) = self.end_mut(end)
        {
            let held = node.len();
            let taken = node.len().min(count);
            match node.open() {
                Some(packed) => packed.pop(end, taken, &mut visit),
                None => visit(node.block().bytes.into()),
            }
            self.len -= taken;
            count -= taken;
            if taken == held {
                self.drop_node(end);
                self.settle_depth(1);
            }
        }
    }

    /// Removes up to `count` elements from one end. Whole nodes are dropped without being read.
    pub fn discard(&mut self, end: End, mut count: usize) {
        let before = self.nodes.len();
        while let Some(len) = self.end_mut(end).map(|node| node.len()).filter(|&len| len <= count) {
            self.drop_node(end);
            self.len -= len;
            count -= len;
        }
        self.settle_depth(before - self.nodes.len());
        self.pop(end, count, |_| ());
    }

    /// Visits the elements from one end, after the first `skip`, until `visit` breaks.
    #[inline]
    pub fn walk<B>(
        &self,
        from: End,
        skip: usize,
        mut visit: impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if skip >= self.len {
            return ControlFlow::Continue(());
        }
        match from {
            End::Front => {
                let (first, offset) = self.locate(skip);
                let mut skip = offset;
                self.nodes
                    .range(first..)
                    .try_for_each(|node| node.walk(from, std::mem::take(&mut skip), &mut visit))
            }
            End::Back => {
                let (last, offset) = self.locate(self.len - 1 - skip);
                let mut skip = self.nodes[last].len() - 1 - offset;
                self.nodes
                    .range(..=last)
                    .rev()
                    .try_for_each(|node| node.walk(from, std::mem::take(&mut skip), &mut visit))
            }
        }
    }

    /// The node that holds element `index`, and the element's index in it.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        /// Which of `nodes` holds element `index`, and how many elements of it come before.
        fn count_off<'a>(
            nodes: impl Iterator<Item = &'a Node>,
            mut index: usize,
        ) -> (usize, usize) {
            let passed = nodes
                .take_while(|node| index.checked_sub(node.len()).map(|rest| index = rest).is_some())
                .count();
            (passed, index)
        }
        if index < self.len / 2 {
            return count_off(self.nodes.iter(), index);
        }
        let (passed, behind) = count_off(self.nodes.iter().rev(), self.len - 1 - index);
        let at = self.nodes.len() - 1 - passed;
        (at, self.nodes[at].len() - 1 - behind)
    }

    #[inline]
    fn end_mut(&mut self, end: End) -> Option<&mut Node> {
        match end {
            End::Front => self.nodes.front_mut(),
            End::Back => self.nodes.back_mut(),
        }
    }

    fn push_node(&mut self, end: End, node: Node) {
        if let Some(Node::Packed(full)) = self.end_mut(end) {
            full.shrink();
        }
        self.len += node.len();
        match end {
            End::Front => self.nodes.push_front(node),
            End::Back => self.nodes.push_back(node),
        }
        // Only the node that was just pushed past the uncompressed depth may need compressing.
        match end {
            End::Front => self.settle(self.limits.depth),
            End::Back => self.settle((self.nodes.len() - 1).wrapping_sub(self.limits.depth)),
        }
    }

    fn drop_node(&mut self, end: End) {
        match end {
            End::Front => self.nodes.pop_front(),
            End::Back => self.nodes.pop_back(),
        };
        self.release_spare_nodes();
    }

    fn release_spare_nodes(&mut self) {
        if self.nodes.capacity() > 4 * self.nodes.len().max(4) {
            self.nodes.shrink_to(2 * self.nodes.len());
        }
    }

    /// Compresses or expands node `at`, if there is one, as its distance from the ends demands.
    fn settle(&mut self, at: usize) {
        let depth = self.limits.depth;
        let count = self.nodes.len();
        match self.nodes.get_mut(at) {
            Some(node) if depth > 0 && at.min(count - 1 - at) >= depth => node.compress(),
            Some(node) => drop(node.open()),
            None => {}
        }
    }

    /// Settles the nodes that may have crossed the depth, after `changed` nodes came or went.
    fn settle_depth(&mut self, changed: usize) {
        let depth = self.limits.depth;
        let count = self.nodes.len();
        if depth > 0 {
            for distance in depth.saturating_sub(changed)..count.min(depth + changed) {
                self.settle(distance);
                self.settle(count - 1 - distance);
            }
        }
    }
}
