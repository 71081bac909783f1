//! Links from replicas to masters. Each direction keeps its order, and a partition holds it up.

use std::collections::VecDeque;

use rand::Rng as _;

use super::{Record, Shard, TIMEOUT};
use crate::quorum::{Follower, Trust};
use crate::sys::clock::Millis;

const HEARTBEAT: Millis = 1000;

enum Delivery {
    Snapshot(Vec<Record>),
    Record(Record),
}

pub struct Link {
    replica: usize,
    master: usize,
    /// What was sent before an end closed still arrives at the other.
    is_open_at_replica: bool,
    is_open_at_master: bool,
    is_streaming: bool,
    /// The records that the master has sent.
    sent: usize,
    to_replica: VecDeque<(Millis, Delivery)>,
    to_master: VecDeque<(Millis, Follower)>,
    acked_at: Millis,
    /// The latest acknowledgement that the master has, and since when.
    heard: Option<(Follower, Millis)>,
}

impl Shard {
    pub fn is_linked(&self, replica: usize) -> bool {
        let is_up = |link: &Link| link.is_open_at_replica && link.is_streaming;
        self.links.iter().any(|link| link.replica == replica && is_up(link))
    }

    /// Closes a server's ends of all its links.
    pub fn hang_up(&mut self, index: usize) {
        for link in &mut self.links {
            link.is_open_at_replica &= link.replica != index;
            link.is_open_at_master &= link.master != index;
        }
    }

    pub(super) fn followers_of(&self, master: usize) -> Vec<Follower> {
        let links =
            self.links.iter().filter(|link| link.master == master && link.is_open_at_master);
        let heard = links.filter_map(|link| link.heard);
        heard.filter(|(_, at)| self.now - at <= TIMEOUT).map(|(follower, _)| follower).collect()
    }

    pub(super) fn connect(&mut self, is_cut: &impl Fn(usize, usize) -> bool) {
        for replica in 0..self.servers.len() {
            let Some(master) = self.servers[replica].master else { continue };
            let is_due = self.rng.random_ratio(1, 8)
                && [replica, master].iter().all(|&index| self.servers[index].runs(self.now))
                && self.servers[master].master.is_none()
                && !is_cut(replica, master)
                && !self.links.iter().any(|it| it.replica == replica && it.is_open_at_replica);
            if is_due {
                self.shake_hands(replica, master);
            }
        }
    }

    fn shake_hands(&mut self, replica: usize, master: usize) {
        let Ok([follower, leader]) = self.servers.get_disjoint_mut([replica, master]) else {
            return;
        };
        let greeting = follower.member.greeting(follower.trust);
        let welcome = leader.member.welcome(greeting, leader.wanted > 0);
        follower.is_doubting = follower.member.consider(Some(welcome), follower.trust).is_err();
        if follower.is_doubting {
            return;
        }
        let continues = leader.stream.starts_with(&follower.stream) && self.rng.random_ratio(5, 6);
        let mut to_replica = VecDeque::new();
        if continues {
            follower.trust = Trust::Habit;
        } else {
            let arrival = self.now + self.rng.random_range(0..600);
            to_replica.push_back((arrival, Delivery::Snapshot(leader.stream.clone())));
            leader.member.snapshot_started();
            // Some replicas drop their data before the snapshot is in.
            if self.rng.random_ratio(1, 4) {
                follower.member.drop_data();
                follower.stream = vec![Record::Ping(self.rng.random())];
            }
        }
        self.links.push(Link {
            replica,
            master,
            is_open_at_replica: true,
            is_open_at_master: true,
            is_streaming: continues,
            sent: if continues { follower.stream.len() } else { leader.stream.len() },
            to_replica,
            to_master: VecDeque::new(),
            acked_at: self.now - HEARTBEAT,
            heard: None,
        });
    }

    pub(super) fn carry(&mut self, is_cut: &impl Fn(usize, usize) -> bool) {
        let mut links = std::mem::take(&mut self.links);
        for link in &mut links {
            let arrival = self.now + self.rng.random_range(0..=self.max_delay);
            if link.is_open_at_master {
                let unsent = self.servers[link.master].stream[link.sent..].iter().cloned();
                link.sent += unsent.len();
                link.to_replica.extend(unsent.map(|record| (arrival, Delivery::Record(record))));
            }
            if !is_cut(link.replica, link.master) {
                self.reach_replica(link, arrival);
                self.reach_master(link);
            }
        }
        links.retain(|link| link.is_open_at_master || link.is_open_at_replica);
        self.links = links;
    }

    fn reach_replica(&mut self, link: &mut Link, arrival: Millis) {
        let replica = &mut self.servers[link.replica];
        if !link.is_open_at_replica || !replica.runs(self.now) {
            return;
        }
        let mut is_due = self.now - link.acked_at >= HEARTBEAT;
        while let Some((_, delivery)) = link.to_replica.pop_front_if(|(at, _)| *at <= self.now) {
            is_due = true;
            match delivery {
                Delivery::Snapshot(stream) => {
                    replica.member.drop_data();
                    replica.stream = stream;
                    replica.trust = Trust::Habit;
                    link.is_streaming = true;
                }
                Delivery::Record(record) => {
                    if let Record::Roster(roster) = &record {
                        replica.member.reach(roster.clone());
                    }
                    replica.stream.push(record);
                }
            }
        }
        if is_due && link.is_streaming {
            let offset = replica.offset();
            let member = &mut replica.member;
            let acked = if member.is_counted() {
                member.confirm(Some(offset)).unwrap_or(0)
            } else {
                offset
            };
            let id = member.greeting(Trust::Habit).id;
            let follower = Follower { id, is_witness: true, acked, fence: member.fence() };
            link.to_master.push_back((arrival, follower));
            link.acked_at = self.now;
        }
        link.is_open_at_replica = link.is_open_at_master || !link.to_replica.is_empty();
    }

    fn reach_master(&mut self, link: &mut Link) {
        if !link.is_open_at_master || !self.servers[link.master].runs(self.now) {
            return;
        }
        while let Some((_, follower)) = link.to_master.pop_front_if(|(at, _)| *at <= self.now) {
            let acked = link.heard.map_or(0, |(earlier, _)| earlier.acked).max(follower.acked);
            link.heard = Some((Follower { acked, ..follower }, self.now));
        }
        link.is_open_at_master = link.is_open_at_replica || !link.to_master.is_empty();
    }
}
