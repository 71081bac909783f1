//! Which items of a dict may be due: [`Deadlines`] over groups of about twenty, by their hashes.
//!
//! It follows the dict's size without a pause. A successor with the right number of groups is built
//! beside the bounds in use, a few groups at a time, and takes over when it is whole.

use std::mem;

use super::deadlines::{Deadlines, Due};
use super::dict::{Dict, KeyHash, Keyed};
use crate::sys::heap::Warming;

/// Buckets that share one bound, which then costs a third of a byte for each item.
const BUCKETS_PER_GROUP: usize = 4;

pub trait Timed: Keyed {
    /// When the item next needs attention.
    fn due(&self) -> Due;
}

/// The deadline index of one dict, which every method takes. It has no groups until an item has had
/// a deadline.
#[derive(Clone, Default)]
pub struct Schedule {
    bounds: Deadlines,
    successor: Option<Box<Successor>>,
}

#[derive(Clone)]
struct Successor {
    bounds: Deadlines,
    /// The groups from this one on have yet to be looked at.
    built: usize,
    warming: Warming,
}

impl Schedule {
    #[inline]
    pub fn bounds(&self) -> &Deadlines {
        &self.bounds
    }

    /// Notes that the item with `hash` is due at `due`.
    #[inline]
    pub fn note<T: Timed>(&mut self, dict: &Dict<T>, hash: KeyHash, due: Due) {
        if self.bounds.groups() == 0 {
            self.bounds = Deadlines::new(groups_for(dict));
        }
        self.bounds.lower(hash.group(self.bounds.groups()), due);
        if let Some(Successor { bounds, built, .. }) = self.successor.as_deref_mut()
            && hash.group(bounds.groups()) < *built
        {
            bounds.lower(hash.group(bounds.groups()), due);
        }
    }

    /// Passes each item of a group to `stays`, and recomputes the group's bound from those for
    /// which it returns true. The caller removes the other items, or notes them again.
    pub fn review<T: Timed>(
        &mut self,
        dict: &Dict<T>,
        group: usize,
        mut stays: impl FnMut(&T) -> bool,
    ) {
        let staying = members(dict, group, self.bounds.groups()).filter(|item| stays(item));
        self.bounds.set(group, staying.map(T::due).fold(Due::NEVER, Due::join));
    }

    /// Takes up to `steps` steps of resizing to match the dict, and tells whether any were needed.
    /// One step for each insertion keeps up with growth.
    #[inline]
    pub fn regroup<T: Timed>(&mut self, dict: &Dict<T>, steps: usize) -> bool {
        let fits = [0, groups_for(dict)].contains(&self.bounds.groups());
        let is_needed = !fits || self.successor.is_some();
        if is_needed {
            self.build_successor(dict, steps);
        }
        is_needed
    }

    #[inline(never)]
    fn build_successor<T: Timed>(&mut self, dict: &Dict<T>, steps: usize) {
        let groups = groups_for(dict);
        let old = &self.bounds;
        let begun = self.successor.take().filter(|begun| begun.bounds.groups() == groups);
        let mut next = begun.unwrap_or_else(|| {
            let bounds = Deadlines::new(groups);
            Box::new(Successor { warming: bounds.warm(), bounds, built: 0 })
        });
        let end = match (next.warming.is_done(), old.overall()) {
            (false, _) => next.built,
            // With no deadline anywhere, there is nothing to carry over.
            (true, Due::NEVER) => {
                self.bounds = next.bounds;
                return;
            }
            (true, _) => (next.built + steps).min(groups),
        };
        for group in mem::replace(&mut next.built, end)..end {
            // A group that is split off one without deadlines has none.
            if groups < old.groups() || old.bound(group % old.groups()) != Due::NEVER {
                members(dict, group, groups).for_each(|item| next.bounds.lower(group, item.due()));
            }
        }
        if end == groups {
            self.bounds = next.bounds;
        } else {
            self.successor = Some(next);
        }
    }
}

#[inline]
fn groups_for<T: Keyed>(dict: &Dict<T>) -> usize {
    (dict.buckets() / BUCKETS_PER_GROUP).max(1)
}

/// The items of a group, after prefetching all of them.
fn members<T: Keyed>(dict: &Dict<T>, group: usize, groups: usize) -> impl Iterator<Item = &T> {
    dict.group(group, groups).for_each(T::prefetch);
    // A table with fewer buckets than there are groups mixes the items of several.
    let is_mixed = dict.fewest_buckets() < groups;
    dict.group(group, groups)
        .filter(move |item| !is_mixed || KeyHash::of(item.key()).group(groups) == group)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::collections::thin::ThinBytes;

    /// A number that is due at its own value, unless it is odd.
    impl Timed for ThinBytes {
        fn due(&self) -> Due {
            let number = u16::from_le_bytes([self[0], self[1]]);
            if number.is_multiple_of(2) {
                Due::at(number.into()).marked_if(number.is_multiple_of(50))
            } else {
                Due::NEVER
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn no_item_precedes_its_bound(
            runs in prop::collection::vec((any::<bool>(), 0..2000u16, 0..2000u16, 0..2usize), 1..12),
        ) {
            let mut dict = Dict::default();
            let mut schedule = Schedule::default();
            for (inserts, first, count, steps) in runs {
                for key in (first..first + count).map(u16::to_le_bytes) {
                    schedule.regroup(&dict, steps);
                    if inserts {
                        let item = ThinBytes::new(&key);
                        let due = item.due();
                        dict.insert(item);
                        schedule.note(&dict, KeyHash::of(&key), due);
                    } else {
                        dict.remove(&key);
                    }
                }
                if let Some(group) = schedule.bounds().earliest_group() {
                    schedule.review(&dict, group, |_| true);
                }
                let bounds = schedule.bounds();
                let bound_of = |item: &ThinBytes| bounds.bound(KeyHash::of(item).group(bounds.groups()));
                prop_assert!(dict.iter().all(|item| bound_of(item).join(item.due()) == bound_of(item)));
            }
            while schedule.regroup(&dict, 1) {}
            prop_assert!([0, groups_for(&dict)].contains(&schedule.bounds().groups()));
        }
    }
}
