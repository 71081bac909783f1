//! CLIENT KILL.

use super::filter::{Filter, Purpose};
use crate::client::Role;
use crate::command_spec::{Args, CommandError};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;

pub fn kill(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    let is_old_form = args.len() == 1;
    let filter = if is_old_form {
        Filter::for_address(args.bytes()?)
    } else {
        Filter::parse(call, args, Purpose::Kill)?
    };
    let victims = filter.select(call.engine);
    for &id in &victims {
        call.engine.core.kill(id);
        // The other server's timers start from the moment at which it loses the link.
        if call.engine.core.clients[id].role != Role::Normal {
            call.reactor.cut(id);
        }
    }
    if !is_old_form {
        call.out().count(victims.len());
        return Ok(Flow::Done);
    }
    if victims.is_empty() { Err(CommandError::Plain("No such client")) } else { call.ok() }
}
