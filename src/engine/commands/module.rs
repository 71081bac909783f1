//! There is no module API, but clients ask which modules are loaded.

use super::help::help;
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, container, server};

const fn spec(name: &'static str, arity: i32) -> Spec {
    Spec::new(CommandGroup::Server, name, arity).admin().no_script()
}

const fn refused(
    name: &'static str,
    arity: i32,
    since: &'static str,
    syntax: &'static str,
) -> Command {
    let spec = spec(name, arity).flags(&[Flags::NO_ASYNC_LOADING]);
    server(spec.doc(since, syntax, "Fails, as there is no module API."), |_, _| {
        Err(CommandError::Plain("Larder does not support Redis modules"))
    })
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    container(Spec::new(CommandGroup::Server, "module", -2).doc("4.0.0", "", "Tells that no modules are loaded.")),
    server(spec("module|list", 2).tips("nondeterministic_output_order").doc("4.0.0", "", "Returns an empty list."), list),
    refused("module|load", -3, "4.0.0", "path [arg...]"),
    refused("module|loadex", -3, "7.0.0", "path [CONFIG name value]... [ARGS arg...]"),
    refused("module|unload", 3, "4.0.0", "name"),
    help(CommandGroup::Server, "module|help", "5.0.0"),
];

fn list(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    call.out().array(0);
    Ok(Flow::Done)
}
