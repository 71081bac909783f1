//! The containers of the stream commands. Their subcommands are data commands.

use super::help::help;
use crate::command_spec::{CommandGroup, Spec};
use crate::engine::dispatch::table::{Command, container};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Stream, "xgroup", -2).doc("5.0.0", "", "Manages consumer groups.")),
    help(CommandGroup::Stream, "xgroup|help", "5.0.0"),
    container(Spec::new(CommandGroup::Stream, "xinfo", -2).doc("5.0.0", "", "Inspects streams and their groups.")),
    help(CommandGroup::Stream, "xinfo|help", "5.0.0"),
];
