//! Drives the cluster's state machine: gives it links, the time and the state of replication, and
//! carries out its actions.

mod commands;
mod describe;
mod gate;
mod links;
mod nodes_file;
mod slots;

use std::collections::VecDeque;
use std::mem;

use rand::SeedableRng;
use tracing::{info, warn};

pub use self::commands::{COMMANDS, debug_drop_packets, debug_kill_link};
use self::nodes_file::NodesFile;
use super::Engine;
use super::links::Links;
use super::pause::{Paused, Reason};
use crate::cluster::{
    Action, ClusterState, DataAction, LinkId, Sender, Settings, Situation, Slots, TICK, file,
    packet,
};
use crate::collections::Rng;
use crate::command_spec::CommandError;
use crate::keyspace::SlotHint;
use crate::pubsub::Topic;
use crate::replication::{Cause, Standing};
use crate::sys::clock::Millis;

const SAVE_RETRY: Millis = 1000;

/// The state machine, and what ties it to this process.
pub struct Member {
    machine: ClusterState,
    file: NodesFile,
    /// The file lags behind the view, and is to be written at this time.
    save_at: Option<Millis>,
    has_save_failed: bool,
    links: Links<LinkId>,
    /// The slots whose requests pass the gate without a closer look.
    settled: Slots,
    /// The slots of our shard, when shard subscribers were last checked against them.
    shard_slots: Slots,
    /// One for each request of the batch that is about to run.
    hints: Vec<SlotHint>,
    /// What had to wait for a script or a load to end.
    deferred: VecDeque<DataAction>,
    /// Waiters and shard subscribers have yet to be checked against the routes.
    has_rerouted: bool,
    ticked_at: Millis,
    /// As of the latest situation. A link may be found broken long after its last byte.
    master_heard_at: Option<Millis>,
    overflowed_links: u64,
}

impl Engine {
    /// In cluster mode, resumes this node's place in the cluster, and so decides the role in
    /// which the data is loaded.
    pub(super) fn open_cluster(&mut self) -> Result<(), String> {
        if !self.config.cluster.enabled {
            return Ok(());
        }
        self.config.general.databases = 1;
        let (mut file, saved) = NodesFile::open(&self.config.cluster.config_file)?;
        let (settings, now) = (Settings::new(&self.config), self.keyspace.now);
        let mut machine =
            ClusterState::new(&saved, settings, now, Rng::from_os_rng()).map_err(|cause| {
                format!("Corrupted cluster config file {}: {cause}", file.path().display())
            })?;
        file.replace(&file::contents(machine.view())).map_err(|error| error.to_string())?;
        for action in machine.settle() {
            if let Action::Data(DataAction::Follow { host, port }) = action {
                self.config.replication.replicaof = Some((host, port));
            }
        }
        self.cluster = Some(Box::new(Member::new(machine, file)));
        Ok(())
    }

    /// Squares the keys that have been loaded with the slots that this node owns.
    pub(super) fn reconcile_cluster(&mut self) {
        if self.cluster.is_some() {
            let occupied = self.keyspace.databases()[0].occupied(0).collect();
            self.drive_cluster(|machine| machine.reconcile(&occupied));
        }
    }

    pub(super) fn reconfigure_cluster(&mut self) {
        if self.cluster.is_some() {
            let settings = Settings::new(&self.config);
            self.drive_cluster(|machine| machine.configure(settings));
        }
    }

    pub(super) fn cluster_cron(&mut self) {
        let now = self.keyspace.now;
        if let Some(member) = &mut self.cluster
            && now.abs_diff(member.ticked_at) >= TICK.unsigned_abs()
        {
            member.ticked_at = now;
            self.close_overflowing_links();
            self.drive_cluster(ClusterState::tick);
        }
    }

    /// Ends every turn, before anything is sent.
    #[inline]
    pub(super) fn flush_cluster(&mut self) {
        if self.needs_cluster_flush() {
            self.drive_cluster(|_| ());
            self.save_cluster_if_due();
        }
    }

    #[inline]
    pub(super) fn needs_cluster_flush(&self) -> bool {
        self.cluster.as_ref().is_some_and(|member| {
            member.save_at.is_some()
                || member.has_rerouted
                || !member.deferred.is_empty()
                || member.machine.is_catching_up()
        })
    }

    pub(super) fn reset_cluster_stats(&mut self) {
        if let Some(member) = &mut self.cluster {
            member.machine.reset_traffic();
            member.overflowed_links = 0;
        }
    }

    pub(super) fn is_cluster_down(&self) -> bool {
        self.cluster.as_ref().is_some_and(|member| !member.machine.is_up())
    }

    /// Refuses a message that the other nodes could not be sent.
    pub(super) fn check_publication(
        &self,
        channel: &[u8],
        message: &[u8],
    ) -> Result<(), CommandError> {
        if self.cluster.is_some() && !packet::can_carry(channel.len(), message.len()) {
            return Err(CommandError::Plain(
                "message is too long for the cluster bus, whose packets are under 4 GiB",
            ));
        }
        Ok(())
    }

    /// Passes a client's message on to the other nodes. Tells whether this is a cluster.
    pub(super) fn publish_to_cluster(
        &mut self,
        topic: Topic,
        channel: &[u8],
        message: &[u8],
    ) -> bool {
        self.drive_cluster(|machine| machine.publish(topic == Topic::Shard, channel, message))
            .is_some()
    }

