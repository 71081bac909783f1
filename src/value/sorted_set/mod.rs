//! The `SortedSet` type: a listpack while small, then a skiplist with a dict.
//!
//! Every range is a run of ranks; [`SortedSet::rank`] turns a bound on scores or members into one.

mod packed;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rand::Rng as _;

use self::packed::{Packed, Pairs};
use super::{Depth, Stored, estimate_total};
use crate::collections::dict::DictStats;
use crate::collections::fits_a_slab;
use crate::collections::listpack::{Listpack, SAFE_SIZE};
pub use crate::collections::skiplist::Cut;
use crate::collections::skiplist::{Loader, Members, ScoredSet};
use crate::collections::{Corrupt, Rng};
use crate::config::sections::encoding::Encoding;
use crate::sys::cpu;
use crate::text::number::Text;

/// More than a listpack needs for a score, and around a member.
const PAIR_OVERHEAD: usize = 48;

#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Large(Box<ScoredSet>),
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

/// Whether a listpack may hold `len` members of up to `longest` bytes, and `bytes` in all.
fn fits(encoding: &Encoding, len: usize, longest: usize, bytes: usize) -> bool {
    len <= encoding.zset_max_listpack_entries
        && longest <= encoding.zset_max_listpack_value
        && bytes <= SAFE_SIZE
}

impl SortedSet {
    /// Checks a listpack from a file or a peer. As in Redis, only its length can make it convert.
    pub fn from_listpack(listpack: Listpack, encoding: &Encoding) -> Result<Self, Corrupt> {
        let mut set = Self(Form::Packed(Packed::from_untrusted(listpack)?));
        set.reserve(set.len(), encoding);
        Ok(set)
    }

    pub fn as_listpack(&self) -> Option<&Listpack> {
        match &self.0 {
            Form::Packed(packed) => Some(packed.listpack()),
            Form::Large(_) => None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member).map(|(_, score)| score),
            Form::Large(large) => large.score(member),
        }
    }

    pub fn rank_and_score(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(packed) => {
                packed.find(member).map(|(position, score)| (packed.rank_at(position), score))
            }
            Form::Large(large) => {
                large.score(member).map(|score| (large.rank(Cut::before(score, member)), score))
            }
        }
    }

    /// The number of members before `cut`.
    pub fn rank(&self, cut: Cut<'_>) -> usize {
        match &self.0 {
            _ if matches!(cut, Cut { score: Some(f64::INFINITY), member: None, after: true }) => {
                self.len()
            }
            Form::Packed(packed) => packed.seek(cut).0,
            Form::Large(large) => large.rank(cut),
        }
    }

    /// Every member with its score, in ascending order.
    pub fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    /// The members at those of `ranks` that exist.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        match &self.0 {
            Form::Packed(packed) => Iter::Packed(packed.range(self.clamp(ranks))),
            Form::Large(large) => Iter::Large(large.range(ranks)),
        }
    }

    /// Visits the few members at `cursor`, or all of a listpack's, and returns the next cursor.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Text<'a>, f64)) -> u64 {
        if let Form::Large(large) = &self.0 {
            return large.scan(cursor, |member, score| visit(Text::Borrowed(member), score));
        }
        self.iter().for_each(|(member, score)| visit(member, score));
        0
    }

    pub fn random(&self, rng: &mut Rng) -> Option<(Text<'_>, f64)> {
        if let Form::Large(large) = &self.0 {
            return large.random(rng).map(|(member, score)| (Text::Borrowed(member), score));
        }
        let rank = rng.random_range(0..self.len().max(1));
        self.range(rank..rank + 1).next()
    }

    /// Converts to a skiplist at once if a listpack could not hold `len` members.
    #[inline]
    pub fn reserve(&mut self, len: usize, encoding: &Encoding) {
        if len > encoding.zset_max_listpack_entries && matches!(self.0, Form::Packed(_)) {
            self.0 = Form::Large(self.to_large());
        }
    }

    /// Passes the member's current score to `decide`, and stores the score that it returns, if any.
    /// That score must not be NaN.
    #[inline]
    pub fn update(
        &mut self,
        member: &[u8],
        encoding: &Encoding,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) {
        let packed = match &mut self.0 {
            Form::Large(large) => return large.update(member, decide),
            Form::Packed(packed) => packed,
        };
        let held = packed.find(member);
        let Some(score) = decide(held.map(|(_, score)| score)) else { return };
        let bytes = packed.listpack().as_bytes().len() + member.len() + PAIR_OVERHEAD;
        match held {
            Some((_, old)) if old == score => {}
            Some((position, _)) => {
                packed.remove_at(position);
                packed.insert(member, score);
            }
            None if fits(encoding, packed.len() + 1, member.len(), bytes) => {
                packed.insert(member, score);
            }
            None => {
                let mut large = self.to_large();
                large.update(member, |_| Some(score));
                self.0 = Form::Large(large);
            }
        }
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => {
                packed.find(member).map(|(position, _)| packed.remove_at(position)).is_some()
            }
            Form::Large(large) => large.remove(member),
        }
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ranks = self.clamp(ranks);
        match &mut self.0 {
            Form::Packed(packed) => packed.remove_range(ranks),
            Form::Large(large) => large.remove_range(ranks),
        }
    }

    fn clamp(&self, ranks: Range<usize>) -> Range<usize> {
        let end = ranks.end.min(self.len());
        ranks.start.min(end)..end
    }

    #[cold]
    fn to_large(&self) -> Box<ScoredSet> {
        let mut loader = Loader::default();
        self.iter().for_each(|(member, score)| loader.push(&member, score));
        Box::new(loader.finish().expect("the members of a set are distinct"))
    }
}

