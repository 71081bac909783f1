//! One cache line of a dict: up to seven items, each with a byte of its hash.
//!
//! An eighth item turns the last slot into a link to another bucket. A chain behaves like a small
//! vector: its items are numbered without gaps, and removal moves the last one into the hole.
#![allow(unsafe_code)]

use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ops::{Deref, DerefMut, Range};
use std::{iter, slice};

use crate::sys::cpu::{self, CACHE_LINE};
use crate::sys::heap;

pub const SLOTS: usize = 7;
const LAST: usize = SLOTS - 1;

/// The `state` of a bucket with `LAST` items and a link.
const CHAINED: u8 = 0x80 | LAST as u8;

/// All zeroes is an empty bucket.
///
/// The first `len()` slots hold items. If `state` is `CHAINED`, the last slot holds a boxed
/// bucket whose chain has at least two items.
#[repr(C, align(64))]
pub struct Bucket<T> {
    tags: [u8; SLOTS],
    state: u8,
    slots: [MaybeUninit<T>; SLOTS],
}

impl<T> Bucket<T> {
    fn empty() -> Self {
        const { assert!(size_of::<T>() == size_of::<Box<Self>>() && size_of::<Self>() == CACHE_LINE) };
        Self { tags: [0; SLOTS], state: 0, slots: [const { MaybeUninit::uninit() }; SLOTS] }
    }

    #[inline]
    fn len(&self) -> usize {
        usize::from(self.state & 7)
    }

    #[inline]
    fn items(&self) -> &[T] {
        // SAFETY: the first `len()` slots hold items.
        unsafe { slice::from_raw_parts(self.slots.as_ptr().cast(), self.len()) }
    }

    #[inline]
    fn items_mut(&mut self) -> &mut [T] {
        // SAFETY: the first `len()` slots hold items.
        unsafe { slice::from_raw_parts_mut(self.slots.as_mut_ptr().cast(), self.len()) }
    }

    #[inline]
    fn link(&mut self) -> *mut Box<Self> {
        self.slots[LAST].as_mut_ptr().cast()
    }

    #[inline]
    pub fn next(&self) -> Option<&Self> {
        // SAFETY: a chained bucket has a box in its last slot.
        (self.state == CHAINED).then(|| unsafe { &**self.slots[LAST].as_ptr().cast::<Box<Self>>() })
    }

    #[inline]
    fn next_mut(&mut self) -> Option<&mut Self> {
        // SAFETY: a chained bucket has a box in its last slot.
        (self.state == CHAINED).then(|| unsafe { &mut **self.link() })
    }

    /// The slots of this bucket, not of its chain, whose tag is `tag`. False positives are
    /// possible.
    #[inline]
    fn matches(&self, tag: u8) -> impl Iterator<Item = usize> + use<T> {
        const ONES: u64 = u64::from_ne_bytes([1; 8]);
        let [a, b, c, d, e, f, g] = self.tags;
        let difference =
            u64::from_le_bytes([a, b, c, d, e, f, g, self.state]) ^ (ONES * u64::from(tag));
        let occupied = (1 << (8 * self.len())) - 1;
        // Subtracting one from each byte sets the top bit of those that were zero: the equal tags.
        let mut hits = difference.wrapping_sub(ONES) & !difference & (ONES << 7) & occupied;
        iter::from_fn(move || {
            let slot = (hits != 0).then(|| hits.trailing_zeros() as usize / 8)?;
            hits &= hits - 1;
            Some(slot)
        })
    }

    /// The items of this bucket, not of its chain, that may have `tag`.
    #[inline]
    pub fn candidates(&self, tag: u8) -> impl Iterator<Item = &T> {
        self.matches(tag).map(|slot| &self.items()[slot])
    }

    /// The first item of the chain with `tag` that satisfies `is_wanted`, and its number.
    #[inline(always)]
    pub fn find(&self, tag: u8, is_wanted: impl Fn(&T) -> bool) -> Option<(usize, &T)> {
        let mut bucket = self;
        let mut skipped = 0;
        loop {
            for slot in bucket.matches(tag) {
                let item = &bucket.items()[slot];
                if is_wanted(item) {
                    return Some((skipped + slot, item));
                }
            }
            bucket = bucket.next()?;
            skipped += LAST;
        }
    }

