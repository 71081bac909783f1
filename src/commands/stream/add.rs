//! Adding entries at one end and trimming them at the other.

use super::id::{self, Wanted};
use super::idempotence::Origin;
use super::removal::{self, Acknowledged};
use super::spec;
use crate::collections::listpack::SAFE_SIZE;
use crate::command_spec::{Access, Args, CommandError, Keyword};
use crate::commands::{Command, Ctx, Flow, Outcome, VARYING, data, limit};
use crate::keyspace::{Event, OpenKey};
use crate::text::number::Text;
use crate::value::Stream;
use crate::value::stream::{Id, NodeLimits, References, Threshold, Trim, Trimmed, Window};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("xadd", -5).write().deny_oom().fast().key(1, Access::CHANGE).tips(VARYING)
        .doc("5.0.0", "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [IDMPAUTO producer|IDMP producer tag] [<MAXLEN|MINID> [=|~] threshold [LIMIT count:int]] <*|id> <field value> ...",
            "Adds an entry to the end of a stream, and can trim its start."), xadd),
    data(spec("xtrim", -4).write().key(1, Access::TRIM).tips(VARYING)
        .doc("5.0.0", "key <MAXLEN|MINID> [=|~] threshold [LIMIT count:int] [KEEPREF|DELREF|ACKED]",
            "Removes the oldest entries of a stream."), xtrim),
];

const XADD: Event = Event::stream("xadd");
const XTRIM: Event = Event::stream("xtrim");

const TWO_ORIGINS: CommandError =
    CommandError::Plain("syntax error, IDMP/IDMPAUTO specified multiple times");
const ORIGIN_WITH_ID: CommandError =
    CommandError::Plain("syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs");

/// Without `LIMIT`, a trim with `~` removes the entries of at most this many nodes.
const DEFAULT_LIMIT_NODES: usize = 100;
const MAX_DEFAULT_LIMIT: usize = 1_000_000;

/// The limit in entries when a node may hold any number of them.
const DEFAULT_LIMIT: usize = 10_000;

/// Whether a command must have `MAXLEN` or `MINID`: XTRIM must, and XADD need not.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Strategy {
    Optional,
    Required,
}

/// The trimming options, before they are checked against each other.
#[derive(Default)]
struct Options {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl Options {
    /// Parses `option` and its arguments if it is a trimming option, and tells whether it was.
    fn accept(&mut self, option: &[u8], args: &mut Args<'_>) -> Result<bool, CommandError> {
        match option {
            b"MAXLEN" | b"MINID" if !args.is_empty() => {
                if self.threshold.is_some() {
                    return Err(CommandError::Plain(
                        "syntax error, MAXLEN and MINID options at the same time are not compatible",
                    ));
                }
                self.is_approximate = args.len() > 1 && !args.accept("=") && args.accept("~");
                self.threshold = Some(if option == b"MINID" {
                    Threshold::MinId(id::exact(args.bytes()?)?)
                } else {
                    let negative = CommandError::Plain("The MAXLEN argument must be >= 0.");
                    Threshold::MaxLen(args.int_as(negative)?)
                });
            }
            b"LIMIT" if !args.is_empty() => {
                let negative = CommandError::Plain("The LIMIT argument must be >= 0.");
                self.limit = Some(args.int_as(negative)?);
            }
            _ => match (self.references, removal::references(option)) {
                (None, Some(references)) => self.references = Some(references),
                _ => return Ok(false),
            },
        }
        Ok(true)
    }

