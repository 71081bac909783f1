//! A hash table of one-word items that carry their own key, and never pauses to resize.
//!
//! Sizes are powers of two. A resize keeps two tables, and each insertion or removal moves a few
//! buckets from the old one. A key is in the old table until its bucket there has moved, so a
//! lookup visits one bucket even then.
//!
//! [`Dict::scan`] returns every item that is present for the whole scan, whatever resizes happen
//! between its calls, and may return some twice. [`Dict::random`] is exactly uniform.

mod bucket;
mod probe;
mod stats;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::hash::{BuildHasher, Hasher, RandomState};
use std::mem;
use std::sync::LazyLock;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;
use rand::Rng as _;

use self::bucket::{Bucket, Buckets, SLOTS};
pub use self::probe::Probe;
pub use self::stats::{Chains, DictStats};
use super::Rng;
use crate::sys::heap::{self, Warming};

/// How much fuller or sparser than usual a table may get while resizing is held.
const HELD_TOLERANCE: usize = 4;

/// A table shrinks once it is this many times too large, and by at most this factor.
const SPARSE: usize = 8;

/// Buckets that one insertion or removal moves.
const STEP: usize = 4;

/// An old table is returned to the system this many buckets at a time, which is one huge page.
/// Freeing a large table at once would stall the loop.
const RELEASED: usize = 32 << 10;

thread_local! {
    static RESIZING_HELD: Cell<bool> = const { Cell::new(false) };
    static ROOM_TO_GROW: Cell<usize> = const { Cell::new(usize::MAX) };
}

/// Puts off resizes on this thread unless a table is far off its size. While a forked child runs,
/// a resize would make the kernel copy the whole table.
pub fn hold_resizing(held: bool) {
    RESIZING_HELD.set(held);
}

/// Puts off, in the same way, any growth that would allocate more than `bytes`.
#[inline]
pub fn limit_growth(bytes: usize) {
    const NEGLIGIBLE: usize = 16 << 10;
    ROOM_TO_GROW.set(bytes.max(NEGLIGIBLE));
}

/// An item of a [`Dict`]: one word that leads to its key.
pub trait Keyed {
    /// The average number of items in a bucket at which the table grows.
    const MAX_LOAD: usize = SLOTS;

    fn key(&self) -> &[u8];

    /// Starts loading the memory that `key` reads, without touching it.
    fn prefetch(&self);
}

/// The hash of a key, under a secret that is drawn once per process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        static SECRET: LazyLock<(u64, SharedSeed)> = LazyLock::new(|| {
            let entropy = RandomState::new();
            (entropy.hash_one(0), SharedSeed::from_u64(entropy.hash_one(1)))
        });
        let (seed, shared) = &*SECRET;
        let mut hasher = FoldHasher::with_seed(*seed, shared);
        hasher.write(key);
        Self(hasher.finish())
    }

    /// Which of `groups` the key falls in; `groups` is a power of two.
    #[inline]
    pub fn group(self, groups: usize) -> usize {
        self.0 as usize & groups.wrapping_sub(1)
    }

    #[inline]
    fn tag(self) -> u8 {
        (self.0 >> 56) as u8
    }
}

/// Where an item is, until the next insertion, removal or rehash step.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    hash: KeyHash,
    index: usize,
}

struct Table<T> {
    buckets: Buckets<T>,
    /// No chain has been longer than this.
    longest: usize,
}

impl<T> Table<T> {
    fn new(buckets: usize) -> Self {
        Self { buckets: Buckets::new(buckets), longest: 0 }
    }

    #[inline]
    fn home_mut(&mut self, hash: KeyHash) -> &mut Bucket<T> {
        let index = hash.group(self.buckets.len());
        &mut self.buckets[index]
    }

    #[inline]
    fn push(&mut self, hash: KeyHash, item: T) -> usize {
        let index = self.home_mut(hash).push(hash.tag(), item);
        self.longest = self.longest.max(index + 1);
        index
    }
}

struct Rehash<T> {
    old: Table<T>,
    /// The old buckets below this one are empty.
    moved: usize,
    /// Rehashing waits until the new table's memory is faulted in, for as long as [`can_wait`]
    /// holds.
    warming: Warming,
}

impl<T> Rehash<T> {
    #[inline]
    fn is_long(&self) -> bool {
        self.old.buckets.len() >= RELEASED
    }

    #[inline]
    fn still_holds(&self, hash: KeyHash) -> bool {
        hash.group(self.old.buckets.len()) >= self.moved
    }
}

