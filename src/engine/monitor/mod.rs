//! Shows every command to the clients that have sent MONITOR.

mod commands;

pub(super) use self::commands::COMMANDS;
use super::Core;
use crate::client::{ClientId, Endpoints, State};
use crate::command_spec::{Flags, Spec};
use crate::resp::Words;
use crate::sys::clock;
use crate::text::words::quote;

#[derive(Default)]
pub struct Monitors(Vec<ClientId>);

impl Monitors {
    pub fn remove(&mut self, id: ClientId) {
        self.0.retain(|&monitor| monitor != id);
    }

    /// A script is shown before the commands that it runs; anything else, once it has run.
    #[inline(always)]
    pub fn show_if_script(&self, core: &mut Core, id: ClientId, spec: &Spec, words: Words<'_>) {
        if !self.0.is_empty() && spec.flags.contains(Flags::WRAPPER | Flags::SKIP_MONITOR) {
            self.feed(core, id, spec, words);
        }
    }

    /// A command that waits is shown as it starts to, and not again when it ends.
    #[inline(always)]
    pub fn show(&self, core: &mut Core, id: ClientId, spec: &Spec, words: Words<'_>) {
        if !self.0.is_empty()
            && !spec.is(Flags::ADMIN | Flags::SKIP_MONITOR)
            && !core.clients[id].is(State::BLOCKED)
        {
            self.feed(core, id, spec, words);
        }
    }

    #[cold]
    fn feed(&self, core: &mut Core, id: ClientId, spec: &Spec, words: Words<'_>) {
        let client = &core.clients[id];
        let source = match &client.profile.endpoints {
            Endpoints::Tcp { peer, .. } => peer.to_string(),
            Endpoints::Unix { path } => format!("unix:{path}"),
            Endpoints::None if core.running.client.is_some_and(|caller| caller != id) => {
                "lua".into()
            }
            Endpoints::None => return,
        };
        let words: Vec<_> = spec.redacted(words).map(quote).collect();
        let time = clock::since_epoch().as_secs_f64();
        let line = format!("+{time:.6} [{} {source}] {}\r\n", client.db, words.join(" ")).into();
        for &monitor in &self.0 {
            core.push(monitor, &line);
        }
    }
}
