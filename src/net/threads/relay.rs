//! The reactor's part for the connections of I/O threads: their reports in, their output out.

use std::mem;
use std::rc::Rc;

use super::mail::{Order, Parcel, Report};
use super::{Arrival, Threads};
use crate::client::{ClientId, Piece, State};
use crate::engine::Engine;
use crate::net::Reactor;
use crate::net::outcomes::{end_input, may_await_handshake, note_sent, outlives_write_error};
use crate::resp::Batch;

/// Longer input is a pipeline, which prefetches for itself, or a part of a large value.
const LONGEST_PREFETCHED: usize = 4 << 10;

impl Reactor {
    /// Takes in what the threads have reported, and runs the requests in it.
    pub(in crate::net) fn receive_from_threads(&mut self, engine: &mut Engine) {
        while let Ok(parcel) = self.threads.reports.try_recv() {
            self.threads.unpack(engine, parcel);
        }
        for _ in 0..self.threads.arrivals.len() {
            if self.threads.prefetched == 0 {
                self.threads.prefetch(engine);
            }
            self.threads.prefetched = self.threads.prefetched.saturating_sub(1);
            match self.threads.arrivals.pop_front() {
                Some((id, arrival)) if !engine.core.is_stopping() => {
                    self.take_in(engine, id, arrival)
                }
                _ => break,
            }
        }
    }

    fn take_in(&mut self, engine: &mut Engine, id: ClientId, arrival: Arrival) {
        let Some(remote) = self.threads.remotes.get_mut(id) else { return };
        // A client gets no more input while it is behind with what it has.
        if engine.core.clients[id].is(State::RUNNING | State::RUN_QUEUED) {
            return self.threads.arrivals.push_back((id, arrival));
        }
        match arrival {
            Arrival::Input { parcel, range, is_hung_up } => {
                remote.needs_input = true;
                remote.is_hung_up = is_hung_up;
                engine.core.stats.record_read(remote.thread + 1, range.len());
                engine.receive(self, id, &parcel.bytes()[range]);
                if is_hung_up && engine.core.clients[id].is(State::BLOCKED) {
                    engine.hang_up(id);
                }
                engine.core.clients.queue_flush(id);
            }
            Arrival::End(failure) => {
                remote.is_hung_up = true;
                end_input(engine, id, failure);
            }
        }
    }

    /// What [`Self::flush`] does for a connection that an I/O thread has.
    pub(in crate::net) fn hand_over(&mut self, engine: &mut Engine, id: ClientId) {
        let Some(remote) = self.threads.remotes.get_mut(id) else { return };
        let orders = &mut self.threads.all[remote.thread].orders;
        let client = &mut engine.core.clients[id];
        let wants_input = !client.is(State::RUN_QUEUED) && mem::take(&mut remote.needs_input);
        if wants_input || client.output.has_unreleased() {
            let mut len = 0;
            client.output.hand_over(|piece| match piece {
                Piece::Shared(bytes) => orders.push(id, Order::Share(bytes)),
                Piece::Last(bytes) => {
                    len = bytes.len();
                    orders.push_bytes(bytes);
                }
            });
            orders.push(id, Order::Flush { len, role: client.role, wants_input });
        }
        if !client.is_done() {
            return;
        }
        if client.output.is_empty() && !remote.is_tls {
            return self.close(engine, id);
        }
        let awaits_refusal =
            remote.handshake.is_some() && !remote.is_hung_up && may_await_handshake(engine, id);
        if !awaits_refusal && !mem::replace(&mut remote.is_finishing, true) {
            orders.push(id, Order::Finish);
        }
    }
}

impl Threads {
    /// Queues a parcel's input, and acts on the rest of it.
    fn unpack(&mut self, engine: &mut Engine, mut parcel: Parcel<Report>) {
        self.unpacked.extend(parcel.open().0);
        let parcel = Rc::new(parcel);
        let mut offset = 0;
        for (id, report) in self.unpacked.drain(..) {
            let start = offset;
            if let Report::Input { len, .. } = report {
                offset += len;
            }
            let Some(remote) = self.remotes.get_mut(id) else { continue };
            let clients = &mut engine.core.clients;
            match report {
                Report::Input { is_hung_up, .. } => {
                    let parcel = Rc::clone(&parcel);
                    let input = Arrival::Input { parcel, range: start..offset, is_hung_up };
                    self.arrivals.push_back((id, input));
                }
                Report::End(failure) => self.arrivals.push_back((id, Arrival::End(failure))),
                Report::Sent(len) => {
                    clients[id].output.confirm(len);
                    note_sent(&mut engine.core, id, remote.thread + 1, len);
                }
                Report::Unsent(len, error) => {
                    clients[id].output.write_off(len);
                    remote.is_hung_up |= outlives_write_error(engine, id, error);
                }
                Report::Handshake(handshake) => {
                    remote.handshake = handshake;
                    clients.queue_flush(id);
                }
                Report::Finished => clients.close(id),
            }
        }
    }

    /// Starts loading the keys of the next requests, as far as they lie together in one parcel.
    fn prefetch(&mut self, engine: &mut Engine) {
        let Some((id, Arrival::Input { parcel, range: first, .. })) = self.arrivals.front() else {
            return;
        };
        let mut end = first.start;
        for (_, arrival) in self.arrivals.iter().take(Batch::CAPACITY) {
            match arrival {
                Arrival::Input { parcel: next, range, .. }
                    if Rc::ptr_eq(next, parcel)
                        && range.start == end
                        && range.len() <= LONGEST_PREFETCHED =>
                {
                    end = range.end;
                    self.prefetched += 1;
                }
                _ => break,
            }
        }
        if self.prefetched > 1 && self.remotes.contains_key(*id) {
            engine.prefetch(*id, &parcel.bytes()[first.start..end]);
        }
    }
}
