//! An engine without a network or files, for the targets that load data.

use std::cell::RefCell;

use larder::client::{ClientId, Endpoints, Role};
use larder::config::{self, Config};
use larder::engine::{Detached, Engine};
use larder::resp::{Argv, Batch, Limits, Progress};

pub const LIMITS: Limits = Limits { max_bulk_len: 1 << 20, authenticated: true };

/// Checksums would stop nearly every mutation, and small limits make values change encoding.
const SETTINGS: &[(&str, &str)] = &[
    ("save", ""),
    ("rdbchecksum", "no"),
    ("enable-debug-command", "yes"),
    ("proto-max-bulk-len", "1mb"),
    ("hash-max-listpack-entries", "8"),
    ("set-max-listpack-entries", "8"),
    ("set-max-intset-entries", "8"),
    ("zset-max-listpack-entries", "8"),
    ("list-max-listpack-size", "4"),
    ("list-compress-depth", "1"),
];

/// Walks and changes a value `@` of any type; the commands of the other types are refused.
#[rustfmt::skip]
const EXERCISES: &[&str] = &[
    "DUMP @", "MEMORY USAGE @", "COPY @ copy REPLACE",
    "GET @", "PFCOUNT @", "PFADD @ a", "APPEND @ a",
    "LRANGE @ 0 -1", "LPOS @ a RANK -1", "LINSERT @ BEFORE a b", "LREM @ 0 1", "RPOP @ 3",
    "SMEMBERS @", "SRANDMEMBER @ 3", "SADD @ 1 a", "SPOP @ 2",
    "ZRANGE @ 0 -1 REV WITHSCORES", "ZRANGEBYSCORE @ 0 5", "ZADD @ 1 a", "ZRANK @ a", "ZPOPMAX @ 2",
    "HGETALL @", "HRANDFIELD @ 3", "HSET @ a 1", "HPERSIST @ FIELDS 2 a b", "HDEL @ b",
    "XINFO STREAM @ FULL", "XINFO GROUPS @", "XREVRANGE @ + -", "XADD @ * a b",
    "XREADGROUP GROUP group consumer STREAMS @ >", "XAUTOCLAIM @ group other 0 0", "XDEL @ 2-0", "XTRIM @ MAXLEN 1",
    "DUMP @",
];

const KEYS_EXERCISED: usize = 16;

pub struct Server {
    engine: Engine,
    client: ClientId,
}

impl Server {
    /// Runs `test` on an empty server, and then uses whatever it has loaded.
    pub fn with(test: impl FnOnce(&mut Self)) {
        thread_local!(static SERVER: RefCell<Server> = RefCell::new(Server::new()));
        SERVER.with_borrow_mut(|server| {
            test(server);
            server.exercise();
            server.call(&[b"FLUSHALL"]);
            server.call(&[b"FUNCTION", b"FLUSH"]);
        });
    }

    fn new() -> Self {
        let mut config = Config::default();
        for (name, value) in SETTINGS {
            (config::find(name.as_bytes()).unwrap().set)(&mut config, value.as_bytes()).unwrap();
        }
        let mut engine = Engine::new(config);
        let client = engine.connect(Role::Normal, Endpoints::None, -1);
        Self { engine, client }
    }

    pub fn load(&mut self, file: &[u8]) {
        self.engine.load_bytes(&mut Detached, file);
    }

    pub fn call(&mut self, words: &[&[u8]]) -> Vec<u8> {
        let mut request = Vec::new();
        Argv::from_iter(words).words().encode(&mut request);
        self.engine.receive(&mut Detached, self.client, &request);
        self.engine.run_backlog(&mut Detached);
        let output = &mut self.engine.core.clients[self.client].output;
        let reply = output.slices().collect::<Vec<_>>().concat();
        output.advance(reply.len());
        reply
    }

    fn exercise(&mut self) {
        self.call(&[b"DEBUG", b"DIGEST"]);
        // An array of strings has the form of a request.
        let (keys, mut batch) = (self.call(&[b"KEYS", b"*"]), Batch::default());
        batch
            .parse(
                &keys,
                Limits { max_bulk_len: usize::MAX >> 1, ..LIMITS },
                &mut Progress::default(),
            )
            .unwrap();
        for key in batch.iter(&keys).flat_map(|(keys, _)| keys.iter()).take(KEYS_EXERCISED) {
            for line in EXERCISES {
                let words =
                    line.split(' ').map(|word| if word == "@" { key } else { word.as_bytes() });
                self.call(&words.collect::<Vec<_>>());
            }
        }
        self.engine.end_turn(&mut Detached);
    }
}

pub fn mentions(bytes: &[u8], word: &str) -> bool {
    bytes.windows(word.len()).any(|window| window.eq_ignore_ascii_case(word.as_bytes()))
}
