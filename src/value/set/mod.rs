//! The `Set` type: an intset while its members are integers, a listpack while they are few and
//! short, then a hash table. Removing members never changes the encoding.

#[cfg(test)]
mod tests;

use std::borrow::Cow;

use rand::Rng as _;

use super::{Depth, Stored, estimate_total};
use crate::collections::compact::{Compact, Either};
use crate::collections::dict::{Dict, DictStats, KeyHash};
use crate::collections::intset::{self, Intset};
use crate::collections::listpack::{self, Element, Listpack};
use crate::collections::thin::ThinBytes;
use crate::collections::{Corrupt, Rng};
use crate::config::sections::encoding::Encoding;
use crate::sys::{cpu, heap};
use crate::text::number::{self, Text};

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Compact(Compact),
    Table(Box<Dict<ThinBytes>>),
}

/// The structure that holds a set's members.
#[derive(Clone, Copy)]
pub enum Layout<'a> {
    Ints(&'a Intset),
    Packed(&'a Listpack),
    Table(&'a Dict<ThinBytes>),
}

impl Default for Set {
    fn default() -> Self {
        Self::compact(Intset::default())
    }
}

fn most_ints(encoding: &Encoding) -> usize {
    encoding.set_max_intset_entries.min(intset::MAX_LEN)
}

impl Set {
    /// An empty set for `count` members of any kind.
    pub fn with_capacity(count: usize, encoding: &Encoding) -> Self {
        if count <= most_ints(encoding) {
            Self::default()
        } else {
            Self::for_strings(count, encoding)
        }
    }

    /// An empty set for `count` members, which is not an intset even if they are integers.
    pub fn for_strings(count: usize, encoding: &Encoding) -> Self {
        if count <= encoding.set_max_listpack_entries {
            Self::compact(Listpack::default())
        } else {
            Self::table(count)
        }
    }

    /// An empty table for `count` members.
    pub fn table(count: usize) -> Self {
        Self(Form::Table(Box::new(Dict::with_capacity(count))))
    }

    pub fn from_intset(intset: Intset, encoding: &Encoding) -> Self {
        let mut set = Self::compact(intset);
        set.reserve(set.len(), encoding);
        set
    }

    /// The only way in for a listpack from a file or a peer.
    pub fn from_listpack(listpack: Listpack, encoding: &Encoding) -> Result<Self, Corrupt> {
        if listpack.has_repeats(1) {
            return Err(Corrupt("set with a repeated member"));
        }
        let mut set = Self::compact(listpack);
        set.reserve(set.len(), encoding);
        Ok(set)
    }

    #[inline]
    pub fn layout(&self) -> Layout<'_> {
        match &self.0 {
            Form::Table(table) => Layout::Table(table),
            Form::Compact(compact) => match compact.get() {
                Either::Intset(intset) => Layout::Ints(intset),
                Either::Listpack(listpack) => Layout::Packed(listpack),
            },
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.layout() {
            Layout::Ints(intset) => intset.len(),
            Layout::Packed(listpack) => listpack.len(),
            Layout::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match self.layout() {
            Layout::Ints(intset) => number::parse_int(member).is_some_and(|n| intset.contains(n)),
            Layout::Packed(listpack) => listpack.find(member, 1).is_some(),
            Layout::Table(table) => table.get(member).is_some(),
        }
    }

    /// Like [`Self::contains`], for a member of another set.
    #[inline]
    pub fn contains_element(&self, member: Element<'_>) -> bool {
        match (self.layout(), member) {
            (Layout::Ints(intset), Element::Int(number)) => intset.contains(number),
            _ => self.contains(&member.text()),
        }
    }

    /// The set in the form that answers so many `lookups` soonest: a table instead of a long listpack.
    pub fn prepared_for(&self, lookups: usize) -> Cow<'_, Self> {
        const WORTH_A_TABLE: usize = 24;
        let mut set = Cow::Borrowed(self);
        if matches!(self.layout(), Layout::Packed(_)) && self.len().min(lookups) >= WORTH_A_TABLE {
            set.to_mut().become_table(0);
        }
        set
    }

    /// Every member. A table's integers come as `Element::Bytes`.
    pub fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        let mut ints = None;
        let mut packed = None;
        let mut table = None;
        match self.layout() {
            Layout::Ints(intset) => ints = Some(intset.iter().map(Element::Int)),
            Layout::Packed(listpack) => packed = Some(listpack.iter()),
            Layout::Table(dict) => table = Some(dict.iter().map(|member| Element::Bytes(member))),
        }
        ints.into_iter()
            .flatten()
            .chain(packed.into_iter().flatten())
            .chain(table.into_iter().flatten())
    }

    /// Visits the members at `cursor` and returns the next cursor. A compact set is one step.
    pub fn scan(&self, cursor: u64, mut visit: impl FnMut(&[u8])) -> u64 {
        if let Layout::Table(table) = self.layout() {
            return table.scan(cursor, |member| visit(member));
        }
        self.iter().for_each(|member| visit(&member.text()));
        0
    }

    /// A member drawn uniformly.
    pub fn random(&self, rng: &mut Rng) -> Option<Element<'_>> {
        match self.layout() {
            _ if self.is_empty_collection() => None,
            Layout::Ints(intset) => Some(intset.at(rng.random_range(0..intset.len())).into()),
            Layout::Packed(listpack) => {
                listpack.get(listpack.seek(rng.random_range(0..listpack.len())))
            }
            Layout::Table(table) => table.random(rng).map(|member| Element::Bytes(member)),
        }
    }

    /// Becomes a table at once if `count` members are too many for the present encoding.
    #[inline]
    pub fn reserve(&mut self, count: usize, encoding: &Encoding) {
        let most = match self.layout() {
            Layout::Ints(_) => most_ints(encoding),
            Layout::Packed(_) => encoding.set_max_listpack_entries,
            Layout::Table(_) => return,
        };
        if count > most {
            self.become_table(count);
        }
    }

    /// Tells whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], encoding: &Encoding) -> bool {
        let Form::Table(table) = &mut self.0 else {
            return self.insert_compact(member, encoding);
        };
        let hash = KeyHash::of(member);
        let is_new = table.find(hash, member).is_none();
        if is_new {
            table.insert_new(hash, ThinBytes::new(member));
        }
        is_new
    }

    /// Tells whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Table(table) => table.remove(member).is_some(),
            Form::Compact(compact) => match compact.get_mut() {
                Either::Intset(intset) => {
                    number::parse_int(member).is_some_and(|n| intset.remove(n))
                }
                Either::Listpack(listpack) => {
                    listpack.find(member, 1).map(|found| listpack.remove(found, 1)).is_some()
                }
            },
        }
    }

    /// Counts the members that were there.
    pub fn remove_each<'m>(&mut self, members: impl Iterator<Item = &'m [u8]>) -> usize {
        match &mut self.0 {
            Form::Table(table) => table.remove_each(members),
            Form::Compact(_) => members.filter(|member| self.remove(member)).count(),
        }
    }

    fn compact(members: impl Into<Compact>) -> Self {
        Self(Form::Compact(members.into()))
    }

    fn insert_compact(&mut self, member: &[u8], encoding: &Encoding) -> bool {
        let Form::Compact(compact) = &mut self.0 else { return self.insert(member, encoding) };
        let fits_listpack = |count: usize, size: usize| {
            count < encoding.set_max_listpack_entries
                && member.len() <= encoding.set_max_listpack_value
                && size + member.len() <= listpack::SAFE_SIZE
        };
        match (compact.get_mut(), Element::from(member)) {
            (Either::Intset(intset), Element::Int(number)) => {
                let is_new = intset.insert(number);
                if is_new {
                    self.reserve(self.len(), encoding);
                }
                return is_new;
            }
            (Either::Intset(intset), element) => {
                let is_short = |number| Text::int(number).len() <= encoding.set_max_listpack_value;
                // A listpack takes at most twice the bytes for the same numbers.
                if fits_listpack(intset.len(), 2 * intset.as_bytes().len())
                    && intset.iter().all(is_short)
                {
                    let listpack: Listpack =
                        intset.iter().map(Element::Int).chain([element]).collect();
                    *compact = listpack.into();
                    return true;
                }
            }
            (Either::Listpack(listpack), _) if listpack.find(member, 1).is_some() => return false,
            (Either::Listpack(listpack), element) => {
                if fits_listpack(listpack.len(), listpack.as_bytes().len()) {
                    listpack.push(element);
                    return true;
                }
            }
        }
        self.become_table(self.len() + 1);
        self.insert(member, encoding)
    }

    #[cold]
    fn become_table(&mut self, capacity: usize) {
        let mut table = Box::new(Dict::with_capacity(capacity.max(self.len())));
        for member in self.iter().map(Element::text) {
            table.insert_new(KeyHash::of(&member), ThinBytes::new(&member));
        }
        self.0 = Form::Table(table);
    }
}

