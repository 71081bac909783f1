//! The `List` type: one listpack while it fits a node, then a quicklist.
//!
//! It turns back into a listpack only at half that size, so a list at the limit does not switch
//! with every push and pop. A quicklist keeps the limits that were configured when it was made.

#[cfg(test)]
mod tests;

use std::mem;
use std::ops::{ControlFlow, Range};

use super::{Depth, Stored};
use crate::collections::listpack::{Element, Listpack};
pub use crate::collections::quicklist::End;
use crate::collections::quicklist::{self, Block, Limits, Quicklist};
use crate::config::sections::encoding::Encoding;
use crate::sys::{cpu, heap};

#[derive(Clone)]
pub enum List {
    Packed(Listpack),
    Quick(Box<Quicklist>),
}

impl Default for List {
    fn default() -> Self {
        Self::Packed(Listpack::default())
    }
}

#[inline]
pub fn limits(encoding: &Encoding) -> Limits {
    Limits { fill: encoding.list_max_listpack_size, depth: encoding.list_compress_depth }
}

impl List {
    /// From nodes that were loaded; a single one within the limits stays a listpack.
    pub fn from_nodes(mut nodes: Quicklist) -> Self {
        let limits = nodes.limits();
        match nodes.take_only_listpack(|size, count| limits.allow(size, count)) {
            Some(listpack) => Self::Packed(listpack),
            None => Self::Quick(Box::new(nodes)),
        }
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        if let Self::Packed(listpack) = self { Some(listpack) } else { None }
    }

    pub fn as_quicklist(&self) -> Option<&Quicklist> {
        if let Self::Quick(quicklist) = self { Some(quicklist) } else { None }
    }

    pub fn node_count(&self) -> usize {
        self.as_quicklist().map_or(1, |quicklist| quicklist.blocks().len())
    }

