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

pub(super) use self::commands::{COMMANDS, debug_drop_packets, debug_kill_link};
use self::nodes_file::NodesFile;
use super::core::{Core, Links};
use super::pause::{Paused, Pauses, Reason};
use super::pubsub::PubSub;
use super::replication::Replication;
use super::scripting::Scripting;
use crate::cluster::{
    self, Action, ClusterState, DataAction, LinkId, Settings, Situation, Slots, TICK, file,
};
use crate::collections::Rng;
use crate::config::Config;
use crate::keyspace::SlotHint;
use crate::pubsub::Topic;
use crate::replication::Standing;
use crate::sys::clock::Millis;

const SAVE_RETRY: Millis = 1000;

/// The state machine, and what ties it to this process.
pub struct Cluster {
    pub state: ClusterState,
    file: NodesFile,
    /// The file lags behind the view, and is to be written at this time.
    save_at: Option<Millis>,
    has_save_failed: bool,
    links: Links<LinkId>,
    /// The slots whose requests pass the gate without a closer look.
    settled: Slots,
    /// The slots of our shard, when shard subscribers were last checked against them.
    shard_slots: Slots,
    /// Kept between batches for its allocation.
    hints: Vec<SlotHint>,
    /// What it wants of the role and the data. That waits for a script or a load to end.
    requests: VecDeque<DataAction>,
    /// Waiters and shard subscribers have yet to be checked against the routes.
    has_rerouted: bool,
    ticked_at: Millis,
    /// As of the latest situation. A link may be found broken long after its last byte.
    master_heard_at: Option<Millis>,
    overflowed_links: u64,
}

impl Cluster {
    /// Resumes this node's place in the cluster. A replica's master goes into `replicaof`.
    pub fn open(core: &mut Core) -> Result<Self, String> {
        core.config.general.databases = 1;
        let (mut file, saved) = NodesFile::open(&core.config.cluster.config_file)?;
        let settings = Settings::new(&core.config);
        let mut state = ClusterState::new(&saved, settings, core.now(), Rng::from_os_rng())
            .map_err(|cause| {
                format!("Corrupted cluster config file {}: {cause}", file.path().display())
            })?;
        file.replace(&file::contents(state.view())).map_err(|error| error.to_string())?;
        for action in state.settle() {
            if let Action::Data(DataAction::Follow { host, port }) = action {
                core.config.replication.replicaof = Some((host, port));
            }
        }
        Ok(Self {
            state,
            file,
            save_at: None,
            has_save_failed: false,
            links: Links::default(),
            settled: Slots::default(),
            shard_slots: Slots::default(),
            hints: Vec::new(),
            requests: VecDeque::new(),
            has_rerouted: true,
            ticked_at: 0,
            master_heard_at: None,
            overflowed_links: 0,
        })
    }

    /// Squares the keys that have been loaded with the slots that this node owns.
    pub fn reconcile(&mut self, core: &Core) {
        self.state.reconcile(&core.keyspace.databases()[0].occupied(0).collect());
    }

    pub fn configure(&mut self, config: &Config) {
        self.state.configure(Settings::new(config));
    }

    pub fn is_tick_due(&self, now: Millis) -> bool {
        now.abs_diff(self.ticked_at) >= TICK.unsigned_abs()
    }

    pub fn tick(&mut self, core: &Core) {
        self.ticked_at = core.now();
        self.close_overflowing_links(core);
        self.state.tick();
    }

    /// Whether it has anything to do before this turn's output leaves.
    #[inline]
    pub fn needs_flush(&self) -> bool {
        self.save_at.is_some()
            || self.has_rerouted
            || !self.requests.is_empty()
            || self.state.is_catching_up()
    }

    pub fn reset_stats(&mut self) {
        self.state.reset_traffic();
        self.overflowed_links = 0;
    }

    /// Tells the state machine the time and the state of replication, before an input.
    pub fn observe(&mut self, core: &Core, replication: &Replication, scripting: &Scripting) {
        let situation = self.situation(core, replication, scripting);
        self.master_heard_at = situation.master_heard_at;
        self.state.observe(situation);
        self.state.observe_standing(cluster::Standing::of(
            &replication.state.member,
            replication.state.testimony(),
        ));
    }

