//! Taking over pending entries from other consumers.

use super::delivery::{Delivery, Recipient};
use super::{id, no_key_or_group, spec, write_entry};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data};
use crate::resp::Reply;
use crate::sys::clock::Millis;
use crate::text::number;
use crate::value::Stream;
use crate::value::stream::{Entry, Group, Id};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xclaim", -6).write().fast().key(1, Access::CHANGE).tips(VARYING)
        .doc("5.0.0", "key group consumer min-idle-time id ... [IDLE ms:int] [TIME unix-time-milliseconds:time] [RETRYCOUNT count:int] [FORCE] [JUSTID] [LASTID lastid]",
            "Gives pending entries that have been idle long enough to another consumer."), xclaim),
    data(spec("xautoclaim", -6).write().fast().key(1, Access::TRIM).tips(VARYING)
        .doc("6.2.0", "key group consumer min-idle-time start [COUNT count:int] [JUSTID]",
            "Scans a group's pending entries and gives the idle ones to a consumer."), xautoclaim),
];

/// XAUTOCLAIM looks at this many pending entries for each that it may return.
const SCAN_FACTOR: usize = 10;

/// The largest `COUNT` that Redis takes.
const MAX_COUNT: usize = i64::MAX as usize / 16;

/// The options of XCLAIM and XAUTOCLAIM.
#[derive(Default)]
struct Terms {
    now: Millis,
    min_idle: Millis,
    delivered_at: Millis,
    deliveries: Option<u64>,
    /// Claims an entry even if it is not pending.
    force: bool,
    just_id: bool,
    /// `LASTID`: the group's last delivered ID is raised to this.
    last_id: Id,
}

impl Terms {
    fn new(now: Millis, min_idle: Millis) -> Self {
        Self { now, min_idle, delivered_at: now, ..Self::default() }
    }

    fn with_options(mut self, mut args: Args<'_>) -> Result<Self, CommandError> {
        while let Some(option) = args.keyword() {
            let has_value = !args.is_empty();
            let mut int = |what| argument(&mut args, what, "XCLAIM");
            match &*option {
                b"FORCE" => self.force = true,
                b"JUSTID" => self.just_id = true,
                b"IDLE" if has_value => {
                    self.delivered_at = self.now.saturating_sub(int("IDLE option")?)
                }
                b"TIME" if has_value => self.delivered_at = int("TIME option")?,
                b"RETRYCOUNT" if has_value => {
                    self.deliveries = int("RETRYCOUNT option")?.try_into().ok()
                }
                b"LASTID" if has_value => self.last_id = id::exact(args.bytes()?)?,
                _ => {
                    return Err(CommandError::quoting(
                        "Unrecognized XCLAIM option '",
                        option.raw,
                        "'",
                    ));
                }
            }
        }
        // A time in the future is not an error, since a client's clock may run ahead.
        if !(0..=self.now).contains(&self.delivered_at) {
            self.delivered_at = self.now;
        }
        Ok(self)
    }

    /// Claims `id` and replies with it, if the terms allow.
    fn claim(
        &self,
        out: &mut Reply<'_>,
        entry: Option<Entry<'_>>,
        group: &mut Group,
        delivery: &mut Delivery<'_>,
        id: Id,
    ) {
        let Some(entry) = entry else { return delivery.drop_pending(group, id) };
        let so_far = match group.find_pending(id) {
            Some(pending) if pending.is_idle_for(self.min_idle, self.now) => pending.deliveries,
            None if self.force => 1,
            _ => return,
        };
        let deliveries = self.deliveries.unwrap_or(so_far.saturating_add((!self.just_id).into()));
        delivery.assign(group, id, self.delivered_at, deliveries);
        if self.just_id { out.bulk(id.text()) } else { write_entry(out, entry) }
    }
}

fn argument(args: &mut Args<'_>, what: &str, command: &str) -> Result<i64, CommandError> {
    number::parse_int(args.bytes()?)
        .ok_or_else(|| CommandError::other(format!("Invalid {what} argument for {command}")))
}

fn recipient<'a>(args: &mut Args<'a>) -> Result<Recipient<'a>, CommandError> {
    Ok(Recipient { key: args.bytes()?, group: args.bytes()?, consumer: args.bytes()? })
}

fn xclaim(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let to = recipient(&mut args)?;
    let now = cx.keys.now();
    let is_propagating = cx.keys.is_propagating();
    let mut opened = cx.keys.write::<Stream>(to.key)?;
    let found = opened.get_mut().and_then(|stream| stream.group_mut(to.group));
    let (entries, group) = found.ok_or_else(|| no_key_or_group(to.key, to.group, ""))?;
    let min_idle = argument(&mut args, "min-idle-time", "XCLAIM")?;
    let id_count = args.rest().iter().take_while(|word| id::exact(word).is_ok()).count();
    let ids = id::all(args.take(id_count)?)?;
    let terms = Terms::new(now, min_idle).with_options(args)?;

    let start = cx.out.mark();
    let mut find = entries.finder();
    let mut delivery = Delivery::begin(group, to, now, is_propagating);
    for id in ids {
        terms.claim(&mut cx.out, find(id), group, &mut delivery, id);
    }
    cx.out.insert(start, |out| out.array(delivery.assigned));
    delivery.has_moved = terms.last_id > group.last_id && delivery.assigned == 0;
    group.last_id = group.last_id.max(terms.last_id);
    let changes = delivery.changes().max(delivery.has_moved.into());
    drop(find);
    delivery.commit(opened, changes);
    Ok(Flow::Done)
}

fn xautoclaim(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const BAD_COUNT: CommandError = CommandError::Plain("COUNT must be > 0");
    let to = recipient(&mut args)?;
    let now = cx.keys.now();
    let is_propagating = cx.keys.is_propagating();
    let mut terms = Terms::new(now, argument(&mut args, "min-idle-time", "XAUTOCLAIM")?);
    let first = id::start(args.bytes()?)?;
    let mut count = 100;
    while let Some(option) = args.keyword() {
        match &*option {
            b"COUNT" => count = args.at_least(1, BAD_COUNT)?,
            b"JUSTID" => terms.just_id = true,
            _ => return Err(CommandError::Syntax),
        }
        if count > MAX_COUNT {
            return Err(BAD_COUNT);
        }
    }
    let mut opened = cx.keys.write::<Stream>(to.key)?;
    let found = opened.get_mut().and_then(|stream| stream.group_mut(to.group));
    let (entries, group) = found.ok_or_else(|| no_key_or_group(to.key, to.group, ""))?;

    let start = cx.out.mark();
    let mut find = entries.finder();
    let mut delivery = Delivery::begin(group, to, now, is_propagating);
    let first_pending = |group: &Group, from: Id| group.pending_from(from).next().map(|(id, _)| id);
    let mut cursor = first_pending(group, first);
    let mut changes = 0;
    for _ in 0..count * SCAN_FACTOR {
        let Some(id) = cursor.filter(|_| changes < count) else { break };
        terms.claim(&mut cx.out, find(id), group, &mut delivery, id);
        changes = delivery.changes();
        cursor = id.next().and_then(|next| first_pending(group, next));
    }
    cx.out.insert(start, |out| {
        out.array(3);
        out.bulk(cursor.unwrap_or(Id::MIN).text());
        out.array(delivery.assigned);
    });
    cx.out.bulks(delivery.dropped.iter().map(|id| id.text()));
    drop(find);
    delivery.commit(opened, changes);
    Ok(Flow::Done)
}
