//! The administrative CLUSTER commands. A command that is refused changes nothing, and its error is
//! worded as Redis words it.

use std::net::IpAddr;

use tracing::info;

use super::membership::{FORGET_TIME, MAX_NODES};
use super::view::Transfer;
use super::{Action, Address, ClusterState, DataAction, Flags, Name, NodeId, Slots};

type Outcome = Result<(), String>;

/// The forms of `CLUSTER SETSLOT`, with the other node's name as it was given.
#[derive(Clone, Copy)]
pub enum SetSlot<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

fn refuse_if(is_refused: bool, cause: impl Into<String>) -> Outcome {
    if is_refused { Err(cause.into()) } else { Ok(()) }
}

impl ClusterState {
    pub fn named(&self, name: &[u8]) -> Result<NodeId, String> {
        self.named_or(name, "Unknown node")
    }

    fn named_or(&self, name: &[u8], complaint: &str) -> Result<NodeId, String> {
        let found = Name::parse(name).and_then(|name| self.view.find(name));
        found.ok_or_else(|| format!("{complaint} {}", String::from_utf8_lossy(name)))
    }

    /// A node that may be given slots. The name of one in a handshake is only a placeholder.
    fn target(&self, name: &[u8], complaint: &str) -> Result<NodeId, String> {
        let id = self.named_or(name, complaint)?;
        refuse_if(!self.view[id].is(Flags::MASTER), "Target node is not a master")?;
        Ok(id)
    }

    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16) -> Outcome {
        let address = Address::new(ip.to_string(), [port, 0, bus_port], self.settings.is_bus_tls);
        let has_room = self.start_handshake(address, Flags::MEET);
        refuse_if(!has_room, format!("A cluster cannot have more than {MAX_NODES} nodes"))
    }

    pub fn forget(&mut self, name: &[u8]) -> Outcome {
        let is_forgotten = Name::parse(name).is_some_and(|name| self.forgotten.contains_key(&name));
        let id = match self.named(name) {
            Err(_) if is_forgotten => return Ok(()),
            id => id?,
        };
        refuse_if(id == self.view.me, "I tried hard but I can't forget myself...")?;
        refuse_if(Some(id) == self.view.myself().master, "Can't forget my master!")?;
        self.blacklist(id, FORGET_TIME);
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Outcome {
        let master = self.named(name)?;
        let myself = self.view.myself();
        refuse_if(master == self.view.me, "Can't replicate myself")?;
        let is_master = self.view[master].is(Flags::MASTER);
        refuse_if(!is_master, "I can only replicate a master, not a replica.")?;
        refuse_if(
            myself.is(Flags::MASTER) && (myself.slot_count > 0 || has_keys),
            "To set a master the node must be empty and without assigned slots.",
        )?;
        self.follow(master);
        self.announce(|_| true);
        Ok(())
    }

    /// Takes slots that have no owner.
    pub fn add_slots(&mut self, slots: &Slots) -> Outcome {
        refuse_if(!self.view.myself().is(Flags::MASTER), "A replica cannot own slots")?;
        self.reassign(slots, Some(self.view.me));
        Ok(())
    }

    /// Forgets who owns these slots.
    pub fn delete_slots(&mut self, slots: &Slots) {
        self.reassign(slots, None);
    }

    fn reassign(&mut self, slots: &Slots, owner: Option<NodeId>) {
        for slot in slots.iter() {
            self.view.set_transfer(slot, Transfer { from: None, ..self.view.transfer(slot) });
            self.view.assign(slot, owner);
        }
    }

    /// `CLUSTER SETSLOT`. `has_keys` tells whether this node holds keys in `slot`.
    pub fn set_slot(&mut self, slot: usize, subcommand: SetSlot<'_>, has_keys: bool) -> Outcome {
        const UNKNOWN: &str = "I don't know about node";
        let is_mine = self.view.owner(slot) == Some(self.view.me);
        let mut transfer = self.view.transfer(slot);
        match subcommand {
            SetSlot::Migrating(name) => {
                refuse_if(!is_mine, format!("I'm not the owner of hash slot {slot}"))?;
                transfer.to = Some(self.target(name, UNKNOWN)?);
            }
            SetSlot::Importing(name) => {
                refuse_if(is_mine, format!("I'm already the owner of hash slot {slot}"))?;
                transfer.from = Some(self.target(name, UNKNOWN)?);
            }
            SetSlot::Stable => transfer = Transfer::default(),
            SetSlot::Node(name) => {
                return self.give_slot(slot, self.target(name, "Unknown node")?, has_keys);
            }
        }
        self.view.set_transfer(slot, transfer);
        Ok(())
    }

    fn give_slot(&mut self, slot: usize, owner: NodeId, has_keys: bool) -> Outcome {
        let me = self.view.me;
        let is_leaving = self.view.owner(slot) == Some(me) && owner != me;
        refuse_if(
            is_leaving && has_keys,
            format!(
                "Can't assign hashslot {slot} to a different node while I still hold keys for this \
                 hash slot."
            ),
        )?;
        let Transfer { to, from } = self.view.transfer(slot);
        let rest = Transfer { to: to.filter(|_| has_keys), from: from.filter(|_| owner != me) };
        self.view.set_transfer(slot, rest);
        self.view.assign(slot, Some(owner));
        if is_leaving
            && self.view.myself().slot_count == 0
            && self.settings.directives.allow_replica_migration
        {
            self.join(owner);
        } else if owner == me && from.is_some() {
            self.bump_epoch();
            self.announce(|_| true);
        }
        Ok(())
    }

    /// Takes a new config epoch unless ours is the greatest already. Tells whether it did.
    pub fn bump_epoch(&mut self) -> bool {
        let epoch = self.view.myself().config_epoch;
        let is_behind = epoch == 0 || epoch != self.view.current_epoch;
        if is_behind {
            let epoch = self.take_new_epoch();
            info!("New configEpoch set to {epoch}");
        }
        is_behind
    }

    pub fn set_config_epoch(&mut self, epoch: u64) -> Outcome {
        refuse_if(
            self.view.nodes().len() > 1,
            "The user can assign a config epoch only when the node does not know any other node.",
        )?;
        refuse_if(self.view.myself().config_epoch != 0, "Node config epoch is already non-zero")?;
        info!("configEpoch set to {epoch} via CLUSTER SET-CONFIG-EPOCH");
        self.view.set_config_epoch(self.view.me, epoch);
        Ok(())
    }

    /// Becomes a lone, empty master; if `is_hard`, under a new name and from epoch 0.
    pub fn reset(&mut self, is_hard: bool, has_keys: bool) -> Outcome {
        let me = self.view.me;
        let was_master = self.view.myself().is(Flags::MASTER);
        refuse_if(
            was_master && has_keys,
            "CLUSTER RESET can't be called with master nodes containing keys",
        )?;
        self.end_manual_failover();
        self.election = None;
        self.view.make_master(me);
        self.view.release_all(me);
        let others: Vec<_> = self.view.nodes().map(|(id, _)| id).filter(|&id| id != me).collect();
        for id in others {
            self.remove(id);
        }
        self.view.transfers.clear();
        self.forgotten.clear();
        self.view.edit(me).flags -= Flags::WANTS_REPLICA;
        if !was_master {
            self.review_upstream();
            self.actions.push(Action::Data(DataAction::DropAllKeys));
        }
        if is_hard || !was_master {
            self.view.set_shard(me, Name::random(&mut self.rng));
        }
        if is_hard {
            self.view.rename(me, Name::random(&mut self.rng));
            self.view.current_epoch = 0;
            self.view.last_vote_epoch = 0;
            self.view[me].config_epoch = 0;
            info!("Node hard reset, now I'm {}", self.view.myself().name);
        }
        Ok(())
    }

    /// Accounts for the slots in which a master has found keys at start-up, so none is hidden: it
    /// takes those without an owner, and marks the others as being imported.
    pub fn reconcile(&mut self, occupied: &Slots) {
        let me = self.view.me;
        if !self.view.myself().is(Flags::MASTER) {
            return;
        }
        for slot in occupied.without(&self.view.myself().slots).iter() {
            match (self.view.owner(slot), self.view.transfer(slot)) {
                (_, Transfer { from: Some(_), .. }) => {}
                (None, _) => {
                    info!("I have keys for unassigned slot {slot}. Taking responsibility for it.");
                    self.view.assign(slot, Some(me));
                }
                (from, transfer) => {
                    info!(
                        "I have keys for slot {slot}, which another node owns. Setting it to \
                         importing state."
                    );
                    self.view.set_transfer(slot, Transfer { from, ..transfer });
                }
            }
        }
    }
}
