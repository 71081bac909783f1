//! Adding an entry only once, however often its producer sends it.

use std::borrow::Cow;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{id, spec};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::resp::Words;
use crate::value::Stream;
use crate::value::stream::Window;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xcfgset", -2).write().fast().key(1, Access::CHANGE)
        .doc("8.6.0", "key [IDMP-DURATION seconds:int] [IDMP-MAXSIZE entries:int]",
            "Sets how long a stream recognises repeated entries, and how many."), xcfgset),
    data(spec("xidmprecord", 5).write().deny_oom().fast().key(1, Access::CHANGE)
        .doc("8.6.2", "key producer tag id", "Notes which producer sent an entry, as a rewritten AOF does."), xidmprecord),
];

/// The `IDMP` or `IDMPAUTO` option of XADD.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub producer: &'a [u8],
    /// With `IDMPAUTO`, the fields stand for it.
    tag: Option<&'a [u8]>,
}

impl<'a> Origin<'a> {
    pub fn parse(option: &[u8], args: &mut Args<'a>) -> Result<Self, CommandError> {
        let mut next = |what: &str| match args.bytes()? {
            [] => Err(CommandError::quoting(
                "syntax error, ",
                option,
                &format!(" requires a non-empty {what} ID"),
            )),
            word => Ok(word),
        };
        let producer = next("producer")?;
        let tag = (option == b"IDMP").then(|| next("idempotent")).transpose()?;
        Ok(Self { producer, tag })
    }

    pub fn tag(self, fields: Words<'_>) -> Cow<'a, [u8]> {
        self.tag.map_or_else(|| fingerprint(fields).to_vec().into(), Cow::from)
    }
}

/// The same for the same fields in any order.
fn fingerprint(fields: Words<'_>) -> [u8; 16] {
    let hashes = fields.pairs().map(|(name, value)| xxh3_128_with_seed(value, xxh3_64(name)));
    hashes.fold(0, u128::wrapping_add).to_le_bytes()
}

fn xcfgset(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let mut opened = cx.keys.write::<Stream>(args.bytes()?)?;
    let stream = opened.get_mut().ok_or(CommandError::NoSuchKey)?;
    let mut seconds = None;
    let mut entries = None;
    while let Some(option) = args.keyword() {
        let (name, setting, most, unit) = match &*option {
            b"IDMP-DURATION" => ("IDMP-DURATION", &mut seconds, Window::MOST.seconds, "seconds"),
            b"IDMP-MAXSIZE" => {
                ("IDMP-MAXSIZE", &mut entries, Window::MOST.entries as u64, "entries")
            }
            _ => return Err(CommandError::Syntax),
        };
        if setting.is_some() && !args.is_empty() {
            return Err(CommandError::other(format!("{name} specified multiple times")));
        }
        *setting = u64::try_from(args.int()?).ok().filter(|value| (1..=most).contains(value));
        if setting.is_none() {
            return Err(CommandError::other(format!("{name} must be between 1 and {most} {unit}")));
        }
    }
    if seconds.or(entries).is_none() {
        return Err(CommandError::Plain("At least one parameter must be specified"));
    }
    let producers = stream.producers_mut(Window::of(&cx.config.encoding));
    let old = producers.window();
    producers.set_window(Window {
        seconds: seconds.unwrap_or(old.seconds),
        entries: entries.map_or(old.entries, |entries| entries as usize),
    });
    opened.note_unwatched(1);
    cx.out.ok();
    Ok(Flow::Done)
}

fn xidmprecord(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    const TAKEN: &str = "IID already exists for this producer with a different stream ID";
    let key = args.bytes()?;
    let producer = args.bytes()?;
    let tag = args.bytes()?;
    let id = id::exact(args.bytes()?)?;
    if producer.is_empty() {
        return Err(CommandError::Plain("producer ID must be non-empty"));
    }
    if tag.is_empty() {
        return Err(CommandError::Plain("idempotent ID must be non-empty"));
    }
    let now = cx.keys.now();
    let is_replaying = cx.keys.is_replaying();
    let mut opened = cx.keys.write::<Stream>(key)?;
    let stream = opened.get_mut().ok_or(CommandError::NoSuchKey)?;
    // An entry is recognised even after it has been trimmed away.
    if stream.get(id).is_none() && !is_replaying {
        return Err(CommandError::Plain("No such message in stream"));
    }
    match stream.producers().and_then(|producers| producers.find(producer, tag, now)) {
        Some(known) if known == id => {}
        Some(_) if !is_replaying => return Err(CommandError::Plain(TAKEN)),
        _ => {
            stream.producers_mut(Window::of(&cx.config.encoding)).record(producer, tag, id, now);
            opened.note_unwatched(1);
        }
    }
    cx.out.ok();
    Ok(Flow::Done)
}
