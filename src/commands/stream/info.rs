//! The subcommands of XINFO.

use super::{no_group, spec, write_entry};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data, limit, reply};
use crate::resp::Reply;
use crate::sys::clock::Millis;
use crate::value::Stream;
use crate::value::stream::{Consumer, Group, Id, Producers, Window};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xinfo|stream", -3).read().key(2, Access::READ)
        .doc("5.0.0", "key [FULL [COUNT count:int]]", "Describes a stream; with FULL, also its entries, groups and consumers."), stream),
    data(spec("xinfo|groups", 3).read().key(2, Access::READ)
        .doc("5.0.0", "key", "Describes the consumer groups of a stream, and how far each lags."), groups),
    data(spec("xinfo|consumers", 4).read().key(2, Access::READ).tips(VARYING)
        .doc("5.0.0", "key group", "Describes the consumers of a group."), consumers),
];

/// How many items each list of a full description has, unless told otherwise.
const DEFAULT_COUNT: usize = 10;

fn stream(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let now = cx.keys.now();
    let stream = cx.keys.read::<Stream>(args.bytes()?)?.ok_or(CommandError::NoSuchKey)?;
    let full_count = match args.len() {
        0 => None,
        1 if args.accept("FULL") => Some(DEFAULT_COUNT),
        3 if args.accept("FULL") && args.accept("COUNT") => {
            Some(usize::try_from(args.int()?).map_or(DEFAULT_COUNT, limit::or_unlimited))
        }
        _ => return Err(args.subcommand_error()),
    };
    let out = &mut cx.out;
    out.map(if full_count.is_some() { 15 } else { 16 });
    out.field("length").count(stream.len());
    // Larder has no radix tree, so it reports one root over all the nodes.
    out.field("radix-tree-keys").count(stream.nodes().len());
    out.field("radix-tree-nodes").count(stream.nodes().len() + 1);
    out.field("last-generated-id").bulk(stream.last_id().text());
    out.field("max-deleted-entry-id").bulk(stream.max_deleted_id().text());
    out.field("entries-added").int(stream.entries_added() as i64);
    out.field("recorded-first-entry-id").bulk(stream.first_id().text());
    let unused = Producers::new(Window::of(&cx.config.encoding));
    producers(out, stream.producers().unwrap_or(&unused), now);
    if let Some(count) = full_count {
        reply::list(out.field("entries"), stream.after(Id::MIN).take(count), write_entry);
        out.field("groups").array(stream.groups().len());
        for group in stream.groups() {
            full_group(out, stream, group, count);
        }
    } else {
        out.field("groups").count(stream.groups().len());
        for (name, entry) in [("first-entry", stream.first()), ("last-entry", stream.last())] {
            match entry {
                Some(entry) => write_entry(out.field(name), entry),
                None => out.field(name).null(),
            }
        }
    }
    Ok(Flow::Done)
}

fn producers(out: &mut Reply<'_>, producers: &Producers, now: Millis) {
    out.field("idmp-duration").int(producers.window().seconds as i64);
    out.field("idmp-maxsize").count(producers.window().entries);
    out.field("pids-tracked").count(producers.counts(now).count());
    out.field("iids-tracked").count(producers.counts(now).sum());
    out.field("iids-added").int(producers.added as i64);
    out.field("iids-duplicates").int(producers.duplicates as i64);
}

fn full_group(out: &mut Reply<'_>, stream: &Stream, (name, group): (&[u8], &Group), count: usize) {
    out.map(8);
    out.field("name").bulk(name);
    progress(out, stream, group);
    out.field("pel-count").count(group.pending_len());
    out.field("nacked-count").count(group.released().len());
    reply::list(out.field("pending"), group.pending().take(count), |out, (id, pending)| {
        out.array(4);
        out.bulk(id.text());
        out.bulk(group.owner(pending));
        out.int(pending.delivered_at);
        out.int(pending.deliveries as i64);
    });
    out.field("consumers").array(group.consumers().len());
    for consumer in group.consumers() {
        full_consumer(out, group, consumer, count);
    }
}

fn full_consumer(out: &mut Reply<'_>, group: &Group, consumer: &Consumer, count: usize) {
    out.map(5);
    out.field("name").bulk(consumer.name());
    out.field("seen-time").int(consumer.seen_at);
    out.field("active-time").int(consumer.active_at.unwrap_or(-1));
    out.field("pel-count").count(consumer.pending().len());
    let own = group.pending_of(consumer, Id::MIN);
    reply::list(out.field("pending"), own.take(count), |out, (id, pending)| {
        out.array(3);
        out.bulk(id.text());
        out.int(pending.delivered_at);
        out.int(pending.deliveries as i64);
    });
}

fn progress(out: &mut Reply<'_>, stream: &Stream, group: &Group) {
    out.field("last-delivered-id").bulk(group.last_id.text());
    for (name, count) in [("entries-read", group.entries_read), ("lag", stream.lag(group))] {
        match count {
            Some(count) => out.field(name).int(count),
            None => out.field(name).null(),
        }
    }
}

fn groups(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let stream = cx.keys.read::<Stream>(args.bytes()?)?.ok_or(CommandError::NoSuchKey)?;
    let out = &mut cx.out;
    out.array(stream.groups().len());
    for (name, group) in stream.groups() {
        out.map(6);
        out.field("name").bulk(name);
        out.field("consumers").count(group.consumers().len());
        out.field("pending").count(group.pending_len());
        progress(out, stream, group);
    }
    Ok(Flow::Done)
}

fn consumers(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let now = cx.keys.now();
    let stream = cx.keys.read::<Stream>(key)?.ok_or(CommandError::NoSuchKey)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    let out = &mut cx.out;
    let since = |time| now.saturating_sub(time).max(0);
    out.array(group.consumers().len());
    for consumer in group.consumers() {
        out.map(4);
        out.field("name").bulk(consumer.name());
        out.field("pending").count(consumer.pending().len());
        out.field("idle").int(since(consumer.seen_at));
        out.field("inactive").int(consumer.active_at.map_or(-1, since));
    }
    Ok(Flow::Done)
}
