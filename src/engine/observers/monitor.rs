//! MONITOR: shows every command to the clients that asked.

use super::secrets::redacted;
use crate::client::{ClientId, Endpoints, State};
use crate::command_spec::{Args, CommandError, CommandGroup, Flags, Spec};
use crate::commands::{Flow, Outcome};
use crate::engine::Engine;
use crate::engine::call::Call;
use crate::engine::table::{Command, server};
use crate::resp::Words;
use crate::sys::clock;
use crate::text::words::quote;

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
    call.engine.observers.monitors.push(call.id);
    call.ok()
}

impl Engine {
    pub(in crate::engine) fn stop_monitoring(&mut self, id: ClientId) {
        self.observers.monitors.retain(|&monitor| monitor != id);
    }

    /// A script is shown before the commands that it runs; anything else, once it has run.
    #[inline(always)]
    pub(in crate::engine) fn show_if_script(
        &mut self,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
    ) {
        if !self.observers.monitors.is_empty()
            && spec.flags.contains(Flags::WRAPPER | Flags::SKIP_MONITOR)
        {
            self.feed_monitors(id, spec, words);
        }
    }

    /// A command that waits is shown as it starts to, and not again when it ends.
    #[inline(always)]
    pub(in crate::engine) fn show_to_monitors(
        &mut self,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
    ) {
        if !self.observers.monitors.is_empty()
            && !spec.is(Flags::ADMIN | Flags::SKIP_MONITOR)
            && !self.clients[id].is(State::BLOCKED)
        {
            self.feed_monitors(id, spec, words);
        }
    }

    #[cold]
    fn feed_monitors(&mut self, id: ClientId, spec: &Spec, words: Words<'_>) {
        let client = &self.clients[id];
        let source = match &client.profile.endpoints {
            Endpoints::Tcp { peer, .. } => peer.to_string(),
            Endpoints::Unix { path } => format!("unix:{path}"),
            Endpoints::None if self.running.client.is_some_and(|caller| caller != id) => {
                "lua".into()
            }
            Endpoints::None => return,
        };
        let words: Vec<_> = redacted(spec, words).map(quote).collect();
        let line = format!(
            "+{:.6} [{} {source}] {}\r\n",
            clock::since_epoch().as_secs_f64(),
            client.db,
            words.join(" ")
        )
        .into();
        for monitor in self.observers.monitors.clone() {
            self.push(monitor, &line);
        }
    }
}