pub struct Dict<T> {
    table: Table<T>,
    rehash: Option<Box<Rehash<T>>>,
    len: usize,
}

impl<T> Default for Dict<T> {
    fn default() -> Self {
        Self { table: Table::new(0), rehash: None, len: 0 }
    }
}

fn buckets_for<T: Keyed>(items: usize) -> usize {
    items.div_ceil(T::MAX_LOAD).next_power_of_two()
}

/// Whether a resize that is due can be put off. Lookups slow down in a crowded table, and random
/// picks in a sparse one.
fn can_wait<T: Keyed>(items: usize, buckets: usize) -> bool {
    let capacity = buckets * T::MAX_LOAD;
    (capacity / (2 * SPARSE)..=2 * capacity).contains(&items)
}

impl<T: Keyed> Dict<T> {
    /// A dict that takes `items` without a resize.
    pub fn with_capacity(items: usize) -> Self {
        Self { table: Table::new(buckets_for::<T>(items)), rehash: None, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of buckets, once any resize under way has ended.
    #[inline]
    pub fn buckets(&self) -> usize {
        self.table.buckets.len()
    }

    /// The number of buckets; during a resize, in the smaller table.
    pub fn fewest_buckets(&self) -> usize {
        self.tables().map(|table| table.buckets.len()).fold(usize::MAX, usize::min)
    }

    /// Heap bytes of the tables, without overflow buckets or the items' own memory.
    pub fn footprint(&self) -> usize {
        self.tables().map(|table| size_of_val(&*table.buckets)).sum()
    }

    /// The part of [`Self::footprint`] that the end of a resize will free.
    pub fn old_table_footprint(&self) -> usize {
        self.rehash.as_ref().map_or(0, |rehash| size_of_val(&*rehash.old.buckets))
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.find(KeyHash::of(key), key).map(|(_, item)| item)
    }

    /// The item with this key. The caller must not change the key.
    #[inline]
    pub fn get_mut(&mut self, key: &[u8]) -> Option<&mut T> {
        let (place, _) = self.find(KeyHash::of(key), key)?;
        Some(self.at_mut(place))
    }

    /// Adds an item, and returns the one with the same key that it replaces.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let hash = KeyHash::of(item.key());
        if let Some((place, _)) = self.find(hash, item.key()) {
            return Some(mem::replace(self.at_mut(place), item));
        }
        self.insert_new(hash, item);
        None
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        let (place, _) = self.find(KeyHash::of(key), key)?;
        Some(self.remove_at(place))
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(Place, &T)> {
        self.find_where(hash, |item| same_bytes(item.key(), key))
    }

    /// Finds the item that `is_wanted` accepts, among the few whose key may have this hash.
    #[inline(always)]
    pub fn find_where(&self, hash: KeyHash, is_wanted: impl Fn(&T) -> bool) -> Option<(Place, &T)> {
        let (index, item) = self.home(hash)?.find(hash.tag(), is_wanted)?;
        Some((Place { hash, index }, item))
    }

    #[inline(always)]
    pub fn at(&self, place: Place) -> &T {
        self.home(place.hash).and_then(|home| home.get(place.index)).expect("a current place")
    }

    #[inline(always)]
    pub fn at_mut(&mut self, place: Place) -> &mut T {
        let home = self.table_mut(place.hash).home_mut(place.hash);
        home.get_mut(place.index).expect("a current place")
    }

    /// Adds an item whose key is known to be absent.
    #[inline]
    pub fn insert_new(&mut self, hash: KeyHash, item: T) -> Place {
        if self.rehash.is_some() {
            self.move_buckets(STEP);
        } else if self.len >= self.buckets() * T::MAX_LOAD {
            self.resize_if_due();
        }
        self.len += 1;
        Place { hash, index: self.table_mut(hash).push(hash, item) }
    }

    pub fn remove_at(&mut self, place: Place) -> T {
        let item = self.table_mut(place.hash).home_mut(place.hash).swap_remove(place.index);
        self.len -= 1;
        self.rehash(STEP);
        item
    }

    /// Removes several items and counts them. A shrink starts only after the last, so that it has
    /// the right size and does not move items that are about to go.
    pub fn remove_each<'k>(&mut self, keys: impl Iterator<Item = &'k [u8]>) -> usize {
        let before = self.len;
        for key in keys {
            if let Some((Place { hash, index }, _)) = self.find(KeyHash::of(key), key) {
                self.table_mut(hash).home_mut(hash).swap_remove(index);
                self.len -= 1;
                self.move_buckets(STEP);
            }
        }
        self.rehash(0);
        before - self.len
    }

    /// Whether a resize is under way whose old table is large enough that it should be freed soon.
    #[inline]
    pub fn is_in_long_resize(&self) -> bool {
        self.rehash.as_ref().is_some_and(|rehash| rehash.is_long())
    }

    /// Starts a resize if one is due, and moves up to `buckets` buckets. Tells whether a resize
    /// is still under way.
    pub fn rehash(&mut self, buckets: usize) -> bool {
        self.move_buckets(buckets);
        if self.rehash.is_none() {
            self.resize_if_due();
        }
        self.rehash.is_some()
    }

    /// The bucket of a key, without touching it. A dict that never held an item has none.
    #[inline(always)]
    pub fn probe(&self, hash: KeyHash) -> Option<Probe<'_, T>> {
        self.home(hash).map(|bucket| Probe::new(bucket, hash.tag()))
    }

