//! MONITOR.

use crate::client::State;
use crate::command_spec::{Args, CommandError, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Server, "monitor", 1).admin().anytime().no_script()
        .doc("1.0.0", "", "Shows every command as it runs."), monitor),
];

fn monitor(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    if !call.may_block {
        return Err(CommandError::Plain("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if call.client().is(State::MONITOR) {
        return Ok(Flow::Done);
    }
    call.client().state |= State::MONITOR;
    call.engine.monitors.0.push(call.id);
    call.ok()
}
