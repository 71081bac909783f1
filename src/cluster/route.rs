//! Whether a request may run here, and if not, where it should go.

use super::{ClusterState, NodeId, Slots};

/// A request, or a transaction, that names at least one key or shard channel.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// The slot of its first key.
    pub slot: usize,
    /// Its other keys are not all in that slot.
    pub is_scattered: bool,
    pub is_write: bool,
    pub is_for_channel: bool,
    /// It was sent here by an ASK.
    pub is_asking: bool,
    pub accepts_replica: bool,
    /// It is MIGRATE, which works on whatever keys of a moving slot are here.
    pub moves_keys: bool,
}

/// Which of a request's keys this node holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Presence {
    pub has_some: bool,
    pub lacks_some: bool,
    /// The request names more than one distinct key.
    pub is_plural: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redirect {
    Moved(usize, NodeId),
    /// For this one request.
    Ask(usize, NodeId),
    CrossSlot,
    /// Its keys are spread over the two ends of a migration.
    TryAgain,
    Unserved,
    Down,
    DownForWrites,
}

impl ClusterState {
    /// The slots for which [`Self::route`] lets every request in one slot pass.
    pub fn settled_slots(&self) -> Slots {
        let mut slots =
            if self.is_up() { self.view.myself().slots.clone() } else { Slots::default() };
        for &slot in self.view.transfers.keys() {
            slots.remove(slot);
        }
        slots
    }

    /// `presence` is called only if the slot is moving.
    pub fn route(
        &self,
        request: Request,
        presence: impl FnOnce() -> Presence,
    ) -> Result<(), Redirect> {
        let Request { slot, .. } = request;
        let owner = self.view.owner(slot).ok_or(Redirect::Unserved)?;
        if request.is_scattered {
            return Err(Redirect::CrossSlot);
        }
        if !self.is_up() {
            self.check_allowed_when_down(request)?;
        }
        let is_mine = owner == self.view.me;
        let transfer = self.view.transfer(slot);
        let target = transfer.to.filter(|_| is_mine);
        let is_importing = transfer.from.is_some();
        if request.moves_keys && (target.is_some() || is_importing) {
            return Ok(());
        }
        let presence = || if request.is_for_channel { Presence::default() } else { presence() };
        if let Some(target) = target {
            return match presence() {
                Presence { lacks_some: false, .. } => Ok(()),
                Presence { has_some: true, .. } => Err(Redirect::TryAgain),
                _ => Err(Redirect::Ask(slot, target)),
            };
        }
        if is_importing && request.is_asking {
            let Presence { lacks_some, is_plural, .. } = presence();
            return if lacks_some && is_plural { Err(Redirect::TryAgain) } else { Ok(()) };
        }
        let may_use_copy = (request.accepts_replica || request.is_for_channel)
            && !request.is_write
            && self.view.myself().master == Some(owner);
        if is_mine || may_use_copy { Ok(()) } else { Err(Redirect::Moved(slot, owner)) }
    }

    fn check_allowed_when_down(&self, request: Request) -> Result<(), Redirect> {
        let directives = &self.settings.directives;
        match request {
            Request { is_for_channel: true, .. } if directives.allow_pubsubshard_when_down => {
                Ok(())
            }
            Request { is_for_channel: false, is_write, .. } if directives.allow_reads_when_down => {
                if is_write {
                    Err(Redirect::DownForWrites)
                } else {
                    Ok(())
                }
            }
            _ => Err(Redirect::Down),
        }
    }
}
