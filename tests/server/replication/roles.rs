//! What changes with the role: writes, stale reads, expiry, blocked clients, the configuration.

use super::{ask, pair};
use crate::support::replication::{catch_up, digest, point_at};
use crate::support::server::{LARDER, Port, Server};
use crate::support::wait_until;

#[test]
fn a_replica_hides_due_keys_until_its_master_deletes_them() {
    let (master, replica) = pair("", "");
    let mut client = master.client();
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    // By the time that the replica runs INCR, the key is due by its clock.
    client.pipeline(["MULTI", "SET k 1 PX 5", "DEBUG SLEEP 0.02", "INCR k", "EXEC"]);
    catch_up(&replica, &master);
    assert_eq!([ask(&replica, "EXISTS k"), ask(&replica, "DBSIZE")], [":0", ":2"]);
    assert_eq!(digest(&replica), digest(&master));
    client.run("GET k");
    catch_up(&replica, &master);
    assert_eq!(ask(&replica, "DBSIZE"), ":1");
}

#[test]
fn a_writable_replica_expires_its_own_keys_and_passes_none_on() {
    let (master, replica) = pair("--repl-ping-replica-period 3600", "--replica-read-only no");
    let mut client = replica.client();
    client.pipeline(["SET own 1 PX 10", "SET kept 1 PX 10", "PERSIST kept", "SET kept 2"]);
    wait_until("the key is gone", || client.run("DBSIZE").int() == 2);
    assert_eq!(client.info("slave_expires_tracked_keys"), "0");
    assert_eq!(client.info("master_repl_offset"), master.client().info("master_repl_offset"));
}

#[test]
fn a_writable_replica_expires_its_own_fields_and_swapped_keys() {
    let (_master, replica) = pair("", "--replica-read-only no");
    let mut client = replica.client();
    client.pipeline(["SELECT 3", "MULTI", "SET own 1 PX 10", "HSET hash a 1 b 2"]);
    client.pipeline(["HPEXPIRE hash 10 FIELDS 1 a", "HPEXPIRE hash 300 FIELDS 1 b"]);
    client.pipeline(["SWAPDB 3 4", "EXEC", "SELECT 4"]);
    wait_until("both keys are gone", || client.run("DBSIZE").int() == 0);
    assert_eq!(client.figure("expired_subkeys"), 2);
    assert_eq!(client.figure("slave_expires_tracked_keys"), 0);
}

#[test]
fn demotion_frees_blocked_clients_and_spoils_queued_writes() {
    let (server, nowhere) = (Server::start(""), Port::claim());
    let (mut blocked, mut queued) = (server.client(), server.client());
    blocked.send("BLPOP l 0");
    queued.pipeline(["MULTI", "SET k v"]);
    queued.call("PING");
    server.client().wait_for_info("blocked_clients", "1");
    point_at(&server, nowhere.number);
    assert!(blocked.read().to_string().starts_with("-UNBLOCKED") && blocked.is_closed());
    assert!(
        queued
            .call("EXEC")
            .to_string()
            .starts_with("-EXECABORT Transaction discarded because of: READONLY")
    );
}

#[test]
fn the_role_is_rewritten_to_the_configuration() {
    let (mut server, nowhere) = (Server::new(LARDER, ""), Port::claim());
    server.add_config_file("own.conf", "");
    server.restart();
    point_at(&server, nowhere.number);
    server.client().run("CONFIG REWRITE");
    server.restart();
    assert_eq!(server.client().info("master_port"), nowhere.number.to_string());
    assert_eq!(ask(&server, r#"REPLICAOF "a\nb" 1"#), "-ERR Invalid master host");
    server.client().pipeline(["REPLICAOF NO ONE", "CONFIG REWRITE"]);
    server.restart();
    assert_eq!(server.client().info("role"), "master");
}

#[test]
fn writes_need_enough_replicas_that_report() {
    let (master, replica) = pair("", "");
    master.client().run("CONFIG SET min-replicas-to-write 1");
    assert_eq!(ask(&master, "SET k 1"), "+OK");
    drop(replica);
    master.client().wait_for_info("min_slaves_good_slaves", "0");
    assert_eq!(ask(&master, "SET k 2"), "-NOREPLICAS Not enough good replicas to write.");
    assert_eq!(master.client().run("GET k").text(), "1");
}

#[test]
fn the_masters_commands_wait_for_a_busy_script_and_a_pause() {
    let (master, replica) = pair("", "--busy-reply-threshold 1");
    let mut runner = replica.client();
    runner.send("EVAL 'while true do end' 0");
    wait_until("it is busy", || ask(&replica, "PING").starts_with("-BUSY"));
    master.client().run("INCR n");
    replica.client().run("SCRIPT KILL");
    assert!(runner.read().is_error());
    catch_up(&replica, &master);

    runner.run("CLIENT PAUSE 100000 WRITE");
    master.client().run("INCR n");
    wait_until("the write has arrived", || runner.info("blocked_clients") == "1");
    assert_eq!(runner.run("GET n").text(), "1");
    runner.run("CLIENT UNPAUSE");
    catch_up(&replica, &master);
    assert_eq!(runner.run("GET n").text(), "2");
}

#[test]
fn a_master_is_not_held_to_a_replicas_limits_or_names() {
    let limits = "--proto-max-bulk-len 1mb --client-query-buffer-limit 1mb --maxmemory 1 --rename-command SET ''";
    let (master, replica) = pair("", limits);
    let mut client = master.client();
    client.call_words(&[b"SET", &b"k"[..], &vec![b'v'; 3 << 20]]);
    client.pipeline(["APPEND k more", "SETRANGE r 2000000 x", "SETBIT b 16000000 1"]);
    catch_up(&replica, &master);
    assert_eq!(digest(&replica), digest(&master));
    assert_eq!(client.info("sync_partial_ok"), "0");
}

#[test]
fn subscribers_and_blocked_readers_of_a_replica_hear_the_master() {
    let (master, replica) = pair("", "");
    let (mut subscriber, mut reader) = (replica.client(), replica.client());
    subscriber.run("SUBSCRIBE news");
    reader.send("XREAD BLOCK 0 STREAMS s $");
    replica.client().wait_for_info("blocked_clients", "1");
    master.client().pipeline(["PUBLISH news hello", "XADD s 7-7 f v"]);
    assert_eq!(subscriber.read().items()[2].text(), "hello");
    assert!(reader.read().to_string().contains("7-7"));
}
