//! A master and its replicas under clients' load, for the simulators of Sentinel and the cluster.
//!
//! The servers are toys around the real [`Member`]. Their data is their whole stream, in which an
//! offset counts records. Clients go to any server that takes itself for a master.

mod history;
mod links;

use rand::{Rng as _, SeedableRng};

use self::history::Call;
pub use self::history::History;
use self::links::Link;
use super::{Id, Member, Memory, Review, Roster, Status, Term, Testimony, Trust};
use crate::collections::Rng;
use crate::sys::clock::Millis;

/// The time between two calls of [`Shard::step`].
pub const STEP: Millis = 25;

const TIMEOUT: Millis = 2000;

#[derive(Clone, Debug, PartialEq)]
enum Record {
    Write(u64),
    Roster(Roster),
    /// Unique, so that no two masters' streams look alike.
    Ping(u64),
}

/// A reply that waits for an offset to be confirmed.
struct Held {
    call: Call,
    shown: Vec<u64>,
    offset: i64,
    since: Millis,
}

/// What a crash leaves of a server's files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Crash {
    /// It synced every write.
    KeepingAll,
    LosingTail,
    LosingDisk,
}

pub struct Server {
    pub member: Member,
    pub master: Option<usize>,
    pub is_up: bool,
    pub frozen_until: Millis,
    pub is_paused: bool,
    pub is_doubting: bool,
    /// `durable-replicas`.
    pub wanted: usize,
    trust: Trust,
    stream: Vec<Record>,
    held: Vec<Held>,
    /// No read is answered before this offset is confirmed.
    latest_write: Option<i64>,
    /// Its file, and whether that vouches for its data.
    file: Option<(Memory, bool)>,
}

impl Server {
    pub fn offset(&self) -> i64 {
        self.stream.len() as i64
    }

    pub fn testimony(&self) -> Option<Testimony> {
        self.member.testimony(Some(self.offset()))
    }

    fn list(&self) -> Vec<u64> {
        let value =
            |record: &Record| if let Record::Write(value) = record { Some(*value) } else { None };
        self.stream.iter().filter_map(value).collect()
    }

    fn runs(&self, now: Millis) -> bool {
        self.is_up && now >= self.frozen_until
    }
}

pub struct Shard {
    pub servers: Vec<Server>,
    pub history: History,
    pub max_delay: Millis,
    /// Reads ask the replicas, as with `replica-serve-stale-data no`.
    pub is_strict: bool,
    links: Vec<Link>,
    now: Millis,
    rng: Rng,
}

impl Shard {
    /// Server 0 is the master.
    pub fn new(servers: usize, wanted: usize, seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let server = |_| Server {
            member: Member::new(Id(rng.random())),
            master: None,
            is_up: true,
            frozen_until: 0,
            is_paused: false,
            is_doubting: false,
            wanted,
            trust: Trust::Habit,
            stream: Vec::new(),
            held: Vec::new(),
            latest_write: None,
            file: None,
        };
        let mut shard = Self {
            servers: (0..servers).map(server).collect(),
            history: History::default(),
            max_delay: 30,
            is_strict: true,
            links: Vec::new(),
            now: 0,
            rng,
        };
        for index in 1..servers {
            shard.follow(index, 0, Trust::Habit);
        }
        shard
    }

    pub fn follow(&mut self, index: usize, master: usize, trust: Trust) {
        let server = &mut self.servers[index];
        if server.master == Some(master) && !server.is_doubting {
            return;
        }
        server.master = Some(master);
        server.trust = trust;
        server.is_doubting = false;
        server.held.clear();
        server.member.follow();
        self.hang_up(index);
    }

