//! The containers of the stream commands. Their subcommands are data commands.

use super::help::help;
use crate::engine::table::{Command, container};
use crate::spec::{Group, Spec};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(Group::Stream, "xgroup", -2).doc("5.0.0", "", "Manages consumer groups.")),
    help(Group::Stream, "xgroup|help", "5.0.0"),
    container(Spec::new(Group::Stream, "xinfo", -2).doc("5.0.0", "", "Inspects streams and their groups.")),
    help(Group::Stream, "xinfo|help", "5.0.0"),
];
