//! One node of a quicklist: a listpack or a single huge element, compressed or not.

use std::borrow::Cow;
use std::ops::ControlFlow;

use super::{End, Limits};
use crate::collections::listpack::{Element, Iter, Listpack, Padded};
use crate::collections::lzf;
use crate::sys::heap;

/// Smaller nodes are not worth compressing.
const MIN_COMPRESSED_SIZE: usize = 48;

/// Compression that saves fewer bytes than this is dropped.
const MIN_SAVING: usize = 8;

/// A node's bytes as they are stored, which is also how an RDB file holds them.
#[derive(Clone, Copy, Debug)]
pub struct Block<'a> {
    /// Whether it is one bare element, and not a listpack.
    pub is_plain: bool,
    pub bytes: &'a [u8],
    /// If `bytes` are LZF, the length that they expand to.
    pub expanded_len: Option<usize>,
}

impl<'a> Block<'a> {
    #[inline]
    pub fn expanded(self) -> Cow<'a, [u8]> {
        self.expanded_len.map_or(Cow::Borrowed(self.bytes), |len| {
            Cow::Owned(lzf::decompress(self.bytes, len).expect("this process compressed it"))
        })
    }
}

#[derive(Clone, Debug)]
pub enum Node {
    Packed(Padded),
    Plain(Box<[u8]>),
    Compressed { lzf: Box<[u8]>, size: usize, count: u32, is_plain: bool },
}

impl Node {
    pub fn of(element: &[u8], limits: Limits) -> Self {
        if limits.is_huge(element) {
            Self::Plain(element.into())
        } else {
            Self::Packed(Listpack::from_iter([element]).into())
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.len(),
            Self::Plain(_) => 1,
            Self::Compressed { count, .. } => *count as usize,
        }
    }

    #[inline]
    pub fn block(&self) -> Block<'_> {
        let (is_plain, bytes, expanded_len) = match self {
            Self::Packed(packed) => (false, packed.as_bytes(), None),
            Self::Plain(bytes) => (true, &**bytes, None),
            Self::Compressed { lzf, size, is_plain, .. } => (*is_plain, &**lzf, Some(*size)),
        };
        Block { is_plain, bytes, expanded_len }
    }

    /// The size of its listpack, unless it is plain.
    #[inline]
    pub fn packed_size(&self) -> Option<usize> {
        let block = self.block();
        (!block.is_plain).then_some(block.expanded_len.unwrap_or(block.bytes.len()))
    }

    #[inline]
    pub fn accepts(&self, element: &[u8], limits: Limits) -> bool {
        self.packed_size().is_some_and(|size| limits.allow_adding(size, self.len(), element))
    }

    pub fn footprint(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.footprint(),
            _ => heap::footprint(self.block().bytes.len()),
        }
    }

    /// Visits the elements from one end, after the first `skip`, until `visit` breaks.
    #[inline]
    pub fn walk<B>(
        &self,
        from: End,
        skip: usize,
        visit: &mut impl FnMut(Element<'_>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let block = self.block();
        let bytes = block.expanded();
        if block.is_plain {
            return visit(Element::from(&*bytes));
        }
        walk_packed(Iter::over(&bytes), self.len(), from, skip, visit)
    }

    /// Expands the node, and returns its listpack unless it is plain.
    #[inline]
    pub fn open(&mut self) -> Option<&mut Padded> {
        if let Self::Compressed { is_plain, .. } = *self {
            let bytes = self.block().expanded().into_owned();
            *self = if is_plain {
                Self::Plain(bytes.into())
            } else {
                Self::Packed(Listpack::from_own(bytes).into())
            };
        }
        if let Self::Packed(packed) = self { Some(packed) } else { None }
    }

    pub fn compress(&mut self) {
        let Block { is_plain, bytes, expanded_len: None } = self.block() else { return };
        if bytes.len() >= MIN_COMPRESSED_SIZE
            && let Some(lzf) = lzf::compress(bytes, bytes.len() - MIN_SAVING)
        {
            let size = bytes.len();
            let count = self.len() as u32;
            *self = Self::Compressed { lzf: lzf.into(), size, count, is_plain };
        }
    }
}

/// Visits the `len` elements of a listpack from one end, after the first `skip`.
#[inline]
pub fn walk_packed<B>(
    mut elements: Iter<'_>,
    len: usize,
    from: End,
    skip: usize,
    visit: &mut impl FnMut(Element<'_>) -> ControlFlow<B>,
) -> ControlFlow<B> {
    match from {
        End::Front => {
            elements.advance(skip, len);
            elements.try_for_each(visit)
        }
        End::Back => elements.rev().skip(skip).try_for_each(visit),
    }
}
