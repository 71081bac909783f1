//! Finds which groups of items may be due, without an entry per item.
//!
//! Each group has a bound that none of its deadlines precedes, and a tree of minimums leads to
//! the earliest. Setting a deadline only ever lowers a bound, so it may be too early; whoever
//! visits the group then sets the true one.

use rand::seq::IteratorRandom;

use super::Rng;
use crate::sys::clock::Millis;

/// The bound of a group without deadlines.
pub const NEVER: Millis = Millis::MAX;

const FAN_OUT: usize = 16;

#[derive(Clone, Default)]
pub struct Deadlines {
    /// The groups' bounds, then ever shorter levels of minimums, down to a single one.
    levels: Box<[Box<[Millis]>]>,
}

impl Deadlines {
    #[inline]
    pub fn groups(&self) -> usize {
        self.levels.first().map_or(0, |bounds| bounds.len())
    }

    /// Heap bytes held.
    pub fn footprint(&self) -> usize {
        self.levels.iter().map(|level| size_of_val(&**level)).sum()
    }

    /// Regroups items that are grouped by the low bits of a hash; `groups` is a power of two.
    pub fn resize(&mut self, groups: usize) {
        let old = self.levels.first().map_or(&[NEVER][..], |bounds| bounds);
        let mut level = old[..groups.min(old.len())].repeat((groups / old.len()).max(1));
        for (group, &bound) in old.iter().enumerate().skip(groups) {
            level[group & (groups - 1)] = level[group & (groups - 1)].min(bound);
        }
        let mut levels = Vec::new();
        while level.len() > 1 {
            let above = level.chunks(FAN_OUT).map(minimum).collect();
            levels.push(std::mem::replace(&mut level, above).into());
        }
        levels.push(level.into());
        self.levels = levels.into();
    }

    #[inline]
    pub fn earliest(&self) -> Millis {
        self.levels.last().map_or(NEVER, |top| top[0])
    }

    pub fn bound(&self, group: usize) -> Millis {
        self.levels[0][group]
    }

    /// The group with the earliest bound, unless that is [`NEVER`].
    pub fn earliest_group(&self) -> Option<usize> {
        let earliest = Some(self.earliest()).filter(|&bound| bound != NEVER)?;
        self.levels.iter().rev().try_fold(0, |parent, level| {
            let first = parent * FAN_OUT;
            Some(first + level[first..].iter().position(|&bound| bound == earliest)?)
        })
    }

    /// Some group whose bound is not [`NEVER`].
    pub fn random_group(&self, rng: &mut Rng) -> Option<usize> {
        self.levels.first()?;
        self.levels.iter().rev().try_fold(0, |parent, level| {
            (parent * FAN_OUT..level.len())
                .take(FAN_OUT)
                .filter(|&child| level[child] != NEVER)
                .choose(rng)
        })
    }

    /// Notes that an item of `group` is due at `deadline`.
    #[inline]
    pub fn lower(&mut self, group: usize, deadline: Millis) {
        let mut index = group;
        for level in &mut self.levels {
            if level[index] <= deadline {
                break;
            }
            level[index] = deadline;
            index /= FAN_OUT;
        }
    }

    /// Replaces the bound of `group`.
    pub fn set(&mut self, group: usize, mut bound: Millis) {
        let mut index = group;
        for level in &mut self.levels {
            if std::mem::replace(&mut level[index], bound) == bound {
                break;
            }
            index /= FAN_OUT;
            bound = level.chunks(FAN_OUT).nth(index).map_or(NEVER, minimum);
        }
    }
}

fn minimum(bounds: &[Millis]) -> Millis {
    bounds.iter().copied().fold(NEVER, Millis::min)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn leads_to_the_earliest_group(
            steps in prop::collection::vec((0..10u8, any::<usize>(), 0..1000i64), 0..60),
        ) {
            let (mut tree, mut model) = (Deadlines::default(), vec![NEVER; 64]);
            tree.resize(64);
            for (action, pick, time) in steps {
                let group = pick % model.len();
                match action {
                    0 => {
                        let groups = 1 << (pick % 10);
                        let shared = groups.min(model.len());
                        let merged = |group: usize| model.iter().skip(group % shared).step_by(groups).min();
                        model = (0..groups).map(|group| *merged(group).unwrap()).collect();
                        tree.resize(groups);
                    }
                    1..5 => {
                        model[group] = time;
                        tree.set(group, time);
                    }
                    _ => {
                        model[group] = model[group].min(time);
                        tree.lower(group, time);
                    }
                }
                prop_assert_eq!(tree.earliest(), minimum(&model));
                let found = tree.earliest_group().map_or(NEVER, |group| model[group]);
                prop_assert_eq!(found, minimum(&model));
            }
        }
    }
}
