//! Following streams, alone or as a consumer in a group.

use super::budget::Budget;
use super::delivery::{Delivery, Recipient};
use super::{id, no_key_or_group, spec, write_entry, write_id_and_fields};
use crate::blocking::{Awaited, Wait};
use crate::collections::deadlines::NEVER;
use crate::command_spec::{Access, Args, CommandError, Keyword, Range, Spec, Start};
use crate::commands::{Command, Ctx, Flow, Outcome, data, deadline_in_millis, limit};
use crate::resp::{Argv, Reply, Words};
use crate::sys::clock::Millis;
use crate::text::number;
use crate::value::Stream;
use crate::value::stream::{ConsumerId, Entries, Entry, Group, Id, Pending};

/// `STREAMS` is at word `from` or later.
const fn reader(name: &'static str, arity: i32, from: i32) -> Spec {
    let first_half = Range::Until { last: -1, step: 1, share: 2 };
    let start = Start::Keyword { keyword: "STREAMS", from };
    let access = Access::READ.union(Access::INCOMPLETE);
    spec(name, arity).blocking().key_spec(start, first_half, access).find_keys_with(find_keys)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(reader("xread", -4, 1).read()
        .doc("5.0.0", "[COUNT count:int] [MAXCOUNT maxcount:int] [MAXSIZE maxsize:int] [BLOCK milliseconds:int] <STREAMS key ... id ...>",
            "Reads the entries after given IDs from several streams, and can wait for some."), xread),
    data(reader("xreadgroup", -7, 4).write()
        .doc("5.0.0", "<GROUP group consumer> [COUNT count:int] [MAXCOUNT maxcount:int] [MAXSIZE maxsize:int] [BLOCK milliseconds:int] [CLAIM min-idle-time:int] [NOACK] <STREAMS key ... id ...>",
            "Delivers new entries to a consumer, or its pending ones again, and can wait for some."), xreadgroup),
];

