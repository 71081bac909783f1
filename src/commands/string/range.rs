//! Parts of strings.

use super::spec;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, Ttl};
use crate::value::Str;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("strlen", 2).read().fast().key(1, Access::RO)
        .doc("2.2.0", "key", "Counts the bytes of a string."), strlen),
    data(spec("getrange", 4).read().key(1, Access::READ)
        .doc("2.4.0", "key start:int end:int", "Reads part of a string."), getrange),
    data(spec("substr", 4).read().key(1, Access::READ)
        .doc("1.0.0", "key start:int end:int", "The old name of GETRANGE."), getrange),
    data(spec("setrange", 4).write().deny_oom().key(1, Access::CHANGE)
        .doc("2.2.0", "key offset:int value", "Overwrites part of a string, padding it with zero bytes."), setrange),
    data(spec("append", 3).write().deny_oom().fast().key(1, Access::ADD)
        .doc("2.0.0", "key value", "Adds bytes to the end of a string."), append),
];

fn strlen(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    cx.out.count(cx.keys.read::<Str>(args.bytes()?)?.map_or(0, <[u8]>::len));
    Ok(Flow::Done)
}

fn getrange(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let start = args.int()?;
    let end = args.int()?;
    let string = cx.keys.read::<Str>(key)?.unwrap_or_default();
    let len = string.len() as i64;
    let offset = |index: i64| if index < 0 { (len + index).max(0) } else { index } as usize;
    // Two negative indexes in the wrong order select nothing, even if both are clamped to 0.
    let is_reversed = end < start && start < 0;
    let part = string.get(offset(start)..string.len().min(offset(end) + 1));
    cx.out.bulk(part.filter(|_| !is_reversed).unwrap_or_default());
    Ok(Flow::Done)
}

fn setrange(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let offset: usize = args.int_as(CommandError::Plain("offset is out of range"))?;
    let bytes = args.bytes()?;
    let longest = cx.longest_string();
    let mut opened = cx.keys.write::<Str>(key)?;
    if bytes.is_empty() {
        cx.out.count(opened.get().map_or(0, <[u8]>::len));
        return Ok(Flow::Done);
    }
    check_length(offset + bytes.len(), longest)?;
    let string = opened.or_create();
    string.write_at(offset, bytes);
    cx.out.count(string.len());
    opened.commit(Event::string("setrange"));
    Ok(Flow::Done)
}

fn append(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let bytes = args.bytes()?;
    // A master or the AOF may append past the limit: unlike with an offset, the bytes have really
    // been sent.
    let longest = if cx.keys.is_replaying() { usize::MAX } else { cx.longest_string() };
    let mut opened = cx.keys.write::<Str>(key)?;
    let len = opened.get().map_or(0, <[u8]>::len) + bytes.len();
    check_length(len, longest)?;
    match opened.get_mut() {
        Some(string) => string.append(bytes),
        None => opened.put_string(bytes, Ttl::Clear),
    }
    opened.commit(Event::string("append"));
    cx.out.count(len);
    Ok(Flow::Done)
}

fn check_length(len: usize, longest: usize) -> Result<(), CommandError> {
    if len <= longest { Ok(()) } else { Err(CommandError::StringTooLong) }
}
