//! `durable-replicas`: what is held back, what is refused, and what a restart may resume.

use std::fs;

use crate::support::client::Client;
use crate::support::durable::{is_silent, wait_for_roster};
use crate::support::replication::{PROMPT, catch_up, follow, point_at};
use crate::support::sentinel::{Deployment, HURRY, file_of};
use crate::support::server::{LARDER, Server};
use crate::support::{aof, assert_mentions, cluster, wait_until};

/// No wait ends by itself, however loaded the machine is.
const DURABLE: &str = "--durable-replicas 1 --durable-timeout 600000";

fn pair(flags: &str) -> (Server, Server) {
    let [master, replica] = [(); 2].map(|()| Server::start(&format!("{PROMPT} {DURABLE} {flags}")));
    follow(&replica, &master);
    wait_for_roster(&[&master, &replica]);
    (master, replica)
}

fn sent(server: &Server, line: &str) -> Client {
    let mut client = server.client();
    client.send(line);
    client
}

fn wait_for_waiting(server: &Server, count: usize) {
    server.client().wait_for_info("durable_waiting_clients", &count.to_string());
}

#[track_caller]
fn assert_refused(client: &mut Client, line: &str) {
    let reply = client.call(line).to_string();
    assert!(reply.starts_with("-NOREPLICAS"), "{line} gave {reply}");
}