impl Stored for SortedSet {
    fn dict_stats(&self) -> Option<DictStats> {
        if let Form::Large(large) = &self.0 { Some(large.dict_stats()) } else { None }
    }

    fn is_in_long_resize(&self) -> bool {
        matches!(&self.0, Form::Large(large) if large.is_in_long_resize())
    }

    fn rehash(&mut self, buckets: usize) {
        if let Form::Large(large) = &mut self.0 {
            large.rehash(buckets);
        }
    }

    fn rewrite_some(&mut self, cursor: u64) -> u64 {
        let Form::Large(large) = &mut self.0 else { return 0 };
        let Some((member, score)) = large.range(cursor as usize..large.len()).next() else {
            return 0;
        };
        if fits_a_slab(member.len()) {
            let member = member.to_vec();
            large.remove(&member);
            large.update(&member, |_| Some(score));
        }
        cursor + 1
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Packed(_) => "listpack",
            Form::Large(_) => "skiplist",
        }
    }

    fn is_empty_collection(&self) -> bool {
        self.is_empty()
    }

    fn allocations(&self) -> usize {
        match &self.0 {
            Form::Packed(_) => 1,
            Form::Large(large) => large.len(),
        }
    }

    fn footprint(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.listpack().footprint(),
            Form::Large(large) => {
                large.footprint() + estimate_total(large.member_footprints(), large.len(), samples)
            }
        }
    }

    fn prefetch(&self, member: Option<&[u8]>, depth: Depth) {
        match (&self.0, member, depth) {
            (Form::Packed(packed), _, Depth::Near) => packed.listpack().prefetch(),
            (Form::Large(large), None, Depth::Near) => cpu::prefetch(&raw const **large),
            (Form::Large(large), Some(member), Depth::Near) => large.prefetch_bucket(member),
            (Form::Large(large), Some(member), Depth::Far) => large.prefetch_member(member),
            (_, _, Depth::Far) => {}
        }
    }
}

/// Makes a set from members in any order; in linear time if that is ascending or descending.
#[derive(Default)]
pub struct Builder {
    loader: Loader,
    len: usize,
    longest: usize,
    bytes: usize,
}

impl Builder {
    #[inline]
    pub fn push(&mut self, member: &[u8], score: f64) {
        self.loader.push(member, score);
        self.len += 1;
        self.longest = self.longest.max(member.len());
        self.bytes += member.len() + PAIR_OVERHEAD;
    }

    /// The set in the smallest encoding allowed, unless a member repeats or a score is NaN.
    pub fn finish(mut self, encoding: &Encoding) -> Result<SortedSet, Corrupt> {
        Ok(SortedSet(if fits(encoding, self.len, self.longest, self.bytes) {
            Form::Packed(Packed::from_sorted(self.loader.sorted()?)?)
        } else {
            Form::Large(Box::new(self.loader.finish()?))
        }))
    }
}

pub enum Iter<'a> {
    Packed(Pairs<'a>),
    Large(Members<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = (Text<'a>, f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(pairs) => pairs.next(),
            Self::Large(members) => {
                members.next().map(|(name, score)| (Text::Borrowed(name), score))
            }
        }
    }

    #[inline]
    fn fold<B, F: FnMut(B, Self::Item) -> B>(self, start: B, mut step: F) -> B {
        match self {
            Self::Packed(pairs) => pairs.fold(start, step),
            Self::Large(members) => {
                members.fold(start, |sum, (name, score)| step(sum, (Text::Borrowed(name), score)))
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Packed(pairs) => pairs.size_hint(),
            Self::Large(members) => members.size_hint(),
        }
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        match self {
            Self::Packed(pairs) => pairs.next_back(),
            Self::Large(members) => {
                members.next_back().map(|(name, score)| (Text::Borrowed(name), score))
            }
        }
    }

    #[inline]
    fn rfold<B, F: FnMut(B, Self::Item) -> B>(self, start: B, mut step: F) -> B {
        match self {
            Self::Packed(pairs) => pairs.rfold(start, step),
            Self::Large(members) => {
                members.rfold(start, |sum, (name, score)| step(sum, (Text::Borrowed(name), score)))
            }
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}
