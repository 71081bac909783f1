//! Proves that the keyspace has one door: an index that only the hooks feed always equals the data.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, thread};

use rand::seq::IndexedRandom;
use rand::{Rng as _, SeedableRng};
use tempfile::TempDir;

use super::persistence::SnapshotKind;
use super::{Detached, Engine};
use crate::client::{ClientId, Endpoints, Role};
use crate::collections::Rng;
use crate::config::{self, Config};
use crate::keyspace::{Hook, WriteCause, hash_slot};
use crate::persistence::rdb::payload;
use crate::resp::Argv;
use crate::sys::clock::Millis;
use crate::value::Entry;

/// `K` is a key, `M` a member, `N` a small number, `D` a database and `T` a time to live.
#[rustfmt::skip]
const COMMANDS: &[&str] = &[
    "SET K M", "SET K N PX T", "SET K M KEEPTTL", "SETNX K M", "GETSET K M", "GETDEL K", "GETEX K PX T",
    "GETEX K PERSIST", "APPEND K M", "SETRANGE K N M", "INCR K", "INCRBYFLOAT K 0.5", "MSET K M K N",
    "SETBIT K N 1", "BITOP OR K K K", "BITFIELD K INCRBY u4 N 1", "PFADD K M", "PFMERGE K K", "PFCOUNT K",
    "DEL K K", "UNLINK K", "PEXPIRE K T", "PEXPIRE K 0", "PERSIST K", "RENAME K K", "RENAMENX K K",
    "COPY K K REPLACE", "COPY K K DB D", "MOVE K D", "SORT K ALPHA STORE K", "GET K", "EXISTS K",
    "RANDOMKEY", "SCAN 0", "SELECT D", "SWAPDB D D",
    "RPUSH K M M M", "LPOP K", "RPOP K N", "LSET K 0 M", "LREM K 0 M", "LTRIM K 1 N", "LINSERT K AFTER M M",
    "LMOVE K K LEFT RIGHT", "LMPOP 2 K K LEFT",
    "SADD K M N N", "SREM K M N", "SPOP K", "SPOP K N", "SMOVE K K M", "SUNIONSTORE K K K", "SDIFFSTORE K K K",
    "ZADD K N M N M", "ZINCRBY K N M", "ZREM K M", "ZPOPMIN K N", "ZREMRANGEBYRANK K 0 N",
    "ZUNIONSTORE K 2 K K", "ZRANGESTORE K K 0 N", "GEOADD K N N M",
    "HSET K M N M N", "HSET K M M", "HDEL K M M", "HINCRBY K M N", "HPEXPIRE K T FIELDS 2 M M",
    "HPERSIST K FIELDS 1 M", "HGET K M", "HGETALL K", "HRANDFIELD K",
    "XADD K * M N", "XTRIM K MAXLEN 1", "XGROUP CREATE K group 0 MKSTREAM", "XGROUP DESTROY K group",
    "XREADGROUP GROUP group M STREAMS K >", "XAUTOCLAIM K group M 0 0",
    "EVAL redis.call('del',KEYS[1])redis.call('sadd',KEYS[1],1) 1 K",
];

/// A value's encoded form and its deadline.
type Contents = (Vec<u8>, Option<Millis>);

fn contents(entry: &Entry) -> Contents {
    thread_local!(static DEFAULTS: Config = Config::default());
    let mut bytes = DEFAULTS.with(|config| payload::dump(entry, config)).unwrap();
    // A table's order changes as it rehashes, and the checksum with it.
    if entry.encoding() == "hashtable" {
        bytes.truncate(bytes.len() - 8);
        bytes.sort_unstable();
    }
    (bytes, entry.deadline())
}

#[derive(Default)]
struct Shadow {
    keys: BTreeMap<Vec<u8>, Contents>,
    /// Every cause that this hook, or one that it has replaced, has heard of.
    causes: Arc<Mutex<Vec<WriteCause>>>,
}

impl Shadow {
    fn note(&self, cause: WriteCause) {
        let mut causes = self.causes.lock().unwrap();
        if !causes.contains(&cause) {
            causes.push(cause);
        }
    }
}