    /// Starts loading the bucket of a key. [`Self::prefetch_item`] is the next step.
    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some(probe) = self.probe(hash) {
            probe.prefetch();
        }
    }

    /// Starts loading the item of a key.
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) {
        if let Some(probe) = self.probe(hash) {
            probe.candidates(T::prefetch);
        }
    }

    /// Every item, in no particular order. It prefetches ahead of itself.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.live_buckets().into_iter().flat_map(|buckets| {
            buckets.iter().enumerate().flat_map(|(index, bucket)| {
                prefetch_ahead(buckets, index);
                bucket.iter()
            })
        })
    }

    /// The items whose [`KeyHash::group`] is `group`; if `groups` exceeds the buckets, others too.
    pub fn group(&self, group: usize, groups: usize) -> impl Iterator<Item = &T> {
        self.tables().flat_map(move |table| {
            let first = KeyHash(group as u64).group(table.buckets.len());
            table.buckets.iter().skip(first).step_by(groups).flat_map(Bucket::iter)
        })
    }

    /// Visits the few items at `cursor` and returns the next cursor. A scan starts and ends at 0.
    pub fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a T)) -> u64 {
        if self.is_empty() {
            return 0;
        }
        let groups = self.fewest_buckets();
        // Incrementing the reversed cursor means that no group is missed when the table resizes.
        let after = |cursor: u64| {
            (cursor | !(groups as u64 - 1)).reverse_bits().wrapping_add(1).reverse_bits()
        };
        let next = after(cursor);
        // A scan jumps about, so each step starts loading what the next two need.
        self.prefetch_bucket(KeyHash(after(next)));
        self.prefetch_items(KeyHash(next));
        self.visit_group(KeyHash(cursor).group(groups), groups, visit);
        next
    }

    /// Like [`Self::scan`], in the order of memory. That is quicker, but may miss or repeat items
    /// when the table resizes.
    pub fn sweep<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a T)) -> u64 {
        if self.is_empty() {
            return 0;
        }
        let groups = self.fewest_buckets();
        self.prefetch_bucket(KeyHash(cursor + 6));
        self.prefetch_items(KeyHash(cursor + 2));
        self.visit_group(KeyHash(cursor).group(groups), groups, visit);
        KeyHash(cursor + 1).group(groups) as u64
    }

    #[inline]
    fn prefetch_items(&self, hash: KeyHash) {
        if let Some(bucket) = self.home(hash) {
            bucket.iter().for_each(T::prefetch);
        }
    }

    #[inline]
    fn visit_group<'a>(&'a self, group: usize, groups: usize, visit: impl FnMut(&'a T)) {
        if self.rehash.is_none() {
            self.table.buckets[group].iter().for_each(visit);
        } else {
            self.group(group, groups).for_each(visit);
        }
    }

    pub fn random(&self, rng: &mut Rng) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        // Each item has exactly one (bucket, index) pair, so drawing pairs until one holds an item
        // is uniform.
        let [new, old] = self.live_buckets();
        let longest = self.tables().map(|table| table.longest).max()?;
        loop {
            let pick = rng.random_range(0..new.len() + old.len());
            let bucket = new.get(pick).unwrap_or_else(|| &old[pick - new.len()]);
            if let Some(item) = bucket.get(rng.random_range(0..longest)) {
                return Some(item);
            }
        }
    }

    fn tables(&self) -> impl Iterator<Item = &Table<T>> {
        std::iter::once(&self.table).chain(self.rehash.as_ref().map(|rehash| &rehash.old))
    }

    fn live_buckets(&self) -> [&[Bucket<T>]; 2] {
        let old = self.rehash.as_ref().map(|rehash| &rehash.old.buckets[rehash.moved..]);
        [&self.table.buckets, old.unwrap_or_default()]
    }

    #[inline]
    fn home(&self, hash: KeyHash) -> Option<&Bucket<T>> {
        let table = match &self.rehash {
            Some(rehash) if rehash.still_holds(hash) => &rehash.old,
            _ => &self.table,
        };
        table.buckets.get(hash.group(table.buckets.len()))
    }

    #[inline]
    fn table_mut(&mut self, hash: KeyHash) -> &mut Table<T> {
        match &mut self.rehash {
            Some(rehash) if rehash.still_holds(hash) => &mut rehash.old,
            _ => &mut self.table,
        }
    }

    fn resize_if_due(&mut self) {
        let tolerance = if RESIZING_HELD.get() { HELD_TOLERANCE } else { 1 };
        let capacity = self.buckets() * T::MAX_LOAD;
        let has_room = 2 * size_of_val(&*self.table.buckets) <= ROOM_TO_GROW.get();
        let grows_at = capacity * if has_room { tolerance } else { HELD_TOLERANCE };
        let buckets = if self.len >= grows_at {
            buckets_for::<T>(self.len + 1)
        } else if self.buckets() > 1 && self.len * SPARSE * tolerance < capacity {
            buckets_for::<T>(self.len * 2).max(self.buckets() / SPARSE)
        } else {
            return;
        };
        let old = mem::replace(&mut self.table, Table::new(buckets));
        if self.len == 0 {
            old.buckets.free_emptied();
        } else {
            self.rehash = Some(Box::new(Rehash {
                old,
                moved: 0,
                warming: Warming::start(&self.table.buckets),
            }));
        }
    }

    fn move_buckets(&mut self, count: usize) {
        let Some(rehash) = &mut self.rehash else { return };
        if rehash.moved == 0
            && !rehash.warming.is_done()
            && can_wait::<T>(self.len, rehash.old.buckets.len())
        {
            return;
        }
        let end = rehash.moved.saturating_add(count).min(rehash.old.buckets.len());
        let start = mem::replace(&mut rehash.moved, end);
        if start == 0 && end > 0 && rehash.is_long() {
            heap::drain_pages_of::<Bucket<T>>();
        }
        for index in start..end {
            prefetch_ahead(&rehash.old.buckets, index);
            while let Some((_, item)) = rehash.old.buckets[index].pop() {
                self.table.push(KeyHash::of(item.key()), item);
            }
        }
        rehash.old.buckets.release_emptied(start / RELEASED * RELEASED..end / RELEASED * RELEASED);
        if let Some(done) = self.rehash.take_if(|rehash| rehash.moved == rehash.old.buckets.len()) {
            done.old.buckets.free_emptied();
        }
    }
}