    fn situation(
        &self,
        core: &Core,
        replication: &Replication,
        scripting: &Scripting,
    ) -> Situation {
        let link = replication.link_status();
        let master_heard_at = link.and_then(|link| {
            if link.is_up {
                return Some(link.last_heard);
            }
            // A replica that a failed sync has emptied must not take over.
            let down_since =
                link.down_since.filter(|_| replication.state.history.is_recording())?;
            Some(self.master_heard_at.unwrap_or(down_since))
        });
        // Until a replica has its master's data, its offset is in some other stream.
        // Nor does it count while a full sync replaces that data.
        let has_data = link.is_none() || (master_heard_at.is_some() && !core.is_replacing_data());
        let has_never_synced = link.is_some() && master_heard_at.is_none();
        Situation {
            now: core.now(),
            offset: if has_data { replication.offset() } else { 0 },
            is_synced: link.is_some_and(|link| link.is_up),
            master_heard_at,
            lacks_data: has_never_synced && !self.holds_shards_data(core, replication, scripting),
            has_missed_writes: replication.has_missed_writes(),
            offered_at: replication.incoming.as_ref().map(|incoming| incoming.offered_at),
            is_busy: core.running.depth > 0,
        }
    }

    /// Whether a replica that has not synced with its master has that shard's data all the same.
    fn holds_shards_data(
        &self,
        core: &Core,
        replication: &Replication,
        scripting: &Scripting,
    ) -> bool {
        let database = &core.keyspace.databases()[0];
        if database.is_empty() || replication.state.is_vouched_for() {
            return replication.standing(core, scripting) != Standing::Blank;
        }
        let view = self.state.view();
        database.occupied(0).any(|slot| view.shard_master_of(view.me).slots.contains(slot))
    }

    /// Carries out the state machine's actions, after an input.
    pub fn settle(&mut self, core: &mut Core, pubsub: &PubSub, pauses: &mut Pauses) {
        for action in self.state.settle() {
            match action {
                Action::Dial { link, host, port } => self.dial(core, link, host, port),
                Action::Send(link, bytes) => self.send(core, link, &bytes),
                Action::Close(link) => self.close_link(core, link),
                Action::Deliver { is_sharded, channel, message } => {
                    let topic = if is_sharded { Topic::Shard } else { Topic::Channel };
                    core.pushing_after(0, |core| pubsub.publish(core, topic, &channel, &message));
                }
                Action::PauseWrites { until } => {
                    pauses.pause(core, Reason::Failover, Paused::Writes, until);
                }
                Action::ResumeWrites => pauses.resume(core, Reason::Failover),
                Action::Save => _ = self.save_at.get_or_insert(Millis::MIN),
                Action::Reroute => {
                    self.settled = self.state.settled_slots();
                    self.has_rerouted = true;
                }
                Action::Data(action) => self.requests.push_back(action),
            }
        }
    }

    pub fn next_request(&mut self) -> Option<DataAction> {
        self.requests.pop_front()
    }

    pub fn save_if_due(&mut self, core: &mut Core) {
        let now = core.now();
        // A retry that is too far off means that the clock was set back.
        if self.save_at.is_some_and(|at| at <= now || at > now + SAVE_RETRY) {
            let _ = self.save(now);
        }
        // A vote or an epoch that a restart would forget must not be heard by anyone.
        if self.save_at.is_some() {
            self.close_all_links(core);
        }
    }

    fn save(&mut self, now: Millis) -> Result<(), String> {
        let outcome = self.file.replace(&file::contents(self.state.view()));
        let had_failed = mem::replace(&mut self.has_save_failed, outcome.is_err());
        match &outcome {
            Err(cause) if !had_failed => {
                warn!("This node is off the cluster bus until its config file is saved: {cause}");
            }
            Ok(()) if had_failed => info!("The cluster config file is saved again."),
            _ => {}
        }
        self.save_at = outcome.is_err().then_some(now + SAVE_RETRY);
        outcome.map_err(|error| error.to_string())
    }
}
