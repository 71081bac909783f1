//! One I/O thread: it polls, reads and writes its connections, and decides nothing about them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::mem;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::Duration;

use mio::{Events, Interest, Poll};
use slotmap::SecondaryMap;

use super::mail::{Order, Outbox, Parcel, Report, SharedConnection};
use crate::client::{ClientId, Output, Role};
use crate::net::connection::{Received, Sent};
use crate::net::{READ_SIZE, WAKER, client_of, token_of};

/// A parcel leaves once it has so many reports, so that the command thread can start on it.
const REPORTS_PER_PARCEL: usize = 128;

/// The most input that may wait for the command thread. The rest stays with the kernel.
const MOST_LENT: usize = 4 << 20;

/// The most that one call reads.
const BUFFER_SIZE: usize = 64 << 10;

struct Peer {
    connection: SharedConnection,
    output: Output,
    role: Role,
    reading: Reading,
    /// The socket may have input that no further event will announce.
    has_input: bool,
    is_write_queued: bool,
    is_finishing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Idle,
    Queued,
    /// So many bytes are with the command thread, which has yet to want more.
    Lent(usize),
    Ended,
}

pub struct Worker {
    poll: Poll,
    orders: Receiver<Parcel<Order>>,
    reports: Outbox<Report>,
    peers: SecondaryMap<ClientId, Box<Peer>>,
    readable: VecDeque<ClientId>,
    writable: VecDeque<ClientId>,
    /// The bytes of input that are with the command thread.
    lent: usize,
}

impl Worker {
    pub fn new(poll: Poll, orders: Receiver<Parcel<Order>>, reports: Outbox<Report>) -> Self {
        Self {
            poll,
            orders,
            reports,
            peers: SecondaryMap::new(),
            readable: VecDeque::new(),
            writable: VecDeque::new(),
            lent: 0,
        }
    }

    /// Works until the orders end, and then gives the kernel what output it takes.
    pub fn run(mut self) {
        let mut events = Events::with_capacity(256);
        let mut buffer = [0; BUFFER_SIZE];
        loop {
            self.collect_events(&mut events);
            let has_ended = loop {
                match self.orders.try_recv() {
                    Ok(parcel) => self.obey(parcel),
                    Err(error) => break error == TryRecvError::Disconnected,
                }
            };
            for _ in 0..self.writable.len() {
                if let Some(id) = self.writable.pop_front() {
                    self.write(id);
                }
            }
            if has_ended {
                return;
            }
            self.read_all(&mut buffer);
            self.reports.post();
        }
    }

    fn may_read(&self) -> bool {
        self.lent < MOST_LENT
    }

    fn collect_events(&mut self, events: &mut Events) {
        let has_work = !self.writable.is_empty() || (!self.readable.is_empty() && self.may_read());
        match self.poll.poll(events, has_work.then_some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => events.clear(),
            result => result.expect("polling fails only on arguments that we control"),
        }
        for event in events.iter().filter(|event| event.token() != WAKER) {
            let id = client_of(event.token());
            let Some(peer) = self.peers.get_mut(id) else { continue };
            let has_hung_up = event.is_read_closed() || event.is_error();
            let mut connection = peer.connection.lock();
            connection.is_hung_up |= has_hung_up;
            let has_room = event.is_writable() && mem::take(&mut connection.is_congested);
            drop(connection);
            if has_room {
                peer.queue_write(id, &mut self.writable);
            }
            peer.has_input |= event.is_readable() || has_hung_up;
            peer.queue_read(id, &mut self.readable);
        }
    }

    fn obey(&mut self, mut parcel: Parcel<Order>) {
        let (orders, mut bytes) = parcel.open();
        for (id, order) in orders {
            match order {
                Order::Open(connection) => self.open(id, connection),
                Order::Share(bytes) => self.peers[id].output.share(&bytes),
                Order::Flush { len, role, wants_input } => {
                    let peer = &mut self.peers[id];
                    peer.output.extend(bytes.split_off(..len).expect("it is in the parcel"));
                    peer.role = role;
                    peer.queue_write(id, &mut self.writable);
                    if wants_input {
                        self.lent -= peer.stop_lending();
                        peer.queue_read(id, &mut self.readable);
                    }
                }
                Order::Finish => {
                    let peer = &mut self.peers[id];
                    peer.is_finishing = true;
                    peer.queue_write(id, &mut self.writable);
                }
                Order::Retry => {
                    let peer = &mut self.peers[id];
                    peer.connection.lock().is_congested = false;
                    peer.has_input = true;
                    peer.queue_write(id, &mut self.writable);
                    peer.queue_read(id, &mut self.readable);
                }
                Order::Close => self.close(id),
            }
        }
    }

