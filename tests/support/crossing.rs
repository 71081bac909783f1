//! A seeded scenario that crosses features on a master and its replica: pauses, eviction, expiry,
//! tracking, scripts, blocking, SWAPDB, rewrites, reloads and changes of role.
//!
//! What must hold throughout:
//! - No write is refused, and every acknowledged increment is kept.
//! - Every job goes to one worker, or is still in its queue.
//! - A client that caches a key is told when it changes.
//! - The replica and the AOF end with the master's data.
//!
//! Its trace holds only what the seed decides, so two kinds of server can be compared by it.

use std::collections::{BTreeMap, VecDeque};

use larder::collections::Rng;
use rand::seq::IndexedRandom;
use rand::{Rng as _, SeedableRng};

use super::client::Client;
use super::replication::{PROMPT, catch_up, digest, follow};
use super::reply::Reply;
use super::server::Server;
use super::{aof, wait_until};

/// The bytes that the data may take. The filler keys together need more.
const ROOM: usize = 2 << 20;
const FILLER_KEYS: usize = 120;
const FILLER_BYTES: usize = 50_000;

/// Writes whose replies the seed decides. `#` is a small number.
const WRITES: &[&str] = &[
    "SET text:# #",
    "APPEND text:# #",
    "DEL text:#",
    "UNLINK hash:# text:#",
    "COPY text:# text:9 REPLACE",
    "MOVE text:# 1",
    "HSET hash:# f# #",
    "HDEL hash:# f#",
    "XGROUP CREATE stream:# readers 0 MKSTREAM",
    "XADD stream:# 1-* field #",
    "XREADGROUP GROUP readers c# COUNT 1 STREAMS stream:# >",
    "XACK stream:# readers 1-#",
    "EVAL \"return redis.call('append', KEYS[1], ARGV[1])\" 1 text:# #",
];

/// Writes whose effect depends on the clock. Their keys start with `passing`, like the filler.
const PASSING_WRITES: &[&str] = &[
    "SET passing:text:# # PX 1#",
    "HSET passing:hash:# f# #",
    "HPEXPIRE passing:hash:# 1# FIELDS 1 f#",
];

const READS: &[&str] = &[
    "GET text:#",
    "HGET hash:# f#",
    "XLEN stream:#",
    "XPENDING stream:# readers",
    "GET passing:text:#",
    "HGET passing:hash:# f#",
    "EXISTS passing:filler:#",
];

const INCREMENTS: &[&[&str]] = &[
    &["INCR total"],
    &["MULTI", "INCR total", "EXEC"],
    &["EVAL \"return redis.call('incr', KEYS[1])\" 1 total"],
];

/// A client that keeps the replies to its reads until it is told to drop them.
struct Cache {
    client: Client,
    replies: BTreeMap<String, Reply>,
}

impl Cache {
    fn new(mut client: Client, mode: &str) -> Self {
        client.run("HELLO 3");
        client.run(&format!("CLIENT TRACKING ON {mode}"));
        Self { client, replies: BTreeMap::new() }
    }

    /// Obeys the invalidations that come before the reply.
    fn call(&mut self, line: &str) -> Reply {
        self.client.send(line);
        loop {
            match self.client.read() {
                Reply::List(b'>', message) => match &message[1] {
                    Reply::List(_, keys) => self.replies.retain(|read, _| {
                        !keys.iter().any(|key| read.split(' ').nth(1) == Some(&key.text()))
                    }),
                    _ => self.replies.clear(),
                },
                reply => return reply,
            }
        }
    }

    fn read(&mut self, line: String) {
        let reply = self.call(&line);
        if !reply.is_error() {
            self.replies.insert(line, reply);
        }
    }

    /// Waits until each reply that it keeps is either invalidated, or what `truth` gets.
    fn verify(&mut self, truth: &mut Client) {
        for read in self.replies.keys().cloned().collect::<Vec<_>>() {
            wait_until(&format!("the cache of {read:?} is right"), || {
                let fresh = truth.call(&read);
                self.call("PING");
                self.replies.get(&read).is_none_or(|cached| *cached == fresh)
            });
        }
    }
}

/// How the scenario's clients reach a server.
pub type Connect<'a> = &'a dyn Fn(&Server) -> Client;

pub struct Crossing<'a> {
    pub master: Server,
    pub replica: Server,
    connect: Connect<'a>,
    /// Whether caches, the replica and the AOF must follow the master. Redis leaves caches stale
    /// after SWAPDB, and a key on its replica that expires during DEBUG RELOAD.
    pub verifies_copies: bool,
    rng: Rng,
    writer: Client,
    /// Two on the master and one on the replica.
    caches: Vec<Cache>,
    /// The blocked workers, in the order in which they came.
    workers: VecDeque<Client>,
    jobs_pushed: usize,
    jobs_done: Vec<i64>,
    increments: i64,
    trace: Vec<String>,
}