impl Hook for Shadow {
    fn before_write(&mut self, old: &Entry, cause: WriteCause) {
        self.note(cause);
        assert_eq!(self.keys.remove(old.key()), Some(contents(old)), "{cause:?}");
    }

    fn after_write(&mut self, new: &Entry, cause: WriteCause) {
        self.note(cause);
        assert_eq!(self.keys.insert(new.key().into(), contents(new)), None, "{cause:?}");
    }

    fn replace_all(&self) -> Box<dyn Hook> {
        Box::new(Self { keys: BTreeMap::new(), causes: Arc::clone(&self.causes) })
    }
}

/// An engine whose client, disk and master are played by the test.
struct Rig {
    engine: Engine,
    client: ClientId,
    rng: Rng,
    /// The data as it was at some earlier time.
    snapshot: Vec<u8>,
    _folder: TempDir,
}

impl Rig {
    fn new(seed: u64, settings: &[(&str, &str)]) -> Self {
        let common = [
            ("save", ""),
            ("enable-debug-command", "yes"),
            ("maxmemory-policy", "allkeys-random"),
            ("replica-read-only", "no"),
            ("replica-empty-master", "accept"),
            ("repl-diskless-load", "swapdb"),
            ("hash-max-listpack-entries", "3"),
            ("set-max-listpack-entries", "3"),
            ("zset-max-listpack-entries", "3"),
            ("list-max-listpack-size", "3"),
        ];
        let mut config = Config::default();
        for (name, value) in common.iter().chain(settings) {
            (config::find(name.as_bytes()).unwrap().set)(&mut config, value.as_bytes()).unwrap();
        }
        let folder = TempDir::new().unwrap();
        config.persistence.dbfilename = folder.path().join("dump.rdb").display().to_string();
        let mut engine = Engine::new(config);
        engine.core.keyspace.add_hooks::<Shadow>();
        let client = engine.connect(Role::Normal, Endpoints::None, -1);
        let rng = Rng::seed_from_u64(seed);
        let mut rig = Self { engine, client, rng, snapshot: Vec::new(), _folder: folder };
        rig.take_snapshot();
        rig
    }

    fn fill_in(&mut self, template: &str) -> Vec<u8> {
        let databases = self.engine.core.keyspace.databases().len();
        let words = template.split(' ').map(|word| match word {
            "K" => format!("key{}", self.rng.random_range(0..12)),
            "M" => format!("member{}", self.rng.random_range(0..5)),
            "N" => self.rng.random_range(1..6).to_string(),
            "D" => self.rng.random_range(0..databases).to_string(),
            "T" => [1, 1, 100_000].choose(&mut self.rng).unwrap().to_string(),
            _ => word.to_owned(),
        });
        let mut request = Vec::new();
        Argv::from_iter(words).words().encode(&mut request);
        request
    }

    /// Runs a command as the client, and returns the reply.
    fn run(&mut self, template: &str) -> String {
        let request = self.fill_in(template);
        self.engine.receive(&mut Detached, self.client, &request);
        let output = &mut self.engine.core.clients[self.client].output;
        let reply: Vec<u8> = output.slices().flatten().copied().collect();
        output.clear();
        self.check(&request.escape_ascii().to_string());
        String::from_utf8_lossy(&reply).into()
    }

    fn check(&self, step: &str) {
        for db in self.engine.core.keyspace.databases() {
            let data = db.iter().map(|entry| (entry.key().to_vec(), contents(entry)));
            assert_eq!(db.hook::<Shadow>().unwrap().keys, data.collect(), "after {step}");
        }
    }

    fn take_snapshot(&mut self) {
        let saver = self.engine.saver();
        self.snapshot.clear();
        let kind = SnapshotKind::Positioned;
        saver.extras.write_rdb(saver.core, &mut self.snapshot, kind, |_| Ok(())).unwrap();
    }

