//! The fields of a small hash in a listpack, in the order in which Redis saves them.
//!
//! Nothing walks them backwards, so they are held without trailers: two bytes less for each field.

use rand::Rng as _;

use super::{Field, LAST_DEADLINE, MAX_PACKED_BYTES};
use crate::collections::deadlines::NEVER;
use crate::collections::dict::KeyHash;
use crate::collections::listpack::{Element, ForwardPack, Iter, Position};
use crate::collections::{Corrupt, Rng};
use crate::config::sections::encoding::Encoding;
use crate::resp::Argv;
use crate::sys::clock::Millis;

const NO_DEADLINE: Millis = 0;

/// Fields that one step of expiry removes.
const EXPIRY_STEP: usize = 128;

/// How a field is laid out. The discriminant is the number of listpack elements per field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Name and value, oldest field first.
    Pairs = 2,
    /// Name, value and deadline, earliest first. Fields without one come last and have 0.
    Triples = 3,
}

impl Layout {
    #[inline]
    pub(super) fn len(self, listpack: &ForwardPack) -> usize {
        match self {
            Self::Pairs => listpack.len() / 2,
            Self::Triples => listpack.len() / 3,
        }
    }

    #[inline]
    pub(super) fn iter(self, listpack: &ForwardPack) -> Fields<'_> {
        self.iter_from(listpack, listpack.start())
    }

    #[inline]
    fn iter_from(self, listpack: &ForwardPack, position: Position) -> Fields<'_> {
        Fields { elements: listpack.range(position..listpack.end()), layout: self }
    }

    #[inline]
    pub(super) fn get<'a>(self, listpack: &'a ForwardPack, name: &[u8]) -> Option<Field<'a>> {
        self.iter_from(listpack, listpack.find(name, self as usize)?).next()
    }

    pub(super) fn random<'a>(self, listpack: &'a ForwardPack, rng: &mut Rng) -> Option<Field<'a>> {
        let index = rng.random_range(0..self.len(listpack).max(1));
        self.iter_from(listpack, listpack.advance(listpack.start(), index * self as usize)).next()
    }

    /// Tells whether the field is new. Only triples can take a deadline.
    #[inline]
    pub(super) fn insert(
        self,
        listpack: &mut ForwardPack,
        name: &[u8],
        value: &[u8],
        deadline: Option<Millis>,
    ) -> bool {
        let found = listpack.find(name, self as usize);
        match (self, found) {
            (Self::Pairs, None) => listpack.insert(listpack.end(), [name.into(), value.into()]),
            (Self::Pairs, Some(position)) => listpack.replace(listpack.advance(position, 1), value),
            (Self::Triples, None) => insert_in_order(listpack, name, value, deadline),
            (Self::Triples, Some(position)) => {
                let old = self.iter_from(listpack, position).next();
                if old.is_some_and(|old| old.deadline == deadline) {
                    listpack.replace(listpack.advance(position, 1), value);
                } else {
                    listpack.remove(position, 3);
                    insert_in_order(listpack, name, value, deadline);
                }
            }
        }
        found.is_none()
    }

    pub(super) fn remove(self, listpack: &mut ForwardPack, name: &[u8]) -> bool {
        let Some(position) = listpack.find(name, self as usize) else { return false };
        listpack.remove(position, self as usize);
        true
    }

    /// The listpack, if it is made of whole fields whose deadlines are in range. Deadlines that
    /// are out of order are put in order.
    pub(super) fn checked(self, listpack: ForwardPack) -> Result<ForwardPack, Corrupt> {
        if !listpack.len().is_multiple_of(self as usize) {
            return Err(Corrupt("hash listpack that ends within a field"));
        }
        if self == Self::Pairs {
            return Ok(listpack);
        }
        let mut deadlines = listpack.iter().skip(2).step_by(3);
        if !deadlines.all(|deadline| matches!(deadline, Element::Int(0..=LAST_DEADLINE))) {
            return Err(Corrupt("hash field with an invalid deadline"));
        }
        if self.iter(&listpack).is_sorted_by_key(|field| due(&field)) {
            return Ok(listpack);
        }
        let mut fields: Vec<_> = self.iter(&listpack).collect();
        fields.sort_by_key(due);
        Ok(fields.into_iter().flat_map(triple).collect())
    }
}

/// Gives an empty listpack of pairs all `fields` in one go, if they fit one and no name can repeat.
/// Tells whether it did.
pub(super) fn fill<'a>(
    listpack: &mut ForwardPack,
    fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    encoding: &Encoding,
) -> bool {
    let words = fields.clone().flat_map(<[_; 2]>::from);
    let are_distinct = || {
        let mut hashes: Vec<_> = fields.map(|(name, _)| KeyHash::of(name).group(1 << 31)).collect();
        hashes.sort_unstable();
        hashes.is_sorted_by(|a, b| a < b)
    };
    let fits = words.clone().all(|word| word.len() <= encoding.hash_max_listpack_value)
        && words.clone().map(<[u8]>::len).sum::<usize>() <= MAX_PACKED_BYTES / 2
        && are_distinct();
    if fits {
        listpack.extend(words);
    }
    fits
}

pub(super) struct Fields<'a> {
    elements: Iter<'a, false>,
    layout: Layout,
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Field<'a>> {
        let name = self.elements.next()?;
        let value = self.elements.next()?;
        let deadline = match self.layout {
            Layout::Pairs => None,
            Layout::Triples => self.elements.next()?.to_int().filter(|&time| time != NO_DEADLINE),
        };
        Some(Field { name, value, deadline })
    }
}

pub(super) fn triples_of(pairs: &ForwardPack) -> ForwardPack {
    Layout::Pairs.iter(pairs).flat_map(triple).collect()
}

pub(super) fn next_due(triples: &ForwardPack) -> Millis {
    Layout::Triples.iter(triples).next().as_ref().map_or(NEVER, due)
}

pub(super) fn set_deadline(triples: &mut ForwardPack, name: &[u8], deadline: Option<Millis>) {
    let Some(position) = triples.find(name, 3) else { return };
    let Some(field) = Layout::Triples.iter_from(triples, position).next() else { return };
    let value = field.value.text().to_vec();
    triples.remove(position, 3);
    insert_in_order(triples, name, &value, deadline);
}

pub(super) fn remove_some_due(triples: &mut ForwardPack, horizon: Millis, removed: &mut Argv) {
    let due = Layout::Triples.iter(triples).take_while(|field| !field.outlives(horizon));
    let mut count = 0;
    for field in due.take(EXPIRY_STEP) {
        removed.push(&field.name.text());
        count += 1;
    }
    triples.remove(triples.start(), count * 3);
}

/// A field goes before those with the same deadline, as in Redis, whose order clients can see.
fn insert_in_order(triples: &mut ForwardPack, name: &[u8], value: &[u8], deadline: Option<Millis>) {
    let position = deadline.map_or(triples.end(), |deadline| {
        let earlier = Layout::Triples.iter(triples).take_while(|field| due(field) < deadline);
        triples.advance(triples.start(), earlier.count() * 3)
    });
    triples.insert(position, triple(Field { name: name.into(), value: value.into(), deadline }));
}

fn due(field: &Field<'_>) -> Millis {
    field.deadline.unwrap_or(NEVER)
}

fn triple(field: Field<'_>) -> [Element<'_>; 3] {
    [field.name, field.value, field.deadline.unwrap_or(NO_DEADLINE).into()]
}
