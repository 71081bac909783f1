//! Larder as the master and as the replica of real servers.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::peers::peer;
use crate::support::client::Client;
use crate::support::dataset::{add_field_ttls, contents, fill, value};
use crate::support::replication::{Load, PROMPT, catch_up, follow, point_at, syncs};
use crate::support::reply::Reply;
use crate::support::server::{LARDER, Port, Server};
use crate::support::wait_until;
use crate::tools::{make_certificates, quietly};

/// What Redis has added since 8.0, and the others cannot apply.
const REDIS_8: &str = "XDELEX XACKDEL KEEPREF DELREF ACKED DIFF DIFF1 ANDOR ONE LMOVEM BLMOVEM \
    AGGREGATE XNACK IDMP IDMPAUTO XCFGSET XIDMPRECORD";
/// Redis 7.0 crashes on a script that raises an empty table.
const FATAL: &[&str] = &["{}"];
const FIELD_TTLS: &str = "HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT HPERSIST HGETEX HSETEX";

struct Peer {
    name: &'static str,
    format: &'static str,
    /// Words of commands whose effects it has no way to repeat.
    lacks: &'static [&'static str],
}

const REDIS_7: Peer =
    Peer { name: "redis-7.0", format: "redis-7.0", lacks: &[REDIS_8, FIELD_TTLS] };
const REDIS: Peer = Peer { name: "redis-8.10", format: "auto", lacks: &[] };
/// The last Redis whose commands Valkey can follow. It lacks Valkey's `MSETEX` and `HSETEX NX`,
/// and its latest deadlines.
const REDIS_8_2: Peer =
    Peer { name: "redis-8.2", format: "redis-7.4", lacks: &["MSETEX NX XX 0x10 70368744177664"] };
const VALKEY: Peer = Peer { name: "valkey-9.1", format: "valkey-9", lacks: &[REDIS_8, "0x10"] };

impl Peer {
    fn start(&self, flags: &str) -> Server {
        Server::new(peer(self.name), &format!("{PROMPT} {flags}")).started()
    }

    /// A Larder whose snapshots this peer can read.
    fn larder(&self, flags: &str) -> Server {
        Server::start(&format!("{PROMPT} --rdb-format {} {flags}", self.format))
    }

    fn fill(&self, server: &Server) {
        fill(&mut server.client(), 200);
        if !self.lacks.contains(&FIELD_TTLS) {
            add_field_ttls(&mut server.client());
        }
    }
}

/// The functions and every database that a load writes to.
fn everything(server: &Server) -> Vec<String> {
    let mut client = server.client();
    let mut lines = contents(&mut client)[..1].to_vec();
    for db in 0..8 {
        client.run(&format!("SELECT {db}"));
        for key in client.run("KEYS *").sorted(1).items() {
            let deadline = client.run(&format!("PEXPIRETIME {key}"));
            lines.push(format!("{db} {key} {deadline} {}", portable_value(&mut client, key)));
        }
    }
    lines
}

