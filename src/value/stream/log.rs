//! The entries of a stream, as a queue of nodes that each hold at least one live entry.
//!
//! Adding at the back and trimming at the front take constant time; a lookup is a binary search
//! over the nodes and a walk within one.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use super::entry::Entry;
use super::{Fields, Id, Node};
use crate::collections::listpack::SAFE_SIZE;
use crate::collections::{Corrupt, fits_a_slab};

/// A new node is given at most this much room in advance.
const MAX_ROOM: usize = 8192;

/// When a node counts as full; 0 is no limit.
#[derive(Clone, Copy, Debug)]
pub struct NodeLimits {
    pub bytes: usize,
    pub entries: usize,
}

impl NodeLimits {
    #[inline]
    fn admit(self, node: &Node, payload: usize) -> bool {
        let bytes = if self.bytes == 0 { SAFE_SIZE } else { self.bytes.min(SAFE_SIZE) };
        node.as_bytes().len() + payload < bytes
            && (self.entries == 0 || node.total_entries() < self.entries)
    }
}

#[derive(Clone, Default)]
pub(super) struct Log {
    nodes: VecDeque<Node>,
    len: usize,
}

impl Log {
    pub fn from_nodes(mut nodes: Vec<Node>) -> Result<Self, Corrupt> {
        nodes.retain(|node| node.live() > 0);
        let overlap = |pair: &[Node]| {
            pair[0].walk().rfind(is_live).is_some_and(|last| last.id >= pair[1].master())
        };
        if nodes.windows(2).any(overlap) {
            return Err(Corrupt("stream nodes out of order"));
        }
        nodes.shrink_to_fit();
        Ok(Self { len: nodes.iter().map(Node::live).sum(), nodes: nodes.into() })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn nodes(&self) -> &VecDeque<Node> {
        &self.nodes
    }

    /// Adds an entry behind all others.
    #[inline]
    pub fn push<'a>(&mut self, id: Id, fields: impl Fields<'a>, limits: NodeLimits) {
        let payload = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        self.len += 1;
        match self.nodes.back_mut() {
            Some(node) if limits.admit(node, payload) => node.push(id, fields),
            _ => self.push_node(id, fields, payload),
        }
    }

    #[cold]
    fn push_node<'a>(&mut self, id: Id, fields: impl Fields<'a>, payload: usize) {
        // A stream's nodes tend to end up the same size, so most are allocated just once.
        let expected = self.nodes.back_mut().map_or(0, |full| {
            full.seal();
            (full.as_bytes().len() * 9 / 8).min(MAX_ROOM)
        });
        let mut node = Node::new(id, fields.clone(), expected.max(payload + 8 * fields.len() + 32));
        node.push(id, fields);
        if self.nodes.is_empty() {
            self.nodes.reserve_exact(1);
        }
        self.nodes.push_back(node);
    }

    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let nodes = self.nodes.range(self.index_of(start)..);
        let walks = nodes.enumerate().map(move |(index, node)| {
            if index == 0 { node.split(start, |id| id < start)[1] } else { node.walk() }
        });
        walks.flatten().filter(is_live).take_while(move |entry| entry.id <= end)
    }

    pub fn range_backwards(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let nodes = self.nodes.range(..self.nodes.len().min(self.index_of(end) + 1));
        let walks = nodes.rev().enumerate().map(move |(index, node)| {
            if index == 0 { node.split(end, |id| id <= end)[0] } else { node.walk() }.rev()
        });
        walks.flatten().filter(is_live).take_while(move |entry| entry.id >= start)
    }

    pub fn delete(&mut self, id: Id) -> bool {
        self.edit(self.index_of(id), |node| node.delete(id)).unwrap_or(false)
    }

    /// Lets `delete` delete entries of the node at `index`, and removes the node if none is left.
    pub fn edit<T>(&mut self, index: usize, delete: impl FnOnce(&mut Node) -> T) -> Option<T> {
        let node = self.nodes.get_mut(index)?;
        let before = node.live();
        let result = delete(node);
        self.len -= before - node.live();
        if node.live() == 0 {
            self.remove_node(index);
        }
        Some(result)
    }

    pub fn remove_node(&mut self, index: usize) {
        self.len -= self.nodes.remove(index).map_or(0, |node| node.live());
        if self.nodes.len() < self.nodes.capacity() / 4 {
            self.nodes.shrink_to(self.nodes.len() * 2);
        }
    }

    /// Moves node `index` to fresh memory, and returns the next index; past the end, 0.
    pub fn rewrite_node(&mut self, index: u64) -> u64 {
        let Some(node) = self.nodes.get_mut(index as usize) else { return 0 };
        if fits_a_slab(node.footprint()) {
            *node = node.clone();
        }
        index + 1
    }

    /// The only node that can hold `id`, or the first.
    fn index_of(&self, id: Id) -> usize {
        match self.nodes.back() {
            // Most reads follow the end of the stream.
            Some(last) if last.master() <= id => self.nodes.len() - 1,
            _ => self.nodes.partition_point(|node| node.master() <= id).saturating_sub(1),
        }
    }
}

#[inline]
fn is_live(entry: &Entry<'_>) -> bool {
    !entry.is_deleted
}
