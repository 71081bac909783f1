//! Giving pending entries back to their group, for any consumer to claim at once.

use super::{id, no_key_or_group, spec};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::value::Stream;
use crate::value::stream::{Id, Pending};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xnack", -7).write().fast().key(1, Access::CHANGE)
        .doc("8.8.0", "key group <SILENT|FAIL|FATAL> <IDS numids:int id ...> [RETRYCOUNT count:int] [FORCE]",
            "Gives pending entries back to their group."), xnack),
];

/// What becomes of an entry's count of deliveries.
#[derive(Clone, Copy)]
enum Count {
    /// The last delivery does not count.
    Lowered,
    Kept,
    Set(u64),
}

struct Request {
    ids: Vec<Id>,
    count: Count,
    /// Releases an entry even if it is not pending.
    force: bool,
}

impl Request {
    fn parse(mut args: Args<'_>) -> Result<Self, CommandError> {
        const BAD_RETRY_COUNT: &str = "Invalid RETRYCOUNT value, must be >= 0";
        let count = match args.keyword().as_deref() {
            Some(b"SILENT") => Count::Lowered,
            Some(b"FAIL") => Count::Kept,
            Some(b"FATAL") => Count::Set(Pending::MOST_DELIVERIES),
            _ => return Err(CommandError::Plain("mode must be SILENT, FAIL, or FATAL")),
        };
        let mut request = Self { ids: Vec::new(), count, force: false };
        let mut words = None;
        while let Some(option) = args.keyword() {
            match &*option {
                b"IDS" if !args.is_empty() => {
                    let len =
                        args.at_least(1, CommandError::Plain("numids must be a positive integer"))?;
                    let too_few = CommandError::Plain("number of IDs doesn't match numids");
                    words = Some(args.take(len).map_err(|_| too_few)?);
                }
                b"RETRYCOUNT" if !args.is_empty() => {
                    request.count = Count::Set(args.int_as(CommandError::Plain(BAD_RETRY_COUNT))?);
                }
                b"FORCE" => request.force = true,
                _ => {
                    return Err(CommandError::quoting(
                        "Unrecognized XNACK option '",
                        option.raw,
                        "'",
                    ));
                }
            }
        }
        let words = words.ok_or(CommandError::Plain("syntax error, expected IDS keyword"))?;
        request.ids.extend(id::all(words)?);
        Ok(request)
    }
}

fn xnack(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let name = args.bytes()?;
    let mut opened = cx.keys.write::<Stream>(key)?;
    let found = opened.get_mut().and_then(|stream| stream.group_mut(name));
    let (entries, group) = found.ok_or_else(|| no_key_or_group(key, name, ""))?;
    let request = Request::parse(args)?;
    let mut released = 0;
    for id in request.ids {
        let so_far = match group.find_pending(id) {
            Some(pending) => pending.deliveries,
            None if request.force && entries.get(id).is_some() => 0,
            None => continue,
        };
        let deliveries = match request.count {
            Count::Lowered => so_far.saturating_sub(1),
            Count::Kept => so_far,
            Count::Set(count) => count,
        };
        group.release(id, deliveries);
        released += 1;
    }
    opened.note_unwatched(released);
    cx.out.count(released);
    Ok(Flow::Done)
}
