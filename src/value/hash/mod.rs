//! The `Hash` type: a listpack while small, a table after that. Any field may have a deadline.
//!
//! Nothing here looks at the clock: a field that is due stays until it is removed.

mod packed;
mod record;
mod table;
#[cfg(test)]
mod tests;

pub use self::packed::Layout;
use self::table::Table;
use super::{Depth, Stored};
use crate::collections::deadlines::NEVER;
use crate::collections::dict::DictStats;
use crate::collections::listpack::{Element, ForwardPack, Listpack, SAFE_SIZE};
use crate::collections::{Corrupt, Rng};
use crate::config::sections::encoding::Encoding;
use crate::resp::Argv;
use crate::sys::clock::Millis;
use crate::sys::{cpu, heap};

/// The latest deadline that Redis accepts for a field, in the year 4199.
pub const LAST_DEADLINE: Millis = (1 << 46) - 1;

/// Trailers at most double a pack, so this much still makes a listpack of a safe size.
const MAX_PACKED_BYTES: usize = SAFE_SIZE / 2;

/// From so many fields on, checking a new hash for repeated names costs less than a search for each.
const WORTH_PACKING_AT_ONCE: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: Element<'a>,
    pub deadline: Option<Millis>,
}

impl Field<'_> {
    /// Whether it has no deadline before `horizon`.
    #[inline]
    pub fn outlives(&self, horizon: Millis) -> bool {
        self.deadline.is_none_or(|deadline| deadline >= horizon)
    }
}

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Pairs(ForwardPack),
    /// The other forms are boxed, because two words leave room for only one more variant.
    Boxed(Box<Boxed>),
}

#[derive(Clone)]
enum Boxed {
    Triples(ForwardPack),
    Table(Table),
}

/// A hash's storage, with the two kinds of listpack as one case.
enum Storage<L, T> {
    Packed(L, Layout),
    Table(T),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Pairs(ForwardPack::default()))
    }
}

impl Hash {
    /// An empty hash in the encoding that suits so many fields.
    pub fn with_capacity(fields: usize, encoding: &Encoding) -> Self {
        let mut hash = Self::default();
        hash.reserve(fields, encoding);
        hash
    }

    /// The only way in for a listpack from a file or a peer.
    pub fn from_listpack(
        listpack: Listpack,
        layout: Layout,
        encoding: &Encoding,
    ) -> Result<Self, Corrupt> {
        let listpack = layout.checked(listpack.converted())?;
        if listpack.has_repeats(layout as usize) {
            return Err(Corrupt("hash with a duplicate field"));
        }
        let mut hash = match layout {
            Layout::Pairs => Self(Form::Pairs(listpack)),
            Layout::Triples => Self::boxed(Boxed::Triples(listpack)),
        };
        hash.reserve(hash.len(), encoding);
        Ok(hash)
    }

    pub fn is_packed(&self) -> bool {
        matches!(self.storage(), Storage::Packed(..))
    }

    /// A small hash as Redis saves it.
    pub fn listpack(&self) -> Option<(Listpack, Layout)> {
        match self.storage() {
            Storage::Packed(listpack, layout) => Some((listpack.converted(), layout)),
            Storage::Table(_) => None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.storage() {
            Storage::Packed(listpack, layout) => layout.len(listpack),
            Storage::Table(table) => table.len(),
        }
    }

    #[inline]
    pub fn has_deadlines(&self) -> bool {
        self.next_due() != NEVER
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match self.storage() {
            Storage::Packed(listpack, layout) => layout.get(listpack, name),
            Storage::Table(table) => table.get(name),
        }
    }

    /// The field, unless it is due before `horizon`.
    #[inline]
    pub fn get_live(&self, name: &[u8], horizon: Millis) -> Option<Field<'_>> {
        self.get(name).filter(|field| field.outlives(horizon))
    }

    /// Whether any field may be due before `horizon`.
    #[inline]
    pub fn may_have_due(&self, horizon: Millis) -> bool {
        self.next_due() < horizon
    }