impl<'a> Crossing<'a> {
    /// Takes two servers that have yet to start.
    pub fn new(servers: [Server; 2], connect: Connect<'a>, seed: u64) -> Self {
        let [master, replica] = servers.map(|mut server| {
            server.add_flags(&format!("{PROMPT} --appendonly yes --appendfsync no --hz 100"));
            server.add_flags("--repl-backlog-size 64kb --notify-keyspace-events KEA");
            server.started()
        });
        follow(&replica, &master);
        let mut crossing = Self {
            writer: connect(&master),
            master,
            replica,
            connect,
            verifies_copies: true,
            rng: Rng::seed_from_u64(seed),
            caches: Vec::new(),
            workers: VecDeque::new(),
            jobs_pushed: 0,
            jobs_done: Vec::new(),
            increments: 0,
            trace: Vec::new(),
        };
        for server in [&crossing.master, &crossing.replica] {
            let mut client = server.client();
            let limit = client.figure("used_memory") + ROOM;
            client.run(&format!("CONFIG SET maxmemory {limit} maxmemory-policy volatile-lru"));
        }
        crossing.renew_caches();
        crossing
    }

    /// Takes so many random steps, checks the outcome, and returns the trace.
    pub fn play(&mut self, steps: usize) -> Vec<String> {
        type Step<'a> = fn(&mut Crossing<'a>);
        let weighted: [(u32, Step<'a>); _] = [
            (30, Self::write),
            (10, Self::write_passing),
            (10, Self::increment),
            (30, Self::read),
            (8, Self::fill),
            (8, Self::push_jobs),
            (10, Self::add_worker),
            (2, Self::drop_worker),
            (4, Self::write_during_pause),
            (3, Self::swap_databases),
            (2, Self::rewrite),
            (1, Self::reload),
            (1, Self::cut_replica),
            (1, Self::renew_caches),
            (1, Self::fail_over),
            (10, Self::verify_caches),
        ];
        for _ in 0..steps {
            let (_, step) = weighted.choose_weighted(&mut self.rng, |step| step.0).unwrap();
            step(self);
            self.collect_jobs();
        }
        self.verify_caches();
        self.verify_data();
        let data = digest(&self.master);
        if self.verifies_copies {
            self.verify_replica_and_aof(&data);
        }
        self.trace.push(data);
        std::mem::take(&mut self.trace)
    }

    /// Closes every connection of the scenario but the writer's.
    pub fn send_clients_away(&mut self) {
        self.caches.clear();
        self.dismiss_workers();
    }

    fn draw(&mut self, templates: &[&str]) -> String {
        let template = templates.choose(&mut self.rng).unwrap();
        let digit = |letter| if letter == '#' { self.rng.random_range('0'..'3') } else { letter };
        template.chars().map(digit).collect()
    }

    fn traced(&mut self, line: &str) -> Reply {
        let reply = self.writer.call(line);
        assert!(!reply.to_string().starts_with("-OOM"), "{line} gave {reply}");
        self.trace.push(format!("{line}: {reply}"));
        reply
    }

    fn write(&mut self) {
        let line = self.draw(WRITES);
        self.traced(&line);
    }

    fn write_passing(&mut self) {
        let line = self.draw(PASSING_WRITES);
        self.writer.run(&line);
    }

    fn increment(&mut self) {
        for line in *INCREMENTS.choose(&mut self.rng).unwrap() {
            assert!(!self.traced(line).is_error());
        }
        self.increments += 1;
    }

    fn read(&mut self) {
        for index in 0..self.caches.len() {
            let line = self.draw(READS);
            self.caches[index].read(line);
        }
    }

    fn filler(&mut self) -> String {
        let key = format!("passing:filler:{}", self.rng.random_range(0..FILLER_KEYS));
        let script = format!(
            "redis.call('setrange', KEYS[1], {FILLER_BYTES}, 'x') redis.call('expire', KEYS[1], 9999)"
        );
        format!("EVAL \"{script}\" 1 {key}")
    }

    fn fill(&mut self) {
        for _ in 0..10 {
            let line = self.filler();
            self.writer.run(&line);
        }
    }

    fn push_jobs(&mut self) {
        let first = self.jobs_pushed;
        self.jobs_pushed += self.rng.random_range(1..4);
        let jobs: String = (first..self.jobs_pushed).map(|job| format!(" {job}")).collect();
        self.traced(&format!("RPUSH jobs{jobs}"));
    }

    fn add_worker(&mut self) {
        let mut worker = (self.connect)(&self.master);
        let has_jobs = self.writer.run("EXISTS jobs") == ":1";
        worker.send("BLPOP idle jobs 0");
        if has_jobs {
            return self.note_job(&worker.read());
        }
        self.workers.push_back(worker);
        self.wait_for_blocked(self.workers.len());
    }

