//! Random members with a count, for SRANDMEMBER, SPOP, HRANDFIELD and ZRANDMEMBER.

use std::collections::HashSet;

use rand::seq::{IndexedRandom, SliceRandom};

use super::{Flow, Outcome};
use crate::collections::Rng;
use crate::command_spec::{Args, CommandError};
use crate::config::Config;
use crate::resp::Reply;
use crate::text::number::Text;

/// A value this small may be a listpack, in which each random pick would be a linear walk.
const SMALL: usize = 512;

/// So many picks cost less than listing even a small value, and need no table to tell them apart.
const FEW: usize = 4;

/// A value, not empty, to draw from. Implement it for a reference to the value.
pub trait Population: Copy {
    type Item: Copy;

    fn size(self) -> usize;
    fn items(self) -> impl Iterator<Item = Self::Item>;
    fn pick(self, rng: &mut Rng) -> Self::Item;
    fn name(item: &Self::Item) -> Text<'_>;

    /// Writes the value or score that goes with an item, if there is one.
    fn write_value(_item: Self::Item, _out: &mut Reply<'_>) {}
}

/// Up to `count` different items.
pub fn distinct<P: Population>(population: P, count: usize, rng: &mut Rng) -> Vec<P::Item> {
    if count >= population.size() {
        return population.items().collect();
    }
    if is_worth_listing(population, count) {
        return population.items().collect::<Vec<_>>().partial_shuffle(rng, count).0.to_vec();
    }
    if count <= FEW {
        let mut items = Vec::with_capacity(count);
        while items.len() < count {
            let item = population.pick(rng);
            if items.iter().all(|other| *P::name(other) != *P::name(&item)) {
                items.push(item);
            }
        }
        return items;
    }
    let mut seen = HashSet::with_capacity(count);
    std::iter::repeat_with(|| population.pick(rng))
        .filter(|item| seen.insert(P::name(item).to_vec()))
        .take(count)
        .collect()
}

fn is_worth_listing(population: impl Population, count: usize) -> bool {
    count > population.size() / 3 || (count > FEW && population.size() <= SMALL)
}

pub struct Sample {
    /// A negative count allows repeats.
    count: i64,
    with_values: bool,
}

impl Sample {
    /// Reads the count, and then the command's option, such as `WITHSCORES`, if it has one.
    pub fn parse(mut args: Args<'_>, option: Option<&str>) -> Result<Self, CommandError> {
        let count = args.int_in(-i64::MAX..=i64::MAX)?;
        let with_values = option.is_some_and(|option| args.accept(option));
        args.finish()?;
        if with_values && count.abs() > i64::MAX / 2 {
            return Err(CommandError::Plain("value is out of range"));
        }
        Ok(Self { count, with_values })
    }

    /// Replies with the sample. Repeats could make it any size, so it is refused once it is larger
    /// than the largest string.
    pub fn reply<P: Population>(
        &self,
        population: Option<P>,
        out: &mut Reply<'_>,
        rng: &mut Rng,
        config: &Config,
    ) -> Outcome {
        let count = self.count.unsigned_abs() as usize;
        let limit = config.network.proto_max_bulk_len;
        let Some(population) = population else {
            return self.write::<P>(0, std::iter::empty(), out, limit);
        };
        if self.count >= 0 {
            let items = distinct(population, count, rng);
            self.write::<P>(items.len(), items.into_iter(), out, usize::MAX)
        } else {
            let listed: Vec<_> = if is_worth_listing(population, count) {
                population.items().collect()
            } else {
                Vec::new()
            };
            let picks = std::iter::repeat_with(|| {
                listed.choose(rng).copied().unwrap_or_else(|| population.pick(rng))
            });
            self.write::<P>(count, picks, out, limit)
        }
    }

    fn write<P: Population>(
        &self,
        count: usize,
        items: impl Iterator<Item = P::Item>,
        out: &mut Reply<'_>,
        limit: usize,
    ) -> Outcome {
        const SMALLEST_ITEM: usize = b"$0\r\n\r\n".len();
        let start = out.mark();
        let is_nested = self.with_values && out.is_resp3();
        out.array(if self.with_values && !is_nested { count * 2 } else { count });
        for item in items.take(count) {
            if count > limit / SMALLEST_ITEM || out.written_since(start) > limit || out.is_full() {
                return Err(CommandError::ReplyTooLarge);
            }
            if is_nested {
                out.array(2);
            }
            out.bulk(P::name(&item));
            if self.with_values {
                P::write_value(item, out);
            }
        }
        Ok(Flow::Done)
    }
}
