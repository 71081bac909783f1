//! The inputs of a union, an intersection or a difference, and how their scores combine.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};

use crate::command_spec::CommandError;
use crate::text::number::Text;
use crate::value::{Entry, Set, SortedSet, Typed};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aggregate {
    Sum,
    Min,
    Max,
    /// A sum of the operands' weights.
    Count,
}

impl Aggregate {
    fn merge(self, held: f64, other: f64) -> f64 {
        match self {
            Self::Sum | Self::Count => or_zero(held + other),
            Self::Min if other < held => other,
            Self::Max if other > held => other,
            Self::Min | Self::Max => held,
        }
    }
}

/// Infinities can make NaN, which no sorted set holds.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// A member that can be a key of a table: borrowed, unless it is held as an integer.
pub type Name<'a> = Cow<'a, [u8]>;

pub fn name(text: Text<'_>) -> Name<'_> {
    match text {
        Text::Borrowed(bytes) => bytes.into(),
        Text::Spelled { .. } => text.to_vec().into(),
    }
}

/// One input; for a missing key, neither kind of set.
#[derive(Clone, Copy)]
pub struct Operand<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    pub weight: f64,
    /// Every score is taken as 1.
    pub is_counted: bool,
}

impl<'a> Operand<'a> {
    pub fn of(entry: Option<&'a Entry>) -> Result<Self, CommandError> {
        let sorted = entry.and_then(SortedSet::view);
        let plain = entry.and_then(Set::view);
        if entry.is_some() && sorted.is_none() && plain.is_none() {
            return Err(CommandError::WrongType);
        }
        Ok(Self { sorted, plain, weight: 1.0, is_counted: false })
    }

    pub fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    /// The members, with their weighted scores.
    fn members(self) -> impl Iterator<Item = (Text<'a>, f64)> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member.text(), 1.0));
        let members = self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain);
        members.map(move |(member, score)| (member, or_zero(self.weighted(score))))
    }

    fn weighted(&self, score: f64) -> f64 {
        if self.is_counted { self.weight } else { score * self.weight }
    }

    /// A member's weighted score, which may be NaN.
    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.sorted {
            Some(set) => set.score(member).map(|score| self.weighted(score)),
            None => self.plain?.contains(member).then_some(self.weight),
        }
    }
}

/// The largest operand should come last.
pub fn union<'a>(operands: &[Operand<'a>], aggregate: Aggregate) -> Vec<(Name<'a>, f64)> {
    let mut scores = HashMap::default();
    scores.reserve(operands.last().map_or(0, Operand::len));
    for (member, score) in operands.iter().flat_map(|operand| operand.members()) {
        scores
            .entry(name(member))
            .and_modify(|held| *held = aggregate.merge(*held, score))
            .or_insert(score);
    }
    scores.into_iter().collect()
}

/// The smallest operand should come first.
pub fn intersection<'a>(
    operands: &[Operand<'a>],
    aggregate: Aggregate,
) -> impl Iterator<Item = (Text<'a>, f64)> {
    operands[0].members().filter_map(move |(member, score)| {
        let merge = |held, other: &Operand<'_>| Some(aggregate.merge(held, other.score(&member)?));
        Some((member, operands[1..].iter().try_fold(score, merge)?))
    })
}

/// The members that only the first operand has. Each other operand costs time in proportion to its
/// own size or the first one's, whichever is less.
pub fn difference<'a>(operands: &[Operand<'a>]) -> impl Iterator<Item = (Text<'a>, f64)> {
    let first = operands[0];
    let (small, large): (Vec<Operand<'a>>, Vec<_>) =
        operands[1..].iter().partition(|other| other.len() < first.len() / 4);
    let excluded: HashSet<_> =
        small.into_iter().flat_map(Operand::members).map(|(member, _)| name(member)).collect();
    first.members().filter(move |(member, _)| {
        !excluded.contains(&**member) && large.iter().all(|other| other.score(member).is_none())
    })
}
