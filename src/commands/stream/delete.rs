//! Deleting entries by ID, and XSETID, which sets a stream's counters.

use super::removal::{self, Acknowledged};
use super::{commit_unwatched, id, spec};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::Event;
use crate::resp::Words;
use crate::value::Stream;
use crate::value::stream::{Id, References};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xdel", -3).write().fast().key(1, Access::TRIM)
        .doc("5.0.0", "key id ...", "Deletes entries from a stream."), xdel),
    data(spec("xdelex", -5).write().fast().key(1, Access::TRIM)
        .doc("8.2.0", "key [KEEPREF|DELREF|ACKED] <IDS numids:int id ...>",
            "Deletes entries, with a choice of what happens to the groups that refer to them."),
        |cx, mut args| delete_each(cx, args.bytes()?, None, args)),
    data(spec("xackdel", -6).write().fast().key(1, Access::TRIM.union(Access::UPDATE))
        .doc("8.2.0", "key group [KEEPREF|DELREF|ACKED] <IDS numids:int id ...>", "Acknowledges pending entries and deletes them."),
        |cx, mut args| delete_each(cx, args.bytes()?, Some(args.bytes()?), args)),
    data(spec("xsetid", -3).write().deny_oom().fast().key(1, Access::CHANGE)
        .doc("5.0.0", "key last-id [ENTRIESADDED entries-added:int] [MAXDELETEDID max-deleted-id]",
            "Sets the last ID and the counters of a stream."), xsetid),
];

const XDEL: Event = Event::stream("xdel");

/// The reply for one ID.
#[derive(Clone, Copy)]
enum Fate {
    Missing = -1,
    Deleted = 1,
    StillNeeded = 2,
}

fn xdel(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<Stream>(args.bytes()?)?;
    let deleted = match opened.get_mut() {
        Some(stream) => id::all(args.rest())?.filter(|&id| stream.delete(id)).count(),
        None => 0,
    };
    opened.commit_many(XDEL, deleted);
    cx.out.count(deleted);
    Ok(Flow::Done)
}

fn policy_and_ids(mut args: Args<'_>) -> Result<(References, Words<'_>), CommandError> {
    const BAD_COUNT: CommandError = CommandError::Plain("Number of IDs must be a positive integer");
    const TOO_FEW: CommandError =
        CommandError::Plain("The `numids` parameter must match the number of arguments");
    let mut references = None;
    let mut ids = None;
    while let Some(option) = args.keyword() {
        match &*option {
            b"IDS" if !args.is_empty() => {
                let count = args.at_least(1, BAD_COUNT)?;
                ids = Some(args.take(count).map_err(|_| TOO_FEW)?);
            }
            option if references.is_none() => {
                references = Some(removal::references(option).ok_or(CommandError::Syntax)?);
            }
            _ => return Err(CommandError::Syntax),
        }
    }
    Ok((references.unwrap_or_default(), ids.ok_or(CommandError::Syntax)?))
}

/// With a `group`, only its pending entries are deleted, after it has acknowledged them.
fn delete_each(cx: &mut Ctx<'_>, key: &[u8], group: Option<&[u8]>, args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<Stream>(key)?;
    let (references, ids) = policy_and_ids(args)?;
    let mut acknowledged = Acknowledged::new(&opened);
    let mut deleted = Vec::new();
    cx.out.array(ids.len());
    let has_group = |stream: &&mut Stream| group.is_none_or(|name| stream.group(name).is_some());
    let Some((entries, groups)) = opened.get_mut().filter(has_group).map(Stream::parts) else {
        for _ in ids.iter() {
            cx.out.int(Fate::Missing as i64);
        }
        return Ok(Flow::Done);
    };
    for id in id::all(ids)? {
        if let Some(name) = group {
            if !groups.get_mut(name).is_some_and(|group| group.acknowledge(id)) {
                cx.out.int(Fate::Missing as i64);
                continue;
            }
            acknowledged.note(name, id);
        }
        let fate = if !groups.release(id, references, |name, id| acknowledged.note(name, id)) {
            Fate::StillNeeded
        } else if entries.delete(id) {
            deleted.push(id);
            Fate::Deleted
        } else {
            group.map_or(Fate::Missing, |_| Fate::Deleted)
        };
        cx.out.int(fate as i64);
    }
    if opened.is_propagating() {
        acknowledged.propagate(&mut opened, key);
        removal::propagate_ids(&mut opened, &[b"XDEL", key], &deleted);
    }
    opened.note_unwatched(acknowledged.count);
    opened.commit_many(XDEL, deleted.len());
    Ok(Flow::Done)
}

fn xsetid(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let smaller = |what: &str, than: &str| {
        Err(CommandError::other(format!("The {what} specified in XSETID is smaller than {than}")))
    };
    let key = args.bytes()?;
    let last_id = id::exact(args.bytes()?)?;
    let mut entries_added = None;
    let mut max_deleted_id = Id::MIN;
    while let Some(option) = args.keyword() {
        match &*option {
            b"ENTRIESADDED" => {
                let negative = CommandError::Plain("entries_added must be positive");
                entries_added = Some(args.int_as::<u64>(negative)?);
            }
            b"MAXDELETEDID" => max_deleted_id = id::exact(args.bytes()?)?,
            _ => return Err(CommandError::Syntax),
        }
        if last_id < max_deleted_id {
            return smaller("ID", "the provided max_deleted_entry_id");
        }
    }
    let mut opened = cx.keys.write::<Stream>(key)?;
    let stream = opened.get_mut().ok_or(CommandError::NoSuchKey)?;
    if last_id < stream.max_deleted_id() {
        return smaller("ID", "current max_deleted_entry_id");
    }
    if stream.last().is_some_and(|top| last_id < top.id) {
        return smaller("ID", "the target stream top item");
    }
    if entries_added.is_some_and(|added| added < stream.len() as u64) {
        return smaller("entries_added", "the target stream length");
    }
    let counters = &mut stream.counters;
    counters.last_id = last_id;
    counters.entries_added = entries_added.unwrap_or(counters.entries_added);
    if max_deleted_id != Id::MIN {
        counters.max_deleted_id = max_deleted_id;
    }
    commit_unwatched(opened, Event::stream("xsetid"));
    cx.out.ok();
    Ok(Flow::Done)
}