    fn drop_worker(&mut self) {
        self.workers.pop_front();
        self.wait_for_blocked(self.workers.len());
    }

    fn dismiss_workers(&mut self) {
        self.workers.clear();
        self.wait_for_blocked(0);
    }

    fn blocked(&mut self) -> usize {
        let info = self.writer.run("INFO clients").text();
        let count = info.lines().find_map(|line| line.strip_prefix("blocked_clients:"));
        count.unwrap().parse().unwrap()
    }

    fn wait_for_blocked(&mut self, count: usize) {
        wait_until(&format!("{count} clients are blocked"), || self.blocked() == count);
    }

    /// The workers that are no longer blocked must be those that came first.
    fn collect_jobs(&mut self) {
        if self.workers.is_empty() {
            return;
        }
        for _ in self.blocked()..self.workers.len() {
            let reply = self.workers.pop_front().unwrap().read();
            self.note_job(&reply);
        }
        if !self.workers.is_empty() {
            assert_eq!(self.writer.run("EXISTS jobs"), ":0", "a worker waits beside a job");
        }
    }

    fn note_job(&mut self, reply: &Reply) {
        self.trace.push(format!("a worker got {reply}"));
        self.jobs_done.push(reply.items()[1].int());
    }

    fn write_during_pause(&mut self) {
        let mut held = [(); 2].map(|()| (self.connect)(&self.master));
        self.fill();
        self.writer.run("CLIENT PAUSE 600000 WRITE");
        held[0].send(&self.filler());
        held[1].send("INCR total");
        self.wait_for_blocked(self.workers.len() + held.len());
        self.read();
        self.writer.run("CLIENT UNPAUSE");
        for mut client in held {
            let reply = client.read();
            assert!(!reply.is_error(), "a write that was paused gave {reply}");
        }
        self.increments += 1;
    }

    fn swap_databases(&mut self) {
        self.traced("SWAPDB 0 1");
    }

    fn rewrite(&mut self) {
        // It is refused while another child runs.
        self.writer.call("BGREWRITEAOF");
    }

    fn reload(&mut self) {
        self.traced("DEBUG RELOAD");
    }

    fn cut_replica(&mut self) {
        self.writer.run("CLIENT KILL TYPE replica");
        self.fill();
        catch_up(&self.replica, &self.master);
    }

    fn renew_caches(&mut self) {
        self.caches = vec![
            Cache::new((self.connect)(&self.master), ""),
            Cache::new((self.connect)(&self.master), "BCAST"),
            Cache::new((self.connect)(&self.replica), ""),
        ];
    }

    fn fail_over(&mut self) {
        self.dismiss_workers();
        catch_up(&self.replica, &self.master);
        wait_until("the failover starts", || !self.writer.call("FAILOVER").is_error());
        std::mem::swap(&mut self.master, &mut self.replica);
        self.writer.wait_for_info("role", "slave");
        self.writer.wait_for_info("master_failover_state", "no-failover");
        self.writer = (self.connect)(&self.master);
        catch_up(&self.replica, &self.master);
        // Each cache stays on its server; the last must be the replica's.
        self.verify_caches_of([&self.replica, &self.replica, &self.master].map(Server::client));
        self.renew_caches();
    }

    fn verify_caches(&mut self) {
        self.verify_caches_of([&self.master, &self.master, &self.replica].map(Server::client));
    }

    fn verify_caches_of(&mut self, truths: [Client; 3]) {
        if !self.verifies_copies {
            return;
        }
        for (cache, mut truth) in self.caches.iter_mut().zip(truths) {
            truth.run("HELLO 3");
            cache.verify(&mut truth);
        }
    }

    fn verify_data(&mut self) {
        self.dismiss_workers();
        let mut total = 0;
        let mut jobs = self.jobs_done.clone();
        for db in [1, 0] {
            self.writer.run(&format!("SELECT {db}"));
            total += self.writer.run("INCRBY total 0").int();
            jobs.extend(self.writer.run("LRANGE jobs 0 -1").items().iter().map(Reply::int));
            self.delete_passing_keys();
        }
        jobs.sort_unstable();
        assert_eq!(total, self.increments);
        assert_eq!(jobs, (0..self.jobs_pushed as i64).collect::<Vec<_>>());
    }

    /// By name, since KEYS hides a key that is due, which a digest may still count.
    fn delete_passing_keys(&mut self) {
        for n in 0..FILLER_KEYS {
            self.writer.run(&format!("DEL passing:filler:{n} passing:text:{n} passing:hash:{n}"));
        }
    }

    fn verify_replica_and_aof(&mut self, data: &str) {
        wait_until("the replica agrees", || self.replica.client().call("DEBUG DIGEST") == data);
        aof::wait_for_rewrite(&mut self.writer);
        self.writer.run("DEBUG LOADAOF");
        assert_eq!(digest(&self.master), data);
    }
}
