//! What becomes of waiters and subscribers when their slot goes elsewhere.

use std::mem;

use super::Cluster;
use crate::blocking::Cause;
use crate::client::State;
use crate::cluster::{Presence, Redirect, Request};
use crate::command_spec::Flags;
use crate::engine::Core;
use crate::engine::blocking::Blocking;
use crate::engine::pubsub::PubSub;
use crate::keyspace::hash_slot;

impl Cluster {
    /// Checks waiters and shard subscribers against the routes, if those have changed.
    pub fn follow_routes(&mut self, core: &mut Core, blocking: &mut Blocking, pubsub: &mut PubSub) {
        if mem::take(&mut self.has_rerouted) {
            self.redirect_waiters(core, blocking);
            self.dismiss_shard_subscribers(core, pubsub);
        }
    }

    /// Ends the waits for keys that will not come to this node. While a slot moves, they go on.
    fn redirect_waiters(&self, core: &mut Core, blocking: &mut Blocking) {
        let mut errors = Vec::new();
        for (id, waiter) in blocking.waiters.iter() {
            let Cause::Keys { keys, .. } = &waiter.cause else { continue };
            let request = Request {
                slot: hash_slot(keys.words().get(0).unwrap_or_default()),
                is_write: core.spec(waiter.command).is(Flags::WRITE),
                is_asking: true,
                accepts_replica: core.clients[id].is(State::READONLY),
                ..Request::default()
            };
            let routed = if self.state.is_up() {
                self.state.route(request, Presence::default)
            } else {
                Err(Redirect::Down)
            };
            if let Err(redirect) = routed {
                errors.push((id, self.redirect_error(core, id, redirect)));
            }
        }
        for (id, error) in errors {
            blocking.interrupt(core, id, &error);
        }
    }

    /// Ends the subscriptions to shard channels whose slots have left our shard.
    fn dismiss_shard_subscribers(&mut self, core: &mut Core, pubsub: &mut PubSub) {
        let view = self.state.view();
        let slots = view.shard_master_of(view.me).slots.clone();
        let gone = mem::replace(&mut self.shard_slots, slots).without(&self.shard_slots);
        if !gone.is_empty() {
            pubsub.close_shard_channels(core, |name| gone.contains(hash_slot(name)));
        }
    }
}
