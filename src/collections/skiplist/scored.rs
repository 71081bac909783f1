//! A skiplist and a dict over the same members, each of which is one allocation.
//!
//! The dict owns a member and the list holds an alias of it. Every method takes the alias out of
//! the list before it lets the dict drop the member, and no alias leaves this file.
#![allow(unsafe_code)]

use std::mem::ManuallyDrop;
use std::ops::Range;
use std::ptr;

use super::{Cut, Entry, Iter, Skiplist};
use crate::collections::dict::{Dict, DictStats, KeyHash, Keyed};
use crate::collections::thin::ThinBytes;
use crate::collections::{Corrupt, Rng};

const SCORE: usize = size_of::<f64>();

/// A score, then the member's bytes.
struct Member(ThinBytes);

impl Member {
    #[inline]
    fn new(name: &[u8], score: f64) -> Self {
        Self(ThinBytes::concat([&score.to_ne_bytes(), name]))
    }

    #[inline]
    fn score(&self) -> f64 {
        f64::from_ne_bytes(*self.0.first_chunk().expect("a member starts with its score"))
    }

    /// The list's entry for this member.
    ///
    /// # Safety
    /// The entry's member must not be read once `self` is dropped, or while it is being changed.
    #[inline]
    unsafe fn alias(&self) -> Entry<Alias> {
        // SAFETY: the copy is never dropped, and the caller keeps the bytes alive.
        Entry { score: self.score(), member: Alias(ManuallyDrop::new(unsafe { ptr::read(self) })) }
    }
}

impl Keyed for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.0[SCORE..]
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }
}

/// A member that the dict owns.
struct Alias(ManuallyDrop<Member>);

impl Alias {
    fn footprint(&self) -> usize {
        let Member(bytes) = &*self.0;
        bytes.footprint()
    }
}

impl Keyed for Alias {
    #[inline]
    fn key(&self) -> &[u8] {
        self.0.key()
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }
}

/// Distinct members, found by name, by score and by rank.
#[derive(Default)]
pub struct ScoredSet {
    dict: Dict<Member>,
    list: Skiplist<Alias>,
}

impl ScoredSet {
    #[inline]
    pub fn len(&self) -> usize {
        self.dict.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.dict.is_empty()
    }

    pub fn dict_stats(&self) -> DictStats {
        DictStats::of([&self.dict])
    }

    #[inline]
    pub fn is_in_long_resize(&self) -> bool {
        self.dict.is_in_long_resize()
    }

    pub fn rehash(&mut self, buckets: usize) {
        self.dict.rehash(buckets);
    }

    /// Heap bytes held, without the members' own.
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.dict.footprint() + self.list.footprint()
    }

    /// The heap bytes of each member, in order.
    pub fn member_footprints(&self) -> impl Iterator<Item = usize> {
        self.list.range(0..self.len()).map(|entry| entry.member.footprint())
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        self.dict.get(member).map(Member::score)
    }

    /// The number of members before `cut`.
    pub fn rank(&self, cut: Cut<'_>) -> usize {
        self.list.rank(cut)
    }

    pub fn range(&self, ranks: Range<usize>) -> Members<'_> {
        Members(self.list.range(ranks))
    }

    /// Passes the member's current score to `decide`, and stores the score that it returns, if any.
    #[inline]
    pub fn update(&mut self, name: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = KeyHash::of(name);
        let held = self.dict.find(hash, name).map(|(place, member)| (place, member.score()));
        let Some(score) = decide(held.map(|(_, score)| score)) else { return };
        assert!(!score.is_nan(), "an entry without an order could not be found and removed");
        let place = match held {
            None => self.dict.insert_new(hash, Member::new(name, score)),
            Some((_, old)) if old == score => return,
            Some((place, _)) => {
                self.dict.at_mut(place).0[..SCORE].copy_from_slice(&score.to_ne_bytes());
                place
            }
        };
        // SAFETY: the dict keeps the member for as long as the list has the alias.
        let entry = unsafe { self.dict.at(place).alias() };
        match held {
            None => self.list.insert(entry),
            Some((_, old)) => {
                self.list.replace(old, name, entry).expect("the list holds every member");
            }
        }
        self.debug_check();
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some((place, member)) = self.dict.find(KeyHash::of(name), name) else { return false };
        self.list.remove(member.score(), name).expect("the list holds every member");
        self.dict.remove_at(place);
        self.debug_check();
        true
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        self.list.remove_range(ranks, |entry| drop(self.dict.remove(entry.member.key())));
        self.debug_check();
    }

    /// See [`Dict::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a [u8], f64)) -> u64 {
        self.dict.scan(cursor, |member| visit(member.key(), member.score()))
    }

    pub fn random(&self, rng: &mut Rng) -> Option<(&[u8], f64)> {
        self.dict.random(rng).map(|member| (member.key(), member.score()))
    }

    #[inline]
    pub fn prefetch_bucket(&self, member: &[u8]) {
        self.dict.prefetch_bucket(KeyHash::of(member));
    }

    /// The step after [`Self::prefetch_bucket`].
    #[inline]
    pub fn prefetch_member(&self, member: &[u8]) {
        self.dict.prefetch_item(KeyHash::of(member));
    }

    /// Checks that the list and the dict agree: an alias without its member would dangle.
    #[inline]
    fn debug_check(&self) {
        debug_assert_eq!(self.list.len(), self.dict.len());
    }
}

