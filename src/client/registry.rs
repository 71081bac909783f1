//! All clients, and the queues of those that need the reactor's attention.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Index, IndexMut, RangeBounds};

use slotmap::SlotMap;

use super::{Client, ClientId, Endpoints, Input, Output, Profile, Role, State, Traffic, Written};
use crate::resp::Protocol;
use crate::sys::clock::Millis;

/// A client stays until the engine disconnects it, which never happens during its own command.
#[derive(Default)]
pub struct Clients {
    slots: SlotMap<ClientId, Client>,
    /// Those that CLIENT LIST shows: neither internal ones nor links.
    by_number: BTreeMap<u64, ClientId>,
    last_number: u64,
    /// Clients with output to send, or that are to be closed.
    to_flush: VecDeque<ClientId>,
    /// Clients with input that could not run when it arrived.
    to_run: VecDeque<ClientId>,
}

impl Clients {
    pub fn add(
        &mut self,
        role: Role,
        endpoints: Endpoints,
        descriptor: i32,
        now: Millis,
    ) -> ClientId {
        self.last_number += 1;
        let profile = Profile {
            number: self.last_number,
            endpoints,
            descriptor,
            io_thread: 0,
            created: now,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            fieldsets: Default::default(),
            reply_room: 0,
            failure: None,
        };
        let id = self.slots.insert(Client {
            state: State::empty(),
            role,
            protocol: Protocol::Resp2,
            db: 0,
            last_active: now,
            last_command: None,
            written: Written::default(),
            awaits: 0,
            traffic: Traffic::default(),
            input: Input::default(),
            output: Output::default(),
            transaction: None,
            profile: Box::new(profile),
        });
        self.set_role(id, role);
        id
    }

    pub fn set_role(&mut self, id: ClientId, role: Role) {
        self[id].role = role;
        match (role, self[id].profile.number) {
            (Role::Internal | Role::Link(_), number) => self.by_number.remove(&number),
            (_, number) => self.by_number.insert(number, id),
        };
    }

    pub fn remove(&mut self, id: ClientId) -> Option<Client> {
        let client = self.slots.remove(id)?;
        self.by_number.remove(&client.profile.number);
        Some(client)
    }

    /// The number of clients that CLIENT LIST shows.
    pub fn connected(&self) -> usize {
        self.by_number.len()
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slots.get(id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slots.get_mut(id)
    }

    pub fn by_number(&self, number: u64) -> Option<ClientId> {
        self.by_number.get(&number).copied()
    }

    /// The connected clients whose number is in `numbers`, oldest first.
    pub fn range(
        &self,
        numbers: impl RangeBounds<u64>,
    ) -> impl Iterator<Item = (ClientId, &Client)> {
        self.by_number.range(numbers).map(|(_, &id)| (id, &self.slots[id]))
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientId, &Client)> {
        self.range(..)
    }

    /// Has the client closed at the end of this turn, without its unsent output.
    pub fn close(&mut self, id: ClientId) {
        self[id].state |= State::CLOSING;
        self.queue_flush(id);
    }

    /// Like [`Self::close`], for a connection that broke.
    pub fn fail(&mut self, id: ClientId, cause: std::io::Error) {
        self[id].profile.failure = Some(cause);
        self.close(id);
    }

    #[inline]
    pub fn queue_flush(&mut self, id: ClientId) {
        enqueue(&mut self.to_flush, &mut self.slots[id], id, State::FLUSH_QUEUED);
    }

    pub fn queue_run(&mut self, id: ClientId) {
        enqueue(&mut self.to_run, &mut self.slots[id], id, State::RUN_QUEUED);
    }

    /// The clients that have run or been sent something this turn; some may have left.
    pub fn queued_to_flush(&self) -> impl Iterator<Item = ClientId> {
        self.to_flush.iter().copied()
    }

    pub fn waiting_to_flush(&self) -> usize {
        self.to_flush.len()
    }

    pub fn waiting_to_run(&self) -> usize {
        self.to_run.len()
    }

    /// Takes the head of the queue. That client may have left meanwhile, which gives nothing.
    #[inline]
    pub fn next_to_flush(&mut self) -> Option<ClientId> {
        let id = self.to_flush.pop_front()?;
        self.get_mut(id)?.state -= State::FLUSH_QUEUED;
        Some(id)
    }

    /// Like [`Self::next_to_flush`].
    pub fn next_to_run(&mut self) -> Option<ClientId> {
        let id = self.to_run.pop_front()?;
        self.get_mut(id)?.state -= State::RUN_QUEUED;
        Some(id)
    }
}

#[inline]
fn enqueue(queue: &mut VecDeque<ClientId>, client: &mut Client, id: ClientId, mark: State) {
    if !client.is(mark) && client.role != Role::Internal {
        client.state |= mark;
        queue.push_back(id);
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        &self.slots[id]
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        &mut self.slots[id]
    }
}
