//! Streams and their consumer groups.

mod add;
mod claim;
mod delete;
mod delivery;
mod group;
mod id;
mod info;
mod pending;
mod range;
mod read;
mod removal;
mod reply;

use super::Family;
use crate::spec::{CommandError, Group, Spec};

pub const FAMILY: Family = &[
    add::COMMANDS,
    claim::COMMANDS,
    delete::COMMANDS,
    group::COMMANDS,
    info::COMMANDS,
    pending::COMMANDS,
    range::COMMANDS,
    read::COMMANDS,
];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(Group::Stream, name, arity)
}

/// The tip for a reply that depends on the clock or on how entries fall into nodes.
const VARYING: &str = "nondeterministic_output";

fn no_key_or_group(key: &[u8], group: &[u8], context: &str) -> CommandError {
    let parts = [b"No such key '", key, b"' or consumer group '", group, b"'", context.as_bytes()];
    CommandError::coded("NOGROUP", parts.concat())
}

fn no_group(key: &[u8], group: &[u8]) -> CommandError {
    CommandError::line(&[
        b"NOGROUP No such consumer group '",
        group,
        b"' for key name '",
        key,
        b"'",
    ])
}

/// A `COUNT` for which zero, or less, means no limit.
fn limit(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}
