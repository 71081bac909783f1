//! Moving an element from one list to another, with or without waiting.

use std::ops::ControlFlow;

use super::{parse_end, popped, pushed, spec};
use crate::blocking::{Awaited, Wait};
use crate::command_spec::{Access, Args, CommandError};
use crate::commands::{Command, Ctx, Flow, Outcome, data, deadline_in_seconds};
use crate::value::list::End;
use crate::value::{Kind, List};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    data(spec("lmove", 5).write().deny_oom().key(1, Access::POP).key(2, Access::ADD)
        .doc("6.2.0", "source:key destination:key LEFT|RIGHT LEFT|RIGHT", "Moves an element from an end of one list to an end of another."),
        |cx, mut args| Move::parse(&mut args)?.now(cx)),
    data(spec("rpoplpush", 3).write().deny_oom().key(1, Access::POP).key(2, Access::ADD)
        .doc("1.2.0", "source:key destination:key", "Moves the tail of one list to the head of another."),
        |cx, mut args| Move::tail_to_head(&mut args)?.now(cx)),
    data(spec("blmove", 6).write().deny_oom().blocking().key(1, Access::POP).key(2, Access::ADD)
        .doc("6.2.0", "source:key destination:key LEFT|RIGHT LEFT|RIGHT timeout:double",
            "Moves an element from an end of one list to an end of another, or waits for one."),
        |cx, mut args| Move::parse(&mut args)?.or_wait(cx, args, b"LMOVE")),
    data(spec("brpoplpush", 4).write().deny_oom().blocking().key(1, Access::POP).key(2, Access::ADD)
        .doc("2.2.0", "source:key destination:key timeout:double", "Moves the tail of one list to the head of another, or waits for one."),
        |cx, mut args| Move::tail_to_head(&mut args)?.or_wait(cx, args, b"RPOPLPUSH")),
];

pub struct Move<'a> {
    pub source: &'a [u8],
    pub destination: &'a [u8],
    pub from: End,
    pub to: End,
}

impl<'a> Move<'a> {
    fn tail_to_head(args: &mut Args<'a>) -> Result<Self, CommandError> {
        Ok(Self {
            source: args.bytes()?,
            destination: args.bytes()?,
            from: End::Back,
            to: End::Front,
        })
    }

    pub fn parse(args: &mut Args<'a>) -> Result<Self, CommandError> {
        let keys = Self::tail_to_head(args)?;
        Ok(Self { from: parse_end(args)?, to: parse_end(args)?, ..keys })
    }

    fn now(self, cx: &mut Ctx<'_>) -> Outcome {
        let element = self.perform(cx)?;
        cx.out.bulk_or_null(element);
        Ok(Flow::Done)
    }

    /// Propagates as the command `plain`, which takes the same arguments without the timeout.
    fn or_wait(self, cx: &mut Ctx<'_>, mut args: Args<'_>, plain: &[u8]) -> Outcome {
        let deadline = deadline_in_seconds(args.bytes()?, cx.keys.now())?;
        let arguments = args.command().skip(1);
        match self.perform(cx)? {
            Some(element) => {
                cx.out.bulk(element);
                cx.keys.propagate(
                    [plain].into_iter().chain(arguments.take(arguments.len() - 1).iter()),
                );
            }
            None if cx.may_block => {
                return Ok(Wait::for_keys(
                    arguments.take(1),
                    Awaited::Element(Kind::List),
                    deadline,
                )
                .into());
            }
            None => cx.out.null(),
        }
        Ok(Flow::Done)
    }

    /// Returns the element that it moved.
    fn perform(&self, cx: &mut Ctx<'_>) -> Result<Option<Vec<u8>>, CommandError> {
        let encoding = &cx.config.encoding;
        let mut source = cx.keys.write::<List>(self.source)?;
        let Some(list) = source.get_mut() else { return Ok(None) };
        let first = list.walk(self.from, 0, |element| ControlFlow::Break(element.text().to_vec()));
        let Some(element) = first.break_value() else { return Ok(None) };
        if self.source == self.destination {
            list.pop(self.from, 1, encoding, |_| ());
            list.push(self.to, &element, encoding);
            source.notify(pushed(self.to));
            source.commit(popped(self.from));
            return Ok(Some(element));
        }
        drop(source);

        // The destination is opened first: it may have the wrong type, and its event precedes the
        // source's.
        let mut destination = cx.keys.write::<List>(self.destination)?;
        destination.or_create().push(self.to, &element, encoding);
        destination.commit_uncounted(pushed(self.to));
        let mut keys = cx.keys.without_touching();
        let mut source = keys.write::<List>(self.source)?;
        source.or_create().pop(self.from, 1, encoding, |_| ());
        source.commit(popped(self.from));
        Ok(Some(element))
    }
}
