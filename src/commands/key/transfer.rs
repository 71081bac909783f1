//! Moving and copying a value, with its deadline, to another key or database.

use super::spec;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::Event;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("rename", 3).write().key(1, Access::POP).key(2, Access::REPLACE)
        .doc("1.0.0", "key newkey:key", "Renames a key, in place of whatever had the new name."), rename),
    data(spec("renamenx", 3).write().fast().key(1, Access::POP).key(2, Access::OW.union(Access::INSERT))
        .doc("1.0.0", "key newkey:key", "Renames a key if the new name is free."), renamenx),
    data(spec("move", 3).write().fast().key(1, Access::READ_CHANGE)
        .doc("1.0.0", "key db:int", "Moves a key to another database, if it is free there."), move_to_database),
    data(spec("copy", -3).write().deny_oom().key(1, Access::READ).key(2, Access::REPLACE)
        .doc("6.2.0", "source:key destination:key [DB destination-db:int] [REPLACE]", "Copies a value to another key."), copy),
];

const SAME_OBJECT: CommandError =
    CommandError::Plain("source and destination objects are the same");

/// What a rename does when the target key exists.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfTaken {
    Replace,
    Refuse,
}

fn rename(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    try_rename(cx, args, IfTaken::Replace)?;
    cx.out.ok();
    Ok(Flow::Done)
}

fn renamenx(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let renamed = try_rename(cx, args, IfTaken::Refuse)?;
    cx.out.flag(renamed);
    Ok(Flow::Done)
}

fn try_rename(
    cx: &mut Ctx<'_>,
    mut args: Args<'_>,
    if_taken: IfTaken,
) -> Result<bool, CommandError> {
    const EVENTS: [Event; 2] = [Event::generic("rename_from"), Event::generic("rename_to")];
    let source = args.bytes()?;
    let target = args.bytes()?;
    let db = cx.keys.index();
    if !cx.keys.open(source).exists() {
        return Err(CommandError::NoSuchKey);
    }
    // The target is looked up even if it is to be replaced, so that a due one expires first.
    let allowed =
        source != target && (!cx.keys.open(target).exists() || if_taken == IfTaken::Replace);
    Ok(allowed && cx.keys.relocate(source, db, target, EVENTS))
}

fn move_to_database(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const EVENTS: [Event; 2] = [Event::generic("move_from"), Event::generic("move_to")];
    if cx.config.cluster.enabled {
        return Err(CommandError::Plain("MOVE is not allowed in cluster mode"));
    }
    let key = args.bytes()?;
    let db = database(cx, &mut args)?;
    if db == cx.keys.index() {
        return Err(SAME_OBJECT);
    }
    let allowed = cx.keys.open(key).exists() && !cx.keys.select(db as i64)?.open(key).exists();
    cx.out.flag(allowed && cx.keys.relocate(key, db, key, EVENTS));
    Ok(Flow::Done)
}

fn copy(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let source = args.bytes()?;
    let target = args.bytes()?;
    let mut db = cx.keys.index();
    let mut replace = false;
    while let Some(option) = args.keyword() {
        match &*option {
            b"REPLACE" => replace = true,
            b"DB" => db = database(cx, &mut args)?,
            _ => return Err(CommandError::Syntax),
        }
    }
    if db == cx.keys.index() && source == target {
        return Err(SAME_OBJECT);
    }
    let allowed = cx.keys.entry(source).is_some()
        && (!cx.keys.select(db as i64)?.open(target).exists() || replace);
    cx.out.flag(allowed && cx.keys.duplicate(source, db, target, Event::generic("copy_to")));
    Ok(Flow::Done)
}

/// Reads the index of a database that exists.
fn database(cx: &mut Ctx<'_>, args: &mut Args<'_>) -> Result<usize, CommandError> {
    Ok(cx.keys.select(args.int_in(i32::MIN.into()..=i32::MAX.into())?)?.index())
}
