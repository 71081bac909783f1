//! Lets through only the requests that belong on this node, and words the redirections.

use super::describe;
use crate::client::{ClientId, State};
use crate::cluster::{Presence, Redirect, Request};
use crate::command_spec::{Access, CommandError, CommandId, Flags, Spec};
use crate::engine::Engine;
use crate::engine::gates::Refusal;
use crate::keyspace::{SlotHint, hash_slot};
use crate::resp::Words;

/// The commands whose keys are routed together: one, or those of a transaction.
type Commands<'a> = [(&'a Spec, Words<'a>)];

fn for_each_key<'a>(commands: &Commands<'a>, mut visit: impl FnMut(&'a [u8], Access)) {
    for &(spec, words) in commands {
        spec.find_keys(words, |index, access| visit(words.get(index).unwrap_or_default(), access));
    }
}

impl Engine {
    /// Takes the slot hints of the latest batch; outside cluster mode there are none.
    #[inline]
    pub(in crate::engine) fn take_hints(&mut self) -> Vec<SlotHint> {
        self.cluster.as_mut().map(|member| std::mem::take(&mut member.hints)).unwrap_or_default()
    }

    /// Keeps `hints` until they are next taken, and ends the one in force.
    #[inline]
    pub(in crate::engine) fn return_hints(&mut self, hints: Vec<SlotHint>) {
        if let Some(member) = &mut self.cluster {
            member.hints = hints;
            self.keyspace.hint_slot(SlotHint::default());
        }
    }

    /// The gate. `flags` are the command's, with those of what it would run.
    #[inline(always)]
    pub(in crate::engine) fn check_slot(
        &self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), Refusal> {
        let Some(member) = &self.cluster else { return Ok(()) };
        match self.keyspace.databases()[0].hinted_slot(words) {
            Some(slot) if member.settled.contains(slot) => Ok(()),
            _ => self.check_slot_closely(id, spec, flags, words),
        }
    }

    #[inline(never)]
    fn check_slot_closely(
        &self,
        id: ClientId,
        spec: &Spec,
        flags: Flags,
        words: Words<'_>,
    ) -> Result<(), Refusal> {
        let routed = match &self.clients[id].transaction {
            Some(transaction) if spec.name == "exec" => {
                let queued = transaction.queued.iter();
                let queued =
                    queued.map(|(command, words)| (self.table[*command].spec, words.words()));
                self.route(id, &queued.collect::<Vec<_>>(), flags - Flags::ASKING)
            }
            _ => self.route(id, &[(spec, words)], flags),
        };
        routed.map(drop).map_err(|redirect| Refusal::Redirect(self.redirect_error(id, redirect)))
    }

    /// The gate for a waiter whose command is to run again. Its ASKING still holds.
    pub(in crate::engine) fn check_waiter_slot(
        &self,
        id: ClientId,
        command: CommandId,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        let spec = self.table[command].spec;
        let routed = self.route(id, &[(spec, words)], spec.flags | Flags::ASKING);
        routed.map(drop).map_err(|redirect| self.redirect_error(id, redirect))
    }

    /// The gate for a script's command. Returns the slot of its keys, if that matters.
    #[inline]
    pub(in crate::engine) fn check_script_slot(
        &self,
        caller: ClientId,
        spec: &Spec,
        words: Words<'_>,
    ) -> Result<Option<usize>, CommandError> {
        if self.cluster.is_none() {
            return Ok(None);
        }
        let routed = self.route(caller, &[(spec, words)], spec.flags);
        routed.map_err(|redirect| script_error(spec.name, redirect))
    }

    /// The slot of the commands' keys, if they have any and the client is subject to routing.
    fn route(
        &self,
        id: ClientId,
        commands: &Commands<'_>,
        flags: Flags,
    ) -> Result<Option<usize>, Redirect> {
        let Some(member) = self.cluster.as_ref().filter(|_| !self.must_obey(id)) else {
            return Ok(None);
        };
        let (mut slot, mut is_scattered, mut is_for_channel) = (None, false, true);
        for_each_key(commands, |key, access| {
            let this = hash_slot(key);
            is_scattered |= *slot.get_or_insert(this) != this;
            is_for_channel &= access.contains(Access::NOT_KEY);
        });
        let Some(slot) = slot else { return Ok(None) };
        if !is_scattered && member.settled.contains(slot) {
            return Ok(Some(slot));
        }
        let client = &self.clients[id];
        let request = Request {
            slot,
            is_scattered,
            is_for_channel,
            is_write: flags.contains(Flags::WRITE),
            is_asking: client.is(State::ASKING) || flags.contains(Flags::ASKING),
            accepts_replica: client.is(State::READONLY),
            moves_keys: matches!(commands, [(spec, _)] if spec.name == "migrate"),
        };
        member.machine.route(request, || self.presence(commands)).map(|()| Some(slot))
    }

    fn presence(&self, commands: &Commands<'_>) -> Presence {
        let (mut presence, mut first) = (Presence::default(), None);
        for_each_key(commands, |key, access| {
            if !access.contains(Access::NOT_KEY) {
                let entry = self.keyspace.databases()[0].get(key);
                let is_here = entry.is_some_and(|entry| !self.keyspace.is_expired(entry));
                presence.has_some |= is_here;
                presence.lacks_some |= !is_here;
                presence.is_plural |= *first.get_or_insert(key) != key;
            }
        });
        presence
    }

    pub(super) fn redirect_error(&self, id: ClientId, redirect: Redirect) -> CommandError {
        let place = |slot: usize, node| {
            let member = self.cluster.as_ref().expect("only a cluster makes redirects");
            let node = &member.machine.view()[node];
            let host = describe::endpoint(node, &self.config).unwrap_or_default();
            format!("{slot} {host}:{}", node.address.port(self.prefers_tls(id)))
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

    /// Like a refusal, except that EXEC gets the redirection itself, for the client to follow.
    #[cold]
    pub(in crate::engine) fn redirect(
        &mut self,
        id: ClientId,
        command: Option<CommandId>,
        error: &CommandError,
    ) {
        match command.filter(|&command| self.table[command].spec.name == "exec") {
            Some(exec) => {
                self.stats.command(exec).rejected += 1;
                self.discard(id);
                self.reply_error(id, "", error);
            }
            None => self.refuse(id, command, error),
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
