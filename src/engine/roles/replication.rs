//! Changes of role, and the steps of replication that involve other subsystems.

use std::mem;

use crate::client::{ClientId, State};
use crate::command_spec::CommandError;
use crate::engine::dispatch::Wrapping;
use crate::engine::dispatch::call::MayBlock;
use crate::engine::pause::Reason;
use crate::engine::replication::{ChildNeed, Replication, Request, expire_local_keys, moment};
use crate::engine::{Core, Engine, EventLoop};
use crate::quorum::{Roster, Term};
use crate::replication::Cause;

impl Engine {
    /// Gives replication one input, and does all that it asks for in return.
    pub(crate) fn drive_replication<T>(
        &mut self,
        input: impl FnOnce(&mut Replication, &mut Core) -> T,
    ) -> T {
        let result = input(&mut self.replication, &mut self.core);
        self.settle_replication();
        result
    }

    #[inline]
    pub(super) fn settle_replication(&mut self) {
        while let Some(request) = self.replication.next_request(&mut self.core) {
            match request {
                Request::Receive(link, offer) => {
                    let holds_data = self.scripting.holds_data(&self.core);
                    self.replication.begin_receiving(&self.core, link, offer, holds_data);
                }
                Request::TakeRole => self.take_role(),
                Request::ResumeWrites => self.pauses.resume(&mut self.core, Reason::Failover),
            }
        }
    }

    /// Becomes a replica of this master. Tells whether that changes anything.
    pub(crate) fn follow(&mut self, host: &str, port: u16, cause: Cause) -> bool {
        // A transaction's writes so far are still this server's own.
        self.deliver_journal(Wrapping::Transaction);
        let has_changed = self.drive_replication(|replication, core| {
            replication.state.follow(host, port, cause, core.now())
        });
        self.drive_replication(|replication, core| replication.dial_if_due(core));
        has_changed
    }

    /// Tells whether it was a replica.
    pub(crate) fn become_master(&mut self) -> bool {
        self.drive_replication(|replication, core| replication.state.promote(core.now()))
    }

    /// Becomes the master that an election has chosen for `term`, with its forerunner's setting.
    pub(crate) fn succeed(&mut self, term: Term) -> Result<(), &'static str> {
        self.drive_replication(|replication, core| {
            replication.state.succeed(term, core.now())?;
            let setting = &mut core.config.replication.durable_replicas;
            if *setting == 0 {
                *setting = replication.state.member.roster().map_or(0, Roster::replicas);
            }
            Ok(())
        })
    }

    /// Brings everything that depends on the role in line with it.
    #[cold]
    fn take_role(&mut self) {
        self.replication.publish_role(&mut self.core);
        self.quorum.configure(&mut self.core, &self.replication);
        if !self.replication.is_replica() {
            return;
        }
        let error = CommandError::coded(
            "UNBLOCKED",
            "force unblock from blocking operation, instance state changed (master -> replica?)",
        );
        for id in self.blocking.waiters.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.blocking.interrupt(&mut self.core, id, &error);
            self.core.clients[id].state |= State::CLOSE_AFTER_REPLY;
        }
    }

    /// Takes what it can of the master's bytes before the stream, and tells how many that were.
    pub(crate) fn master_link_input(&mut self, link: ClientId, input: &[u8]) -> usize {
        let holds_data = self.scripting.holds_data(&self.core);
        let negotiated = self.drive_replication(|replication, core| {
            replication.state.negotiate(link, input, holds_data, moment(core))
        });
        let stored = self.drive_replication(|replication, core| {
            replication.store_snapshot(core, link, &input[negotiated..])
        });
        negotiated + stored
    }

    pub(crate) fn replication_cron(&mut self) {
        // A replica that is about to take over must be able to catch up.
        let holds_still =
            self.pauses.is_active() && (self.cluster.is_some() || self.shutdown.is_waiting());
        self.drive_replication(|replication, core| replication.cron(core, holds_still));
        if self.replication.is_replica() && !self.timers.expiry_paused && !self.pauses.is_active() {
            self.change_keys(|engine| expire_local_keys(&mut engine.core));
        }
    }

    /// What may fork, load or run commands, and so needs a turn in which nothing is half done.
    pub(crate) fn advance_replication(&mut self, reactor: &mut dyn EventLoop) {
        if mem::take(&mut self.replication.is_master_held) {
            self.core.release_held();
        }
        if let Some(offered_at) = self.replication.ready_snapshot(self.core.now()) {
            self.finish_full_sync(reactor, offered_at);
        }
        if self.replication.state.failover().is_some() {
            // What the target has just confirmed is answered before this server is demoted.
            self.quorum.end_turn(&mut self.core, &mut self.replication, &self.aof);
            self.drive_replication(|replication, core| replication.state.failover_cron(core.now()));
            self.drive_replication(|replication, core| replication.dial_if_due(core));
        }
        match self.replication.child_need(&self.core.config) {
            Some(ChildNeed::Kill) => self.kill_child(),
            Some(ChildNeed::Poll) => self.poll_child(),
            None => {}
        }
        let Self { replication, core, persistence, scripting, .. } = self;
        replication.start_snapshot_if_due(core, persistence, scripting, |descriptor| {
            reactor.wake_on_input(descriptor)
        });
    }

    /// Ends every turn, once the AOF has been written: answers waiters, and fills the links.
    pub(crate) fn flush_replication(&mut self, reactor: &mut dyn EventLoop) {
        if self.replication.has_waiters() && self.core.is_at_rest() {
            let Self { replication, core, aof, blocking, pauses, .. } = self;
            for id in replication.waiters_to_retry(core, aof, blocking, pauses) {
                self.retry(reactor, id, MayBlock::Yes);
            }
        }
        self.quorum.end_turn(&mut self.core, &mut self.replication, &self.aof);
        if self.replication.is_replica() {
            self.replication.report_to_master(&mut self.core, &self.aof);
        }
        self.settle_replication();
        if self.replication.state.history.is_recording() {
            self.drive_replication(Replication::fill_links);
        }
    }
}