    fn reload(&mut self, options: &str) {
        fs::write(&self.engine.core.config.persistence.dbfilename, &self.snapshot).unwrap();
        assert_eq!(self.run(&format!("DEBUG RELOAD {options}")), "+OK\r\n");
    }

    fn expire(&mut self) {
        thread::sleep(Duration::from_millis(3));
        self.engine.core.refresh_clock();
        while self.engine.change_keys(|Engine { core, .. }| core.keyspace.expire_some(&core.config))
        {
        }
    }

    fn evict(&mut self) {
        self.engine.change_keys(|Engine { core, .. }| core.keyspace.evict(&core.config));
    }

    fn drop_slot(&mut self) {
        let key = format!("key{}", self.rng.random_range(0..12));
        self.engine.drop_slot(hash_slot(key.as_bytes()));
    }

    /// Follows a master through a full sync and some of its writes, and is then promoted.
    fn sync(&mut self) {
        assert_eq!(self.run("REPLICAOF 127.0.0.1 1"), "+OK\r\n");
        let (link, _) = self.engine.core.take_dials().pop().unwrap();
        self.engine.link_opened(link, Endpoints::None, -1);
        let offer = format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), self.snapshot.len());
        for answer in ["+PONG\r\n", "+OK\r\n+OK\r\n+OK\r\n"] {
            self.engine.receive(&mut Detached, link, answer.as_bytes());
        }
        self.engine.receive(&mut Detached, link, &[offer.as_bytes(), &self.snapshot].concat());
        self.engine.advance_replication(&mut Detached);
        assert!(!self.engine.replication.is_link_down());
        self.check("a full sync");
        for template in ["SET K M PX T", "DEL K"] {
            let request = self.fill_in(template);
            self.engine.receive(&mut Detached, link, &request);
            self.run("SET K M PX 1");
            thread::sleep(Duration::from_millis(3));
            self.engine.core.refresh_clock();
            self.engine.replication_cron();
            self.check("a write of the master's, and local expiry");
        }
        assert_eq!(self.run("REPLICAOF NO ONE"), "+OK\r\n");
        self.engine.disconnect(link);
    }

    /// Takes random steps, one of which is `special`. Returns the causes that the hooks heard of.
    fn wander(mut self, special: fn(&mut Self)) -> Vec<WriteCause> {
        for _ in 0..5000 {
            match self.rng.random_range(0..500) {
                0 => _ = self.run("FLUSHALL ASYNC"),
                1 => _ = self.run("FLUSHDB SYNC"),
                2..4 => self.reload("NOSAVE"),
                4..6 => self.reload("NOSAVE NOFLUSH MERGE"),
                6..10 => special(&mut self),
                10..15 => self.take_snapshot(),
                15..20 => self.expire(),
                20..25 => self.evict(),
                _ => {
                    let template = COMMANDS.choose(&mut self.rng).unwrap();
                    let reply = self.run(template);
                    let is_mistyped = reply.contains("unknown") || reply.contains("wrong number");
                    assert!(!is_mistyped, "{template}: {reply}");
                }
            }
            self.check("a step that was no command");
        }
        let databases = self.engine.core.keyspace.databases().iter();
        let hooks = databases.map(|db| db.hook::<Shadow>().unwrap());
        hooks.flat_map(|shadow| shadow.causes.lock().unwrap().clone()).collect()
    }
}

#[test]
fn hooks_hear_of_every_change_on_a_master_and_a_replica() {
    use WriteCause::{Command, Eviction, Expiry, Load, Replay};
    for seed in 0..3 {
        let heard = Rig::new(seed, &[("databases", "2")]).wander(Rig::sync);
        for cause in [Command, Replay, Expiry, Eviction, Load] {
            assert!(heard.contains(&cause), "seed {seed} never had {cause:?}");
        }
    }
}

#[test]
fn hooks_hear_of_every_change_in_a_cluster() {
    let rig = Rig::new(0, &[("databases", "1"), ("cluster-enabled", "yes")]);
    assert!(rig.wander(Rig::drop_slot).contains(&WriteCause::DroppedSlot));
}
