//! `INCREX`: a counter with bounds and a deadline, as rate limiters need. It is propagated as `SET`.

use super::spec;
use super::whole::Expiry;
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data};
use crate::keyspace::{Event, Ttl};
use crate::resp::Reply;
use crate::text::long_double::LongDouble;
use crate::text::number::{self, Text};
use crate::value::Str;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("increx", -2).write().deny_oom().fast().key(1, Access::READ_CHANGE)
        .doc("8.8.0", "key [BYFLOAT float:double|BYINT integer:int] [SATURATE] [LBOUND lowerbound] [UBOUND upperbound] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|PERSIST] [ENX]",
            "Adds to a number if it stays within bounds, and changes when it expires."), increx),
];

/// What `INCREX` counts in.
trait Number: Copy + PartialOrd {
    const ZERO: Self;
    const IS_INTEGER: bool;
    const EVENT: Event;
    /// Ends the error for a word that is not such a number.
    const MALFORMED: &str;
    const CHANGE_OVERFLOWS: &str;

    /// The lowest and the highest.
    fn limits() -> (Self, Self);
    fn parse(word: &[u8]) -> Option<Self>;
    fn is_finite(self) -> bool;
    fn checked_add(self, other: Self) -> Option<Self>;
    fn checked_sub(self, other: Self) -> Option<Self>;
    fn text(self) -> impl AsRef<[u8]>;
    fn reply(self, out: &mut Reply<'_>);

    fn parse_as(name: &str, word: &[u8]) -> Result<Self, CommandError> {
        Self::parse(word).ok_or_else(|| CommandError::other(format!("{name} {}", Self::MALFORMED)))
    }
}

impl Number for i64 {
    const ZERO: Self = 0;
    const IS_INTEGER: bool = true;
    const EVENT: Event = Event::string("incrby");
    const MALFORMED: &str = "is not an integer or out of range";
    const CHANGE_OVERFLOWS: &str = "applied increment would overflow";

    fn limits() -> (Self, Self) {
        (Self::MIN, Self::MAX)
    }

    fn parse(word: &[u8]) -> Option<Self> {
        number::parse_int(word)
    }

    fn is_finite(self) -> bool {
        true
    }

    fn checked_add(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn checked_sub(self, other: Self) -> Option<Self> {
        self.checked_sub(other)
    }

    fn text(self) -> impl AsRef<[u8]> {
        Text::int(self)
    }

    fn reply(self, out: &mut Reply<'_>) {
        out.int(self);
    }
}

impl Number for LongDouble {
    const ZERO: Self = Self::ZERO;
    const IS_INTEGER: bool = false;
    const EVENT: Event = Event::string("incrbyfloat");
    const MALFORMED: &str = "is not a valid float";
    const CHANGE_OVERFLOWS: &str = "applied increment would be Infinity";

    fn limits() -> (Self, Self) {
        (-Self::largest(), Self::largest())
    }

    fn parse(word: &[u8]) -> Option<Self> {
        Self::parse(word)
    }

    fn is_finite(self) -> bool {
        self.is_finite()
    }