    pub fn succeed(&mut self, index: usize, term: Term) -> Result<(), &'static str> {
        self.servers[index].member.succeed(term)?;
        self.take_over(index);
        Ok(())
    }

    pub fn force(&mut self, index: usize) {
        self.servers[index].member.force(self.now);
        self.take_over(index);
    }

    pub fn take_over(&mut self, index: usize) {
        let server = &mut self.servers[index];
        if server.master.take().is_some() {
            server.latest_write = None;
            server.is_doubting = false;
            server.stream.push(Record::Ping(self.rng.random()));
            self.hang_up(index);
        }
    }

    pub fn crash(&mut self, index: usize, crash: Crash) {
        let server = &mut self.servers[index];
        if !std::mem::take(&mut server.is_up) {
            return;
        }
        let is_whole = crash == Crash::KeepingAll && server.member.is_leading();
        server.file = server.member.memory().map(|memory| (memory, is_whole));
        server.held.clear();
        server.is_paused = false;
        let kept = match crash {
            Crash::KeepingAll => server.stream.len(),
            Crash::LosingTail => server.stream.len().saturating_sub(self.rng.random_range(0..40)),
            Crash::LosingDisk => {
                server.file = None;
                0
            }
        };
        // An AOF holds the writes, but not their offsets.
        server.stream.truncate(kept);
        server.stream.retain(|record| matches!(record, Record::Write(_)));
        server.stream.insert(0, Record::Ping(self.rng.random()));
        self.hang_up(index);
    }

    /// Starts a server that is down, as a replica of `master` if it has one.
    pub fn restart(&mut self, index: usize, master: Option<usize>) {
        let server = &mut self.servers[index];
        if std::mem::replace(&mut server.is_up, true) {
            return;
        }
        server.member = Member::new(Id(self.rng.random()));
        server.master = master;
        server.trust = Trust::Habit;
        server.is_doubting = false;
        server.latest_write = None;
        if master.is_some() {
            server.member.follow();
        }
        if let Some((memory, is_whole)) = &server.file {
            server.member.recall(memory);
            if *is_whole && server.member.is_lost() {
                server.member.resume(memory);
                server.latest_write = Some(server.offset());
            }
        }
    }

    /// The master that can take writes, if there is one.
    pub fn ready_master(&self) -> Option<usize> {
        self.servers.iter().position(|server| {
            let is_ready = server.wanted == 0 || server.member.status() == Some(Status::Ready);
            server.is_up && server.master.is_none() && is_ready
        })
    }

    /// Moves the records and acknowledgements on, and gives each master a turn.
    pub fn step(&mut self, now: Millis, is_cut: impl Fn(usize, usize) -> bool) {
        self.now = now;
        self.connect(&is_cut);
        self.carry(&is_cut);
        for index in 0..self.servers.len() {
            if self.servers[index].runs(now) && self.servers[index].master.is_none() {
                if self.rng.random_ratio(1, 5) {
                    self.serve_client(index);
                }
                self.review(index);
                self.release(index);
            }
        }
    }

    fn serve_client(&mut self, index: usize) {
        let server = &mut self.servers[index];
        let call = self.history.call(self.rng.random_bool(0.5).then(|| self.rng.random()));
        let is_durable = server.wanted > 0 || server.member.is_lost();
        let is_ready = server.member.status() == Some(Status::Ready);
        let record = match call.value {
            _ if server.is_paused || server.member.is_lost() => return,
            Some(value) => Some(Record::Write(value)),
            None => (self.is_strict && is_durable).then(|| Record::Ping(self.rng.random())),
        };
        if let Some(record) = record {
            if is_durable && !is_ready {
                return;
            }
            server.stream.push(record);
            server.latest_write = Some(server.offset());
        }
        match server.latest_write.filter(|_| is_durable) {
            Some(offset) => {
                server.held.push(Held { call, shown: server.list(), offset, since: self.now });
            }
            None => self.history.reply(call, &server.list()),
        }
    }

    fn review(&mut self, index: usize) {
        let followers = self.followers_of(index);
        let Server { member, stream, wanted, .. } = &mut self.servers[index];
        member.review(
            &Review { wanted: *wanted, followers: &followers, now: self.now },
            |roster| {
                stream.push(Record::Roster(roster.clone()));
                stream.len() as i64
            },
        );
    }

    fn release(&mut self, index: usize) {
        let server = &mut self.servers[index];
        let reach = server.member.confirmed_offset();
        for held in server.held.extract_if(.., |held| Some(held.offset) <= reach) {
            self.history.reply(held.call, &held.shown);
        }
        server.held.retain(|held| self.now - held.since <= TIMEOUT);
    }
}
