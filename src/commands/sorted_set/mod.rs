//! The sorted-set commands.

pub(super) mod add;
mod algebra;
mod bounds;

mod member;
mod operand;
mod pop;
mod random;
mod range;

use super::Family;
use crate::command_spec::{CommandGroup, Spec};
use crate::config::Config;
use crate::resp::Reply;
use crate::value::sorted_set::{Builder, SortedSet};

pub const FAMILY: Family = &[
    add::COMMANDS,
    member::COMMANDS,
    random::COMMANDS,
    range::COMMANDS,
    pop::COMMANDS,
    algebra::COMMANDS,
];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::SortedSet, name, arity)
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Listing {
    Names,
    /// Each member, then its score.
    Flat,
    /// An array of member and score for each.
    Nested,
}

impl Listing {
    /// The listing that `WITHSCORES` chooses.
    fn of(with_scores: bool, out: &Reply<'_>) -> Self {
        if with_scores { Self::scored(out) } else { Self::Names }
    }

    /// The listing with scores, whose shape depends on the protocol.
    fn scored(out: &Reply<'_>) -> Self {
        if out.is_resp3() { Self::Nested } else { Self::Flat }
    }

    fn write(
        self,
        out: &mut Reply<'_>,
        members: impl ExactSizeIterator<Item = (impl AsRef<[u8]>, f64)>,
    ) {
        out.array(members.len() * if self == Self::Flat { 2 } else { 1 });
        // Unlike a loop, this asks only once how the set is stored.
        members.for_each(
            #[inline(always)]
            |(member, score)| {
                if self == Self::Nested {
                    out.array(2);
                }
                out.bulk(member);
                if self != Self::Names {
                    out.double(score);
                }
            },
        );
    }
}

/// The value for a `...STORE` command, from distinct members.
pub(super) fn collect(
    members: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>,
    config: &Config,
) -> SortedSet {
    let mut builder = Builder::default();
    members.into_iter().for_each(|(member, score)| builder.push(member.as_ref(), score));
    builder.finish(&config.encoding).expect("a result has distinct members and no NaN")
}
