//! The set commands.

mod algebra;
mod members;
mod random;

use super::Family;
use crate::command_spec::{CommandGroup, Spec};
use crate::resp::Reply;
use crate::value::Set;

pub const FAMILY: Family = &[algebra::COMMANDS, members::COMMANDS, random::COMMANDS];

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Set, name, arity)
}

fn reply_members(out: &mut Reply<'_>, set: Option<&Set>) {
    out.set(set.map_or(0, Set::len));
    if let Some(set) = set {
        set.iter().for_each(|member| super::reply::element(out, member));
    }
}
