//! CLIENT UNBLOCK.

use crate::blocking::Waiter;
use crate::command_spec::{self, Args, CommandError};
use crate::commands::{Flow, Outcome};
use crate::engine::call::Call;
use crate::engine::server::client_spec;
use crate::engine::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(client_spec("client|unblock", -3).admin().doc("5.0.0", "client-id:int [TIMEOUT|ERROR]", "Ends another connection's wait."), unblock),
];

fn unblock(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let (number, reason) = (args.bytes()?, args.keyword());
    args.finish().map_err(|_| args.subcommand_error())?;
    let as_error = match reason.as_deref() {
        None | Some(b"TIMEOUT") => false,
        Some(b"ERROR") => true,
        Some(_) => {
            return Err(CommandError::Plain("CLIENT UNBLOCK reason should be TIMEOUT or ERROR"));
        }
    };
    let Call { engine, host, .. } = call;
    let can_end = |waiter: &Waiter| engine.table[waiter.command].spec.name != "shutdown";
    let waiter = engine
        .clients
        .by_number(command_spec::int(number)? as u64)
        .filter(|&id| engine.blocking.get(id).is_some_and(can_end));
    match waiter {
        Some(id) if as_error => engine.interrupt(
            id,
            &CommandError::coded("UNBLOCKED", "client unblocked via CLIENT UNBLOCK"),
        ),
        Some(id) => engine.time_out(*host, id),
        None => {}
    }
    call.out().flag(waiter.is_some());
    Ok(Flow::Done)
}
