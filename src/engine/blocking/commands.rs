//! CLIENT UNBLOCK.

use crate::command_spec::{self, Args, CommandError, Flags};
use crate::commands::{Flow, Outcome};
use crate::engine::commands::client_spec;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(client_spec("client|unblock", -3).admin().doc("5.0.0", "client-id:int [TIMEOUT|ERROR]", "Ends another connection's wait."), unblock),
];

fn unblock(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let number = args.bytes()?;
    let reason = args.keyword();
    args.finish().map_err(|_| args.subcommand_error())?;
    let as_error = match reason.as_deref() {
        None | Some(b"TIMEOUT") => false,
        Some(b"ERROR") => true,
        Some(_) => {
            return Err(CommandError::Plain("CLIENT UNBLOCK reason should be TIMEOUT or ERROR"));
        }
    };
    let Call { engine, reactor, .. } = call;
    let waiter = engine.core.clients.by_number(command_spec::int(number)? as u64).filter(|&id| {
        engine.blocking.waiters.get(id).is_some()
            && !engine.blocking.waits_in(&engine.core, id, Flags::STOPS_SERVER)
    });
    match waiter {
        Some(id) if as_error => {
            let error = CommandError::coded("UNBLOCKED", "client unblocked via CLIENT UNBLOCK");
            engine.blocking.interrupt(&mut engine.core, id, &error);
        }
        Some(id) => engine.time_out(*reactor, id),
        None => {}
    }
    call.out().flag(waiter.is_some());
    Ok(Flow::Done)
}
