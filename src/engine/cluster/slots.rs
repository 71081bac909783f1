//! What becomes of keys, waiters and subscribers when their slot goes elsewhere.

use std::mem;

use crate::blocking::Cause;
use crate::client::State;
use crate::cluster::{Presence, Redirect, Request, Slots};
use crate::command_spec::Flags;
use crate::engine::Engine;
use crate::keyspace::{Targets, hash_slot};

impl Engine {
    pub(super) fn drop_slots(&mut self, slots: &Slots) {
        for slot in slots.iter() {
            let mut cursor = 0;
            while self.keyspace.databases()[0].slot_len(slot) > 0 {
                cursor = self.keyspace.drop_some_of_slot(slot, cursor, &self.config);
                self.deliver_changes();
                self.deliver_journal(false);
            }
        }
    }

    pub(super) fn drop_all_slots(&mut self) {
        self.flush(None, self.config.memory.lazy_user_flush);
        // Without this, a restart would replay the keys.
        self.keyspace.effects.journal.record(0, Targets::all(), [b"FLUSHALL"]);
        self.deliver_journal(false);
    }

    /// Ends the waits for keys that will not come to this node. While a slot moves, they go on.
    pub(super) fn redirect_waiters(&mut self) {
        let Some(member) = &self.cluster else { return };
        let mut redirects = Vec::new();
        for (id, waiter) in self.waiters() {
            let Cause::Keys { keys, .. } = &waiter.cause else { continue };
            let request = Request {
                slot: hash_slot(keys.words().get(0).unwrap_or_default()),
                is_write: self.table[waiter.command].spec.is(Flags::WRITE),
                is_asking: true,
                accepts_replica: self.clients[id].is(State::READONLY),
                ..Request::default()
            };
            let routed = match member.machine.is_up() {
                true => member.machine.route(request, Presence::default),
                false => Err(Redirect::Down),
            };
            redirects.extend(routed.err().map(|redirect| (id, redirect)));
        }
        for (id, redirect) in redirects {
            self.interrupt(id, &self.redirect_error(id, redirect));
        }
    }

    /// Ends the subscriptions to shard channels whose slots have left our shard.
    pub(super) fn dismiss_shard_subscribers(&mut self) {
        let member = self.member();
        let view = member.machine.view();
        let slots = view.shard_master_of(view.me).slots.clone();
        let gone = mem::replace(&mut member.shard_slots, slots).without(&member.shard_slots);
        if !gone.is_empty() {
            self.close_shard_channels(|name| gone.contains(hash_slot(name)));
        }
    }
}
