//! Following streams, alone or as a consumer in a group.

use super::delivery::{Delivery, Recipient};
use super::{id, no_key_or_group, spec, write_entry};
use crate::blocking::{Awaited, Wait};
use crate::command_spec::{Access, Args, CommandError, Keyword, Range, Spec, Start};
use crate::commands::{Command, Ctx, Flow, Outcome, data, deadline_in_millis, limit, reply};
use crate::resp::{Argv, Reply, Words};
use crate::sys::clock::Millis;
use crate::value::Stream;
use crate::value::stream::{ConsumerId, Entries, Group, Id, Pending};

/// `STREAMS` is at word `from` or later.
const fn reader(name: &'static str, arity: i32, from: i32) -> Spec {
    let first_half = Range::Until { last: -1, step: 1, share: 2 };
    let start = Start::Keyword { keyword: "STREAMS", from };
    spec(name, arity).blocking().key_spec(start, first_half, Access::READ).find_keys_with(find_keys)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("xread", -4, 1).read()
        .doc("5.0.0", "[COUNT count:int] [BLOCK milliseconds:int] <STREAMS key ... id ...>",
            "Reads the entries after given IDs from several streams, and can wait for some."), xread),
    data(reader("xreadgroup", -7, 4).write()
        .doc("5.0.0", "<GROUP group consumer> [COUNT count:int] [BLOCK milliseconds:int] [NOACK] <STREAMS key ... id ...>",
            "Delivers new entries to a consumer, or its pending ones again, and can wait for some."), xreadgroup),
];

/// Reports the keys after `STREAMS`. It parses the options, since a group or a consumer may itself
/// be called `streams`.
fn find_keys(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    let mut index = 1;
    while let Some(option) = words.get(index) {
        index += match &*Keyword::new(option) {
            b"NOACK" => 1,
            b"BLOCK" | b"COUNT" => 2,
            b"GROUP" => 3,
            b"STREAMS" if (words.len() - index) % 2 == 1 => {
                let keys = (words.len() - index) / 2;
                for key in index + 1..=index + keys {
                    found(key, Access::READ);
                }
                return;
            }
            _ => return,
        };
    }
}

/// The command whose arguments are being parsed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Xread,
    Xreadgroup,
}

#[derive(Default)]
struct Request<'a> {
    deadline: Option<Millis>,
    count: usize,
    /// The names of the group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: Words<'a>,
    ids: Words<'a>,
}

