//! A model of a master or a replica, as much of one as a Sentinel sees.

use std::fmt::Write;

use super::world::{SERVER_PORT, World, host_of};
use crate::quorum::{Message, Trust};
use crate::resp::{Argv, Reply, Words};
use crate::sys::clock::Millis;

#[derive(Clone, Default)]
pub struct Server {
    pub master: Option<usize>,
    pub is_linked: bool,
    pub priority: u32,
    /// Stands for the replication id.
    pub history: u32,
    pub offset: i64,
    pub has_data: bool,
    pub has_missed_writes: bool,
    /// It runs with `replica-empty-master refuse`.
    pub refuses_empty: bool,
    /// It starts a sync no earlier.
    pub sync_at: Millis,
    /// Its master lists it, though it has received nothing yet.
    pub is_in_first_sync: bool,
    is_refusing: bool,
    /// It was told this master, and so takes whatever that has.
    is_told: bool,
    pub started_at: Millis,
    unlinked_at: Option<Millis>,
}

impl Server {
    pub fn new(master: Option<usize>) -> Self {
        Self { master, priority: 100, history: 1, has_data: true, ..Self::default() }
    }

    pub fn restart(&mut self, now: Millis) {
        self.started_at = now;
        self.is_linked = false;
        self.unlinked_at = None;
    }
}

impl World {
    /// Masters take a write, and replicas follow as far as the network lets them.
    pub fn replicate(&mut self) {
        for index in 0..self.servers.len() {
            let Some(master) = self.servers[index].master else {
                self.servers[index].offset += i64::from(self.is_up[index]);
                continue;
            };
            let source = self.servers[master].clone();
            let is_served = self.is_up[index]
                && self.is_up[master]
                && !self.is_cut(index, master)
                && (source.master.is_none() || source.is_linked)
                && self.now >= source.started_at + 200;
            let replica = &mut self.servers[index];
            let would_lose = replica.has_data && !source.has_data && !replica.is_told;
            replica.is_refusing |= is_served && would_lose && replica.refuses_empty;
            if is_served && !replica.is_refusing && self.now >= replica.sync_at {
                replica.is_linked = true;
                replica.is_told = false;
                replica.history = source.history;
                replica.offset = source.offset;
                replica.has_data = source.has_data;
            } else if std::mem::take(&mut replica.is_linked) {
                replica.unlinked_at = Some(self.now);
            }
        }
    }

    pub fn replicate_durably(&mut self) {
        let Some(shard) = &mut self.shard else { return };
        for (server, &until) in shard.servers.iter_mut().zip(&self.frozen_until) {
            server.frozen_until = until;
        }
        shard.step(self.now, |one, other| self.cuts.contains(&(one, other)));
        self.mirror_shard();
    }

    fn mirror_shard(&mut self) {
        let Some(shard) = &self.shard else { return };
        for (index, (server, real)) in self.servers.iter_mut().zip(&shard.servers).enumerate() {
            if server.is_linked && !shard.is_linked(index) {
                server.unlinked_at = Some(self.now);
            }
            server.is_linked = shard.is_linked(index);
            server.master = real.master;
            server.offset = real.offset();
            server.is_refusing = real.is_doubting;
        }
    }

    /// Carries out a command that changes a role or a promise, and tells whether it was one.
    fn steer_shard(&mut self, host: usize, words: &[&[u8]]) -> bool {
        let Some(shard) = &mut self.shard else { return false };
        let server = &mut shard.servers[host];
        match words {
            [b"SLAVEOF", b"NO", _] if server.master.is_some() => shard.force(host),
            [b"SLAVEOF", b"NO", _] => {}
            [b"SLAVEOF", master, _] => {
                shard.follow(host, host_of(str::from_utf8(master).unwrap()), Trust::Sentinel);
            }
            [b"REPLCONF", b"DURABLE", text] => match Message::parse(text).unwrap() {
                Message::Fence(term) => server.member.promise(term),
                Message::Consent { elector, electors, claim } => {
                    server.member.hear_consent(elector, electors, claim);
                }
                Message::Succeed { heir, term } => {
                    if server.testimony().is_some_and(|own| own.is_chosen(heir, term)) {
                        shard.succeed(host, term).unwrap();
                    }
                }
                other => panic!("a Sentinel sent {other}"),
            },
            _ => return false,
        }
        self.mirror_shard();
        true
    }

