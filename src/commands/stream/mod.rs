//! Streams and their consumer groups.

mod add;
mod budget;
mod claim;
mod delete;
mod delivery;
mod group;
mod id;
mod idempotence;
mod info;
mod pending;
mod range;
mod read;
mod release;
mod removal;

use super::{Family, reply};
use crate::command_spec::{CommandError, CommandGroup, Spec};
use crate::keyspace::{Event, OpenKey};
use crate::resp::Reply;
use crate::value::Stream;
use crate::value::stream::Entry;

pub const FAMILY: Family = &[
    add::COMMANDS,
    claim::COMMANDS,
    delete::COMMANDS,
    group::COMMANDS,
    idempotence::COMMANDS,
    info::COMMANDS,
    pending::COMMANDS,
    range::COMMANDS,
    read::COMMANDS,
    release::COMMANDS,
];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Stream, name, arity)
}

/// An entry's ID, then its names and values.
#[inline]
fn write_entry(out: &mut Reply<'_>, entry: Entry<'_>) {
    out.array(2);
    write_id_and_fields(out, entry);
}

#[inline]
fn write_id_and_fields(out: &mut Reply<'_>, entry: Entry<'_>) {
    let fields = entry.fields();
    out.bulk(entry.id.text());
    out.array(fields.len() * 2);
    for (name, value) in fields {
        reply::element(out, name);
        reply::element(out, value);
    }
}

fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> CommandError {
    let parts = [b"No such key '", key, b"' or consumer group '", group, b"'", context.as_bytes()];
    CommandError::coded("NOGROUP", parts.concat())
}

fn no_group(key: &[u8], group: &[u8]) -> CommandError {
    let parts = [b"No such consumer group '", group, b"' for key name '", key, b"'"];
    CommandError::coded("NOGROUP", parts.concat())
}

/// Commits a change to a stream's groups or counters, which breaks no WATCH.
fn commit_unwatched(mut opened: OpenKey<'_, Stream>, event: Event) {
    opened.note_unwatched(1);
    opened.notify(event);
}
