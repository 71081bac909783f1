//! Reading fields without knowing their names: all, a page, or a random few.

use rand::seq::{IndexedRandom, IteratorRandom};

use super::spec;
use crate::collections::Rng;
use crate::command_spec::{Access, Args, Spec};
use crate::commands::sample::{Population, Sample};
use crate::commands::scan::{self, Scan, Subject};
use crate::commands::{Command, Ctx, Flow, Outcome, UNORDERED, VARYING, data, reply};
use crate::resp::Reply;
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::Hash;
use crate::value::hash::Field;

const fn reader(name: &'static str, arity: i32, tips: &'static str) -> Spec {
    spec(name, arity).read().key(1, Access::READ).tips(tips)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("hgetall", 2, UNORDERED).doc("2.0.0", "key", "Reads every field, with its value."), list::<{ NAMES | VALUES }>),
    data(reader("hkeys", 2, UNORDERED).doc("2.0.0", "key", "Lists the names of the fields."), list::<NAMES>),
    data(reader("hvals", 2, UNORDERED).doc("2.0.0", "key", "Lists the values of the fields."), list::<VALUES>),
    data(reader("hscan", -3, VARYING)
        .doc("2.8.0", "key cursor:int [MATCH pattern:pattern] [COUNT count:int] [NOVALUES]", "Walks the fields, a few at a time."), hscan),
    data(reader("hrandfield", -2, VARYING)
        .doc("6.2.0", "key [count:int [WITHVALUES]]", "Picks fields at random; a negative count allows repeats."), hrandfield),
];

/// The fields of a hash that are not due.
#[derive(Clone, Copy)]
struct Live<'a> {
    hash: &'a Hash,
    horizon: Millis,
}

// The parts of each field that `list` writes.
const NAMES: u8 = 1;
const VALUES: u8 = 2;

/// `PARTS` is a constant, so that each command gets a loop of its own.
fn list<const PARTS: u8>(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let horizon = cx.keys.horizon();
    let out = &mut cx.out;
    let live = cx.keys.read::<Hash>(args.bytes()?)?.map(|hash| Live { hash, horizon });
    let count = live.map_or(0, Live::count);
    if PARTS == NAMES | VALUES {
        out.map(count)
    } else {
        out.array(count)
    }
    let Some(Live { hash, .. }) = live else { return Ok(Flow::Done) };
    hash.for_each(|field| {
        if !field.outlives(horizon) {
            return;
        }
        if PARTS & NAMES != 0 {
            reply::element(out, field.name);
        }
        if PARTS & VALUES != 0 {
            reply::element(out, field.value);
        }
    });
    Ok(Flow::Done)
}

fn hscan(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let cursor = scan::cursor(args.bytes()?)?;
    let horizon = cx.keys.horizon();
    let Some(hash) = cx.keys.read::<Hash>(key)? else { return scan::reply_empty(&mut cx.out) };
    let scan = Scan::parse(args, Subject::Fields)?;
    scan.reply(&mut cx.out, cursor, |cursor, page| {
        hash.scan(cursor, |field| {
            if !field.outlives(horizon) {
                page.skip();
            } else if page.add(&field.name.text()) && !scan.no_values {
                page.add_value(&field.value.text());
            }
        })
    })
}

fn hrandfield(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let horizon = cx.keys.horizon();
    let sample = args.peek().map(|_| Sample::parse(args, Some("WITHVALUES"))).transpose()?;
    if cx.keys.read_to_draw::<Hash>(key)?.is_some_and(|hash| hash.may_have_due(horizon)) {
        cx.keys.reclaim_some_fields(key);
    }
    let live = cx.keys.peek::<Hash>(key)?.map(|hash| Live { hash, horizon });
    let Some(sample) = sample else {
        cx.out.bulk_or_null(live.and_then(|live| live.pick(cx.rng)).map(|field| field.name.text()));
        return Ok(Flow::Done);
    };
    match live.filter(|live| live.hash.may_have_due(horizon)) {
        // One walk costs less than the many draws that would hit due fields.
        Some(live) => {
            let fields: Vec<_> = live.fields().collect();
            let fields = Some(&fields[..]).filter(|fields| !fields.is_empty());
            sample.reply(fields, &mut cx.out, cx.rng, cx.config)
        }
        None => sample.reply(live.map(|live| live.hash), &mut cx.out, cx.rng, cx.config),
    }
}

impl<'a> Live<'a> {
    #[inline]
    fn count(self) -> usize {
        if self.hash.may_have_due(self.horizon) { self.fields().count() } else { self.hash.len() }
    }

    fn fields(self) -> impl Iterator<Item = Field<'a>> {
        self.hash.iter().filter(move |field| field.outlives(self.horizon))
    }

    fn pick(self, rng: &mut Rng) -> Option<Field<'a>> {
        /// After this many random draws hit expired fields, the hash is walked instead.
        const DRAWS: usize = 64;
        let mut draws = (0..DRAWS).filter_map(|_| self.hash.random(rng));
        draws.find(|field| field.outlives(self.horizon)).or_else(|| self.fields().choose(rng))
    }
}

/// A hash without due fields.
impl<'a> Population for &'a Hash {
    type Item = Field<'a>;

    fn size(self) -> usize {
        self.len()
    }

    #[inline]
    fn items(self) -> impl Iterator<Item = Field<'a>> {
        self.iter()
    }

    fn pick(self, rng: &mut Rng) -> Field<'a> {
        self.random(rng).expect("a population is never empty")
    }

    fn name<'f>(field: &'f Field<'a>) -> Text<'f> {
        field.name.text()
    }

    fn write_value(field: Field<'a>, out: &mut Reply<'_>) {
        reply::element(out, field.value);
    }
}

/// The live fields of a hash that has due ones.
impl<'a> Population for &[Field<'a>] {
    type Item = Field<'a>;

    fn size(self) -> usize {
        self.len()
    }

    fn items(self) -> impl Iterator<Item = Field<'a>> {
        self.iter().copied()
    }

    fn pick(self, rng: &mut Rng) -> Field<'a> {
        *self.choose(rng).expect("a population is never empty")
    }

    fn name<'f>(field: &'f Field<'a>) -> Text<'f> {
        field.name.text()
    }

    fn write_value(field: Field<'a>, out: &mut Reply<'_>) {
        reply::element(out, field.value);
    }
}
