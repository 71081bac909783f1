//! A listpack with spare room on both sides, so that pushing or popping at an end moves nothing.

use std::mem;
use std::ops::Range;

use super::element::{END, Encoded};
use super::{Element, HEADER, Iter, Listpack, write_header};
use crate::sys::heap;

/// One end of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone, Debug)]
pub struct Padded {
    buffer: Box<[u8]>,
    /// Where in the buffer the listpack lies, header and end mark included.
    start: u32,
    end: u32,
    /// Kept here so that seeking past the listpack does not touch it.
    count: u32,
}

impl Padded {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.buffer[self.span()]
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        heap::footprint(self.buffer.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.count as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        Iter::over(self.as_bytes())
    }

    /// Adds an element. Spare room is only ever made up to a total of `budget` bytes.
    #[inline]
    pub fn push(&mut self, end: End, element: Element<'_>, budget: usize) {
        let encoded = Encoded::new(element);
        let size = encoded.len();
        let room = match end {
            End::Front => self.span().start,
            End::Back => self.buffer.len() - self.span().end,
        };
        if room < size {
            self.make_room(end, size, budget);
        }
        let old = self.span();
        let (at, span) = match end {
            End::Front => (old.start + HEADER - size, old.start - size..old.end),
            End::Back => (old.end - 1, old.start..old.end + size),
        };
        encoded.write(&mut self.buffer[at..]);
        self.frame(span, self.len() + 1);
    }

    /// Removes `count` elements, which must exist, and passes each to `visit`.
    #[inline]
    pub fn pop(&mut self, end: End, count: usize, visit: impl FnMut(Element<'_>)) {
        let mut rest = self.iter();
        let old = self.span();
        match end {
            End::Front => rest.by_ref().take(count).for_each(visit),
            End::Back => rest.by_ref().rev().take(count).for_each(visit),
        }
        let span = old.start + rest.position().0 - HEADER..old.start + rest.back_position().0 + 1;
        self.frame(span, self.len() - count);
    }

    /// Makes room at one end, for a total of `size` bytes.
    pub fn reserve(&mut self, end: End, size: usize) {
        self.make_room(end, size.saturating_sub(self.span().len()), size);
    }

    /// Gives up the spare room, unless the heap would round the size up to as much anyway.
    pub fn shrink(&mut self) {
        if heap::footprint(self.span().len()) < self.footprint() {
            self.edit(|_| ());
        }
    }

    /// Applies `change` to the plain listpack, which gives up the spare room.
    pub fn edit<R>(&mut self, change: impl FnOnce(&mut Listpack) -> R) -> R {
        let mut listpack = Listpack::from(Self { buffer: mem::take(&mut self.buffer), ..*self });
        let result = change(&mut listpack);
        *self = listpack.into();
        result
    }

    #[inline]
    fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    #[cold]
    fn make_room(&mut self, end: End, size: usize, budget: usize) {
        let old = self.span();
        let needed = old.len() + size;
        let capacity = heap::footprint((needed * 3 / 2).min(budget).max(needed));
        let start_in = |capacity: usize| if end == End::Front { capacity - old.len() } else { 0 };
        if capacity > self.buffer.len() {
            let mut buffer = vec![0; capacity].into_boxed_slice();
            buffer[start_in(capacity)..][..old.len()].copy_from_slice(self.as_bytes());
            self.buffer = buffer;
        } else {
            self.buffer.copy_within(old.clone(), start_in(self.buffer.len()));
        }
        let start = start_in(self.buffer.len());
        self.frame(start..start + old.len(), self.len());
    }

    /// Makes `span` the listpack, by writing a header and an end mark around its elements.
    #[inline]
    fn frame(&mut self, span: Range<usize>, count: usize) {
        self.start = span.start as u32;
        self.end = span.end as u32;
        self.count = count as u32;
        let bytes = &mut self.buffer[span];
        write_header(bytes, count);
        bytes[bytes.len() - 1] = END;
    }
}

impl From<Listpack> for Padded {
    fn from(listpack: Listpack) -> Self {
        let end = listpack.0.len() as u32;
        let count = listpack.len() as u32;
        Self { buffer: listpack.0, start: 0, end, count }
    }
}

impl From<Padded> for Listpack {
    fn from(padded: Padded) -> Self {
        let is_exact = padded.span().len() == padded.buffer.len();
        Self(if is_exact { padded.buffer } else { padded.as_bytes().into() })
    }
}

impl Listpack {
    /// Wraps bytes that `as_bytes` returned in this process, so they need no check.
    pub(in crate::collections) fn from_own(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl<'a> Iter<'a> {
    /// An iterator over the bytes of a whole, valid listpack.
    #[inline]
    pub(in crate::collections) fn over(bytes: &'a [u8]) -> Self {
        Self { rest: &bytes[HEADER..bytes.len() - 1], front: HEADER }
    }

    /// Skips `count` of the `len` elements that are left, walking from the nearer end.
    #[inline]
    pub(in crate::collections) fn advance(&mut self, count: usize, len: usize) {
        if count * 2 <= len {
            self.pass(count);
        } else {
            let mut skipped = self.clone();
            skipped.by_ref().rev().take(len.saturating_sub(count)).for_each(drop);
            self.rest = &self.rest[skipped.rest.len()..];
            self.front = skipped.back_position().0;
        }
    }
}
