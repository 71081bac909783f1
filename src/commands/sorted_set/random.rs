//! Reading random members.

use super::spec;
use crate::collections::Rng;
use crate::command_spec::{Access, Args};
use crate::commands::sample::{Population, Sample};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::resp::Reply;
use crate::text::number::Text;
use crate::value::SortedSet;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("zrandmember", -2).read().key(1, Access::READ).tips(VARYING)
        .doc("6.2.0", "key [count:int [WITHSCORES]]", "Picks members at random; a negative count allows repeats."), zrandmember),
];

impl<'a> Population for &'a SortedSet {
    type Item = (Text<'a>, f64);

    fn size(self) -> usize {
        self.len()
    }

    /// Highest first, the order in which Redis returns a whole set.
    fn items(self) -> impl Iterator<Item = Self::Item> {
        self.iter().rev()
    }

    fn pick(self, rng: &mut Rng) -> Self::Item {
        self.random(rng).expect("a stored set is not empty")
    }

    fn name(item: &Self::Item) -> Text<'_> {
        item.0
    }

    fn write_value((_, score): Self::Item, out: &mut Reply<'_>) {
        out.double(score);
    }
}

fn zrandmember(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    if args.is_empty() {
        cx.out.bulk_or_null(cx.keys.read_to_draw::<SortedSet>(key)?.map(|set| set.pick(cx.rng).0));
        return Ok(Flow::Done);
    }
    let sample = Sample::parse(args, Some("WITHSCORES"))?;
    sample.reply(cx.keys.read_to_draw::<SortedSet>(key)?, &mut cx.out, cx.rng, cx.config)
}