    /// Like [`Self::iter`], in a tighter loop.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(Field<'_>)) {
        match self.storage() {
            Storage::Packed(listpack, layout) => {
                for field in layout.iter(listpack) {
                    visit(field);
                }
            }
            Storage::Table(table) => table.iter().for_each(visit),
        }
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let (packed, table) = match self.storage() {
            Storage::Packed(listpack, layout) => (Some(layout.iter(listpack)), None),
            Storage::Table(table) => (None, Some(table.iter())),
        };
        packed.into_iter().flatten().chain(table.into_iter().flatten())
    }

    /// Visits the fields at `cursor` and returns the next cursor. A listpack takes one call.
    pub fn scan(&self, cursor: u64, visit: impl FnMut(Field<'_>)) -> u64 {
        match self.storage() {
            Storage::Packed(listpack, layout) => {
                layout.iter(listpack).for_each(visit);
                0
            }
            Storage::Table(table) => table.scan(cursor, visit),
        }
    }

    pub fn random(&self, rng: &mut Rng) -> Option<Field<'_>> {
        match self.storage() {
            Storage::Packed(listpack, layout) => layout.random(listpack, rng),
            Storage::Table(table) => table.random(rng),
        }
    }

    /// Stores a field with this deadline or none, and tells whether it is new.
    #[inline]
    pub fn insert(
        &mut self,
        name: &[u8],
        value: &[u8],
        deadline: Option<Millis>,
        encoding: &Encoding,
    ) -> bool {
        if let Storage::Packed(listpack, _) = self.storage()
            && (name.len().max(value.len()) > encoding.hash_max_listpack_value
                || listpack.as_bytes().len() + name.len() + value.len() > MAX_PACKED_BYTES)
        {
            self.become_table(0);
        }
        let deadline = self.admit(deadline);
        let is_new = match self.storage_mut() {
            Storage::Packed(listpack, layout) => layout.insert(listpack, name, value, deadline),
            Storage::Table(table) => return table.insert(name, value, deadline),
        };
        self.reserve(self.len(), encoding);
        is_new
    }

    /// Stores fields without a deadline, and tells how many are new.
    #[inline]
    pub fn insert_all<'a>(
        &mut self,
        fields: impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone,
        encoding: &Encoding,
    ) -> usize {
        let count = fields.len();
        self.reserve(count, encoding);
        if count >= WORTH_PACKING_AT_ONCE
            && let Storage::Packed(listpack, Layout::Pairs) = self.storage_mut()
            && listpack.is_empty()
            && packed::fill(listpack, fields.clone(), encoding)
        {
            return count;
        }
        fields.filter(|(name, value)| self.insert(name, value, None, encoding)).count()
    }

    /// Changes the deadline of a field, if there is such a field.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<Millis>) {
        let deadline = self.admit(deadline);
        match self.storage_mut() {
            Storage::Packed(_, Layout::Pairs) => {}
            Storage::Packed(listpack, Layout::Triples) => {
                packed::set_deadline(listpack, name, deadline)
            }
            Storage::Table(table) => table.set_deadline(name, deadline),
        }
    }

    /// Tells whether there was such a field.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match self.storage_mut() {
            Storage::Packed(listpack, layout) => layout.remove(listpack, name),
            Storage::Table(table) => table.remove(name),
        }
    }

    /// Removes a bounded number of the fields that are due before `horizon`, and adds their names
    /// to `removed`. Repeating it brings [`Stored::next_due`] up to `horizon`.
    pub fn remove_some_due(&mut self, horizon: Millis, removed: &mut Argv) {
        match self.storage_mut() {
            Storage::Packed(_, Layout::Pairs) => {}
            Storage::Packed(listpack, Layout::Triples) => {
                packed::remove_some_due(listpack, horizon, removed)
            }
            Storage::Table(table) => table.remove_some_due(horizon, removed),
        }
    }

    /// Converts to a table if `fields` fields would not fit a listpack.
    #[inline]
    pub fn reserve(&mut self, fields: usize, encoding: &Encoding) {
        if fields > encoding.hash_max_listpack_entries {
            self.become_table(fields);
        }
    }

    /// Converts a listpack to the layout with deadlines. It never converts back.
    pub fn prepare_for_deadlines(&mut self) {
        if let Form::Pairs(pairs) = &self.0 {
            *self = Self::boxed(Boxed::Triples(packed::triples_of(pairs)));
        }
    }

    /// Makes room for a deadline, and brings it within the range that every format can hold.
    #[inline]
    fn admit(&mut self, deadline: Option<Millis>) -> Option<Millis> {
        let deadline = deadline?.clamp(1, LAST_DEADLINE);
        self.prepare_for_deadlines();
        Some(deadline)
    }

    #[cold]
    fn become_table(&mut self, capacity: usize) {
        let Storage::Packed(listpack, layout) = self.storage() else { return };
        let mut table = Table::with_capacity(capacity.max(self.len()));
        for field in layout.iter(listpack) {
            table.insert(&field.name.text(), &field.value.text(), field.deadline);
        }
        *self = Self::boxed(Boxed::Table(table));
    }

    fn boxed(boxed: Boxed) -> Self {
        Self(Form::Boxed(Box::new(boxed)))
    }

    #[inline(always)]
    fn storage(&self) -> Storage<&ForwardPack, &Table> {
        match &self.0 {
            Form::Pairs(listpack) => Storage::Packed(listpack, Layout::Pairs),
            Form::Boxed(boxed) => match &**boxed {
                Boxed::Triples(listpack) => Storage::Packed(listpack, Layout::Triples),
                Boxed::Table(table) => Storage::Table(table),
            },
        }
    }

    #[inline(always)]
    fn storage_mut(&mut self) -> Storage<&mut ForwardPack, &mut Table> {
        match &mut self.0 {
            Form::Pairs(listpack) => Storage::Packed(listpack, Layout::Pairs),
            Form::Boxed(boxed) => match &mut **boxed {
                Boxed::Triples(listpack) => Storage::Packed(listpack, Layout::Triples),
                Boxed::Table(table) => Storage::Table(table),
            },
        }
    }
}

