//! Finds which groups of items may be due, without an entry per item.
//!
//! Each group has a bound that none of its deadlines precedes, and a tree of minimums leads to
//! the earliest. Setting a deadline only ever lowers a bound, so it may be too early; whoever
//! visits the group then sets the true one.

use std::{iter, mem};

use rand::seq::IteratorRandom;

use super::Rng;
use crate::sys::clock::Millis;
use crate::sys::heap::Warming;

/// The bound of a group without deadlines.
pub const NEVER: Millis = Millis::MAX;

const FAN_OUT: usize = 16;

/// How long before [`NEVER`] a bound is. A new tree is thus all zeroes, and costs no time to make.
type Urgency = u64;

#[inline]
fn urgency(bound: Millis) -> Urgency {
    NEVER.abs_diff(bound)
}

#[inline]
fn bound(urgency: Urgency) -> Millis {
    NEVER.wrapping_sub_unsigned(urgency)
}

#[derive(Clone, Default)]
pub struct Deadlines {
    /// The groups, then ever shorter levels that hold the most urgent below them, down to one.
    levels: Box<[Box<[Urgency]>]>,
}

impl Deadlines {
    /// So many groups without deadlines.
    pub fn new(groups: usize) -> Self {
        let lengths =
            iter::successors(Some(groups), |&len| (len > 1).then(|| len.div_ceil(FAN_OUT)));
        Self { levels: lengths.map(|len| vec![0; len].into()).collect() }
    }

    #[inline]
    pub fn groups(&self) -> usize {
        self.levels.first().map_or(0, |bounds| bounds.len())
    }

    /// Starts bringing in the memory of a new tree.
    pub fn warm(&self) -> Warming {
        Warming::start(self.levels.first().map_or(&[], |bounds| bounds))
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.levels.iter().map(|level| size_of_val(&**level)).sum()
    }

    #[inline]
    pub fn earliest(&self) -> Millis {
        self.levels.last().map_or(NEVER, |top| bound(top[0]))
    }

    pub fn bound(&self, group: usize) -> Millis {
        bound(self.levels[0][group])
    }

    /// The group with the earliest bound, unless that is [`NEVER`].
    pub fn earliest_group(&self) -> Option<usize> {
        let most = Some(urgency(self.earliest())).filter(|&most| most > 0)?;
        self.levels.iter().rev().try_fold(0, |parent, level| {
            let first = parent * FAN_OUT;
            Some(first + level[first..].iter().position(|&urgency| urgency == most)?)
        })
    }

    /// Some group whose bound is not [`NEVER`].
    pub fn random_group(&self, rng: &mut Rng) -> Option<usize> {
        self.levels.first()?;
        self.levels.iter().rev().try_fold(0, |parent, level| {
            (parent * FAN_OUT..level.len())
                .take(FAN_OUT)
                .filter(|&child| level[child] > 0)
                .choose(rng)
        })
    }

    /// Notes that an item of `group` is due at `deadline`.
    #[inline]
    pub fn lower(&mut self, group: usize, deadline: Millis) {
        let (mut index, urgency) = (group, urgency(deadline));
        for level in &mut self.levels {
            if level[index] >= urgency {
                break;
            }
            level[index] = urgency;
            index /= FAN_OUT;
        }
    }

    /// Replaces the bound of `group`.
    pub fn set(&mut self, group: usize, bound: Millis) {
        let (mut index, mut urgency) = (group, urgency(bound));
        for level in &mut self.levels {
            if mem::replace(&mut level[index], urgency) == urgency {
                break;
            }
            index /= FAN_OUT;
            urgency = level[index * FAN_OUT..].iter().take(FAN_OUT).copied().fold(0, Urgency::max);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn leads_to_the_earliest_group(
            groups in 1..600usize,
            steps in prop::collection::vec(
                (any::<bool>(), any::<usize>(), prop_oneof![0..1000i64, any::<Millis>(), Just(NEVER)]),
                0..60,
            ),
        ) {
            let (mut tree, mut model) = (Deadlines::new(groups), vec![NEVER; groups]);
            for (replaces, pick, time) in steps {
                let group = pick % groups;
                if replaces {
                    model[group] = time;
                    tree.set(group, time);
                } else {
                    model[group] = model[group].min(time);
                    tree.lower(group, time);
                }
                let found = tree.earliest_group().map_or(NEVER, |group| model[group]);
                let earliest = *model.iter().min().unwrap();
                prop_assert_eq!((tree.earliest(), found), (earliest, earliest));
            }
        }
    }
}
