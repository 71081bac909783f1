//! Lets through only the requests that belong on this node, and words the redirections.

use std::mem;

use super::{Cluster, describe};
use crate::client::{ClientId, State};
use crate::cluster::{Presence, Redirect, Request};
use crate::command_spec::{Access, CommandError, Flags, Spec};
use crate::engine::Core;
use crate::keyspace::{SlotHint, hash_slot};
use crate::resp::Words;

/// The commands whose keys are routed together: one, or those of a transaction.
type Commands<'a> = [(&'a Spec, Words<'a>)];

fn for_each_key<'a>(commands: &Commands<'a>, mut visit: impl FnMut(&'a [u8], Access)) {
    for &(spec, words) in commands {
        spec.find_keys(words, |index, access| visit(words.get(index).unwrap_or_default(), access));
    }
}

fn presence(core: &Core, commands: &Commands<'_>) -> Presence {
    let mut presence = Presence::default();
    let mut first = None;
    for_each_key(commands, |key, access| {
        if !access.contains(Access::NOT_KEY) {
            let is_here = core.keyspace.peek(0, key).is_some();
            presence.has_some |= is_here;
            presence.lacks_some |= !is_here;
            presence.is_plural |= *first.get_or_insert(key) != key;
        }
    });
    presence
}

impl Cluster {
    /// Lends an empty list, for the slot hints of a batch.
    #[inline]
    pub fn take_hints(&mut self) -> Vec<SlotHint> {
        mem::take(&mut self.hints)
    }

    /// Takes the list back, and ends the hint in force.
    #[inline]
    pub fn return_hints(&mut self, core: &mut Core, mut hints: Vec<SlotHint>) {
        hints.clear();
        self.hints = hints;
        core.keyspace.hint_slot(SlotHint::default());
    }

    /// The gate. `flags` are the command's, with those of what it would run.
    #[inline(always)]
    pub fn check_slot(
        &self,
        core: &Core,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        match core.keyspace.databases()[0].hinted_slot(words) {
            Some(slot) if self.settled.contains(slot) => Ok(()),
            _ => self.check_slot_closely(core, id, spec, flags, words),
        }
    }

    #[inline(never)]
    fn check_slot_closely(
        &self,
        core: &Core,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        let routed = if spec.is(Flags::RUNS_QUEUE) {
            let queued = core.clients[id].queue_run_by(spec.flags).iter();
            let queued = queued.map(|(command, words)| (core.spec(*command), words.words()));
            self.route(core, id, &queued.collect::<Vec<_>>(), flags - Flags::ASKING)
        } else {
            self.route(core, id, &[(spec, words)], flags)
        };
        routed.map(drop).map_err(|redirect| self.redirect_error(core, id, redirect))
    }

    /// The gate for a waiter whose command is to run again. Its ASKING still holds.
    pub fn check_waiter_slot(
        &self,
        core: &Core,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        let routed = self.route(core, id, &[(spec, words)], spec.flags | Flags::ASKING);
        routed.map(drop).map_err(|redirect| self.redirect_error(core, id, redirect))
    }

    /// The gate for a script's command. Returns the slot of its keys, if that matters.
    pub fn check_script_slot(
        &self,
        core: &Core,
        caller: ClientId,
        spec: &Spec,
        words: Words<'_>,
    ) -> Result<Option<usize>, CommandError> {
        let routed = self.route(core, caller, &[(spec, words)], spec.flags);
        routed.map_err(|redirect| script_error(spec.name, redirect))
    }

    /// The slot of the commands' keys, if they have any and the client is subject to routing.
    fn route(
        &self,
        core: &Core,
        id: ClientId,
        commands: &Commands<'_>,
        flags: Flags,
    ) -> Result<Option<usize>, Redirect> {
        if core.must_obey(id) {
            return Ok(None);
        }
        let mut slot = None;
        let mut is_scattered = false;
        let mut is_for_channel = true;
        for_each_key(commands, |key, access| {
            let this = hash_slot(key);
            is_scattered |= *slot.get_or_insert(this) != this;
            is_for_channel &= access.contains(Access::NOT_KEY);
        });
        let Some(slot) = slot else { return Ok(None) };
        if !is_scattered && self.settled.contains(slot) {
            return Ok(Some(slot));
        }
        let client = &core.clients[id];
        let request = Request {
            slot,
            is_scattered,
            is_for_channel,
            is_write: flags.contains(Flags::WRITE),
            is_asking: client.is(State::ASKING) || flags.contains(Flags::ASKING),
            accepts_replica: client.is(State::READONLY),
            moves_keys: matches!(commands, [(spec, _)] if spec.is(Flags::MOVES_KEYS)),
        };
        self.state.route(request, || presence(core, commands)).map(|()| Some(slot))
    }

    pub(super) fn redirect_error(
        &self,
        core: &Core,
        id: ClientId,
        redirect: Redirect,
    ) -> CommandError {
        let place = |slot: usize, node| {
            let node = &self.state.view()[node];
            let host = describe::endpoint(node, &core.config).unwrap_or_default();
            format!("{slot} {host}:{}", node.address.port(describe::prefers_tls(core, id)))
        };
        match redirect {
            Redirect::Moved(slot, node) => CommandError::coded("MOVED", place(slot, node)),
            Redirect::Ask(slot, node) => CommandError::coded("ASK", place(slot, node)),
            Redirect::CrossSlot => {
                CommandError::coded("CROSSSLOT", "Keys in request don't hash to the same slot")
            }
            Redirect::TryAgain => {
                CommandError::coded("TRYAGAIN", "Multiple keys request during rehashing of slot")
            }
            Redirect::Unserved => CommandError::coded("CLUSTERDOWN", "Hash slot not served"),
            Redirect::Down => CommandError::coded("CLUSTERDOWN", "The cluster is down"),
            Redirect::DownForWrites => CommandError::coded(
                "CLUSTERDOWN",
                "The cluster is down and only accepts read commands",
            ),
        }
    }
}

/// A script cannot follow a redirection, so its command `name` just fails.
#[cold]
fn script_error(name: &str, redirect: Redirect) -> CommandError {
    match redirect {
        Redirect::Moved(..) | Redirect::Ask(..) => {
            CommandError::other("Script attempted to access a non local key in a cluster node")
        }
        Redirect::CrossSlot => CommandError::other(format!(
            "Command '{name}' in script attempted to access keys that don't hash to the same slot"
        )),
        Redirect::TryAgain => CommandError::other(format!(
            "Unable to execute command '{name}' in script because undeclared keys were accessed \
             during rehashing of the slot"
        )),
        Redirect::Unserved => CommandError::other("Script attempted to access a slot not served"),
        Redirect::Down => {
            CommandError::other("Script attempted to execute a command while the cluster is down")
        }
        Redirect::DownForWrites => CommandError::other(
            "Script attempted to execute a write command while the cluster is down and readonly",
        ),
    }
}
