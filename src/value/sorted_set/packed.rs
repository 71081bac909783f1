//! A small sorted set as Redis lays it out: a listpack of member and score, in order.

use std::ops::Range;

use crate::collections::Corrupt;
use crate::collections::listpack::{self, Element, Listpack, Position};
use crate::collections::skiplist::Cut;
use crate::text::number::{self, Text};

#[derive(Clone, Default)]
pub struct Packed(Listpack);

#[inline]
fn parse_score(element: Element<'_>) -> Option<f64> {
    match element {
        Element::Int(number) => Some(number as f64),
        Element::Bytes(text) => number::parse_double(text),
    }
}

#[inline]
fn read_score(element: Option<Element<'_>>) -> f64 {
    element.and_then(parse_score).expect("every member is followed by a valid score")
}

/// A negative zero becomes the integer 0, as in Redis.
fn spell_score(score: f64) -> Text<'static> {
    Text::double(score + 0.0)
}

impl Packed {
    pub fn from_untrusted(listpack: Listpack) -> Result<Self, Corrupt> {
        let mut elements = listpack.iter();
        let mut last = None::<(f64, Text<'_>)>;
        while let Some(member) = elements.next().map(Element::text) {
            let score = elements.next().ok_or(Corrupt("sorted set with a member but no score"))?;
            let score = parse_score(score).ok_or(Corrupt::BAD_SCORE)?;
            if last.is_some_and(|(before, name)| (before, &*name) > (score, &*member)) {
                return Err(Corrupt("sorted set that is out of order"));
            }
            last = Some((score, member));
        }
        Self(listpack).without_repeats()
    }

    pub fn from_sorted<'a>(
        members: impl Iterator<Item = (&'a [u8], f64)>,
    ) -> Result<Self, Corrupt> {
        let members: Vec<_> = members.map(|(member, score)| (member, spell_score(score))).collect();
        Self(members.iter().flat_map(|(member, score)| [*member, score]).collect())
            .without_repeats()
    }

    fn without_repeats(self) -> Result<Self, Corrupt> {
        if self.0.has_repeats(2) { Err(Corrupt::REPEATED_MEMBER) } else { Ok(self) }
    }

    #[inline]
    pub fn listpack(&self) -> &Listpack {
        &self.0
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    /// Where the member is, and its score.
    #[inline]
    pub fn find(&self, member: &[u8]) -> Option<(Position, f64)> {
        let position = self.0.find(member, 2)?;
        Some((position, read_score(self.0.range(position..self.0.end()).nth(1))))
    }

    /// The number of members before `position`.
    pub fn rank_at(&self, position: Position) -> usize {
        self.0.range(self.0.start()..position).count() / 2
    }

    /// The rank and position of the first member after `cut`.
    pub fn seek(&self, cut: Cut<'_>) -> (usize, Position) {
        let mut elements = self.0.iter();
        let mut rank = 0;
        loop {
            let position = elements.position();
            match elements.next() {
                Some(member) if cut.follows(read_score(elements.next()), || member.text()) => {
                    rank += 1;
                }
                _ => return (rank, position),
            }
        }
    }

    /// `ranks` must lie within the set.
    pub fn range(&self, ranks: Range<usize>) -> Pairs<'_> {
        let elements = self.0.range(self.0.seek(ranks.start * 2)..self.0.seek(ranks.end * 2));
        Pairs { elements, len: ranks.len() }
    }

    /// Adds a member that is absent.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        let cut = Cut::before(score, member);
        // Scores are often times or totals, which put a member last.
        let mut all = Pairs { elements: self.0.iter(), len: self.len() };
        let is_last = all.next_back().is_none_or(|(name, score)| cut.follows(score, || name));
        let position = if is_last { self.0.end() } else { self.seek(cut).1 };
        self.0.insert(position, [member.into(), (*spell_score(score)).into()]);
    }

    pub fn remove_at(&mut self, position: Position) {
        self.0.remove(position, 2);
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.remove(self.0.seek(ranks.start * 2), ranks.len() * 2);
    }
}

pub struct Pairs<'a> {
    elements: listpack::Iter<'a>,
    len: usize,
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (Text<'a>, f64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.len = self.len.checked_sub(1)?;
        Some((self.elements.next()?.text(), read_score(self.elements.next())))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for Pairs<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.len = self.len.checked_sub(1)?;
        let score = read_score(self.elements.next_back());
        Some((self.elements.next_back()?.text(), score))
    }
}
