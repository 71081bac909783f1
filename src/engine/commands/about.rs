//! The server's clock and its signature.

use rand::Rng as _;

use crate::command_spec::{Args, CommandGroup, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::REDIS_VERSION;
use crate::engine::dispatch::call::Call;
use crate::engine::dispatch::table::{Command, server};
use crate::sys::clock;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    server(Spec::new(CommandGroup::Server, "time", 1).anytime().fast().tips("nondeterministic_output")
        .doc("2.6.0", "", "Returns the server's time, in seconds and microseconds."), time),
    server(Spec::new(CommandGroup::Server, "lolwut", -1).read().fast()
        .doc("5.0.0", "[VERSION version:int]", "Draws a shelf of jars, and names the version."), lolwut),
];

fn time(call: &mut Call<'_>, _: Args<'_>) -> Outcome {
    let now =
        call.engine.scripting.frozen_time(&call.engine.core).unwrap_or_else(clock::since_epoch);
    call.out().bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(Flow::Done)
}

fn lolwut(call: &mut Call<'_>, mut args: Args<'_>) -> Outcome {
    const JARS: usize = 8;
    const HEIGHT: usize = 4;
    if args.len() >= 2 && args.accept("VERSION") {
        args.int()?;
    }
    let levels = [(); JARS].map(|()| call.engine.core.rng.random_range(0..=HEIGHT));
    let mut lines = vec!["  ===  ".repeat(JARS)];
    for row in (0..HEIGHT).rev() {
        lines.push(levels.map(|level| if level > row { " |:::| " } else { " |   | " }).concat());
    }
    lines.push("-'---'-".repeat(JARS));
    lines.push(format!("\nLarder {}, Redis ver. {REDIS_VERSION}\n", env!("CARGO_PKG_VERSION")));
    call.out().verbatim(b"txt", lines.join("\n"));
    Ok(Flow::Done)
}
