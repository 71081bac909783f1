//! Every command, with random arguments, from several connections in every state.
//!
//! `FUZZ_SEEDS` is the number of seeds to run, and `FUZZ_FIRST` the first. A seed fixes what is sent,
//! but not how the connections interleave.

use std::io::{ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use larder::text::words::{quote, split};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::generator::{Generator, Words};
use super::{setting, vocabulary};
use crate::support::client::{Client, encode};
use crate::support::reply::Reply;
use crate::support::server::Server;
use crate::support::{PATIENCE, aof, dataset, wait_until};

const CHAPTERS: usize = 4;
const STEPS: usize = 120;
const MOST_MEMORY: usize = 256 << 20;

/// Small thresholds, so that values cross them; and others get turns inside scripts and loads.
const FLAGS: &str = "--databases 4 --proto-max-bulk-len 1mb --notify-keyspace-events KEAmn \
    --list-max-listpack-size 4 --list-compress-depth 1 --stream-node-max-entries 4 \
    --set-max-intset-entries 8 --set-max-listpack-entries 8 --hash-max-listpack-entries 8 \
    --zset-max-listpack-entries 8 --hll-sparse-max-bytes 60 --busy-reply-threshold 1 \
    --loading-process-events-interval-bytes 1024 --repl-diskless-sync-delay 0 --appendfsync no";

const MORE_DATA: &[&str] = &[
    "SETRANGE long 300 end",
    "HSET hash:plain a 1 b 2.5",
    "GEOADD places 13.4 38.1 a 15 37 b 180 85 c -180 -85 m1",
    "PFADD sparse a b c",
    "PFADD dense a b c",
    "PFDEBUG TODENSE dense",
    "ACL SETUSER limited reset on >secret ~*:small %R~*:large &a +@all -@dangerous (+@read ~s*)",
];

/// How a connection begins.
const OPENINGS: &[&[&str]] = &[
    &[],
    &[],
    &["HELLO 3"],
    &["HELLO 3"],
    &["PSUBSCRIBE *"],
    &["HELLO 3", "PSUBSCRIBE __key*", "SSUBSCRIBE a"],
    &["HELLO 3", "CLIENT TRACKING ON"],
    &["HELLO 3", "CLIENT TRACKING ON BCAST"],
    &["BLMOVE missing list:small LEFT RIGHT 0"],
    &["BZPOPMIN missing new 0"],
    &["XREADGROUP GROUP g waiting BLOCK 0 STREAMS stream:empty >"],
    &["CLIENT REPLY OFF"],
    &["AUTH limited secret"],
    &["WATCH text list:small hash:small"],
    &["EVAL \"for i = 1, 3e5 do end return redis.call('incr', 'small')\" 0"],
    &["DEBUG LOADAOF"],
];

const RELAYS: [&str; 2] =
    ["return redis.pcall(unpack(ARGV))", "redis.setresp(3) return redis.call(unpack(ARGV))"];

/// After these, replies no longer match requests one to one.
const UNCOUNTED: &[&str] = &["subscribe", "reply", "monitor", "quit", "protocol"];

/// After these, the connection may carry a replication stream.
const UNPARSED: &[&str] = &["sync", "psync", "replconf"];

/// Both are obeyed in every state, so a connection that ends with their replies has lost nothing.
const FAREWELL: &[u8] = b"+RESET\r\n+OK\r\n";

struct Actor {
    client: Client,
    id: i64,
    sent: Vec<Words>,
}

impl Actor {
    fn has_sent(&self, is_meant: impl Fn(&str) -> bool) -> bool {
        let mut names = self.sent.iter().flat_map(|words| words.iter().take(2));
        names.any(|name| is_meant(&String::from_utf8_lossy(name).to_lowercase()))
    }
}

struct Run {
    seed: u64,
    server: Server,
    overseer: Client,
    generator: Generator,
    actors: Vec<Actor>,
    /// Commands that have yet to have their first turn.
    untried: Vec<String>,
    history: Vec<String>,
}

fn is_well_formed(reply: &Reply) -> bool {
    let line = match reply {
        Reply::Line(line) => line,
        Reply::Bytes(..) => return true,
        Reply::List(_, items) => return items.iter().all(is_well_formed),
    };
    let rest = String::from_utf8_lossy(&line[1..]);
    match line[0] {
        b'+' | b'-' | b'(' => !rest.contains('\r'),
        b':' => rest.parse::<i128>().is_ok(),
        b',' => rest.parse::<f64>().is_ok(),
        b'#' => rest == "t" || rest == "f",
        b'$' | b'*' => rest == "-1",
        kind => kind == b'_' && rest.is_empty(),
    }
}

impl Run {
    fn new(seed: u64) -> Self {
        let server = Server::start(&format!("{} {FLAGS}", aof::ON));
        let mut overseer = server.client();
        let mut generator = Generator::new(&mut overseer, seed);
        let mut untried: Vec<_> = generator.names().map(String::from).collect();
        untried.shuffle(&mut generator.rng);
        Self { seed, server, overseer, generator, actors: Vec::new(), untried, history: Vec::new() }
    }

    /// Gets an answer, though the actors may close the connection or keep the server busy.
    fn insist(&mut self, line: &str) -> Reply {
        let mut answer = None;
        wait_until(&format!("{line} is answered"), || {
            assert!(self.server.is_running(), "the server has died");
            match self.overseer.try_call(line) {
                Ok(Reply::Line(line)) if line.starts_with(b"-BUSY ") => {}
                Ok(Reply::Line(line)) if line.starts_with(b"-LOADING") => {}
                Ok(reply) => answer = Some(reply),
                Err(_) => self.overseer = self.server.client(),
            }
            answer.is_some()
        });
        answer.expect("an answer")
    }

    fn send(&mut self, actor: usize, commands: Vec<Words>) {
        let actor = &mut self.actors[actor];
        let requests: Vec<_> = commands.iter().flat_map(|words| encode(words)).collect();
        // Any actor may have closed this connection.
        let _ = actor.client.stream.get_mut().write_all(&requests);
        for words in commands {
            let shown = words.iter().map(|word| quote(&word[..word.len().min(60)]));
            self.history.push(format!("{}: {}", actor.id, shown.collect::<Vec<_>>().join(" ")));
            actor.sent.push(words);
        }
    }

    fn send_lines(&mut self, actor: usize, lines: &[&str]) {
        self.send(actor, lines.iter().map(|line| split(line.as_bytes()).expect("words")).collect());
    }

    fn open(&mut self) {
        let id = self.insist("CLIENT ID").int();
        let client = std::mem::replace(&mut self.overseer, self.server.client());
        self.actors.push(Actor { client, id, sent: Vec::new() });
        self.generator.vocabulary.client_ids = self.actors.iter().map(|actor| actor.id).collect();
        let opening = OPENINGS.choose(&mut self.generator.rng).expect("an opening");
        self.send_lines(self.actors.len() - 1, opening);
    }

    /// A few commands, some of them inside a script, and perhaps all inside a transaction.
    fn burst(&mut self) -> Vec<Words> {
        let (generator, mut commands) = (&mut self.generator, Vec::new());
        for _ in 0..generator.rng.random_range(1..12) {
            let first_turn = self.untried.pop_if(|_| generator.rng.random_ratio(1, 4));
            let name = first_turn.unwrap_or_else(|| generator.any_name());
            let mut words = generator.command(&name);
            if generator.rng.random_ratio(1, 8) {
                let relay = RELAYS.choose(&mut generator.rng).expect("a script");
                words.splice(..0, ["EVAL", relay, "0"].map(Vec::from));
            }
            commands.push(words);
        }
        if generator.rng.random_ratio(1, 5) {
            commands.insert(0, vec!["MULTI".into()]);
            commands.push(vec!["EXEC".into()]);
        }
        commands
    }

    /// Reads all that an actor is sent, and ends each of its waits.
    fn drain(&mut self, actor: &mut Actor) -> Vec<u8> {
        let (started, mut bytes) = (Instant::now(), Vec::new());
        let stream = &mut actor.client.stream;
        stream.get_ref().set_read_timeout(Some(Duration::from_millis(1))).expect("a socket");
        while stream.read_to_end(&mut bytes).is_err_and(|e| e.kind() == ErrorKind::WouldBlock) {
            assert!(started.elapsed() < PATIENCE, "connection {} hangs", actor.id);
            let how = ["TIMEOUT", "ERROR"][actor.sent.len() % 2];
            self.insist(&format!("CLIENT UNBLOCK {} {how}", actor.id));
        }
        bytes
    }

    fn close(&mut self, actor: usize) {
        let is_unparsed = self.actors[actor].has_sent(|name| UNPARSED.contains(&name));
        if is_unparsed || self.generator.rng.random_ratio(1, 8) {
            return drop(self.actors.swap_remove(actor));
        }
        let is_counted =
            !self.actors[actor].has_sent(|name| UNCOUNTED.iter().any(|end| name.ends_with(end)));
        self.send_lines(actor, &["RESET", "QUIT"]);
        let mut actor = self.actors.swap_remove(actor);
        let bytes = self.drain(&mut actor);
        let (mut rest, mut replies, id) = (&bytes[..], Vec::new(), actor.id);
        while let Ok(reply) = Reply::read(&mut rest) {
            assert!(is_well_formed(&reply), "connection {id} got {reply}");
            replies.extend((!matches!(reply, Reply::List(b'>', _))).then_some(reply));
        }
        if bytes.ends_with(FAREWELL) {
            let is_whole = replies.last().is_some_and(|last| *last == "+OK")
                && (!is_counted || replies.len() == actor.sent.len());
            assert!(is_whole, "connection {id} got {replies:#?}");
        }
    }

    fn fill(&mut self) {
        let client = &mut self.overseer;
        client.pipeline(["FLUSHALL", "FUNCTION FLUSH", "DEBUG SET-ACTIVE-EXPIRE 1"]);
        dataset::fill(client, 20);
        dataset::add_field_ttls(client);
        MORE_DATA.iter().for_each(|line| _ = client.run(line));
        client.call_words(&["FUNCTION", "LOAD", vocabulary::LIBRARY]);
        vocabulary::SCRIPTS
            .iter()
            .for_each(|code| _ = client.call_words(&["SCRIPT", "LOAD", code]));
        self.generator.vocabulary.libraries = client.run("FUNCTION DUMP").bytes().into();
        let dumps = vocabulary::all_keys().map(|key| format!("DUMP {key}"));
        let dumps = client.pipeline(dumps);
        let dumps = dumps.iter().filter(|dump| matches!(dump, Reply::Bytes(..)));
        self.generator.vocabulary.payloads = dumps.map(|dump| dump.bytes().into()).collect();
    }

    /// Sends the actors away, and undoes their changes to the configuration.
    fn settle(&mut self) {
        (0..self.actors.len()).rev().for_each(|actor| self.close(actor));
        self.insist("CLIENT KILL SKIPME yes");
        for (name, value) in self.generator.directives.clone() {
            self.insist(&format!("CONFIG SET {name} '{value}'"));
        }
        self.insist("CLIENT UNPAUSE");
        self.overseer.wait_for_info("connected_clients", "1");
        let peak = self.overseer.figure("used_memory_peak");
        assert!(peak < MOST_MEMORY, "the server grew to {peak} bytes");
    }

    fn check_replay(&mut self) {
        let client = &mut self.overseer;
        client.run("DEBUG SET-ACTIVE-EXPIRE 0");
        aof::wait_for_rewrite(client);
        let mut questions = Vec::new();
        for db in (0..4).rev() {
            questions.push(format!("SELECT {db}"));
            client.run(&format!("SELECT {db}"));
            let keys = client.run("KEYS *");
            // As in Redis, a score of -0 keeps its sign in one encoding only, and the thresholds
            // between them have changed along the way.
            client.pipeline(keys.items().iter().map(|key| format!("ZREMRANGEBYSCORE {key} 0 0")));
            questions.extend(keys.items().iter().map(|key| format!("DEBUG DIGEST-VALUE {key}")));
        }
        questions.push("DEBUG DIGEST".into());
        let before = client.pipeline(&questions);
        client.run("DEBUG LOADAOF");
        for ((question, before), after) in
            questions.iter().zip(before).zip(client.pipeline(&questions))
        {
            assert_eq!(before, after, "replaying the AOF changed the answer to {question}");
        }
    }

    fn chapter(&mut self) {
        self.history.clear();
        self.fill();
        for _ in 0..STEPS {
            while self.actors.len() < 5 {
                self.open();
            }
            let (actor, commands) = (self.generator.rng.random_range(0..5), self.burst());
            self.send(actor, commands);
            match self.generator.rng.random_range(0..4) {
                0 => self.close(actor),
                1 => {}
                _ => drop(self.insist("PING")),
            }
        }
        self.settle();
        self.check_replay();
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- seed {} last sent:\n{}", self.seed, self.history.join("\n"));
        }
    }
}

#[test]
fn random_commands_break_neither_the_server_nor_its_replies_nor_its_aof() {
    let first = setting("FUZZ_FIRST").unwrap_or(0);
    for seed in first..first + setting("FUZZ_SEEDS").unwrap_or(2) {
        let mut run = Run::new(seed);
        (0..CHAPTERS).for_each(|_| run.chapter());
        assert_eq!(run.untried, [""; 0], "the run is too short for the table");
    }
}
