//! Full and partial syncs.

use std::io::{BufRead, Read};

use super::{ask, pair, remember_master};
use crate::support::dataset::{add_field_ttls, contents, fill};
use crate::support::replication::{PROMPT, catch_up, digest, follow, point_at, syncs};
use crate::support::server::Server;
use crate::support::wait_until;

#[test]
fn every_way_of_sending_works_with_every_way_of_loading() {
    for diskless in ["yes", "no"] {
        let master =
            Server::start(&format!("{PROMPT} --repl-diskless-sync {diskless} --rdbcompression no"));
        let mut client = master.client();
        fill(&mut client, 300);
        add_field_ttls(&mut client);
        client.run("SETRANGE wide 1000000 x");
        for load in ["disabled", "on-empty-db", "swapdb"] {
            let replica = Server::start(&format!("--repl-diskless-load {load}"));
            if load != "on-empty-db" {
                replica.client().run("SET own 1");
            }
            point_at(&replica, master.port());
            client.run("INCR meanwhile");
            catch_up(&replica, &master);
            assert_eq!(contents(&mut replica.client()), contents(&mut client), "{diskless} {load}");
            assert_eq!(replica.path("dump.rdb").exists(), load == "disabled");
        }
    }
}

#[test]
fn a_dropped_link_resumes_while_the_backlog_reaches() {
    let (master, replica) = pair("--repl-backlog-size 16384", "");
    for (size, expected) in [(10, [1, 1]), (100_000, [2, 1])] {
        let write = format!("SET k {}", "v".repeat(size));
        master.client().pipeline(["SELECT 2", "MULTI", "CLIENT KILL TYPE replica", &write, "EXEC"]);
        catch_up(&replica, &master);
        assert_eq!((syncs(&master), digest(&replica)), (expected, digest(&master)));
    }
}

#[test]
fn clean_restarts_of_either_end_resume() {
    let (mut master, mut replica) = pair("", "");
    let mut client = master.client();
    client.pipeline(["SELECT 5", "INCR n", "WAIT 1 0"]);
    remember_master(&mut replica, &master);
    replica.client().send("SHUTDOWN SAVE");
    replica.wait_for_exit();
    // No SELECT comes before this one: the replica must know the database from its snapshot.
    client.run("INCR n");
    replica.restart();
    catch_up(&replica, &master);
    assert_eq!((syncs(&master), digest(&replica)), ([1, 1], digest(&master)));

    client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET due 1 PX 1", "DEBUG SLEEP 0.01"]);
    client.send("SHUTDOWN SAVE");
    master.wait_for_exit();
    master.restart();
    catch_up(&replica, &master);
    assert_eq!(syncs(&master), [0, 1]);
    assert_eq!(replica.client().pipeline(["SELECT 5", "DBSIZE"])[1].int(), 1);
}

#[test]
fn a_snapshot_from_the_middle_of_a_write_claims_no_position() {
    let (mut master, replica) = pair("--save '3600 1'", "");
    master.client().run("FLUSHALL");
    catch_up(&replica, &master);
    master.restart();
    assert_eq!(master.client().info("second_repl_offset"), "-1");
}

#[test]
fn a_chain_survives_the_promotion_of_its_middle() {
    let (top, middle) = pair("", "");
    top.client().pipeline(["SELECT 4", "INCR n"]);
    catch_up(&middle, &top);
    let bottom = Server::start("");
    follow(&bottom, &middle);
    top.client().pipeline(["SELECT 4", "INCR n"]);
    catch_up(&bottom, &top);
    assert_eq!(digest(&bottom), digest(&top));

    top.client().run("CONFIG SET repl-ping-replica-period 3600");
    catch_up(&middle, &top);
    middle.client().pipeline(["REPLICAOF NO ONE", "SET later 1"]);
    follow(&top, &middle);
    catch_up(&bottom, &middle);
    assert_eq!(syncs(&middle), [1, 2]);
    assert_eq!([digest(&top), digest(&bottom)], [digest(&middle), digest(&middle)]);
}

#[test]
fn a_replica_logs_in_and_announces_itself() {
    let master = Server::start(PROMPT);
    let mut client = master.client();
    client.run("ACL SETUSER copier on >word +psync +replconf +ping");
    client.run("CONFIG SET requirepass other");
    let flags = "--masteruser copier --masterauth wrong --replica-announce-ip cache.test --replica-announce-port 7";
    let replica = Server::start(&format!("{flags} --replicaof localhost {}", master.port()));
    let mut watcher = replica.client();
    wait_until("INFO names the cause", || {
        watcher.info("master_link_last_error").contains("WRONGPASS")
    });
    watcher.run("CONFIG SET masterauth word");
    watcher.wait_for_info("master_link_status", "up");
    assert!(client.info("slave0").starts_with("ip=cache.test,port=7,"));
    assert_eq!(watcher.info("master_link_last_error"), "");
}

