//! Adding members and changing their scores.

use super::spec;
use crate::command_spec::{self, Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::Event;
use crate::value::SortedSet;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("zadd", -4).write().deny_oom().fast().key(1, Access::CHANGE).element(-1)
        .doc("1.2.0", "key [NX|XX] [GT|LT] [CH] [INCR] <score:double member> ...", "Adds members to a sorted set, or changes their scores."),
        |cx, args| zadd(cx, args, Rules::empty())),
    data(spec("zincrby", 4).write().deny_oom().fast().key(1, Access::READ_CHANGE).element(-1)
        .doc("1.2.0", "key increment:double member", "Adds to a member's score, which starts at 0."),
        |cx, args| zadd(cx, args, Rules::INCR)),
];

bitflags::bitflags! {
    /// The options of ZADD.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Rules: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Rules {
    /// Consumes the leading arguments that name one of these rules.
    #[inline]
    pub fn parse_among(self, args: &mut Args<'_>) -> Self {
        let mut rules = Self::empty();
        // Most commands have no options: they start with a score, whose first byte is not a letter.
        while args.peek().and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic)
            && let Some((_, rule)) = self.iter_names().find(|(name, _)| args.accept(name))
        {
            rules |= rule;
        }
        rules
    }

    /// The score that a member is to have, unless the rules leave it alone.
    #[inline]
    fn apply(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(Self::XX)).then_some(given) };
        let new = if self.contains(Self::INCR) { old + given } else { given };
        let is_refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

fn zadd(cx: &mut Ctx<'_>, mut args: Args<'_>, implied: Rules) -> Outcome {
    let key = args.bytes()?;
    let rules = implied | Rules::all().parse_among(&mut args);
    if args.is_empty() || !args.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    if rules.contains(Rules::NX | Rules::XX) {
        return Err(CommandError::Plain("XX and NX options at the same time are not compatible"));
    }
    if (rules & (Rules::NX | Rules::GT | Rules::LT)).bits().count_ones() > 1 {
        return Err(CommandError::Plain(
            "GT, LT, and/or NX options at the same time are not compatible",
        ));
    }
    if args.len() == 2 {
        let pair = (args.double()?, args.bytes()?);
        return add(cx, key, rules, &[pair]).map(|_| Flow::Done);
    }
    if rules.contains(Rules::INCR) {
        return Err(CommandError::Plain("INCR option supports a single increment-element pair"));
    }
    let pairs =
        args.rest().pairs().map(|(score, member)| Ok((command_spec::double(score)?, member)));
    add(cx, key, rules, &pairs.collect::<Result<Vec<_>, _>>()?).map(|_| Flow::Done)
}

/// Applies scores to members, replies, and tells how many changed. With `INCR` there is one pair.
pub fn add(
    cx: &mut Ctx<'_>,
    key: &[u8],
    rules: Rules,
    pairs: &[(f64, &[u8])],
) -> Result<usize, CommandError> {
    let mut opened = cx.keys.write::<SortedSet>(key)?;
    let encoding = &cx.config.encoding;
    let mut added = 0;
    let mut changed = 0;
    let mut last = None;
    if opened.exists() || !rules.contains(Rules::XX) {
        let set = opened.or_create();
        set.reserve(pairs.len(), encoding);
        for &(given, member) in pairs {
            set.update(member, encoding, |old| {
                last = rules.apply(old, given);
                let new = last.filter(|&new| !new.is_nan() && Some(new) != old)?;
                added += usize::from(old.is_none());
                changed += 1;
                Some(new)
            });
        }
    }
    if !rules.contains(Rules::INCR) {
        opened.commit_many(Event::sorted_set("zadd"), changed);
        cx.out.count(if rules.contains(Rules::CH) { changed } else { added });
        return Ok(changed);
    }
    opened.commit_many(Event::sorted_set("zincr"), changed);
    match last {
        Some(score) if score.is_nan() => {
            return Err(CommandError::Plain("resulting score is not a number (NaN)"));
        }
        Some(score) => cx.out.double(score),
        None => cx.out.null(),
    }
    Ok(changed)
}
