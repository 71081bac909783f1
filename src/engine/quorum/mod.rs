//! `durable-replicas` on a master: no output leaves before the writes that it shows are confirmed.

mod file;
mod rounds;

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;
use slotmap::SecondaryMap;
use tracing::{info, warn};

use self::file::File;
pub use self::file::Proof;
use self::rounds::Rounds;
use super::Core;
use super::aof::Aof;
use super::core::InfoText;
use super::replication::Replication;
use crate::client::{Client, ClientId, Role, Round, State};
use crate::command_spec::{CommandError, Flags, Spec};
use crate::quorum::Status;
use crate::resp::Words;
use crate::sys::clock::Millis;

/// A client's output of one turn.
struct Hold {
    round: Round,
    since: Millis,
    output: Vec<Bytes>,
}

#[derive(Default)]
pub struct Quorum {
    /// Only on a master that has the setting, or is lost.
    rounds: Option<Rounds>,
    holds: SecondaryMap<ClientId, VecDeque<Hold>>,
    /// The clients that have holds.
    waiting: Vec<ClientId>,
    file: File,
    /// As the log last gave it.
    status: Option<Status>,
    timeouts: u64,
}

impl Quorum {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.rounds.is_some()
    }

    /// Follows the role and the setting. A master that has been demoted closes the clients that
    /// wait, since the outcome of their requests is unknown.
    pub fn configure(&mut self, core: &mut Core, replication: &Replication) {
        let is_lost = replication.state.member.is_lost();
        let is_wanted = is_lost || core.config.replication.durable_replicas > 0;
        if is_wanted && !replication.is_replica() {
            let rounds = self.rounds.get_or_insert_with(|| Rounds::after(core));
            rounds.is_lost = is_lost;
            core.push_round = rounds.open();
        } else if let Some(rounds) = self.rounds.take() {
            core.push_round = 0;
            if replication.is_replica() {
                let awaits = |_, client: &Client| !rounds.is_confirmed(client.awaits);
                for id in core.select_clients(awaits) {
                    core.clients.close(id);
                }
            }
        }
    }

    /// Notes that a command has run for the client `id`. `has_changed` is whether it changed data.
    #[inline(never)]
    pub fn observe(
        &mut self,
        core: &mut Core,
        id: ClientId,
        spec: &Spec,
        words: Words<'_>,
        has_changed: bool,
    ) {
        let Some(rounds) = &mut self.rounds else { return };
        let round = if spec.is(Flags::WRITE) && has_changed {
            rounds.write(spec, words)
        } else if !spec.is(Flags::WRITE | Flags::READONLY) {
            return;
        } else if core.config.replication.serve_stale_data {
            rounds.read(spec, words)
        } else {
            rounds.probe()
        };
        let client = &mut core.clients[core.running.client.unwrap_or(id)];
        client.awaits = client.awaits.max(round);
    }

    /// A redirection can show that a key has been moved away.
    pub fn hold_back(&self, core: &mut Core, id: ClientId) {
        if let Some(rounds) = &self.rounds {
            let client = &mut core.clients[id];
            client.awaits = client.awaits.max(rounds.latest_write());
        }
    }

    /// Refuses a read whose reply could only be held until its timeout.
    #[inline(never)]
    pub fn check_read(
        &self,
        core: &Core,
        replication: &Replication,
        spec: &Spec,
        words: Words<'_>,
    ) -> Result<(), CommandError> {
        let Some(rounds) = self.rounds.as_ref().filter(|_| spec.is(Flags::READONLY)) else {
            return Ok(());
        };
        replication.check_quorum().or_else(|error| {
            let is_known = core.config.replication.serve_stale_data
                && rounds.is_confirmed(rounds.read(spec, words));
            if is_known { Ok(()) } else { Err(error) }
        })
    }

    /// Ends a turn, after the AOF and before any output leaves.
    #[inline]
    pub fn end_turn(&mut self, core: &mut Core, replication: &mut Replication, aof: &Aof) {
        let is_idle = !self.is_on()
            && self.waiting.is_empty()
            && !replication.state.member.has_history()
            && !self.file.exists();
        if !is_idle {
            self.settle(core, replication, aof);
        }
    }

    fn settle(&mut self, core: &mut Core, replication: &mut Replication, aof: &Aof) {
        self.configure(core, replication);
        if !core.is_loading() && !core.is_stopping {
            replication.review_quorum(core);
            self.file.follow(core, &replication.state.member, aof);
            self.log_status(core, replication);
        }
        if let Some(rounds) = &mut self.rounds {
            rounds.end_turn(core, replication);
            core.push_round = rounds.open();
            self.withhold(core);
        }
        self.release(core);
    }

    /// Takes aside the output that must wait, or that comes after some that does.
    fn withhold(&mut self, core: &mut Core) {
        let Some(rounds) = &self.rounds else { return };
        let now = core.now();
        for id in core.clients.queued_to_flush().collect::<Vec<_>>() {
            let Some(client) = core.clients.get_mut(id) else { continue };
            if client.role != Role::Normal || client.is(State::RUNNING) {
                continue;
            }
            if rounds.is_confirmed(client.awaits) && !client.output.has_withheld() {
                client.output.approve();
                continue;
            }
            let output = client.output.withhold();
            if !output.is_empty() {
                let holds = self.holds.entry(id).expect("a live client").or_insert_with(|| {
                    self.waiting.push(id);
                    VecDeque::new()
                });
                holds.push_back(Hold { round: client.awaits, since: now, output });
            }
        }
    }

    /// Gives back the output that is confirmed, and closes the clients that have waited too long.
    fn release(&mut self, core: &mut Core) {
        let deadline = core.now() - core.config.replication.durable_timeout;
        let is_confirmed = |round| self.rounds.as_ref().is_none_or(|it| it.is_confirmed(round));
        let mut timeouts = 0;
        self.waiting.retain(|&id| {
            let client = core.clients.get_mut(id).filter(|client| !client.is(State::CLOSING));
            let Some((client, holds)) = client.zip(self.holds.get_mut(id)) else {
                self.holds.remove(id);
                return false;
            };
            if client.is(State::RUNNING) {
                return true;
            }
            let count = holds.iter().take_while(|hold| is_confirmed(hold.round)).count();
            if count > 0 {
                client.output.release(holds.drain(..count).flat_map(|hold| hold.output));
                core.clients.queue_flush(id);
            }
            let Some(oldest) = holds.front() else { return self.holds.remove(id).is_none() };
            // What has just been released is sent first.
            if oldest.since < deadline && count == 0 {
                timeouts += 1;
                core.clients.close(id);
            }
            true
        });
        if timeouts > 0 {
            warn!(
                "Closing {timeouts} clients whose replies were not confirmed within durable-timeout"
            );
            self.timeouts += timeouts;
        }
    }

    fn log_status(&mut self, core: &Core, replication: &Replication) {
        let status = replication.state.member.status().filter(|_| self.is_on());
        if mem::replace(&mut self.status, status) == status {
            return;
        }
        let wanted = core.config.replication.durable_replicas;
        match replication.check_quorum() {
            _ if status.is_none() => {}
            Ok(()) => info!("Writes are confirmed by {wanted} of the replicas"),
            Err(error) => warn!("Refusing writes: {}", String::from_utf8_lossy(&error.text(""))),
        }
    }

    /// Reads what an earlier run has left, before the data is loaded.
    pub fn recall(&mut self, core: &Core, replication: &mut Replication) -> Result<(), String> {
        self.file.recall(core, &mut replication.state.member)
    }

    /// Resumes as the master if what has been `loaded` is all that this server had.
    pub fn resume(
        &mut self,
        core: &mut Core,
        replication: &mut Replication,
        loaded: Option<Proof>,
    ) {
        let has_resumed = self.file.resume(&mut replication.state.member, loaded);
        self.configure(core, replication);
        // The files may hold writes that no replica has.
        if let Some(rounds) = self.rounds.as_mut().filter(|_| has_resumed) {
            rounds.write_everything();
        }
    }

    /// The server is about to exit, with all its data in the files that `saved` stands for.
    pub fn note_exit(&mut self, core: &Core, replication: &Replication, saved: Option<Proof>) {
        self.file.note_exit(core, &replication.state.member, saved);
    }

    pub fn reset_stats(&mut self) {
        self.timeouts = 0;
    }

    pub fn report(&self, core: &Core, replication: &Replication, info: &mut InfoText) {
        let member = &replication.state.member;
        info.field("durable_replicas", core.config.replication.durable_replicas);
        if self.is_on() && !core.is_loading() {
            let state = match member.status() {
                Some(Status::Ready) => "ready",
                Some(Status::AwaitingConsent) => "awaiting-consent",
                Some(Status::Lost) => "lost",
                Some(Status::TooFewReplicas) | None => "too-few-replicas",
            };
            info.field("durable_state", state);
            info.field("durable_offset", member.confirmed_offset().unwrap_or(0));
            info.field("durable_waiting_clients", self.waiting.len());
            info.field("durable_timeouts", self.timeouts);
        }
        if let Some(claim) = member.claim() {
            info.field("durable_claim", format_args!("{claim}"));
        }
        if let Some(testimony) = replication.state.testimony() {
            info.field("durable_testimony", format_args!("{testimony}"));
        }
    }
}