impl Stored for Set {
    fn dict_stats(&self) -> Option<DictStats> {
        if let Form::Table(table) = &self.0 { Some(DictStats::of([&**table])) } else { None }
    }

    fn is_in_long_resize(&self) -> bool {
        matches!(&self.0, Form::Table(table) if table.is_in_long_resize())
    }

    fn rehash(&mut self, buckets: usize) {
        if let Form::Table(table) = &mut self.0 {
            table.rehash(buckets);
        }
    }

    fn rewrite_some(&mut self, cursor: u64) -> u64 {
        if let Form::Table(table) = &mut self.0 { table.rewrite_some(cursor) } else { 0 }
    }

    fn encoding(&self) -> &'static str {
        match self.layout() {
            Layout::Ints(_) => "intset",
            Layout::Packed(_) => "listpack",
            Layout::Table(_) => "hashtable",
        }
    }

    fn is_empty_collection(&self) -> bool {
        self.len() == 0
    }

    fn allocations(&self) -> usize {
        if let Form::Table(table) = &self.0 { table.len() } else { 1 }
    }

    fn footprint(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Compact(compact) => heap::footprint(compact.as_bytes().len()),
            Form::Table(table) => {
                let members =
                    estimate_total(table.iter().map(ThinBytes::footprint), table.len(), samples);
                heap::footprint(size_of::<Dict<ThinBytes>>()) + table.footprint() + members
            }
        }
    }

    fn prefetch(&self, element: Option<&[u8]>, depth: Depth) {
        match (&self.0, element, depth) {
            (Form::Compact(compact), _, Depth::Near) => cpu::prefetch_bytes(compact.as_bytes()),
            (Form::Table(table), None, Depth::Near) => cpu::prefetch(&raw const **table),
            (Form::Table(table), Some(member), Depth::Near) => {
                table.prefetch_bucket(KeyHash::of(member))
            }
            (Form::Table(table), Some(member), Depth::Far) => {
                table.prefetch_item(KeyHash::of(member));
            }
            (_, _, Depth::Far) => {}
        }
    }
}
