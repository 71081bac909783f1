//! A model of TCP. Each direction keeps its order; a lost packet or a partition holds it up until a
//! retransmission gets through, even if its sender has given up meanwhile.

use std::collections::VecDeque;
use std::mem;

use rand::Rng as _;

use super::world::{Event, World, ip_of};
use crate::resp::{Argv, Protocol, Reply};
use crate::sentinel::LinkId;

pub enum Packet {
    Connect,
    Accept,
    Request(Argv),
    Reply(Vec<u8>),
    Reset,
}

/// End 0 is the Sentinel that dialled, and end 1 is the host that it dialled.
pub struct Wire {
    pub ends: [usize; 2],
    /// Gone once the dialler has closed it or died.
    pub link: Option<LinkId>,
    is_accepted: bool,
    pub is_subscribed: bool,
    pub transaction: Option<Vec<Argv>>,
    /// What travels towards each end.
    queues: [VecDeque<Packet>; 2],
}

impl World {
    pub fn connect(&mut self, from: usize, to: usize, link: LinkId) {
        self.open.insert((from, link.clone()), self.wires.len());
        self.wires.push(Wire {
            ends: [from, to],
            link: Some(link),
            is_accepted: false,
            is_subscribed: false,
            transaction: None,
            queues: Default::default(),
        });
        self.transmit(self.wires.len() - 1, 1, Packet::Connect);
    }

    pub fn transmit(&mut self, wire: usize, end: usize, packet: Packet) {
        let queue = &mut self.wires[wire].queues[end];
        queue.push_back(packet);
        if queue.len() == 1 {
            let delay = self.rng.random_range(1..=self.max_delay);
            self.schedule(delay, Event::Arrival(wire, end));
        }
    }

    /// Closes the dialler's end.
    pub fn abandon(&mut self, wire: usize) -> Option<LinkId> {
        let link = self.wires[wire].link.take()?;
        self.open.remove(&(self.wires[wire].ends[0], link.clone()));
        self.transmit(wire, 1, Packet::Reset);
        Some(link)
    }

    /// Closes the accepted end of the wires that match.
    pub fn break_wires(&mut self, matches: impl Fn(usize, &Wire) -> bool) {
        for id in 0..self.wires.len() {
            if self.wires[id].is_accepted && matches(id, &self.wires[id]) {
                self.wires[id].is_accepted = false;
                self.transmit(id, 0, Packet::Reset);
            }
        }
    }

    pub fn broadcast(&mut self, host: usize, channel: &[u8], payload: &[u8]) {
        let mut message = Vec::new();
        Reply::new(&mut message, Protocol::Resp2).bulks([b"message", channel, payload]);
        let is_listening =
            |wire: &Wire| wire.ends[1] == host && wire.is_subscribed && wire.is_accepted;
        let ids: Vec<_> =
            self.open.values().copied().filter(|&id| is_listening(&self.wires[id])).collect();
        for id in ids {
            self.transmit(id, 0, Packet::Reply(message.clone()));
        }
    }

    pub fn arrive(&mut self, wire: usize, end: usize) {
        let ends = self.wires[wire].ends;
        let is_lost = self.is_cut(ends[0], ends[1]) || self.rng.random_bool(self.loss);
        if is_lost || self.now < self.frozen_until[ends[end]] {
            let backoff = self.rng.random_range(200..1500);
            return self.schedule(backoff, Event::Arrival(wire, end));
        }
        for packet in mem::take(&mut self.wires[wire].queues[end]) {
            match end {
                0 => self.reach_dialler(wire, packet),
                _ => self.reach_listener(wire, packet),
            }
        }
    }

    fn reach_dialler(&mut self, wire: usize, packet: Packet) {
        let Some(link) = self.wires[wire].link.clone() else { return };
        let host = self.wires[wire].ends[0];
        if matches!(packet, Packet::Reset) {
            self.abandon(wire);
        }
        self.drive(host, |sentinel| match packet {
            Packet::Accept => sentinel.link_connected(&link, ip_of(host)),
            Packet::Reply(bytes) => assert_eq!(sentinel.receive(&link, &bytes), Ok(bytes.len())),
            _ => sentinel.link_closed(&link, "reset"),
        });
    }

    fn reach_listener(&mut self, wire: usize, packet: Packet) {
        let host = self.wires[wire].ends[1];
        match packet {
            Packet::Connect => {
                self.wires[wire].is_accepted = self.is_up[host];
                self.transmit(
                    wire,
                    0,
                    if self.is_up[host] { Packet::Accept } else { Packet::Reset },
                );
            }
            Packet::Request(request) if self.wires[wire].is_accepted => {
                let mut bytes = Vec::new();
                let mut out = Reply::new(&mut bytes, Protocol::Resp2);
                if host < self.servers.len() {
                    self.serve(host, wire, request, &mut out);
                } else {
                    self.serve_peer(host, &request, &mut out);
                }
                self.transmit(wire, 0, Packet::Reply(bytes));
            }
            _ => self.wires[wire].is_accepted = false,
        }
    }
}
