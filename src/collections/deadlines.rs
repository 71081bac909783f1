//! Finds which groups of items may be due, without an entry per item.
//!
//! Each group has a bound that none of its deadlines precedes, and a tree of minimums leads to
//! the earliest. Setting a deadline only ever lowers a bound, so it may be too early; whoever
//! visits the group then sets the true one.
//!
//! A group can also carry a mark, and the same tree leads to the marked groups.

use std::{iter, mem};

use rand::seq::IteratorRandom;

use super::Rng;
use crate::sys::clock::Millis;
use crate::sys::heap::Warming;

/// The bound of a group without deadlines.
pub const NEVER: Millis = Millis::MAX;

const FAN_OUT: usize = 16;

/// When an item or a group is due, and whether it is marked.
///
/// The lowest bit is the mark, and the others say how long before [`NEVER`] it is due. A new tree
/// is thus all zeroes, and costs no time to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Due(u64);

impl Due {
    pub const NEVER: Self = Self(0);

    /// A time before the epoch counts as the epoch.
    #[inline]
    pub fn at(time: Millis) -> Self {
        Self(NEVER.abs_diff(time.max(0)) << 1)
    }

    #[inline]
    pub fn marked(self) -> Self {
        Self(self.0 | 1)
    }

    #[inline]
    pub fn marked_if(self, is_marked: bool) -> Self {
        Self(self.0 | u64::from(is_marked))
    }

    #[inline]
    pub fn time(self) -> Millis {
        NEVER - (self.0 >> 1) as Millis
    }

    #[inline]
    pub fn is_marked(self) -> bool {
        self.0 & 1 != 0
    }

    /// Combines two values: the earlier time, marked if either is marked.
    #[inline]
    pub fn join(self, other: Self) -> Self {
        Self(self.0.max(other.0)).marked_if(self.is_marked() || other.is_marked())
    }
}

#[derive(Clone, Default)]
pub struct Deadlines {
    /// The groups, then ever shorter levels that each join the one below, down to one [`Due`].
    /// They are plain numbers because only those are allocated as untouched zero pages.
    levels: Box<[Box<[u64]>]>,
}

impl Deadlines {
    /// A tree of `groups` groups, none of which has a deadline.
    pub fn new(groups: usize) -> Self {
        let lengths =
            iter::successors(Some(groups), |&len| (len > 1).then(|| len.div_ceil(FAN_OUT)));
        Self { levels: lengths.map(|len| vec![0; len].into()).collect() }
    }

    #[inline]
    pub fn groups(&self) -> usize {
        self.levels.first().map_or(0, |bounds| bounds.len())
    }

    /// Starts faulting in the memory of a new tree on a side thread.
    pub fn warm(&self) -> Warming {
        Warming::start(self.levels.first().map_or(&[], |bounds| bounds))
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.levels.iter().map(|level| size_of_val(&**level)).sum()
    }

    /// The earliest bound of all groups, marked if any group is marked.
    #[inline]
    pub fn overall(&self) -> Due {
        self.levels.last().map_or(Due::NEVER, |top| Due(top[0]))
    }

    #[inline]
    pub fn earliest(&self) -> Millis {
        self.overall().time()
    }

    pub fn bound(&self, group: usize) -> Due {
        Due(self.levels[0][group])
    }

    /// The group with the earliest bound, unless that is [`NEVER`].
    pub fn earliest_group(&self) -> Option<usize> {
        let earliest = Some(self.earliest()).filter(|&earliest| earliest != NEVER)?;
        self.levels.iter().rev().try_fold(0, |parent, level| {
            let first = parent * FAN_OUT;
            Some(first + level[first..].iter().position(|&due| Due(due).time() == earliest)?)
        })
    }

    pub fn random_marked_group(&self, rng: &mut Rng) -> Option<usize> {
        self.levels.first()?;
        self.levels.iter().rev().try_fold(0, |parent, level| {
            (parent * FAN_OUT..level.len())
                .take(FAN_OUT)
                .filter(|&child| Due(level[child]).is_marked())
                .choose(rng)
        })
    }

    /// Notes that an item of `group` is `due`.
    #[inline]
    pub fn lower(&mut self, group: usize, due: Due) {
        let mut index = group;
        for level in &mut self.levels {
            let joined = due.join(Due(level[index]));
            if joined.0 == level[index] {
                break;
            }
            level[index] = joined.0;
            index /= FAN_OUT;
        }
    }

    /// Replaces the bound of `group`.
    pub fn set(&mut self, group: usize, mut bound: Due) {
        let mut index = group;
        for level in &mut self.levels {
            if mem::replace(&mut level[index], bound.0) == bound.0 {
                break;
            }
            index /= FAN_OUT;
            let siblings = level[index * FAN_OUT..].iter().take(FAN_OUT);
            bound = siblings.copied().map(Due).fold(Due::NEVER, Due::join);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::{Just, any, prop, prop_assert_eq, prop_oneof, proptest};
    use rand::SeedableRng;

    use super::*;

    proptest! {
        #[test]
        fn leads_to_the_earliest_group_and_to_marked_ones(
            groups in 1..600usize,
            steps in prop::collection::vec(
                (any::<bool>(), any::<usize>(), prop_oneof![0..1000i64, 0..NEVER, Just(NEVER)], any::<bool>()),
                0..60,
            ),
        ) {
            let mut tree = Deadlines::new(groups);
            let mut model = vec![NEVER; groups];
            let mut marks = vec![false; groups];
            let mut rng = Rng::seed_from_u64(1);
            for (replaces, pick, time, is_marked) in steps {
                let group = pick % groups;
                let due = Due::at(time).marked_if(is_marked);
                if replaces {
                    model[group] = time;
                    marks[group] = is_marked;
                    tree.set(group, due);
                } else {
                    model[group] = model[group].min(time);
                    marks[group] |= is_marked;
                    tree.lower(group, due);
                }
                let marked = tree.random_marked_group(&mut rng);
                prop_assert_eq!(marked.map(|group| marks[group]), marks.contains(&true).then_some(true));
                let found = tree.earliest_group().map_or(NEVER, |group| model[group]);
                let earliest = *model.iter().min().unwrap();
                prop_assert_eq!((tree.earliest(), found), (earliest, earliest));
            }
        }
    }
}