#[test]
fn nobody_sees_a_write_before_a_replica_has_it() {
    let (master, replica) = pair("--notify-keyspace-events KEA");
    let mut other = master.client();
    other.run("MSET old 1 cached 1");
    let mut cache = master.client();
    cache.pipeline(["HELLO 3", "CLIENT TRACKING ON", "GET cached"]);
    let [mut notified, mut listener, mut bystander] =
        ["__keyspace@0__:new", "done", "news"].map(|channel| {
            let mut client = master.client();
            client.run(&format!("SUBSCRIBE {channel}"));
            client
        });
    let mut worker = sent(&master, "BLPOP jobs 0");
    other.wait_for_info("blocked_clients", "1");

    replica.signal("STOP");
    let mut writer = master.client();
    for line in ["MSET new 2 cached 2", "RPUSH jobs job", "PUBLISH done yes"] {
        writer.send(line);
    }
    wait_for_waiting(&master, 5);
    let reads = [
        ("GET new", r#""2""#),
        ("MGET old new", r#"["1" "2"]"#),
        ("DBSIZE", ":3"),
        ("SETNX new 3", ":0"),
        ("LLEN new", "-WRONGTYPE Operation against a key holding the wrong kind of value"),
        (r#"EVAL "return redis.call('get', 'new')" 0"#, r#""2""#),
        ("SORT absent BY weight:*", "[]"),
    ];
    let mut readers = reads.map(|(line, _)| sent(&master, line));
    wait_for_waiting(&master, 5 + readers.len());

    for line in ["PING", "ROLE", "CLIENT LIST", "CONFIG GET port", "PUBLISH news hello"] {
        other.run(line);
    }
    assert_eq!(bystander.read().items()[2], r#""hello""#);
    let held = [&mut writer, &mut cache, &mut notified, &mut listener, &mut worker];
    assert!(held.into_iter().chain(&mut readers).all(is_silent));

    replica.signal("CONT");
    assert_eq!([(); 3].map(|()| writer.read().to_string()), ["+OK", ":1", ":1"]);
    assert_eq!(cache.read(), r#">["invalidate" ["cached"]]"#);
    assert_eq!(notified.read().items()[2], r#""set""#);
    assert_eq!(listener.read().items()[2], r#""yes""#);
    assert_eq!(worker.read(), r#"["jobs" "job"]"#);
    for (reader, (line, expected)) in readers.iter_mut().zip(reads) {
        assert_eq!(reader.read(), expected, "{line}");
    }
}

#[test]
fn keys_that_were_not_just_written_are_read_at_once() {
    let (master, replica) = pair("");
    master.client().run("MSET a 1 b 1");
    replica.signal("STOP");
    let _writer = sent(&master, "SET new 1");
    wait_for_waiting(&master, 1);
    // One of them may share its note with the new key.
    let mut readers = ["GET a", "GET b"].map(|line| sent(&master, line));
    wait_until("a read is answered", || !readers.iter_mut().all(is_silent));
}

#[test]
fn replies_keep_their_order_through_many_rounds() {
    let (master, _replica) = pair("");
    let mut client = master.client();
    client.run(&format!("SET large {}", "x".repeat(300_000)));
    let lines = (0..3000).map(|step| if step % 100 == 99 { "GET large" } else { "INCR n" });
    let replies = client.pipeline(lines.chain(["QUIT"]));
    let counts = replies.iter().filter(|reply| reply.to_string().starts_with(':'));
    assert!(counts.map(|reply| reply.int()).eq(1..=2970));
    assert!(client.is_closed());
}

#[test]
fn with_too_few_replicas_writes_are_refused_before_they_run() {
    let (master, mut replica) = pair("");
    let mut client = master.client();
    client.run("SET kept 1");
    replica.kill();
    client.wait_for_info("durable_state", "too-few-replicas");
    for line in ["SET kept 2", "FLUSHALL", r#"EVAL "return redis.call('del', 'kept')" 0"#] {
        assert_refused(&mut client, line);
    }
    assert_eq!(client.call("GET kept"), r#""1""#);

    // Nobody elects here, so any replica may take its place.
    let newcomer = Server::start("");
    follow(&newcomer, &master);
    client.wait_for_info("durable_state", "ready");
    client.run("SET kept 3");
    assert_eq!(newcomer.client().call("GET kept"), r#""3""#);
}

#[test]
fn an_unknown_outcome_is_never_reported() {
    for ending in ["CONFIG SET durable-timeout 1", "REPLICAOF 127.0.0.1 1"] {
        let (master, replica) = pair("");
        replica.signal("STOP");
        let mut writer = sent(&master, "SET k 1");
        wait_for_waiting(&master, 1);
        let mut reader = sent(&master, "GET k");
        wait_for_waiting(&master, 2);
        master.client().run(ending);
        assert!(writer.is_closed() && reader.is_closed(), "{ending}");
    }
}

#[test]
fn an_unconfirmed_key_is_refused_while_no_replica_can_confirm_it() {
    let (master, mut replica) = pair("");
    replica.signal("STOP");
    let mut writer = sent(&master, "SET k 1");
    wait_for_waiting(&master, 1);
    replica.kill();
    let mut client = master.client();
    client.wait_for_info("durable_state", "too-few-replicas");
    assert_refused(&mut client, "GET k");
    replica.restart();
    follow(&replica, &master);
    assert_eq!(writer.read(), "+OK");
}

#[test]
fn held_replies_count_against_the_output_limit() {
    let (master, replica) = pair("--client-output-buffer-limit 'normal 1mb 0 0'");
    let mut client = master.client();
    client.run(&format!("SET large {}", "x".repeat(100_000)));
    replica.signal("STOP");
    client.send("SET k 1");
    let mut admin = master.client();
    wait_until("the client is closed", || {
        admin.run("PING");
        let _ = std::io::Write::write_all(client.stream.get_mut(), b"GET large\r\n");
        admin.figure("client_output_buffer_limit_disconnections") == 1
    });
    wait_for_waiting(&master, 0);
}

#[test]
fn a_master_that_serves_nothing_stale_asks_its_replicas_before_each_read() {
    let (master, replica) = pair("--replica-serve-stale-data no");
    master.client().run("SET k 1");
    replica.signal("STOP");
    let mut reader = sent(&master, "GET k");
    wait_for_waiting(&master, 1);
    replica.signal("CONT");
    assert_eq!(reader.read(), r#""1""#);
    drop(replica);
    reader.wait_for_info("durable_state", "too-few-replicas");
    assert_refused(&mut reader, "GET k");
}

#[test]
fn the_setting_changes_at_run_time() {
    let master = Server::start(&format!("{PROMPT} --durable-timeout 600000"));
    let replicas = [(); 2].map(|()| Server::start(""));
    replicas.iter().for_each(|replica| follow(replica, &master));
    let mut admin = master.client();
    admin.run("CONFIG SET durable-replicas 3");
    assert_refused(&mut admin, "SET k 1");
    admin.run("CONFIG SET durable-replicas 1");
    wait_for_roster(&[&master, &replicas[0], &replicas[1]]);
    replicas[0].signal("STOP");
    admin.run("SET k 1");

    admin.run("CONFIG SET durable-replicas 2");
    let mut writer = sent(&master, "SET k 2");
    wait_for_waiting(&master, 1);
    assert!(is_silent(&mut writer));
    admin.run("CONFIG SET durable-replicas 0");
    assert_eq!(writer.read(), "+OK");
    replicas[1].signal("STOP");
    admin.run("SET k 3");
}

#[test]
fn under_appendfsync_always_a_replica_confirms_only_what_is_on_its_disk() {
    let master = Server::start(&format!("{PROMPT} {DURABLE}"));
    master.client().run("DEBUG POPULATE 1");
    // After its sync it has no AOF, until a rewrite has ended.
    let replica = Server::start("--appendonly yes --appendfsync always");
    let mut admin = replica.client();
    admin.run("CONFIG SET rdb-key-save-delay 600000000");
    follow(&replica, &master);
    master.client().wait_for_info("durable_state", "ready");
    let mut writer = sent(&master, "SET k 1");
    wait_until("the replica has applied it", || admin.run("EXISTS k") == ":1");
    wait_for_waiting(&master, 1);
    assert!(is_silent(&mut writer));
    admin.pipeline(["CONFIG SET appendonly no rdb-key-save-delay 0", "CONFIG SET appendonly yes"]);
    assert_eq!(writer.read(), "+OK");
}

#[test]
fn a_master_resumes_when_its_files_hold_all_that_it_had() {
    for (flags, stop) in [
        ("--appendonly yes --appendfsync always", "KILL"),
        ("--appendonly yes", "TERM"),
        ("--save '3600 1'", "TERM"),
    ] {
        let (mut master, replica) = pair(flags);
        master.client().run("SET k 1");
        master.signal(stop);
        master.wait_for_exit();
        master.restart();
        let mut client = master.client();
        client.wait_for_info("durable_state", "ready");
        assert_eq!(client.call("INCR k"), ":2", "{flags}");
        assert_eq!(replica.client().call("GET k"), r#""2""#, "{flags}");
    }
}

#[test]
fn a_master_that_may_have_less_serves_nothing_and_its_replica_keeps_the_data() {
    type Damage = fn(&Server);
    let cases: [(&str, Damage); 4] = [
        ("", |_| {}),
        ("--appendonly yes", |_| {}),
        ("--appendonly yes --appendfsync always", |it| {
            fs::remove_dir_all(aof::folder(it)).unwrap()
        }),
        ("", |it| fs::remove_file(it.path(&format!("durable-{}.conf", it.port()))).unwrap()),
    ];
    for (flags, damage) in cases {
        let (mut master, replica) = pair(flags);
        master.client().run("SET k 1");
        master.kill();
        damage(&master);
        master.restart();
        replica.wait_for_log("Not syncing with the master");
        let mut client = master.client();
        client.wait_for_info("durable_state", "lost");
        assert_refused(&mut client, "GET k");
        assert_refused(&mut client, "SET k 2");
        assert_eq!(replica.client().call("GET k"), r#""1""#, "{flags}");

        replica.client().run("REPLICAOF NO ONE");
        assert_mentions(replica.log(), &["may lose writes"]);
        follow(&master, &replica);
        replica.client().wait_for_info("durable_state", "ready");
        assert_eq!(replica.client().call("INCR k"), ":2", "{flags}");
    }
}

#[test]
fn an_operator_can_make_a_lost_master_serve_what_it_has() {
    let (mut master, replica) = pair("");
    master.client().run("SET k 1");
    master.restart();
    master.client().run("REPLICAOF NO ONE");
    assert_mentions(master.log(), &["may lose writes"]);
    point_at(&replica, master.port());
    catch_up(&replica, &master);
    master.client().wait_for_info("durable_state", "ready");
    assert_eq!(master.client().call("INCR k"), ":1");
}

#[test]
fn a_damaged_file_stops_the_start() {
    let mut server = Server::new(LARDER, "");
    fs::write(server.path(&format!("durable-{}.conf", server.port())), "member 1 2").unwrap();
    assert_mentions(server.refusal(), &["durable-", "it is damaged"]);
}

#[test]
fn a_planned_failover_answers_the_writes_before_it() {
    let (master, replica) = pair("");
    let mut client = master.client();
    assert_eq!(client.pipeline(["INCR n", "FAILOVER"]), [":1", "+OK"]);
    replica.client().wait_for_info("durable_state", "ready");
    assert_eq!(replica.client().call("INCR n"), ":2");
    assert_eq!(client.call("GET n"), r#""2""#);
}

#[test]
fn a_paused_write_is_judged_when_the_pause_ends() {
    let (master, mut replica) = pair("");
    let mut admin = master.client();
    replica.kill();
    admin.wait_for_info("durable_state", "too-few-replicas");
    admin.run("CLIENT PAUSE 600000 WRITE");
    let mut writer = sent(&master, "SET k 1");
    admin.wait_for_info("blocked_clients", "1");
    replica.restart();
    follow(&replica, &master);
    admin.wait_for_info("durable_state", "ready");
    admin.run("CLIENT UNPAUSE");
    assert_eq!(writer.read(), "+OK");
}

#[test]
fn sentinel_waits_for_its_witnesses_and_promotes_the_replica_with_the_writes() {
    let servers = [DURABLE, "--replica-priority 1", ""].map(|flags| Server::new(LARDER, flags));
    let mut all = Deployment::start(servers.into(), vec![Server::new(LARDER, "")], &[HURRY]);
    wait_for_roster(&Vec::from_iter(&all.servers));
    let sentinel = &all.sentinels[0];
    wait_until("the floor is saved", || {
        file_of(sentinel).contains("#@larder sentinel durable-floor")
    });
    // The preferred replica misses the write, which comes after more than its socket holds.
    all.servers[1].signal("STOP");
    let mut client = all.servers[0].client();
    client.run(r#"EVAL "redis.call('set', 'filler', string.rep('x', 2^25))" 0"#);
    client.pipeline(["DEL filler", "SET k kept"]);
    all.servers[0].kill();
    all.tell_sentinels("SENTINEL SET main down-after-milliseconds 1000");
    sentinel.wait_for_log("only 1 of the 2 servers that must be heard have answered");
    assert!(!sentinel.log().contains("+selected-slave"));

    all.servers[1].signal("CONT");
    sentinel.wait_for_log("+switch-master");
    all.tell_sentinels("SENTINEL SET main down-after-milliseconds 30000");
    all.servers[0].restart();
    assert_eq!(all.settle(), 2);
    all.expect_everywhere("k");
    assert_eq!(all.servers[2].client().info("durable_replicas"), "1");
    wait_for_roster(&[&all.servers[2], &all.servers[0], &all.servers[1]]);
}

#[test]
fn in_a_cluster_slots_move_and_a_master_that_restarts_empty_is_replaced() {
    let flags = format!("{} {DURABLE}", cluster::FLAGS);
    let mut nodes = [(); 4].map(|()| Server::start(&flags));
    cluster::join(&nodes, 2);
    wait_for_roster(&[&nodes[0], &nodes[2]]);
    wait_for_roster(&[&nodes[1], &nodes[3]]);
    let [source, target] = [0, 1].map(|index| cluster::id(&nodes[index]));
    let mut client = nodes[0].client();
    client.run("SET b kept");
    nodes[1].client().run(&format!("CLUSTER SETSLOT 3300 IMPORTING {source}"));
    client.run(&format!("CLUSTER SETSLOT 3300 MIGRATING {target}"));

    nodes[2].signal("STOP");
    client.send(&format!("MIGRATE 127.0.0.1 {} b 0 60000", nodes[1].port()));
    wait_for_waiting(&nodes[0], 1);
    let mut reader = sent(&nodes[0], "GET b");
    wait_for_waiting(&nodes[0], 2);
    nodes[2].signal("CONT");
    assert_eq!(client.read(), "+OK");
    assert!(reader.read().to_string().starts_with("-ASK 3300"));
    for node in [&nodes[1], &nodes[0]] {
        node.client().run(&format!("CLUSTER SETSLOT 3300 NODE {target}"));
    }
    cluster::wait_for_agreement(&nodes);

    nodes[1].restart();
    nodes[3].client().wait_for_info("role", "master");
    cluster::wait_for_agreement(&nodes);
    wait_for_roster(&[&nodes[3], &nodes[1]]);
    assert_eq!(nodes[3].client().call("GET b"), r#""kept""#);
    cluster::fail_over(&nodes[1]);
    wait_for_roster(&[&nodes[1], &nodes[3]]);
    cluster::wait_for_agreement(&nodes);
    assert_eq!(nodes[1].client().call("APPEND b !"), ":5");
}
