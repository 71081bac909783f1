//! How claims to slots spread. Each master claims its slots in every packet, and the greater
//! config epoch wins.

use tracing::{debug, info};

use super::packet::{Body, Header};
use super::{Action, ClusterState, DataAction, Flags, Name, NodeId, Slots};

impl ClusterState {
    /// Takes in what a heartbeat says about its sender's role and slots.
    pub(super) fn hear_role(&mut self, sender: NodeId, header: &Header) {
        match header.master {
            None => self.hear_master(sender, header),
            Some(name) if name == header.sender => {}
            Some(name) => self.hear_replica(sender, self.view.member(name), header),
        }
        if header.slots != self.view.shard_master_of(sender).slots {
            self.correct(sender, header);
        }
        let my_master = self.view.myself().master;
        if let Some(above) = my_master.and_then(|master| self.view[master].master)
            && self.view[above].is(Flags::MASTER)
        {
            info!(
                "My master is a replica. Reconfiguring myself as a replica of {}",
                self.view[above]
            );
            self.follow(above);
        }
    }

    fn hear_master(&mut self, sender: NodeId, header: &Header) {
        self.view.make_master(sender);
        // A node's two links may deliver its packets out of order, so a packet with an old epoch
        // must not release any slot.
        if header.config_epoch < self.view[sender].config_epoch {
            return self.weigh_claim(sender, header.config_epoch, &header.slots);
        }
        if header.config_epoch > self.view[sender].config_epoch {
            self.view.set_config_epoch(sender, header.config_epoch);
        }
        if !self.view.disowned.is_empty() {
            let reclaimed = header.slots.within(&self.view[sender].slots);
            self.view.disowned = self.view.disowned.without(&reclaimed);
        }
        if header.slots != self.view[sender].slots {
            let dropped = self.view[sender].slots.without(&header.slots);
            self.view.disowned.extend(dropped.iter());
            self.weigh_claim(sender, header.config_epoch, &header.slots);
        }
        self.break_tie(sender);
    }

    fn hear_replica(&mut self, sender: NodeId, master: Option<NodeId>, header: &Header) {
        if self.view[sender].slot_count > 0 {
            let passed_on = header.slots.within(&self.view[sender].slots);
            let is_still_claimed = !passed_on.without(&self.view.disowned).is_empty();
            if is_still_claimed && header.config_epoch < self.view[sender].config_epoch {
                // It was sent before the sender took over.
                return;
            }
            info!("Node {} is no longer a master.", self.view[sender]);
            // Its successor gets the slots now, or they would be unserved until we hear from it.
            if let Some(successor) = master.filter(|&successor| successor != self.view.me) {
                self.view.disowned.extend(passed_on.iter());
                self.promote(successor, header.config_epoch);
                if self.view[successor].is(Flags::MASTER) {
                    self.weigh_claim(successor, header.config_epoch, &passed_on);
                }
            }
        }
        self.view.make_replica(sender, master);
    }

    /// Records a third node's report that `id` is a master, if `config_epoch` is newer than the one
    /// we know. Tells whether it was.
    fn promote(&mut self, id: NodeId, config_epoch: u64) -> bool {
        let is_news = config_epoch > self.view[id].config_epoch;
        if is_news {
            self.view.make_master(id);
            self.view.set_config_epoch(id, config_epoch);
        }
        is_news
    }

    pub(super) fn hear_update(&mut self, owner: Name, config_epoch: u64, slots: &Slots) {
        if let Some(owner) = self.view.member(owner)
            && owner != self.view.me
            && self.promote(owner, config_epoch)
        {
            self.weigh_claim(owner, config_epoch, slots);
        }
    }

    /// Gives another master those of `slots` that nobody holds with as great an epoch.
    fn weigh_claim(&mut self, claimant: NodeId, epoch: u64, slots: &Slots) {
        let me = self.view.me;
        let shard_master = self.view.myself().master.unwrap_or(me);
        let mut lost = Slots::default();
        for slot in slots.without(&self.view[claimant].slots).iter() {
            let is_held = self
                .view
                .claimant(slot)
                .is_some_and(|owner| self.view[owner].config_epoch >= epoch);
            // The operator decides where a slot that we are importing ends up.
            if !is_held && self.view.transfer(slot).from.is_none() {
                if self.view.owner(slot) == Some(shard_master) {
                    lost.insert(slot);
                }
                self.view.assign(slot, Some(claimant));
            }
        }
        if lost.is_empty() {
            return;
        }
        // A claimant that has just these slots, or is of our shard, has taken over by a failover.
        let is_successor = lost == self.view[claimant].slots
            || self.view[claimant].shard == self.view[shard_master].shard;
        if self.view[shard_master].slot_count == 0
            && (is_successor || self.settings.directives.allow_replica_migration)
        {
            self.join(claimant);
        } else if shard_master == me {
            self.actions.push(Action::Data(DataAction::DropKeys(lost)));
        }
    }

    /// Follows the node that has taken our shard's last slot.
    pub(super) fn join(&mut self, master: NodeId) {
        let node = &self.view[master];
        info!("Configuration change detected. Reconfiguring myself as a replica of {node}");
        self.follow(master);
    }

    pub(super) fn follow(&mut self, master: NodeId) {
        self.view.transfers.clear();
        self.view.make_replica(self.view.me, Some(master));
        self.election = None;
        self.end_manual_failover();
    }

    /// A node that holds one of the header's slots with a greater epoch than the header's.
    pub(super) fn rival(&self, header: &Header) -> Option<NodeId> {
        let mut owners = header.slots.iter().filter_map(|slot| self.view.claimant(slot));
        owners.find(|&owner| self.view[owner].config_epoch > header.config_epoch)
    }

    /// Tells a node whose claim is stale who has won.
    fn correct(&mut self, sender: NodeId, header: &Header) {
        if let Some(rival) = self.rival(header).filter(|&rival| rival != sender) {
            let rival = &self.view[rival];
            debug!("Node {} has old slots, telling it about {rival}", self.view[sender]);
            let owner = rival.name;
            let config_epoch = rival.config_epoch;
            let slots = rival.slots.without(&self.view.disowned);
            self.send_to(sender, Body::Update { owner, config_epoch, slots });
        }
    }

    /// No two masters may keep the same epoch: the one with the smaller name moves on.
    fn break_tie(&mut self, sender: NodeId) {
        let myself = self.view.myself();
        let other = &self.view[sender];
        if myself.config_epoch == other.config_epoch
            && myself.is(Flags::MASTER)
            && myself.name < other.name
        {
            let epoch = self.take_new_epoch();
            debug!(
                "configEpoch collision with node {}. configEpoch set to {epoch}",
                self.view[sender]
            );
        }
    }

    /// Makes our claims the strongest that we know of, without a vote.
    pub(super) fn take_new_epoch(&mut self) -> u64 {
        let epoch = self.view.next_epoch();
        self.view.set_config_epoch(self.view.me, epoch);
        epoch
    }
}