    pub fn serve(&mut self, host: usize, wire: usize, request: Argv, out: &mut Reply<'_>) {
        let words = request.words();
        match (&words[0], &mut self.wires[wire].transaction) {
            (b"MULTI", transaction) => {
                *transaction = Some(Vec::new());
                out.ok();
            }
            (b"EXEC", transaction) => {
                let queued = transaction.take().expect("MULTI came first");
                out.array(queued.len());
                for request in &queued {
                    self.execute(host, wire, request.words(), out);
                }
            }
            (_, Some(queued)) => {
                queued.push(request);
                out.status("QUEUED");
            }
            (_, None) => self.execute(host, wire, words, out),
        }
    }

    fn execute(&mut self, host: usize, wire: usize, words: Words<'_>, out: &mut Reply<'_>) {
        match &words.iter().collect::<Vec<_>>()[..] {
            words if self.steer_shard(host, words) => {}
            [b"PING"] => return out.status("PONG"),
            [b"INFO"] => return out.bulk(self.info(host)),
            [b"SUBSCRIBE", _] => self.wires[wire].is_subscribed = true,
            [b"PUBLISH", channel, hello] => self.broadcast(host, channel, hello),
            [b"SLAVEOF", master, _] => {
                let master = (master != b"NO").then(|| host_of(str::from_utf8(master).unwrap()));
                let server = &mut self.servers[host];
                if server.master != master || server.is_refusing {
                    server.master = master;
                    server.is_told = true;
                    server.is_refusing = false;
                    server.is_linked = false;
                    server.unlinked_at = None;
                    server.sync_at = self.now + self.sync_time;
                }
            }
            [b"CLIENT", b"KILL", b"TYPE", kind] => {
                let is_subscribed = kind == b"pubsub";
                self.break_wires(|id, it| {
                    id != wire && it.ends[1] == host && it.is_subscribed == is_subscribed
                });
            }
            [b"CLIENT", b"SETNAME", _] | [b"CONFIG", b"REWRITE"] => {}
            other => panic!("a Sentinel sent {other:?}"),
        }
        out.ok();
    }

    fn info(&self, host: usize) -> String {
        let server = &self.servers[host];
        let mut text = format!("run_id:{host}-{}\r\n", server.started_at);
        let mut line = |line: std::fmt::Arguments<'_>| write!(text, "{line}\r\n").unwrap();
        line(format_args!("uptime_in_seconds:{}", (self.now - server.started_at) / 1000));
        line(format_args!("role:{}", if server.master.is_some() { "slave" } else { "master" }));
        line(format_args!("master_replid:{:040}", server.history));
        if let Some(master) = server.master {
            line(format_args!("master_host:{}\r\nmaster_port:{SERVER_PORT}", self.name(master)));
            line(format_args!(
                "master_link_status:{}",
                if server.is_linked { "up" } else { "down" }
            ));
            line(format_args!("slave_priority:{}", server.priority));
            line(format_args!("slave_repl_offset:{}", server.offset));
            if server.has_missed_writes {
                line(format_args!("slave_data:incomplete"));
            }
            if !server.is_linked {
                let seconds = server.unlinked_at.map_or(-1, |at| (self.now - at) / 1000);
                line(format_args!("master_link_down_since_seconds:{seconds}"));
                line(format_args!("master_sync_refused:{}", u8::from(server.is_refusing)));
            }
        }
        for (index, replica) in self.servers.iter().enumerate() {
            if replica.master == Some(host) && (replica.is_linked || replica.is_in_first_sync) {
                line(format_args!("slave{index}:ip={},port={SERVER_PORT}", self.name(index)));
            }
        }
        if let Some(real) = self.shard.as_ref().map(|shard| &shard.servers[host]) {
            line(format_args!("durable_replicas:{}", real.wanted));
            if real.member.is_lost() {
                line(format_args!("durable_state:lost"));
            }
            if let Some(claim) = real.member.claim() {
                line(format_args!("durable_claim:{claim}"));
            }
            if let Some(testimony) = real.testimony() {
                line(format_args!("durable_testimony:{testimony}"));
            }
        }
        if server.has_data {
            line(format_args!("db0:keys=1"));
        }
        text
    }
}