    /// The nodes as they are stored. A listpack is one node.
    pub fn nodes(&self) -> impl Iterator<Item = Block<'_>> {
        let whole = self.as_listpack().map(Listpack::as_bytes);
        let whole = whole.map(|bytes| Block { is_plain: false, bytes, expanded_len: None });
        whole.into_iter().chain(self.as_quicklist().into_iter().flat_map(Quicklist::blocks))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Packed(listpack) => listpack.len(),
            Self::Quick(quicklist) => quicklist.len(),
        }
    }

    /// Visits the elements from one end, after the first `skip`, until `visit` breaks.
    #[inline]
    pub fn walk<B>(
        &self,
        from: End,
        skip: usize,
        mut visit: impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match self {
            Self::Packed(listpack) => {
                quicklist::walk_packed(listpack.iter(), listpack.len(), from, skip, &mut visit)
            }
            Self::Quick(quicklist) => quicklist.walk(from, skip, visit),
        }
    }

    #[inline]
    pub fn for_range(&self, range: Range<usize>, mut visit: impl FnMut(Element<'_>)) {
        let mut left = range.len();
        if left > 0 {
            let _ = self.walk(End::Front, range.start, |element| {
                visit(element);
                left -= 1;
                if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
    }

    pub fn for_each(&self, visit: impl FnMut(Element<'_>)) {
        self.for_range(0..self.len(), visit);
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8], encoding: &Encoding) {
        self.push_all(end, [element].into_iter(), encoding);
    }

    /// Pushes each element in turn.
    #[inline]
    pub fn push_all<'a>(
        &mut self,
        end: End,
        elements: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        encoding: &Encoding,
    ) {
        self.grow_for(elements.clone(), encoding);
        match self {
            Self::Packed(listpack) if end == End::Back => {
                elements.for_each(|new| listpack.push(new))
            }
            Self::Packed(listpack) => {
                elements.for_each(|new| listpack.insert(listpack.start(), [new.into()]));
            }
            Self::Quick(quicklist) => elements.for_each(|new| quicklist.push(end, new)),
        }
    }

    /// Removes up to `count` elements from one end, and passes each to `visit`.
    #[inline]
    pub fn pop(
        &mut self,
        end: End,
        count: usize,
        encoding: &Encoding,
        visit: impl FnMut(Element<'_>),
    ) {
        match self {
            Self::Packed(listpack) => pop_packed(listpack, end, count, visit),
            Self::Quick(quicklist) => quicklist.pop(end, count, visit),
        }
        self.shrink(encoding);
    }

    /// Keeps only the elements in `range`.
    pub fn trim(&mut self, range: Range<usize>, encoding: &Encoding) {
        for (end, count) in [(End::Back, self.len() - range.end), (End::Front, range.start)] {
            match self {
                Self::Packed(listpack) => pop_packed(listpack, end, count, |_| ()),
                Self::Quick(quicklist) => quicklist.discard(end, count),
            }
        }
        self.shrink(encoding);
    }

    /// Inserts `element` on one side of the element at `index`, which must exist.
    pub fn insert(&mut self, index: usize, side: End, element: &[u8], encoding: &Encoding) {
        self.grow_for([element].into_iter(), encoding);
        match self {
            Self::Packed(listpack) => {
                let position = listpack.seek(index + usize::from(side == End::Back));
                listpack.insert(position, [element.into()]);
            }
            Self::Quick(quicklist) => quicklist.insert(index, side, element),
        }
    }

    /// Replaces the element at `index`, which must exist.
    pub fn replace(&mut self, index: usize, element: &[u8], encoding: &Encoding) {
        self.grow_for([element].into_iter(), encoding);
        match self {
            Self::Packed(listpack) => listpack.replace(listpack.seek(index), element),
            Self::Quick(quicklist) => quicklist.replace(index, element),
        }
        self.shrink(encoding);
    }

    /// Removes up to `limit` elements equal to `wanted`, from one end, and tells how many.
    pub fn remove(&mut self, from: End, wanted: &[u8], limit: usize, encoding: &Encoding) -> usize {
        let removed = match self {
            Self::Packed(listpack) => quicklist::remove_matches(listpack, from, wanted, limit),
            Self::Quick(quicklist) => quicklist.remove(from, wanted, limit),
        };
        if removed > 0 {
            self.shrink(encoding);
        }
        removed
    }

    /// Becomes a quicklist unless the listpack has room for `elements`.
    #[inline]
    fn grow_for<'a>(
        &mut self,
        elements: impl ExactSizeIterator<Item = &'a [u8]>,
        encoding: &Encoding,
    ) {
        let Self::Packed(listpack) = self else { return };
        let count = listpack.len() + elements.len();
        let size = listpack.as_bytes().len() + elements.map(<[u8]>::len).sum::<usize>();
        if !limits(encoding).allow(size, count) {
            let mut quicklist = Box::new(Quicklist::new(limits(encoding)));
            quicklist.append_listpack(mem::take(listpack));
            *self = Self::Quick(quicklist);
        }
    }

    #[inline]
    fn shrink(&mut self, encoding: &Encoding) {
        if let Self::Quick(quicklist) = self
            && let Some(listpack) = quicklist
                .take_only_listpack(|size, count| limits(encoding).allow_twice(size, count))
        {
            *self = Self::Packed(listpack);
        }
    }
}

#[inline]
fn pop_packed(listpack: &mut Listpack, end: End, count: usize, visit: impl FnMut(Element<'_>)) {
    let mut rest = listpack.iter();
    let first = match end {
        End::Front => {
            rest.take(count).for_each(visit);
            listpack.start()
        }
        End::Back => {
            rest.by_ref().rev().take(count).for_each(visit);
            rest.back_position()
        }
    };
    listpack.remove(first, count);
}

impl Stored for List {
    fn rewrite_some(&mut self, cursor: u64) -> u64 {
        if let Self::Quick(quicklist) = self { quicklist.rewrite_node(cursor) } else { 0 }
    }

    fn encoding(&self) -> &'static str {
        match self {
            Self::Packed(_) => "listpack",
            Self::Quick(_) => "quicklist",
        }
    }

    fn is_empty_collection(&self) -> bool {
        match self {
            Self::Packed(listpack) => listpack.is_empty(),
            Self::Quick(quicklist) => quicklist.is_empty(),
        }
    }

    fn allocations(&self) -> usize {
        self.node_count()
    }

    fn footprint(&self, samples: usize) -> usize {
        match self {
            Self::Packed(listpack) => listpack.footprint(),
            Self::Quick(quicklist) => {
                heap::footprint(size_of::<Quicklist>()) + quicklist.footprint(samples)
            }
        }
    }

    fn prefetch(&self, _element: Option<&[u8]>, depth: Depth) {
        match (self, depth) {
            (Self::Packed(listpack), Depth::Near) => listpack.prefetch(),
            (Self::Packed(listpack), Depth::Far) => {
                cpu::prefetch(listpack.as_bytes().as_ptr_range().end.wrapping_sub(1))
            }
            (Self::Quick(quicklist), Depth::Near) => cpu::prefetch(&raw const **quicklist),
            (Self::Quick(quicklist), Depth::Far) => quicklist.prefetch_ends(),
        }
    }
}
