//! Reading fields by name.

use super::spec;
use crate::command_spec::{Access, Args, Spec};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::resp::Reply;
use crate::value::Hash;
use crate::value::hash::Field;

const fn reader(name: &'static str, arity: i32, access: Access) -> Spec {
    spec(name, arity).read().fast().key(1, access)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("hget", 3, Access::READ).element(2).doc("2.0.0", "key field", "Reads a field."),
        |cx, args| each_field(cx, args, write_value)),
    data(reader("hmget", -3, Access::READ).element(2).doc("2.0.0", "key field ...", "Reads several fields."), hmget),
    data(reader("hexists", 3, Access::RO).element(2).doc("2.0.0", "key field", "Tells whether a field exists."),
        |cx, args| each_field(cx, args, |out, field| out.flag(field.is_some()))),
    data(reader("hstrlen", 3, Access::RO).element(2).doc("3.2.0", "key field", "Counts the bytes of a field's value."),
        |cx, args| each_field(cx, args, |out, field| out.count(field.map_or(0, |field| field.value.text().len())))),
    data(reader("hlen", 2, Access::RO).doc("2.0.0", "key", "Counts the fields."), hlen),
];

#[inline]
pub fn write_value(out: &mut Reply<'_>, field: Option<Field<'_>>) {
    out.bulk_or_null(field.map(|field| field.value.text()));
}

fn hmget(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    cx.out.array(args.len() - 1);
    each_field(cx, args, write_value)
}

/// Replies for each name that follows the key, with its field unless that is missing or due.
#[inline]
fn each_field(
    cx: &mut Ctx<'_>,
    mut args: Args<'_>,
    write: impl Fn(&mut Reply<'_>, Option<Field<'_>>),
) -> Outcome {
    let key = args.bytes()?;
    let names = args.rest();
    let horizon = cx.keys.horizon();
    let hash = cx.keys.read::<Hash>(key)?;
    for name in names.iter() {
        write(&mut cx.out, hash.and_then(|hash| hash.get_live(name, horizon)));
    }
    if hash.is_some_and(|hash| hash.may_have_due(horizon)) {
        cx.keys.reclaim_fields(key, names.iter());
    }
    Ok(Flow::Done)
}

/// As in Redis, a field counts until it has been removed, which keeps this constant in time.
fn hlen(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.read::<Hash>(args.bytes()?)?.map_or(0, Hash::len));
    Ok(Flow::Done)
}