#[test]
fn replicas_that_lag_share_one_buffer_up_to_their_limit() {
    let master =
        Server::start("--repl-diskless-sync no --client-output-buffer-limit 'replica 0 0 0'");
    let (mut client, mut stalled) = (master.client(), [(); 3].map(|()| master.client()));
    stalled.iter_mut().for_each(|replica| replica.send("SYNC"));
    wait_until("all are online", || client.run("ROLE").items()[2].items().len() == 3);
    let value = vec![b'v'; 1 << 20];
    (0..40).for_each(|_| drop(client.call_words(&[b"SET", &b"k"[..], &value])));
    let mut megabytes = |field| client.figure(field) >> 20;
    assert!((20..=40).contains(&megabytes("mem_total_replication_buffers")));
    assert!(megabytes("used_memory") < 55);
    client.run("CONFIG SET client-output-buffer-limit 'replica 2mb 0 0'");
    client.wait_for_info("connected_slaves", "0");
    assert!(client.figure("mem_total_replication_buffers") < 2 << 20);
}

#[test]
fn sync_gives_a_snapshot_and_then_the_effects() {
    let master = Server::start("--repl-ping-replica-period 3600");
    let (mut reader, mut line) = (master.client(), String::new());
    reader.send("SYNC");
    while line.trim().is_empty() {
        reader.stream.read_line(&mut line).unwrap();
    }
    let mut snapshot = vec![0; line.trim()[1..].parse().unwrap()];
    reader.stream.read_exact(&mut snapshot).unwrap();
    assert!(snapshot.starts_with(b"REDIS"));
    master.client().pipeline([
        "GET a",
        "SET a 1",
        "EVAL \"redis.call('incr','a') redis.call('publish','c','m')\" 0",
    ]);
    let stream = [(); 6].map(|()| {
        reader.read().items().iter().map(|word| word.text()).collect::<Vec<_>>().join(" ")
    });
    assert_eq!(stream, ["SELECT 0", "SET a 1", "MULTI", "incr a", "publish c m", "EXEC"]);
    reader.send("GET a");
    assert!(reader.is_closed());
}

#[test]
fn a_replica_with_an_aof_keeps_what_it_was_sent() {
    let (master, mut replica) = pair("", "--appendonly yes --repl-diskless-load swapdb");
    let replies = master.client().pipeline(["SET second 2", "WAITAOF 0 1 0"]);
    assert_eq!(replies[1].items()[1].int(), 1);
    replica.restart();
    assert_eq!(digest(&replica), digest(&master));
}

#[test]
fn sync_files_are_removed_if_nothing_is_to_be_on_disk() {
    let flags = "--rdb-del-sync-files yes --repl-diskless-sync no";
    let (master, replica) = pair(flags, flags);
    assert_eq!(ask(&replica, "EXISTS first"), ":1");
    for server in [master, replica] {
        assert_eq!(server.folder().read_dir().unwrap().count(), 1, "only the log is left");
    }
}

/// This is what `redis-cli --replica` and `--functions-rdb` send.
#[test]
fn a_snapshot_without_keys_is_followed_by_the_stream_unless_it_is_a_backup() {
    for is_backup in [0, 1] {
        let master = Server::start("");
        master.client().run("SET earlier 1");
        let mut tool = master.client();
        tool.run(&format!("REPLCONF capa eof rdb-only {is_backup} rdb-filter-only ''"));
        tool.send("SYNC");
        let mut header = String::new();
        tool.stream.read_line(&mut header).unwrap();
        let mark = header.trim_end().strip_prefix("$EOF:").unwrap();
        let mut snapshot = Vec::new();
        while !snapshot.ends_with(mark.as_bytes()) {
            let mut byte = [0];
            tool.stream.read_exact(&mut byte).unwrap();
            snapshot.extend(byte);
        }
        assert!(!snapshot.escape_ascii().to_string().contains("earlier"));
        if is_backup == 1 {
            assert!(tool.is_closed());
            continue;
        }
        master.client().run("SET later 2");
        tool.send("REPLCONF ACK 0");
        assert_eq!(tool.read(), r#"["SELECT" "0"]"#);
        assert_eq!(tool.read(), r#"["SET" "later" "2"]"#);
    }
}

#[test]
fn a_writable_replica_forgets_the_deadlines_of_flushed_keys() {
    let (_master, replica) = pair("", "--replica-read-only no");
    let mut client = replica.client();
    client.pipeline((0..100).map(|key| format!("SETEX {key} 100000 v")));
    assert_eq!(client.figure("slave_expires_tracked_keys"), 100);
    client.run("FLUSHALL");
    client.wait_for_info("slave_expires_tracked_keys", "0");
}