/// For a walk that has reached `index`: loads overflow buckets far ahead, and items near ahead.
#[inline]
fn prefetch_ahead<T: Keyed>(buckets: &[Bucket<T>], index: usize) {
    if let Some(overflow) = buckets.get(index + 8).and_then(Bucket::next) {
        overflow.prefetch();
    }
    if let Some(bucket) = buckets.get(index + 4) {
        bucket.iter().for_each(T::prefetch);
    }
}

/// Equality that compares keys of common lengths without a call.
#[inline]
fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    fn same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            0 => true,
            len @ 1..4 => [0, len / 2, len - 1].iter().all(|&index| a[index] == b[index]),
            4..8 => same_ends::<4>(a, b),
            8..=16 => same_ends::<8>(a, b),
            17..=32 => same_ends::<16>(a, b),
            _ => a == b,
        }
}

impl<T: Keyed + Clone> Dict<T> {
    /// Replaces those items at a [`Self::scan`] cursor that lie in the heap's draining pages with
    /// copies, and returns the next cursor.
    pub fn rewrite_some(&mut self, cursor: u64) -> u64 {
        let mut copies = Vec::new();
        let next = self.scan(cursor, |item| {
            if heap::is_draining(item.key().as_ptr()) {
                copies.push(item.clone());
            }
        });
        for copy in copies {
            self.insert(copy);
        }
        next
    }
}

impl<T: Keyed + Clone> Clone for Dict<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::with_capacity(self.len);
        for item in self.iter() {
            copy.insert_new(KeyHash::of(item.key()), item.clone());
        }
        copy
    }
}