impl Clone for ScoredSet {
    fn clone(&self) -> Self {
        let mut loader = Loader::default();
        for (member, score) in self.range(0..self.len()) {
            loader.push(member, score);
        }
        loader.finish().expect("the members of a set are distinct")
    }
}

/// Members with their scores, in order.
pub struct Members<'a>(Iter<'a, Alias>);

impl<'a> Iterator for Members<'a> {
    type Item = (&'a [u8], f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(|entry| (entry.member.key(), entry.score))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for Members<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(|entry| (entry.member.key(), entry.score))
    }
}

impl ExactSizeIterator for Members<'_> {}

/// Makes a set from members in any order; in linear time if that is ascending or descending.
#[derive(Default)]
pub struct Loader(Vec<Entry<Member>>);

impl Loader {
    #[inline]
    pub fn push(&mut self, member: &[u8], score: f64) {
        self.0.push(Entry { score, member: Member::new(member, score) });
    }

    /// The members in order, unchecked for repeats.
    pub fn sorted(&mut self) -> Result<impl ExactSizeIterator<Item = (&[u8], f64)>, Corrupt> {
        self.sort()?;
        Ok(self.0.iter().map(|entry| (entry.member.key(), entry.score)))
    }

    pub fn finish(mut self) -> Result<ScoredSet, Corrupt> {
        /// How many members ahead a bucket is prefetched.
        const AHEAD: usize = 16;
        self.sort()?;
        // SAFETY: each member moves into the dict below, or else the list is dropped unread.
        let list =
            Skiplist::from_sorted(self.0.iter().map(|entry| unsafe { entry.member.alias() }));
        let mut dict = Dict::with_capacity(self.0.len());
        let mut rest = self.0.into_iter();
        while let Some(entry) = rest.next() {
            if let Some(coming) = rest.as_slice().get(AHEAD) {
                dict.prefetch_bucket(KeyHash::of(coming.member.key()));
            }
            if dict.insert(entry.member).is_some() {
                return Err(Corrupt::REPEATED_MEMBER);
            }
        }
        let set = ScoredSet { dict, list };
        set.debug_check();
        Ok(set)
    }

    fn sort(&mut self) -> Result<(), Corrupt> {
        if self.0.iter().any(|entry| entry.score.is_nan()) {
            return Err(Corrupt::BAD_SCORE);
        }
        self.0.sort_unstable_by(|a, b| {
            let by_score = a.score.partial_cmp(&b.score).filter(|order| order.is_ne());
            by_score.unwrap_or_else(|| a.member.key().cmp(b.member.key()))
        });
        Ok(())
    }
}

impl Corrupt {
    pub const REPEATED_MEMBER: Self = Self("sorted set with a repeated member");
    pub const BAD_SCORE: Self = Self("sorted set with a score that is not a number");
}
