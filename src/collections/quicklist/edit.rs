//! Changes in the middle of a quicklist, which split and merge its nodes.

use std::ops::{ControlFlow, Range};

use super::node::Node;
use super::{End, Quicklist};
use crate::collections::listpack::{Element, Listpack};

/// The header and end mark, which two listpacks need only once when they are joined.
const FRAME_SIZE: usize = 7;

/// A string to compare many elements with.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    bytes: &'a [u8],
    number: Option<i64>,
}

impl<'a> Probe<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, number: Element::Bytes(bytes).to_int() }
    }

    /// A file may hold a number as text, so text is compared as text.
    #[inline]
    pub fn matches(self, element: Element<'_>) -> bool {
        match element {
            Element::Bytes(bytes) => bytes.last() == self.bytes.last() && bytes == self.bytes,
            Element::Int(number) => Some(number) == self.number,
        }
    }
}

impl Quicklist {
    /// Inserts `element` on one side of the element at `index`, which must exist.
    pub fn insert(&mut self, index: usize, side: End, element: &[u8]) {
        let (at, offset) = self.locate(index);
        self.insert_in(at, offset + usize::from(side == End::Back), element);
    }

    /// Replaces the element at `index`, which must exist.
    pub fn replace(&mut self, index: usize, element: &[u8]) {
        let (at, offset) = self.locate(index);
        let limits = self.limits;
        let node = &mut self.nodes[at];
        let Some(packed) = node.open().filter(|packed| packed.len() > 1) else {
            *node = Node::of(element, limits);
            return self.settle(at);
        };
        let replaced = packed.edit(|listpack| {
            let position = listpack.seek(offset);
            let freed = listpack.get(position).map_or(0, Element::encoded_len);
            let size = listpack.as_bytes().len() - freed + Element::from(element).encoded_len();
            let fits = !limits.is_huge(element) && limits.allow(size, listpack.len());
            if fits {
                listpack.replace(position, element)
            } else {
                listpack.remove(position, 1)
            }
            fits
        });
        if replaced {
            self.settle(at);
        } else {
            self.len -= 1;
            self.insert_in(at, offset, element);
        }
    }

    /// Removes up to `limit` elements equal to `wanted`, from one end, and tells how many.
    pub fn remove(&mut self, from: End, wanted: &[u8], limit: usize) -> usize {
        let count = self.nodes.len();
        let probe = Probe::new(wanted);
        let mut removed = 0;
        let mut emptied = 0;
        for step in 0..count {
            if removed == limit {
                break;
            }
            let at = if from == End::Front { step } else { count - 1 - step };
            let node = &mut self.nodes[at];
            let mut stop_at_match = |held: Element<'_>| {
                if probe.matches(held) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            if node.walk(from, 0, &mut stop_at_match).is_continue() {
                continue;
            }
            removed += match node.open() {
                Some(packed) => {
                    packed.edit(|listpack| remove_matches(listpack, from, wanted, limit - removed))
                }
                None => {
                    *node = Node::Packed(Listpack::default().into());
                    1
                }
            };
            emptied += usize::from(node.len() == 0);
            self.settle(at);
        }
        self.len -= removed;
        if emptied > 0 {
            self.nodes.retain(|node| node.len() > 0);
            self.release_spare_nodes();
            self.settle_depth(emptied);
        }
        removed
    }

    /// Inserts `element` before element `offset` of node `at`, or after its last.
    fn insert_in(&mut self, at: usize, offset: usize, element: &[u8]) {
        self.len += 1;
        if self.nodes[at].accepts(element, self.limits)
            && let Some(packed) = self.nodes[at].open()
        {
            packed.edit(|listpack| listpack.insert(listpack.seek(offset), [element.into()]));
            return self.settle(at);
        }
        // The element gets a node of its own, in a gap between nodes, and then joins a neighbour.
        if (1..self.nodes[at].len()).contains(&offset)
            && let Some(packed) = self.nodes[at].open()
        {
            let tail = packed.edit(|listpack| listpack.split_off(listpack.seek(offset)));
            self.nodes.insert(at + 1, Node::Packed(tail.into()));
        }
        let gap = at + usize::from(offset > 0);
        self.nodes.insert(gap, Node::of(element, self.limits));
        self.merge(gap.saturating_sub(2)..gap + 2);
    }

    /// Merges each node in `range` with the next where both fit in one, then compresses or expands
    /// the nodes as their depth requires.
    fn merge(&mut self, range: Range<usize>) {
        for at in range.clone().rev() {
            if self.fit_together(at) == Some(true)
                && let Some(mut next) = self.nodes.remove(at + 1)
                && let (Some(first), Some(second)) = (self.nodes[at].open(), next.open())
            {
                first.edit(|first| second.edit(|second| first.append(second)));
            }
        }
        self.settle_depth(range.len());
        for at in range.start..=range.end {
            self.settle(at);
        }
    }

    /// Whether node `at` and the next fit in one node; `None` unless both are listpacks.
    fn fit_together(&self, at: usize) -> Option<bool> {
        let first = self.nodes.get(at)?;
        let second = self.nodes.get(at + 1)?;
        let size = first.packed_size()? + second.packed_size()? - FRAME_SIZE;
        Some(self.limits.allow(size, first.len() + second.len()))
    }
}

/// Removes up to `limit` elements equal to `wanted`, from one end, and tells how many.
pub fn remove_matches(listpack: &mut Listpack, from: End, wanted: &[u8], limit: usize) -> usize {
    let probe = Probe::new(wanted);
    if limit == 1 && from == End::Front {
        let Some(found) = listpack.find(wanted, 1) else { return 0 };
        listpack.remove(found, 1);
        return 1;
    }
    let matches = listpack.iter().filter(|&held| probe.matches(held)).count();
    let removed = matches.min(limit);
    if removed > 0 {
        let doomed = if from == End::Front { 0..removed } else { matches - removed..matches };
        let mut ordinals = 0..;
        let mut is_doomed =
            |held| probe.matches(held) && ordinals.next().is_some_and(|n| doomed.contains(&n));
        *listpack = listpack.iter().filter(|&held| !is_doomed(held)).collect();
    }
    removed
}
