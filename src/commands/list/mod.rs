//! The list commands.

mod bulk_moves;
mod ends;
mod moves;
mod positions;

use super::Family;
use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::keyspace::Event;
use crate::value::list::End;

pub const FAMILY: Family =
    &[ends::COMMANDS, moves::COMMANDS, bulk_moves::COMMANDS, positions::COMMANDS];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::List, name, arity)
}

fn parse_end(args: &mut Args<'_>) -> Result<End, CommandError> {
    match args.keyword().as_deref() {
        Some(b"LEFT") => Ok(End::Front),
        Some(b"RIGHT") => Ok(End::Back),
        _ => Err(CommandError::Syntax),
    }
}

fn pushed(end: End) -> Event {
    Event::list(if end == End::Front { "lpush" } else { "rpush" })
}

fn popped(end: End) -> Event {
    Event::list(if end == End::Front { "lpop" } else { "rpop" })
}
