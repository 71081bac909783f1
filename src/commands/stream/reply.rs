//! Entries in replies.

use crate::collections::listpack::Element;
use crate::resp::Reply;
use crate::value::stream::Entry;

/// Its ID, then its names and values.
#[inline]
pub fn entry(out: &mut Reply<'_>, entry: Entry<'_>) {
    let fields = entry.fields();
    out.array(2);
    out.bulk(entry.id.text());
    out.array(fields.len() * 2);
    for (name, value) in fields {
        element(out, name);
        element(out, value);
    }
}

/// An array of as many items as there turn out to be.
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

#[inline(always)]
fn element(out: &mut Reply<'_>, element: Element<'_>) {
    match element {
        Element::Bytes(bytes) => out.bulk(bytes),
        Element::Int(_) => out.bulk(element.text()),
    }
}