    fn checked_add(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn checked_sub(self, other: Self) -> Option<Self> {
        self.checked_add(-other)
    }

    fn text(self) -> impl AsRef<[u8]> {
        self.text()
    }

    fn reply(self, out: &mut Reply<'_>) {
        out.decimal(&self.text());
    }
}

#[derive(Clone, Copy)]
enum Step {
    Int(i64),
    Float(LongDouble),
}

struct Options<'a> {
    step: Option<Step>,
    lower: Option<&'a [u8]>,
    upper: Option<&'a [u8]>,
    saturates: bool,
    expiry: Expiry<'a>,
    /// `ENX`: a key that has a deadline keeps it.
    keeps_deadline: bool,
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>) -> Result<Self, CommandError> {
        let mut it = Self {
            step: None,
            lower: None,
            upper: None,
            saturates: false,
            expiry: Expiry::Unstated,
            keeps_deadline: false,
        };
        while let Some(option) = args.keyword() {
            match &*option {
                b"BYINT" if it.step.is_none() => {
                    it.step = Some(Step::Int(Number::parse_as("Increment", args.bytes()?)?));
                }
                b"BYFLOAT" if it.step.is_none() => {
                    let step = LongDouble::parse_as("Increment", args.bytes()?)?;
                    if !step.is_finite() {
                        return Err(CommandError::Plain("BYFLOAT increment cannot be Infinity"));
                    }
                    it.step = Some(Step::Float(step));
                }
                b"LBOUND" if it.lower.is_none() => it.lower = Some(args.bytes()?),
                b"UBOUND" if it.upper.is_none() => it.upper = Some(args.bytes()?),
                b"SATURATE" if !it.saturates => it.saturates = true,
                b"ENX" if !it.keeps_deadline => it.keeps_deadline = true,
                _ if matches!(it.expiry, Expiry::Unstated) => {
                    it.expiry = it.expiry.with(&option, b"PERSIST", &mut args)?;
                }
                _ => return Err(CommandError::Syntax),
            }
            if it.keeps_deadline && matches!(it.expiry, Expiry::Flag) {
                return Err(CommandError::Syntax);
            }
        }
        Ok(it)
    }
}

fn increx(cx: &mut Ctx<'_>, mut args: Args<'_>) -> Outcome {
    let key = args.bytes()?;
    let options = Options::parse(args)?;
    match options.step.unwrap_or(Step::Int(1)) {
        Step::Int(step) => add(cx, key, step, &options),
        Step::Float(step) => add(cx, key, step, &options),
    }
}

/// Replies with the number and with how much it has changed.
fn add<N: Number>(cx: &mut Ctx<'_>, key: &[u8], step: N, options: &Options<'_>) -> Outcome {
    let (lowest, highest) = N::limits();
    let lower = options.lower.map_or(Ok(lowest), |word| N::parse_as("LBOUND", word))?;
    let upper = options.upper.map_or(Ok(highest), |word| N::parse_as("UBOUND", word))?;
    if lower > upper {
        return Err(CommandError::Plain("LBOUND can't be greater than UBOUND"));
    }
    if options.keeps_deadline && matches!(options.expiry, Expiry::Unstated) {
        return Err(CommandError::Plain("ENX flag requires an expiration"));
    }
    let ttl = options.expiry.ttl(cx.keys.now(), Ttl::Keep, Ttl::Clear)?;
    let has_passed = matches!(ttl, Ttl::At(deadline) if cx.keys.has_passed(deadline));

    let mut opened = cx.keys.write::<Str>(key)?;
    let old = opened.get().map_or(Ok(N::ZERO), |word| N::parse_as("value", word))?;
    if !old.is_finite() {
        return Err(CommandError::Plain("value cannot be Infinity"));
    }
    let new = match old.checked_add(step) {
        Some(sum) if (lower..=upper).contains(&sum) => sum,
        _ if !options.saturates => return reply(&mut cx.out, old, N::ZERO),
        Some(sum) if sum < lower => lower,
        None if step < N::ZERO => lower,
        _ => upper,
    };
    let change = new.checked_sub(old).ok_or(CommandError::Plain(N::CHANGE_OVERFLOWS))?;

    let had_deadline = opened.deadline().is_some();
    let ttl = if options.keeps_deadline && had_deadline { Ttl::Keep } else { ttl };
    if has_passed && ttl != Ttl::Keep {
        opened.delete_as_expired();
        return reply(&mut cx.out, new, change);
    }
    let text = new.text();
    let text = text.as_ref();
    if N::IS_INTEGER {
        opened.put_string(text, ttl);
    } else {
        opened.put_text(text, ttl);
    }
    opened.notify(N::EVENT);
    match ttl {
        Ttl::Keep => {
            opened.propagate([b"SET", key, text, b"KEEPTTL"]);
            opened.commit(Event::UNANNOUNCED);
        }
        Ttl::Clear => {
            opened.propagate([b"SET", key, text]);
            opened.commit(if had_deadline { Event::PERSIST } else { Event::UNANNOUNCED });
        }
        Ttl::At(deadline) => {
            opened.propagate([b"SET", key, text, b"PXAT", &Text::int(deadline)]);
            opened.commit(Event::EXPIRE);
        }
    }
    reply(&mut cx.out, new, change)
}

fn reply<N: Number>(out: &mut Reply<'_>, number: N, change: N) -> Outcome {
    out.array(2);
    number.reply(out);
    change.reply(out);
    Ok(Flow::Done)
}