impl<'a> Request<'a> {
    fn parse(mut args: Args<'a>, now: Millis, form: Form) -> Result<Self, CommandError> {
        let in_group = form == Form::Xreadgroup;
        let needs_group = |option: &str| {
            CommandError::other(format!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        let mut request = Self { count: usize::MAX, ..Self::default() };
        loop {
            match &*args.keyword().ok_or(CommandError::Syntax)? {
                b"BLOCK" => request.deadline = Some(deadline_in_millis(args.bytes()?, now)?),
                b"COUNT" => request.count = limit::or_unlimited(args.count_or_zero()?),
                b"GROUP" if in_group => request.reader = Some((args.bytes()?, args.bytes()?)),
                b"GROUP" if args.len() >= 2 => return Err(needs_group("GROUP")),
                b"NOACK" if in_group => request.no_ack = true,
                b"NOACK" => return Err(needs_group("NOACK")),
                b"STREAMS" if !args.is_empty() => break,
                _ => return Err(CommandError::Syntax),
            }
        }
        if !args.len().is_multiple_of(2) {
            let (name, ids) =
                if in_group { ("xreadgroup", "ID or '>'") } else { ("xread", "ID, '+', or '$'") };
            return Err(CommandError::other(format!(
                "Unbalanced '{name}' list of streams: for each stream key an {ids} must be specified."
            )));
        }
        Ok(Self { keys: args.take(args.len() / 2)?, ids: args.rest(), ..request })
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.keys.iter().zip(self.ids.iter())
    }

    /// Calls `serve` for each stream, and keeps the reply of those for which it returns true. Tells
    /// whether any did; if none did, nothing is written.
    fn reply(
        &self,
        cx: &mut Ctx<'_>,
        mut serve: impl FnMut(&mut Ctx<'_>, &[u8], &[u8]) -> Result<bool, CommandError>,
    ) -> Result<bool, CommandError> {
        let start = cx.out.mark();
        let is_map = cx.out.is_resp3();
        let mut served = 0;
        for (key, id) in self.streams() {
            let part = cx.out.mark();
            if !is_map {
                cx.out.array(2);
            }
            cx.out.bulk(key);
            if serve(cx, key, id)? { served += 1 } else { cx.out.rewind(part) }
        }
        if served > 0 {
            cx.out.insert(start, |out| if is_map { out.map(served) } else { out.array(served) });
        }
        Ok(served > 0)
    }

    /// What to wait for when there was nothing to serve; without `BLOCK`, it replies instead.
    fn wait(&self, cx: &mut Ctx<'_>, awaited: Awaited) -> Option<Wait> {
        let Some(deadline) = self.deadline.filter(|_| cx.may_block) else {
            cx.out.null_array();
            return None;
        };
        Some(Wait::for_keys(self.keys, awaited, deadline))
    }
}

fn xread(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let request = Request::parse(args, cx.keys.now(), Form::Xread)?;
    let is_served = request.reply(cx, |cx, key, word| {
        let stream = cx.keys.read::<Stream>(key)?;
        let after = last_seen(stream, word)?;
        let entries = stream.into_iter().flat_map(|stream| stream.after(after));
        Ok(reply::list(&mut cx.out, entries.take(request.count), write_entry) > 0)
    })?;
    if is_served {
        return Ok(Flow::Done);
    }
    let Some(wait) = request.wait(cx, Awaited::Entry) else {
        return Ok(Flow::Done);
    };
    // The retry gets explicit IDs, so that `$` keeps meaning the entry that is last now.
    let mut retry = Argv::from(args.command().take(args.command().len() - request.ids.len()));
    for (key, word) in request.streams() {
        match word {
            b"$" => retry.push(&last_seen(cx.keys.peek::<Stream>(key)?, word)?.text()),
            _ => retry.push(word),
        }
    }
    Ok(Wait { retry: Some(retry), ..wait }.into())
}

/// The ID after which XREAD starts.
fn last_seen(stream: Option<&Stream>, word: &[u8]) -> Result<Id, CommandError> {
    match word {
        b"$" => Ok(stream.map_or(Id::MIN, |stream| stream.last_id())),
        b"+" => Ok(stream.and_then(|stream| stream.last()?.id.previous()).unwrap_or(Id::MIN)),
        b">" => Err(CommandError::Plain(
            "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        )),
        _ => id::exact(word),
    }
}

fn xreadgroup(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let request = Request::parse(args, cx.keys.now(), Form::Xreadgroup)?;
    let (group, consumer) =
        request.reader.ok_or(CommandError::Plain("Missing GROUP option for XREADGROUP"))?;
    for (key, word) in request.streams() {
        if cx.keys.read::<Stream>(key)?.and_then(|stream| stream.group(group)).is_none() {
            return Err(no_key_or_group(key, group, " in XREADGROUP with GROUP option"));
        }
        history_start(word)?;
    }
    let is_served = request.reply(cx, |cx, key, word| {
        serve_consumer(cx, &request, Recipient { key, group, consumer }, history_start(word)?)
    })?;
    if is_served {
        return Ok(Flow::Done);
    }
    Ok(request.wait(cx, Awaited::GroupEntry(group.into())).map_or(Flow::Done, Flow::from))
}

/// The first pending ID to deliver again; `None` asks for new entries. As in Redis, the highest ID
/// means the same as `>`.
fn history_start(word: &[u8]) -> Result<Option<Id>, CommandError> {
    match word {
        b">" => Ok(None),
        [sign @ (b'$' | b'+')] => Err(CommandError::other(format!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history \
             of this consumer by specifying a proper ID, or use the > ID to get new messages. \
             The {0} ID would just return an empty result set.",
            char::from(*sign)
        ))),
        _ => id::exact(word).map(Id::next),
    }
}

fn serve_consumer(
    cx: &mut Ctx<'_>,
    request: &Request<'_>,
    to: Recipient<'_>,
    history_start: Option<Id>,
) -> Result<bool, CommandError> {
    let now = cx.keys.now();
    let is_propagating = cx.keys.is_propagating();
    let mut opened = cx.keys.write::<Stream>(to.key)?;
    let Some((entries, group)) = opened.get_mut().and_then(|stream| stream.group_mut(to.group))
    else {
        return Ok(false);
    };
    let mut delivery = Delivery::begin(group, to, now, is_propagating);
    if let Some(start) = history_start {
        redeliver(&mut cx.out, entries, group, delivery.consumer, start, request.count, now);
    } else {
        let fresh = entries.after(group.last_id).take(request.count);
        let delivered = reply::list(&mut cx.out, fresh, |out, entry| {
            entries.advance(group, entry.id);
            if !request.no_ack {
                delivery.assign(group, entry.id, now, 1);
            }
            write_entry(out, entry);
        });
        delivery.has_moved = delivered > 0;
    }
    let has_moved = delivery.has_moved;
    delivery.commit(opened, has_moved.into());
    Ok(has_moved || history_start.is_some())
}

/// Replies with up to `count` of a consumer's pending entries; a deleted one has no fields.
fn redeliver(
    out: &mut Reply<'_>,
    entries: &Entries,
    group: &mut Group,
    consumer: ConsumerId,
    start: Id,
    count: usize,
    now: Millis,
) {
    let ids: Vec<_> = group[consumer].pending_from(start).take(count).collect();
    out.array(ids.len());
    for id in ids {
        if let Some((entry, old)) = entries.get(id).zip(group.find_pending(id)) {
            let deliveries = old.deliveries.saturating_add(1);
            group.assign(id, Pending { consumer, delivered_at: now, deliveries });
            write_entry(out, entry);
        } else {
            out.array(2);
            out.bulk(id.text());
            out.null_array();
        }
    }
}
