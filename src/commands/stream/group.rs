//! The subcommands of XGROUP.

use super::delivery::CREATE_CONSUMER;
use super::{commit_unwatched, id, no_group, spec};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, OpenKey};
use crate::value::Stream;
use crate::value::stream::{Entries, Group, Id};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xgroup|create", -5).write().deny_oom().key(2, Access::ADD)
        .doc("5.0.0", "key group <id|$> [MKSTREAM] [ENTRIESREAD entries-read:int]", "Creates a consumer group that reads on from an ID."), create),
    data(spec("xgroup|setid", -5).write().key(2, Access::CHANGE)
        .doc("5.0.0", "key group <id|$> [ENTRIESREAD entries-read:int]", "Moves a consumer group to another ID."), setid),
    data(spec("xgroup|destroy", 4).write().key(2, Access::TRIM)
        .doc("5.0.0", "key group", "Removes a consumer group with its consumers and pending entries."), destroy),
    data(spec("xgroup|createconsumer", 5).write().deny_oom().key(2, Access::ADD)
        .doc("6.2.0", "key group consumer", "Adds a consumer to a group."), createconsumer),
    data(spec("xgroup|delconsumer", 5).write().key(2, Access::TRIM)
        .doc("5.0.0", "key group consumer", "Removes a consumer with its pending entries."), delconsumer),
];

const NO_STREAM: CommandError = CommandError::Plain(
    "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use \
     the MKSTREAM option to create an empty stream automatically.",
);

const BAD_ENTRIES_READ: CommandError =
    CommandError::Plain("value for ENTRIESREAD must be positive or -1");

/// The subcommands that take options. Only CREATE has `MKSTREAM`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Subcommand {
    Create,
    SetId,
}

#[derive(Default)]
struct Options {
    may_create: bool,
    entries_read: Option<i64>,
}

impl Options {
    fn parse(mut args: Args<'_>, subcommand: Subcommand) -> Result<Self, CommandError> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match &*option {
                b"MKSTREAM" if subcommand == Subcommand::Create => options.may_create = true,
                b"ENTRIESREAD" if !args.is_empty() => match args.int()? {
                    -1 => options.entries_read = None,
                    read @ 0.. => options.entries_read = Some(read),
                    _ => return Err(BAD_ENTRIES_READ),
                },
                _ => return Err(args.subcommand_error()),
            }
        }
        Ok(options)
    }

    /// A group cannot have read more than was ever added.
    fn entries_read(&self, entries: &Entries) -> Option<i64> {
        self.entries_read.map(|read| (read as u64).min(entries.entries_added()) as i64)
    }
}

fn create(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const CREATE: Event = Event::stream("xgroup-create");
    let key = args.bytes()?;
    let name = args.bytes()?;
    let start = args.bytes()?;
    let options = Options::parse(args, Subcommand::Create)?;
    let mut opened = cx.keys.write::<Stream>(key)?;
    let existed = opened.exists();
    if !existed && !options.may_create {
        return Err(NO_STREAM);
    }
    if args.len() > 3 {
        return Err(args.subcommand_error());
    }
    let last_id = match start {
        b"$" => opened.get().map_or(Id::MIN, |stream| stream.last_id()),
        _ => id::exact(start)?,
    };
    let stream = opened.or_create();
    if !stream.add_group(name, Group::new(last_id, options.entries_read(stream))) {
        return Err(CommandError::coded("BUSYGROUP", "Consumer Group name already exists"));
    }
    if existed {
        commit_unwatched(opened, CREATE)
    } else {
        opened.commit(CREATE)
    }
    cx.out.ok();
    Ok(Flow::Done)
}

fn setid(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let start = args.bytes()?;
    let options = Options::parse(args, Subcommand::SetId)?;
    let mut opened = cx.keys.write::<Stream>(key)?;
    let (entries, group) = find(&mut opened, key, name)?;
    if args.len() > 2 {
        return Err(args.subcommand_error());
    }
    group.last_id = if start == b"$" { entries.last_id() } else { id::or_extreme(start, 0)? };
    group.entries_read = options.entries_read(entries);
    commit_unwatched(opened, Event::stream("xgroup-setid"));
    cx.out.ok();
    Ok(Flow::Done)
}

fn destroy(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<Stream>(args.bytes()?)?;
    let existed = opened.get_mut().ok_or(NO_STREAM)?.remove_group(args.bytes()?);
    if existed {
        commit_unwatched(opened, Event::stream("xgroup-destroy"));
    }
    cx.out.flag(existed);
    Ok(Flow::Done)
}

fn createconsumer(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let consumer = args.bytes()?;
    let now = cx.keys.now();
    let mut opened = cx.keys.write::<Stream>(key)?;
    let (_, group) = find(&mut opened, key, name)?;
    let is_new = group.consumer(consumer).is_none();
    if is_new {
        group.enroll(consumer, now);
        commit_unwatched(opened, CREATE_CONSUMER);
    }
    cx.out.flag(is_new);
    Ok(Flow::Done)
}

fn delconsumer(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let consumer = args.bytes()?;
    let mut opened = cx.keys.write::<Stream>(key)?;
    let pending = find(&mut opened, key, name)?.1.remove_consumer(consumer);
    if pending.is_some() {
        commit_unwatched(opened, Event::stream("xgroup-delconsumer"));
    }
    cx.out.count(pending.unwrap_or(0));
    Ok(Flow::Done)
}

fn find<'s>(
    opened: &'s mut OpenKey<'_, Stream>,
    key: &[u8],
    name: &[u8],
) -> Result<(&'s Entries, &'s mut Group), CommandError> {
    opened.get_mut().ok_or(NO_STREAM)?.group_mut(name).ok_or_else(|| no_group(key, name))
}
