//! Setting up replicas, and a random load of writes to try them with.

use std::fs;

use larder::collections::Rng;
use rand::seq::IndexedRandom;
use rand::{Rng as _, SeedableRng};

use super::client::{Client, request};
use super::grammar::Grammar;
use super::server::Server;
use super::transcript::files;
use super::wait_until;

/// A master's flags with which a sync starts at once.
pub const PROMPT: &str = "--repl-diskless-sync-delay 0";

#[track_caller]
pub fn point_at(replica: &Server, port: u16) {
    let (mut client, line) = (replica.client(), format!("REPLICAOF 127.0.0.1 {port}"));
    wait_until("the replica is not loading", || !client.call(&line).is_error());
}

#[track_caller]
pub fn follow(replica: &Server, master: &Server) {
    point_at(replica, master.port());
    catch_up(replica, master);
}

/// Waits until the replica is where the master is.
#[track_caller]
pub fn catch_up(replica: &Server, master: &Server) {
    let position =
        |client: &mut Client| ["master_replid", "master_repl_offset"].map(|name| client.info(name));
    let (mut replica, mut master) = (replica.client(), master.client());
    wait_until("the replica has caught up", || {
        position(&mut master) == position(&mut replica)
            && replica.info("master_link_status") == "up"
    });
}

#[track_caller]
pub fn digest(server: &Server) -> String {
    server.client().run("DEBUG DIGEST").to_string()
}

/// The full and the partial syncs that a server has served.
#[track_caller]
pub fn syncs(server: &Server) -> [usize; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| server.client().figure(name))
}

/// Commands of every type from the differential grammars, and deadlines that pass meanwhile.
pub struct Load {
    grammars: Vec<Grammar>,
    /// Commands with any of these words are left out.
    avoided: Vec<&'static str>,
    pub rng: Rng,
}

impl Load {
    pub fn new(seed: u64) -> Self {
        const SOON: &str = "
PEXPIRE <key> ( 1 | 20 )
HPEXPIRE <key> ( 1 | 20 ) FIELDS 1 ( a | b )
3* HSET <key> ( a | b | c ) <value>
EVAL \"redis.call('incr', 'calls') return redis.call('spop', KEYS[1])\" 1 <key>
2* SADD <key> <value> ...
SELECT ( 0 | 1 | 2 )
SWAPDB 1 2";
        let texts =
            files("differential").into_iter().map(|path| fs::read_to_string(path).expect("UTF-8"));
        let grammars = texts.chain([SOON.into()]).map(|text| Grammar::with_common(&text));
        Self { grammars: grammars.collect(), avoided: Vec::new(), rng: Rng::seed_from_u64(seed) }
    }

    /// Takes lists of words, with spaces between them.
    pub fn without(self, lists: &[&'static str]) -> Self {
        Self { avoided: lists.iter().flat_map(|list| list.split(' ')).collect(), ..self }
    }

    /// Runs `count` commands of one grammar, in a database of its choice.
    pub fn run(&mut self, server: &Server, count: usize) {
        let grammar = self.grammars.choose(&mut self.rng).expect("a grammar");
        let mut requests = vec![request(&format!("SELECT {}", self.rng.random_range(0..8)))];
        for _ in 0..count {
            let command = grammar.draw(&mut self.rng);
            let has = |avoided: &&str| {
                command.words.iter().any(|word| word.eq_ignore_ascii_case(avoided.as_bytes()))
            };
            if !self.avoided.iter().any(has) {
                requests.extend(command.requests());
            }
        }
        server.client().play(&requests);
    }
}
