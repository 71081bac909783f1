//! Reads the entries of a node, from either end. Malformed bytes end the walk and never panic.

use super::Id;
use crate::collections::listpack::Element;
use crate::collections::listpack::element::{decode, last_size};

pub(super) const DELETED: u8 = 1;
pub(super) const SAME_FIELDS: u8 = 2;

/// A run of listpack elements, consumed from the front.
#[derive(Clone, Copy, Default)]
pub(super) struct Elements<'a>(pub &'a [u8]);

impl<'a> Elements<'a> {
    #[inline(always)]
    pub fn element(&mut self) -> Option<Element<'a>> {
        let (element, size) = decode(self.0)?;
        self.0 = self.0.get(size..)?;
        Some(element)
    }

    #[inline(always)]
    pub fn int(&mut self) -> Option<i64> {
        if let Element::Int(number) = self.element()? { Some(number) } else { None }
    }

    #[inline(always)]
    pub fn count(&mut self) -> Option<usize> {
        self.int()?.try_into().ok()
    }

    /// Splits off the first `count` elements.
    #[inline]
    pub fn take(&mut self, count: usize) -> Option<Self> {
        let all = self.0;
        (0..count).try_for_each(|_| self.element().map(drop))?;
        Some(Self(&all[..all.len() - self.0.len()]))
    }
}

/// The field names of a node's first entry, which later entries may share.
#[derive(Clone, Copy, Default)]
pub(super) struct Names<'a> {
    pub count: usize,
    pub elements: Elements<'a>,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: Id,
    pub(super) is_deleted: bool,
    field_count: usize,
    /// The node's names, unless `body` has one before each value.
    shared_names: Option<Elements<'a>>,
    body: Elements<'a>,
}

impl<'a> Entry<'a> {
    /// Each field's name and value.
    #[inline]
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let mut names = self.shared_names;
        let mut body = self.body;
        (0..self.field_count).map(move |_| {
            let name = names.as_mut().unwrap_or(&mut body).element();
            name.zip(body.element()).expect("the walk that found the entry read its fields")
        })
    }
}

/// The entries of one node, deleted ones included.
#[derive(Clone, Copy, Default)]
pub(super) struct Walk<'a> {
    pub master: Id,
    pub names: Names<'a>,
    pub rest: &'a [u8],
}

impl<'a> Walk<'a> {
    #[inline]
    fn read(&self, elements: &mut Elements<'a>) -> Option<Entry<'a>> {
        // Flags take a single byte, so that deleting an entry moves nothing.
        let flags = *elements.0.first().filter(|&&flags| flags < 0x80)?;
        elements.element()?;
        let ms = self.master.ms.wrapping_add_signed(elements.int()?);
        let seq = self.master.seq.wrapping_add_signed(elements.int()?);
        let (shared_names, field_count, stored, framing) = if flags & SAME_FIELDS != 0 {
            (Some(self.names.elements), self.names.count, self.names.count, 3)
        } else {
            let count = elements.count()?;
            (None, count, count.checked_mul(2)?, 4)
        };
        let body = elements.take(stored)?;
        let is_deleted = flags & DELETED != 0;
        let entry = Entry { id: Id { ms, seq }, is_deleted, field_count, shared_names, body };
        (elements.count()? == stored + framing).then_some(entry)
    }
}

impl<'a> Iterator for Walk<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        let mut elements = Elements(self.rest);
        let entry = self.read(&mut elements)?;
        self.rest = elements.0;
        Some(entry)
    }
}

impl DoubleEndedIterator for Walk<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let before = |end: usize| end.checked_sub(last_size(&self.rest[..end])?);
        let trailer = before(self.rest.len())?;
        let elements = Elements(&self.rest[trailer..]).count()?;
        let start = (0..elements).try_fold(trailer, |end, _| before(end))?;
        let entry = self.read(&mut Elements(&self.rest[start..]))?;
        self.rest = &self.rest[..start];
        Some(entry)
    }
}