    #[inline]
    fn trim(&self, cx: &Ctx<'_>, strategy: Strategy) -> Result<Option<Trim>, CommandError> {
        let refuse = |text| Err(CommandError::Plain(text));
        if self.threshold.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return refuse(
                "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            );
        }
        if self.threshold.is_none() && strategy == Strategy::Required {
            return refuse("syntax error, XTRIM must be called with a trimming strategy");
        }
        let limit = match (self.limit, self.is_approximate) {
            (None, false) => usize::MAX,
            // Redis propagates an exact threshold, but leaves the LIMIT that led to it in place.
            _ if cx.keys.is_replaying() => usize::MAX,
            (Some(_), false) => {
                return refuse("syntax error, LIMIT cannot be used without the special ~ option");
            }
            (Some(count), true) => limit::or_unlimited(count),
            (None, true) => match cx.config.encoding.stream_node_max_entries {
                0 => DEFAULT_LIMIT,
                per_node => per_node.saturating_mul(DEFAULT_LIMIT_NODES).min(MAX_DEFAULT_LIMIT),
            },
        };
        let is_approximate = self.is_approximate;
        let references = self.references.unwrap_or_default();
        Ok(self.threshold.map(|threshold| Trim { threshold, is_approximate, limit, references }))
    }
}

fn xadd(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let mut options = Options::default();
    let mut may_create = true;
    let mut origin = None;
    let wanted = loop {
        let Some(word) = args.optional().filter(|&word| word != b"*") else { break Wanted::Any };
        match &*Keyword::new(word) {
            b"NOMKSTREAM" => may_create = false,
            b"IDMP" | b"IDMPAUTO" if origin.is_some() => return Err(TWO_ORIGINS),
            option @ (b"IDMP" | b"IDMPAUTO") => origin = Some(Origin::parse(option, &mut args)?),
            option if options.accept(option, &mut args)? => {}
            _ => break Wanted::parse(word)?,
        }
    };
    let is_replaying = cx.keys.is_replaying();
    if origin.is_some() && wanted != Wanted::Any && !is_replaying {
        return Err(ORIGIN_WITH_ID);
    }
    let trim = options.trim(cx, Strategy::Optional)?;
    let fields = args.rest();
    if fields.is_empty() || !fields.len().is_multiple_of(2) {
        return Err(CommandError::Arity);
    }
    if wanted == Wanted::Exactly(Id::MIN) {
        return Err(CommandError::Plain("The ID specified in XADD must be greater than 0-0"));
    }
    let now = cx.keys.now();
    let encoding = &cx.config.encoding;
    let mut opened = cx.keys.write::<Stream>(key)?;
    if !may_create && !opened.exists() {
        cx.out.null();
        return Ok(Flow::Done);
    }
    let origin = origin.map(|origin| (origin.producer, origin.tag(fields)));
    if let Some((producer, tag)) = origin.as_ref().filter(|_| wanted == Wanted::Any) {
        let known = opened.get().and_then(|it| it.producers()?.find(producer, tag, now));
        // Redis propagates a new entry with its ID, and a repeated one as it came.
        if known.is_some() || is_replaying {
            if let Some(stream) = opened.get_mut() {
                let producers = stream.producers_mut(Window::of(encoding));
                producers.duplicates = producers.duplicates.wrapping_add(1);
            }
            cx.out.bulk_or_null(known.map(Id::text));
            return Ok(Flow::Done);
        }
    }
    let id = wanted.after(opened.get().map_or(Id::MIN, |stream| stream.last_id()), now as u64)?;
    if fields.iter().map(<[u8]>::len).sum::<usize>() > SAFE_SIZE {
        return Err(CommandError::Plain("Elements are too large to be stored"));
    }
    let limits = NodeLimits {
        bytes: encoding.stream_node_max_bytes,
        entries: encoding.stream_node_max_entries,
    };
    let stream = opened.or_create();
    stream.push(id, fields.pairs(), limits);
    if let Some((producer, tag)) = &origin {
        stream.producers_mut(Window::of(encoding)).record(producer, tag, id, now);
    }
    let id = id.text();
    cx.out.bulk(id);
    let option = origin.as_ref().map(|(producer, tag)| [&b"IDMP"[..], producer, tag]);
    let option = option.as_ref().map_or(&[][..], |words| words);
    let words = || option.iter().copied().chain([&*id]).chain(fields.iter());
    if trim.is_some_and(|trim| apply(&mut opened, trim, [b"XADD", key], words()) > 0) {
        opened.notify(XADD);
        opened.commit(XTRIM);
    } else {
        opened.propagate([b"XADD", key].into_iter().chain(words()));
        opened.commit(XADD);
    }
    Ok(Flow::Done)
}

fn xtrim(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let mut options = Options::default();
    while let Some(option) = args.keyword() {
        if !options.accept(&option, &mut args)? {
            return Err(CommandError::Syntax);
        }
    }
    let trim = options.trim(cx, Strategy::Required)?;
    let mut opened = cx.keys.write::<Stream>(key)?;
    let removed = trim.map_or(0, |trim| apply(&mut opened, trim, [b"XTRIM", key], [].into_iter()));
    opened.commit_many(XTRIM, removed);
    cx.out.count(removed);
    Ok(Flow::Done)
}

/// Trims, and returns the number of entries removed. If there were any, it propagates the command
/// with the resulting length, since a replica's nodes may be split differently.
fn apply<'a>(
    opened: &mut OpenKey<'_, Stream>,
    trim: Trim,
    [name, key]: [&'a [u8]; 2],
    rest: impl Iterator<Item = &'a [u8]>,
) -> usize {
    let mut acknowledged = Acknowledged::new(opened);
    let Some(stream) = opened.get_mut() else { return 0 };
    let Trimmed { removed, left_gaps } =
        stream.trim(trim, |group, id| acknowledged.note(group, id));
    let len = stream.len();
    if removed > 0 && opened.is_propagating() {
        // `ACKED` must be propagated: no older command leaves gaps without also raising the highest
        // deleted ID.
        let len = Text::int(len);
        let acked = left_gaps.then_some(&b"ACKED"[..]);
        let head = [name, key, b"MAXLEN", b"=", &len].into_iter().chain(acked);
        #[expect(clippy::redundant_closure, reason = "the closure shortens the words' lifetime")]
        let rest = rest.map(|word| Text::Borrowed(word));
        opened.propagate(head.map(Text::Borrowed).chain(rest));
        acknowledged.propagate(opened, key);
    }
    removed
}