    fn open(&mut self, id: ClientId, connection: SharedConnection) {
        let interest = Interest::READABLE | Interest::WRITABLE;
        let registry = self.poll.registry();
        if let Err(error) = registry.register(connection.lock().source(), token_of(id), interest) {
            self.reports.push(id, Report::End(Some(error)));
        }
        let peer = Peer {
            connection,
            output: Output::default(),
            role: Role::Normal,
            reading: Reading::Idle,
            has_input: false,
            is_write_queued: false,
            is_finishing: false,
        };
        self.peers.insert(id, peer.into());
    }

    fn close(&mut self, id: ClientId) {
        // What was released in an earlier turn of the command thread still gets its chance.
        self.write(id);
        let Some(mut peer) = self.peers.remove(id) else { return };
        self.lent -= peer.stop_lending();
        // A forked child may share the socket, and then closing it would not end its events.
        let _ = self.poll.registry().deregister(peer.connection.lock().source());
    }

    fn write(&mut self, id: ClientId) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        peer.is_write_queued = false;
        match peer.write(id, &mut self.reports) {
            Ok(Sent::AllThatFits) => {}
            Ok(Sent::Share) => return peer.queue_write(id, &mut self.writable),
            Err(error) => {
                self.reports.push(id, Report::Unsent(peer.output.len(), error));
                peer.output.clear();
                peer.connection.lock().is_hung_up = true;
                peer.has_input = true;
                peer.queue_read(id, &mut self.readable);
            }
        }
        if peer.output.is_empty() {
            peer.output.shrink();
        }
        if peer.is_finishing && !peer.connection.lock().is_congested {
            peer.is_finishing = false;
            self.reports.push(id, Report::Finished);
        }
    }

    fn read_all(&mut self, buffer: &mut [u8]) {
        while self.may_read()
            && let Some(id) = self.readable.pop_front()
        {
            let Some(peer) = self.peers.get_mut(id) else { continue };
            self.lent += peer.read(id, buffer, &mut self.reports);
            // A step of a TLS handshake may need an answer.
            if peer.connection.lock().has_unsent() {
                peer.queue_write(id, &mut self.writable);
            }
            let (reports, bytes) = self.reports.size();
            if reports >= REPORTS_PER_PARCEL || bytes >= READ_SIZE {
                self.reports.post();
            }
        }
    }
}

impl Peer {
    fn queue_read(&mut self, id: ClientId, queue: &mut VecDeque<ClientId>) {
        if self.has_input && self.reading == Reading::Idle {
            self.reading = Reading::Queued;
            queue.push_back(id);
        }
    }

    fn queue_write(&mut self, id: ClientId, queue: &mut VecDeque<ClientId>) {
        if !mem::replace(&mut self.is_write_queued, true) {
            queue.push_back(id);
        }
    }

    /// Returns the number of bytes that were lent.
    fn stop_lending(&mut self) -> usize {
        let Reading::Lent(len) = self.reading else { return 0 };
        self.reading = Reading::Idle;
        len
    }

    /// Reports up to [`READ_SIZE`] bytes of input and returns their number, or reports its end.
    fn read(&mut self, id: ClientId, buffer: &mut [u8], reports: &mut Outbox<Report>) -> usize {
        let mut connection = self.connection.lock();
        let handshake = connection.handshake();
        let mut received = connection.read(buffer);
        if connection.handshake() != handshake {
            reports.push(id, Report::Handshake(connection.handshake()));
        }
        let mut total = 0;
        while let Received::Bytes { len, has_more } = received {
            reports.push_bytes(&buffer[..len]);
            total += len;
            self.has_input = has_more;
            if len < buffer.len() || total >= READ_SIZE {
                break;
            }
            received = connection.read(buffer);
        }
        if total > 0 {
            // An end that came with it is found again by the next read.
            self.reading = Reading::Lent(total);
            reports.push(id, Report::Input { len: total, is_hung_up: connection.is_hung_up });
            return total;
        }
        self.has_input = false;
        self.reading = Reading::Ended;
        match received {
            Received::End => reports.push(id, Report::End(None)),
            Received::Failed(error) => reports.push(id, Report::End(Some(error))),
            Received::Nothing | Received::Bytes { .. } => self.reading = Reading::Idle,
        }
        0
    }

    fn write(&mut self, id: ClientId, reports: &mut Outbox<Report>) -> io::Result<Sent> {
        let mut connection = self.connection.lock();
        let waiting = self.output.len();
        if (waiting == 0 && !connection.has_unsent()) || connection.is_congested {
            return Ok(Sent::AllThatFits);
        }
        let outcome = connection.write(&mut self.output, self.role);
        let sent = Report::Sent(waiting - self.output.len());
        // A replica is given more only once this has left.
        if self.role == Role::Replica {
            reports.push(id, sent);
        } else {
            reports.push_quietly(id, sent);
        }
        outcome
    }
}
