//! The parts of replies that several families write.

use crate::collections::listpack::Element;
use crate::resp::Reply;

/// Writes an array whose length is not known in advance, and returns the length.
pub fn list<T>(
    out: &mut Reply<'_>,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply<'_>, T),
) -> usize {
    let start = out.mark();
    let count = items.map(|item| write(out, item)).count();
    out.insert(start, |out| out.array(count));
    count
}

/// A bulk string, without the copy of a number that [`Element::text`] makes.
#[inline(always)]
pub fn element(out: &mut Reply<'_>, element: Element<'_>) {
    match element {
        Element::Bytes(bytes) => out.bulk(bytes),
        Element::Int(number) => out.bulk_int(number),
    }
}