    /// Gives the state machine one input, and acts on it. Outside cluster mode it does nothing.
    fn drive_cluster<T>(&mut self, input: impl FnOnce(&mut ClusterState) -> T) -> Option<T> {
        self.cluster.as_ref()?;
        let situation = self.situation();
        self.member().master_heard_at = situation.master_heard_at;
        let machine = &mut self.member().machine;
        machine.observe(situation);
        let result = input(machine);
        machine.settle().into_iter().for_each(|action| self.carry_out_for_cluster(action));
        if self.running.depth == 0 {
            self.catch_up_with_cluster();
        }
        Some(result)
    }

    fn member(&mut self) -> &mut Member {
        self.cluster.as_mut().expect("only cluster mode gets here")
    }

    fn situation(&self) -> Situation {
        let link = self.master_link();
        let earlier = self.cluster.as_ref().and_then(|member| member.master_heard_at);
        let master_heard_at = link.and_then(|link| {
            if link.is_up {
                return Some(link.last_heard);
            }
            // A replica that a failed sync has emptied must not take over.
            let down_since = link.down_since.filter(|_| self.is_at_replication_offset())?;
            Some(earlier.unwrap_or(down_since))
        });
        // Until a replica has its master's data, its offset is in some other stream.
        // Nor does it count while a full sync replaces that data.
        let is_replacing = self.is_loading() && !self.is_loading_aside();
        let has_data = link.is_none() || (master_heard_at.is_some() && !is_replacing);
        Situation {
            now: self.keyspace.now,
            offset: if has_data { self.replication_offset() } else { 0 },
            is_synced: link.is_some_and(|link| link.is_up),
            master_heard_at,
            lacks_data: link.is_some() && master_heard_at.is_none() && !self.holds_shards_data(),
            has_missed_writes: self.has_missed_writes(),
            offered_at: self.snapshot_offered_at(),
            is_busy: self.running.depth > 0,
        }
    }

    /// Whether a replica that has not synced with its master has that shard's data all the same.
    fn holds_shards_data(&self) -> bool {
        let Some(member) = &self.cluster else { return false };
        let database = &self.keyspace.databases()[0];
        if database.is_empty() || self.is_vouched_for() {
            return self.standing() != Standing::Blank;
        }
        let view = member.machine.view();
        database.occupied(0).any(|slot| view.shard_master_of(view.me).slots.contains(slot))
    }

    /// Who has offered a snapshot at that time. Outside a cluster, a master is only an address.
    pub(super) fn snapshot_sender(&self, offered_at: Millis) -> Sender {
        let member = self.cluster.as_ref();
        member.map_or(Sender::Master, |member| member.machine.snapshot_sender(offered_at))
    }

    fn carry_out_for_cluster(&mut self, action: Action) {
        match action {
            Action::Dial { link, host, port } => self.dial_node(link, host, port),
            Action::Send(link, bytes) => self.send_to_node(link, &bytes),
            Action::Close(link) => self.close_node_link(link),
            Action::Deliver { is_sharded, channel, message } => {
                let topic = if is_sharded { Topic::Shard } else { Topic::Channel };
                self.publish(topic, &channel, &message);
            }
            Action::PauseWrites { until } => self.pause(Reason::Failover, Paused::Writes, until),
            Action::ResumeWrites => self.resume(Reason::Failover),
            Action::Save => _ = self.member().save_at.get_or_insert(Millis::MIN),
            Action::Reroute => {
                let member = self.member();
                member.settled = member.machine.settled_slots();
                member.has_rerouted = true;
            }
            Action::Data(action) => self.member().deferred.push_back(action),
        }
    }

    /// Makes the data, the role and the waiting clients follow the view. No command that reads or
    /// writes keys may be half done.
    fn catch_up_with_cluster(&mut self) {
        if self.is_loading() {
            return;
        }
        while let Some(action) = self.member().deferred.pop_front() {
            match action {
                DataAction::Follow { host, port } => _ = self.follow(&host, port, Cause::Failover),
                DataAction::BecomeMaster => _ = self.become_master(),
                DataAction::DropKeys(slots) => self.drop_slots(&slots),
                DataAction::DropAllKeys => self.drop_all_slots(),
            }
        }
        if mem::take(&mut self.member().has_rerouted) {
            self.redirect_waiters();
            self.dismiss_shard_subscribers();
        }
    }

    fn save_cluster_if_due(&mut self) {
        let now = self.keyspace.now;
        let member = self.member();
        // A retry that is too far off means that the clock was set back.
        if member.save_at.is_some_and(|at| at <= now || at > now + SAVE_RETRY) {
            let _ = member.save(now);
        }
        // A vote or an epoch that a restart would forget must not be heard by anyone.
        if member.save_at.is_some() {
            self.close_node_links();
        }
    }
}

impl Member {
    fn new(machine: ClusterState, file: NodesFile) -> Self {
        Self {
            machine,
            file,
            save_at: None,
            has_save_failed: false,
            links: Links::default(),
            settled: Slots::default(),
            shard_slots: Slots::default(),
            hints: Vec::new(),
            deferred: VecDeque::new(),
            has_rerouted: true,
            ticked_at: 0,
            master_heard_at: None,
            overflowed_links: 0,
        }
    }

    fn save(&mut self, now: Millis) -> Result<(), String> {
        let outcome = self.file.replace(&file::contents(self.machine.view()));
        match (&outcome, mem::replace(&mut self.has_save_failed, outcome.is_err())) {
            (Err(cause), false) => {
                warn!("This node is off the cluster bus until its config file is saved: {cause}");
            }
            (Ok(()), true) => info!("The cluster config file is saved again."),
            _ => {}
        }
        self.save_at = outcome.is_err().then_some(now + SAVE_RETRY);
        outcome.map_err(|error| error.to_string())
    }
}