impl Stored for Hash {
    fn dict_stats(&self) -> Option<DictStats> {
        if let Storage::Table(table) = self.storage() { Some(table.dict_stats()) } else { None }
    }

    fn is_in_long_resize(&self) -> bool {
        matches!(self.storage(), Storage::Table(table) if table.is_in_long_resize())
    }

    fn rehash(&mut self, buckets: usize) {
        if let Storage::Table(table) = self.storage_mut() {
            table.rehash(buckets);
        }
    }

    fn rewrite_some(&mut self, cursor: u64) -> u64 {
        if let Storage::Table(table) = self.storage_mut() { table.rewrite_some(cursor) } else { 0 }
    }

    fn encoding(&self) -> &'static str {
        match self.storage() {
            Storage::Packed(_, Layout::Pairs) => "listpack",
            Storage::Packed(_, Layout::Triples) => "listpackex",
            Storage::Table(_) => "hashtable",
        }
    }

    #[inline]
    fn is_empty_collection(&self) -> bool {
        match self.storage() {
            Storage::Packed(listpack, _) => listpack.is_empty(),
            Storage::Table(table) => table.len() == 0,
        }
    }

    fn allocations(&self) -> usize {
        if self.is_packed() { 1 } else { self.len() }
    }

    fn footprint(&self, samples: usize) -> usize {
        let boxed = heap::footprint(size_of::<Boxed>());
        match self.storage() {
            Storage::Packed(listpack, Layout::Pairs) => listpack.footprint(),
            Storage::Packed(listpack, Layout::Triples) => boxed + listpack.footprint(),
            Storage::Table(table) => boxed + table.footprint(samples),
        }
    }

    #[inline]
    fn next_due(&self) -> Millis {
        match self.storage() {
            Storage::Packed(_, Layout::Pairs) => NEVER,
            Storage::Packed(listpack, Layout::Triples) => packed::next_due(listpack),
            Storage::Table(table) => table.next_due(),
        }
    }

    fn prefetch(&self, element: Option<&[u8]>, depth: Depth) {
        match (&self.0, depth) {
            (Form::Pairs(listpack), Depth::Near) => listpack.prefetch(),
            (Form::Pairs(_), Depth::Far) => {}
            (Form::Boxed(boxed), Depth::Near) => cpu::prefetch(&raw const **boxed),
            (Form::Boxed(boxed), Depth::Far) => match &**boxed {
                Boxed::Triples(listpack) => listpack.prefetch(),
                Boxed::Table(table) => {
                    if let Some(name) = element {
                        table.prefetch(name);
                    }
                }
            },
        }
    }
}