    #[inline]
    pub fn get(&self, mut index: usize) -> Option<&T> {
        let mut bucket = self;
        while index >= bucket.len() {
            bucket = bucket.next()?;
            index -= LAST;
        }
        bucket.items().get(index)
    }

    /// The bucket that holds item `index` of the chain, and the slot in it.
    #[inline]
    fn locate(&mut self, mut index: usize) -> Option<(&mut Self, usize)> {
        let mut bucket = self;
        while index >= bucket.len() {
            bucket = bucket.next_mut()?;
            index -= LAST;
        }
        Some((bucket, index))
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        self.locate(index).map(|(bucket, slot)| &mut bucket.items_mut()[slot])
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        iter::successors(Some(self), |bucket| bucket.next()).flat_map(Self::items)
    }

    /// Adds an item to the end of the chain and returns its number.
    #[inline]
    pub fn push(&mut self, tag: u8, item: T) -> usize {
        if self.len() == SLOTS {
            self.extend_chain();
        }
        if let Some(next) = self.next_mut() {
            return LAST + next.push(tag, item);
        }
        let slot = self.len();
        self.tags[slot] = tag;
        self.slots[slot].write(item);
        self.state += 1;
        slot
    }

    #[cold]
    fn extend_chain(&mut self) {
        let mut next = Box::new(Self::empty());
        if let Some((tag, item)) = self.pop() {
            next.push(tag, item);
        }
        debug_assert_eq!(self.len(), LAST);
        // SAFETY: the last slot is vacant, and a box is as large as an item.
        unsafe { self.link().write(next) };
        self.state = CHAINED;
    }

    /// Takes the last item of the chain, with its tag.
    #[inline]
    pub fn pop(&mut self) -> Option<(u8, T)> {
        if self.state == CHAINED {
            return self.pop_chained();
        }
        self.state = self.state.checked_sub(1)?;
        // SAFETY: the slot held an item, and no longer counts as holding one.
        Some((self.tags[self.len()], unsafe { self.slots[self.len()].assume_init_read() }))
    }

    fn pop_chained(&mut self) -> Option<(u8, T)> {
        let next = self.next_mut()?;
        let popped = next.pop();
        if next.len() == 1 {
            let (tag, item) = next.pop()?;
            self.state = LAST as u8;
            // SAFETY: the slot held the box, and no longer counts as holding it.
            drop(unsafe { self.link().read() });
            self.push(tag, item);
        }
        popped
    }

    /// Removes item `index`, which must exist; the last item takes its number.
    #[inline]
    pub fn swap_remove(&mut self, index: usize) -> T {
        let (tag, last) = self.pop().expect("the chain holds the item");
        let Some((bucket, slot)) = self.locate(index) else { return last };
        bucket.tags[slot] = tag;
        mem::replace(&mut bucket.items_mut()[slot], last)
    }

    #[inline]
    pub fn prefetch(&self) {
        cpu::prefetch(self);
    }
}

impl<T> Drop for Bucket<T> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

/// An array of buckets. A large one costs memory only as its buckets come into use.
pub struct Buckets<T>(Box<[Bucket<T>]>);

impl<T> Buckets<T> {
    pub fn new(count: usize) -> Self {
        // SAFETY: all zeroes is an empty bucket.
        Self(unsafe { Box::new_zeroed_slice(count).assume_init() })
    }

    /// Gives the memory of a range of buckets back to the system, if they are all empty.
    #[inline]
    pub fn release_emptied(&mut self, range: Range<usize>) {
        let buckets = &mut self.0[range];
        if !buckets.is_empty() && buckets.iter().all(|bucket| bucket.state == 0) {
            // SAFETY: the buckets are borrowed, and empty whether they are zeroed or left as they are.
            unsafe { heap::discard(buckets.as_mut_ptr().cast(), size_of_val(buckets)) };
        }
    }

    /// Frees the array without visiting its buckets. Any item left in it leaks.
    pub fn free_emptied(self) {
        let buckets = Box::into_raw(self.0) as *mut [ManuallyDrop<Bucket<T>>];
        // SAFETY: `ManuallyDrop` has the layout of what it wraps.
        drop(unsafe { Box::from_raw(buckets) });
    }
}

impl<T> Deref for Buckets<T> {
    type Target = [Bucket<T>];

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for Buckets<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