/// Reports the keys after `STREAMS`. It parses the options, since a group or a consumer may itself
/// be called `streams`.
fn find_keys(words: Words<'_>, found: &mut dyn FnMut(usize, Access)) {
    let mut index = 1;
    while let Some(option) = words.get(index) {
        index += match &*Keyword::new(option) {
            b"NOACK" => 1,
            b"BLOCK" | b"COUNT" | b"MAXCOUNT" | b"MAXSIZE" | b"CLAIM" => 2,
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
    /// The most entries of one stream, the most of all streams, and the most bytes.
    count: usize,
    max_count: usize,
    max_size: usize,
    /// `CLAIM`: other consumers' entries that have been idle so long come first.
    min_idle: Option<Millis>,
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
        let mut request = Self {
            count: usize::MAX,
            max_count: usize::MAX,
            max_size: usize::MAX,
            ..Self::default()
        };
        loop {
            match &*args.keyword().ok_or(CommandError::Syntax)? {
                b"BLOCK" => request.deadline = Some(deadline_in_millis(args.bytes()?, now)?),
                b"COUNT" => request.count = limit::or_unlimited(args.count_or_zero()?),
                b"MAXCOUNT" => request.max_count = positive(&mut args, "MAXCOUNT")?,
                b"MAXSIZE" => request.max_size = positive(&mut args, "MAXSIZE")?,
                b"CLAIM" if in_group => request.min_idle = Some(min_idle(args.bytes()?)?),
                b"CLAIM" if !args.is_empty() => return Err(needs_group("CLAIM")),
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
        if request.count != usize::MAX && request.max_count < request.count {
            return Err(CommandError::Plain("MAXCOUNT must be greater than or equal to COUNT"));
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
        mut serve: impl FnMut(&mut Ctx<'_>, &mut Budget, &[u8], &[u8]) -> Result<bool, CommandError>,
    ) -> Result<bool, CommandError> {
        let start = cx.out.mark();
        let is_map = cx.out.is_resp3();
        let mut served = 0;
        let mut budget = Budget::new(&cx.out, self.max_count, self.max_size);
        for (key, id) in self.streams() {
            let part = cx.out.mark();
            if !is_map {
                cx.out.array(2);
            }
            cx.out.bulk(key);
            budget.begin_stream(self.count);
            if serve(cx, &mut budget, key, id)? { served += 1 } else { cx.out.rewind(part) }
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

fn positive(args: &mut Args<'_>, option: &str) -> Result<usize, CommandError> {
    match args.count_or_zero()? {
        0 => Err(CommandError::other(format!("{option} must be a positive integer"))),
        limit => Ok(limit),
    }
}

fn min_idle(word: &[u8]) -> Result<Millis, CommandError> {
    match number::parse_int(word) {
        Some(millis @ 0..) => Ok(millis),
        Some(_) => Err(CommandError::Plain("min-idle-time must be a positive integer")),
        None => Err(CommandError::Plain("min-idle-time is not an integer or out of range")),
    }
}

fn xread(cx: &mut Ctx<'_>, args: Args<'_>) -> Outcome {
    let request = Request::parse(args, cx.keys.now(), Form::Xread)?;
    let is_served = request.reply(cx, |cx, budget, key, word| {
        let stream = cx.keys.read::<Stream>(key)?;
        let after = last_seen(stream, word)?;
        let entries = stream.into_iter().flat_map(|stream| stream.after(after));
        let start = cx.out.mark();
        budget.write(&mut cx.out, entries, write_entry);
        Ok(budget.end_stream(&mut cx.out, start) > 0)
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
    let is_served = request.reply(cx, |cx, budget, key, word| {
        let to = Recipient { key, group, consumer };
        serve_consumer(cx, &request, budget, to, history_start(word)?)
    })?;
    if is_served {
        return Ok(Flow::Done);
    }
    let Some(min_idle) = request.min_idle else {
        return Ok(request
            .wait(cx, Awaited::GroupEntry(group.into()))
            .map_or(Flow::Done, Flow::from));
    };
    let Some(mut wait) = request.wait(cx, Awaited::IdleEntry) else { return Ok(Flow::Done) };
    let idle_since = cx.keys.now() - min_idle;
    for key in request.keys.iter() {
        let mut opened = cx.keys.write::<Stream>(key)?;
        let next = opened.get_mut().and_then(|it| it.group_mut(group)?.1.next_delivery(idle_since));
        wait.alarm = wait.alarm.min(next.map_or(NEVER, |time| time.saturating_add(min_idle)));
    }
    Ok(wait.into())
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
    budget: &mut Budget,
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
    let out = &mut cx.out;
    if budget.is_spent(out) {
        return Ok(false);
    }
    let start = out.mark();
    let mut delivery = Delivery::begin(group, to, now, is_propagating);
    if let Some(first) = history_start {
        redeliver(out, budget, entries, group, delivery.consumer, first, now);
    } else {
        if let Some(min_idle) = request.min_idle {
            let idle = group.idle_since(now - min_idle).filter_map(|id| entries.get(id));
            let idle: Vec<_> = idle.take(budget.entries_left()).collect();
            budget.write(out, idle, |out, entry| {
                let Some(old) = group.find_pending(entry.id) else { return };
                delivery.assign(group, entry.id, now, old.deliveries.saturating_add(1));
                write_with_history(out, entry, old.idle(now), old.deliveries);
            });
        }
        budget.write(out, entries.after(group.last_id), |out, entry| {
            entries.advance(group, entry.id);
            delivery.has_moved = true;
            if !request.no_ack {
                delivery.assign(group, entry.id, now, 1);
            }
            match request.min_idle {
                Some(_) => write_with_history(out, entry, 0, 0),
                None => write_entry(out, entry),
            }
        });
    }
    let has_delivered = budget.end_stream(out, start) > 0 && history_start.is_none();
    delivery.commit(opened, has_delivered.into());
    Ok(has_delivered || history_start.is_some())
}

fn write_with_history(out: &mut Reply<'_>, entry: Entry<'_>, idle: Millis, deliveries: u64) {
    out.array(4);
    write_id_and_fields(out, entry);
    out.int(idle);
    out.int(deliveries as i64);
}

/// Writes a consumer's pending entries from `first` on; a deleted one has no fields.
fn redeliver(
    out: &mut Reply<'_>,
    budget: &mut Budget,
    entries: &Entries,
    group: &mut Group,
    consumer: ConsumerId,
    first: Id,
    now: Millis,
) {
    let ids: Vec<_> = group[consumer].pending_from(first).take(budget.entries_left()).collect();
    budget.write(out, ids, |out, id| {
        if let Some((entry, old)) = entries.get(id).zip(group.find_pending(id)) {
            let deliveries = old.deliveries.saturating_add(1).min(Pending::MOST_DELIVERIES);
            group.assign(id, Pending { delivered_at: now, deliveries, ..old });
            write_entry(out, entry);
        } else {
            out.array(2);
            out.bulk(id.text());
            out.null_array();
        }
    });
}
