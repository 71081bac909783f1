//! WAIT, WAITAOF, FAILOVER, and a shutdown that waits.

use super::{ask, pair};
use crate::support::replication::{catch_up, digest, syncs};
use crate::support::wait_until;

#[test]
fn wait_counts_the_replicas_that_have_this_clients_writes() {
    let (master, replica) = pair("", "");
    let (mut writer, mut other) = (master.client(), master.client());
    assert_eq!(writer.pipeline(["INCR n", "WAIT 1 0"])[1].int(), 1);
    replica.signal("STOP");
    assert_eq!(writer.pipeline(["INCR n", "WAIT 1 30"])[1].int(), 0);
    assert_eq!(other.run("WAIT 1 0").int(), 1);
    writer.send("WAIT 1 0");
    other.wait_for_info("blocked_clients", "1");
    replica.signal("CONT");
    assert_eq!(writer.read().int(), 1);
    assert_eq!(replica.client().run("GET n").text(), "2");
}

#[test]
fn scripts_and_transactions_count_nobody_who_lacks_a_write() {
    let (master, replica) = pair("--appendonly yes", "--appendonly yes");
    let mut writer = master.client();
    let count = "return {redis.call('wait', 1, 0), redis.call('waitaof', 1, 1, 0)}";
    let script = |first: &str| format!("EVAL \"{first} {count}\" 0");
    for (lines, expected) in [
        (vec![&*script("")], "[:1 [:1 :1]]"),
        (vec![&*script("redis.call('incr', 'n')")], "[:0 [:0 :0]]"),
        (
            vec!["MULTI", "WAIT 1 0", "DEL n", "WAIT 1 0", "WAITAOF 1 1 0", "EXEC"],
            "[:1 :1 :0 [:0 :0]]",
        ),
    ] {
        writer.pipeline(["INCR n", "WAITAOF 1 1 0"]);
        assert_eq!(writer.pipeline(lines).pop().unwrap(), expected);
    }
    replica.signal("STOP");
    writer.pipeline(["INCR n", "WAITAOF 1 0 0"]);
    assert_eq!(writer.run(&script("")), "[:0 [:1 :0]]");
}

#[test]
fn waitaof_counts_only_what_is_on_disk() {
    let (master, replica) =
        pair("--appendonly yes --appendfsync no", "--appendonly yes --appendfsync no");
    replica.client().wait_for_info("aof_rewrite_in_progress", "0");
    let mut writer = master.client();
    let counts = |reply: crate::support::reply::Reply| [0, 1].map(|at| reply.items()[at].int());
    writer.pipeline(["INCR n", "WAIT 1 0"]);
    assert_eq!(counts(writer.run("WAITAOF 1 1 30")), [0, 0]);
    master.client().run("CONFIG SET appendfsync always");
    assert_eq!(counts(writer.run("WAITAOF 1 0 0")), [1, 0]);
    writer.send("WAITAOF 1 1 0");
    replica.client().run("CONFIG SET appendfsync everysec");
    assert_eq!(counts(writer.read()), [1, 1]);
}

#[test]
fn a_failover_holds_writes_and_then_swaps_the_roles() {
    let (master, replica) = pair("", "");
    let (mut writer, mut operator) = (master.client(), master.client());
    replica.signal("STOP");
    operator.pipeline(["SET last 1", &format!("FAILOVER TO 127.0.0.1 {}", replica.port())]);
    writer.send("SET late 1");
    operator.wait_for_info("blocked_clients", "1");
    assert_eq!(operator.info("master_failover_state"), "waiting-for-sync");
    replica.signal("CONT");
    assert!(writer.read().to_string().starts_with("-READONLY"));
    assert_eq!(ask(&replica, "INCR last"), ":2");
    catch_up(&master, &replica);
    assert_eq!((syncs(&replica), digest(&master)), ([0, 1], digest(&replica)));
}

#[test]
fn a_failover_that_cannot_finish_leaves_the_master_in_place() {
    let (master, replica) = pair("", "");
    let mut client = master.client();
    replica.client().run("ACL SETUSER default -psync");
    assert_eq!(client.pipeline(["FAILOVER", "INCR n"])[1].int(), 1);
    master.wait_for_log("Failover target rejected psync request");
    catch_up(&replica, &master);
    client.run("WAIT 1 0");
    replica.signal("STOP");
    assert_eq!(client.pipeline(["FAILOVER TIMEOUT 20", "INCR n"])[1].int(), 2);
    assert_eq!(client.pipeline(["FAILOVER", "FAILOVER ABORT", "INCR n"])[2].int(), 3);
}

#[test]
fn a_shutdown_waits_for_a_replica_and_can_be_called_off() {
    let (mut master, replica) = pair("--shutdown-timeout 600", "");
    let (mut client, mut stopper) = (master.client(), master.client());
    replica.signal("STOP");
    client.run("INCR n");
    stopper.send("SHUTDOWN");
    client.wait_for_info("blocked_clients", "1");
    client.run("SHUTDOWN ABORT");
    assert!(stopper.read().to_string().starts_with("-ERR Errors trying to SHUTDOWN"));

    client.run("INCR n");
    master.signal("TERM");
    wait_until("it waits", || !client.info("shutdown_in_milliseconds").is_empty());
    replica.signal("CONT");
    assert!(master.wait_for_exit().success());
    assert!(master.log().contains("1 of 1 replicas are in sync"));
    assert_eq!(replica.client().run("GET n").text(), "2");
}