fn portable_value(client: &mut Client, key: &Reply) -> String {
    match &*client.run(&format!("TYPE {key}")).to_string() {
        // Redis 7.0 prints scores with more digits.
        "+zset" => {
            let members = client.run(&format!("ZRANGE {key} 0 -1 WITHSCORES"));
            let show = |pair: &[Reply]| {
                format!("{} {} ", pair[0], pair[1].text().parse::<f64>().unwrap() + 0.0)
            };
            members.items().chunks(2).map(show).collect()
        }
        // The peers tell no replica of a consumer that came into being and got no entry.
        "+stream" => {
            let text = value(client, key);
            let parts = text.split(r#""consumers", :"#);
            parts.map(|part| part.trim_start_matches(char::is_numeric)).collect()
        }
        _ => value(client, key),
    }
}

/// Waits out a load's short deadlines, until no hash is left that has lost all its fields.
fn let_deadlines_pass(master: &Server) {
    let mut client = master.client();
    client.run("DEBUG SLEEP 0.03");
    for db in 0..8 {
        client.run(&format!("SELECT {db}"));
        for key in client.run("KEYS *").items() {
            wait_until("an emptied hash is gone", || {
                client.run(&format!("TYPE {key}")) != "+hash"
                    || !client.run(&format!("HGETALL {key}")).items().is_empty()
            });
        }
    }
}

/// Runs a load on the first of a chain, cuts its links now and then, and compares all.
#[track_caller]
fn exercise(chain: &[&Server], load: &mut Load) {
    for round in 0..60 {
        load.run(chain[0], 100);
        if round % 20 == 10 {
            chain.windows(2).for_each(|pair| catch_up(pair[1], pair[0]));
            chain.iter().for_each(|server| drop(server.client().run("CLIENT KILL TYPE replica")));
        }
    }
    let_deadlines_pass(chain[0]);
    let expected = everything(chain[0]);
    for replica in &chain[1..] {
        catch_up(replica, chain[0]);
        let actual = everything(replica);
        let difference = expected.iter().zip(&actual).find(|(expected, actual)| expected != actual);
        assert_eq!((difference, actual.len()), (None, expected.len()));
        assert_eq!(replica.client().info("unexpected_error_replies"), "0");
    }
}

#[test]
fn each_peer_leads_and_follows_by_disk_and_without() {
    const MODES: [&str; 2] =
        ["--repl-diskless-sync no", "--repl-diskless-sync yes --repl-diskless-load swapdb"];
    for (seed, (peer, mode)) in
        (0..).zip([REDIS_7, REDIS, VALKEY].iter().flat_map(|it| MODES.map(|mode| (it, mode))))
    {
        for larder_leads in [false, true] {
            let (larder, other) = (peer.larder(mode), peer.start(mode));
            let (master, replica) =
                if larder_leads { (&larder, &other) } else { (&other, &larder) };
            let mut load = Load::new(seed).without(if larder_leads { peer.lacks } else { FATAL });
            peer.fill(master);
            (0..20).for_each(|_| load.run(master, 100));
            follow(replica, master);
            assert_eq!(master.client().pipeline(["SET k v", "WAIT 1 0"])[1].int(), 1);
            exercise(&[master, replica], &mut load);
            assert_eq!(syncs(master), [1, 3], "{} {mode}", peer.name);
        }
    }
}

#[test]
fn larder_joins_redis_and_valkey_in_a_chain_either_way() {
    for (seed, (first, last)) in (0..).zip([(REDIS_8_2, VALKEY), (VALKEY, REDIS_8_2)]) {
        let (top, middle, bottom) = (first.start(""), last.larder(""), last.start(""));
        first.fill(&top);
        follow(&middle, &top);
        follow(&bottom, &middle);
        assert_eq!(contents(&mut bottom.client()), contents(&mut top.client()));
        // The middle passes commands on as they came.
        exercise(&[&top, &middle, &bottom], &mut Load::new(seed).without(last.lacks));
        assert_eq!([syncs(&top)[0], syncs(&middle)[0]], [1, 1]);
    }
}

#[test]
fn restored_payloads_reach_a_replica_in_its_own_dialect() {
    for (source, peer) in [(VALKEY, REDIS), (REDIS, VALKEY), (REDIS, REDIS_7)] {
        let (origin, master, replica) = (source.start(""), peer.larder(""), peer.start(""));
        peer.fill(&origin);
        follow(&replica, &master);
        let (mut from, mut to) = (origin.client(), master.client());
        to.run(&format!("RESTORE h 0 {}", from.run("DUMP hash:small")));
        to.run(&format!("RESTORE l 100000000 {} REPLACE", from.run("DUMP list:large")));
        to.run(&format!("FUNCTION RESTORE {} FLUSH", from.run("FUNCTION DUMP")));
        catch_up(&replica, &master);
        assert_eq!(contents(&mut replica.client()), contents(&mut to), "{}", peer.name);
    }
}

#[test]
fn waitaof_works_across_kinds() {
    let flags = "--appendonly yes";
    for peer in [REDIS, VALKEY] {
        let (larder, other) = (peer.larder(flags), peer.start(flags));
        for (master, replica) in [(&larder, &other), (&other, &larder)] {
            master.client().run("REPLICAOF NO ONE");
            follow(replica, master);
            let replies = master.client().pipeline(["INCR n", "WAITAOF 1 1 0"]);
            assert_eq!(
                replies[1].items().iter().map(|count| count.int()).collect::<Vec<_>>(),
                [1, 1]
            );
        }
    }
}

/// Of the peers, only Redis 7.0 is built with TLS.
#[test]
fn a_chain_runs_over_tls_with_passwords() {
    let folder = tempfile::tempdir().unwrap();
    make_certificates(folder.path(), &["node"]);
    let (files, ports) = (folder.path().display(), [(); 4].map(|()| Port::claim()));
    let flags = |index: usize| {
        format!(
            "--tls-port {} --tls-replication yes --tls-cert-file {files}/node.crt --tls-key-file {files}/node.key \
             --tls-ca-cert-file {files}/ca.crt --user copier on >word +psync +replconf +ping --masteruser copier \
             --masterauth word --repl-diskless-load swapdb",
            ports[index].number
        )
    };
    let chain = [
        REDIS_7.larder(&flags(0)),
        REDIS_7.larder(&flags(1)),
        REDIS_7.start(&flags(2)),
        REDIS_7.larder(&flags(3)),
    ];
    REDIS_7.fill(&chain[0]);
    chain[0].client().pipeline(["CONFIG SET rdbcompression no", "SETRANGE wide 5000000 x"]);
    for index in 1..chain.len() {
        point_at(&chain[index], ports[index - 1].number);
        catch_up(&chain[index], &chain[0]);
    }
    assert!(chain[2].client().info("slave0").contains(&format!("port={}", ports[3].number)));
    exercise(&chain.each_ref(), &mut Load::new(0).without(REDIS_7.lacks));
}

#[test]
fn redis_cli_takes_backups() {
    for diskless in ["yes", "no"] {
        let server = REDIS.larder(&format!("--repl-diskless-sync {diskless}"));
        REDIS.fill(&server);
        let all = contents(&mut server.client());
        for (option, expected) in [("--rdb", &all[..]), ("--functions-rdb", &all[..1])] {
            let copy = Server::new(peer(REDIS.name), "");
            quietly(
                copy.folder(),
                &format!("redis-cli -p {} {option} dump.rdb 2>cli.log", server.port()),
            );
            assert_eq!(contents(&mut copy.started().client()), expected);
        }
        server.client().wait_for_info("connected_slaves", "0");
    }
}

#[test]
fn redis_cli_shows_the_stream() {
    let server = Server::start("");
    let output = fs::File::create(server.path("stream")).unwrap();
    let mut cli = Command::new("timeout");
    cli.args(["60", "stdbuf", "-oL", "redis-cli", "-p", &server.port().to_string(), "--replica"]);
    let mut cli = cli.stdout(output).stderr(Stdio::null()).spawn().unwrap();
    wait_until("a write is shown", || {
        server.client().run("SET seen 1");
        fs::read_to_string(server.path("stream")).unwrap().contains(r#""SET","seen","1""#)
    });
    drop(server);
    cli.wait().unwrap();
}

/// The shell blocks under a heading of the guide.
fn steps(heading: &str) -> String {
    let guide = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/migrating.md"))
        .unwrap();
    let section =
        guide.split("\n## ").find(|section| section.lines().next() == Some(heading)).unwrap();
    section.split("```").filter_map(|block| block.strip_prefix("sh\n")).collect()
}

/// Follows a section of the guide while a client counts on whichever server takes writes.
fn migrate(heading: &str, format: &str, old: &Server, new: &Server) {
    let script = format!(
        "set -e; OLD_HOST=127.0.0.1 OLD_PORT={} NEW_HOST=127.0.0.1 NEW_PORT={} FORMAT={format}\n{}{}",
        old.port(),
        new.port(),
        steps("Before you start"),
        steps(heading)
    );
    let (from, to) = if heading == "In" { (old, new) } else { (new, old) };
    let is_done = AtomicBool::new(false);
    let first = from.client().run("INCR count").int();
    let count = || {
        let (mut client, mut last) = (from.client(), first);
        while !is_done.load(Ordering::Relaxed) {
            match client.call("INCR count") {
                reply if reply.to_string().starts_with("-READONLY") => client = to.client(),
                reply => assert_eq!(reply.int(), std::mem::replace(&mut last, reply.int()) + 1),
            }
        }
        last
    };
    let (last, output) = thread::scope(|scope| {
        let counter = scope.spawn(count);
        let output = crate::tools::shell(old.folder(), &script);
        is_done.store(true, Ordering::Relaxed);
        (counter.join().unwrap(), output)
    });
    assert!(output.status.success(), "{output:?}");
    assert_eq!(to.client().run("INCR count").int(), last + 1);
    catch_up(from, to);
    assert_eq!(contents(&mut from.client()), contents(&mut to.client()));
}

#[test]
fn the_migration_guide_leads_in_and_out() {
    for peer in [REDIS_7, REDIS, VALKEY] {
        let (old, new, sibling) =
            (peer.start(""), Server::new(LARDER, PROMPT).started(), peer.start(""));
        peer.fill(&old);
        follow(&sibling, &old);
        migrate("In", peer.format, &old, &new);
        follow(&sibling, &new);
        wait_until("both resumed", || syncs(&new) == [0, 2]);
        migrate("Out", peer.format, &old, &new);
        assert_eq!(syncs(&old)[0], 2, "the way back needed no snapshot");
        new.client().pipeline(["REPLICAOF NO ONE", "CONFIG SET rdb-format auto"]);
        migrate("Out", peer.format, &peer.start(""), &new);
    }
}
