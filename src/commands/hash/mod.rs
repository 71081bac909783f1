//! The hash commands.
//!
//! Whatever involves a field's deadline is propagated as `HSET`, `HDEL`, `HPEXPIREAT` and
//! `HPERSIST`, which every replica that has such deadlines knows.

mod arguments;
mod combined;
mod expire;
mod listing;
mod read;
mod write;

use super::Family;
use crate::command_spec::{CommandGroup, Spec};
use crate::keyspace::{Event, OpenKey};
use crate::sys::clock::Millis;
use crate::text::number::Text;
use crate::value::Hash;

pub const FAMILY: Family =
    &[read::COMMANDS, listing::COMMANDS, write::COMMANDS, expire::COMMANDS, combined::COMMANDS];

const HSET: Event = Event::hash("hset");
const HDEL: Event = Event::hash("hdel");
const HEXPIRE: Event = Event::hash("hexpire");
const HPERSIST: Event = Event::hash("hpersist");

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Hash, name, arity)
}

/// Propagates that the fields called `names` have this deadline now, or none.
fn propagate_deadline<'a>(
    opened: &mut OpenKey<'_, Hash>,
    key: &[u8],
    deadline: Option<Millis>,
    names: impl ExactSizeIterator<Item = &'a [u8]>,
) {
    if names.len() == 0 || !opened.is_propagating() {
        return;
    }
    let time = deadline.map(Text::int);
    let count = Text::int(names.len());
    let head: &[&[u8]] = match &time {
        Some(time) => &[b"HPEXPIREAT", key, time, b"FIELDS", &count],
        None => &[b"HPERSIST", key, b"FIELDS", &count],
    };
    // The closure shortens the names' lifetime to that of the head.
    opened.propagate(head.iter().copied().chain(names.map(|name| -> &[u8] { name })));
}

fn propagate_removal(opened: &mut OpenKey<'_, Hash>, key: &[u8], names: &[&[u8]]) {
    if !names.is_empty() {
        opened.propagate([b"HDEL", key].iter().chain(names));
    }
}
