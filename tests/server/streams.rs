//! Released entries and idempotent producers, together with waiting, files and replicas.

use std::fs;

use crate::support::client::Client;
use crate::support::replication::{PROMPT, catch_up, follow};
use crate::support::server::Server;
use crate::support::streams::{assert_is_extended, extend};
use crate::support::{aof, wait_until};

fn with_a_pending_entry() -> (Server, Client) {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["XGROUP CREATE s g 0 MKSTREAM", "XADD s 1-1 f v"]);
    client.run("XREADGROUP GROUP g ann STREAMS s >");
    (server, client)
}

fn claimant(server: &Server, min_idle: u64) -> Client {
    let mut client = server.client();
    client.send(&format!("XREADGROUP GROUP g bob BLOCK 0 CLAIM {min_idle} STREAMS s >"));
    client
}

#[track_caller]
fn assert_gets_the_entry(claimant: &mut Client) {
    let reply = claimant.read().to_string();
    assert!(
        reply.starts_with(r#"[["s" [["1-1" ["f" "v"] :"#) && reply.ends_with(" :1]]]]"),
        "{reply}"
    );
}

#[test]
fn a_claimant_wakes_when_an_entry_has_been_idle_long_enough() {
    let (server, _) = with_a_pending_entry();
    assert_gets_the_entry(&mut claimant(&server, 200));
}

#[test]
fn a_claimant_wakes_when_an_entry_is_released_even_behind_another_waiter() {
    let (server, mut client) = with_a_pending_entry();
    let mut plain = server.client();
    plain.send("XREADGROUP GROUP g carl BLOCK 0 STREAMS s >");
    client.wait_for_info("blocked_clients", "1");
    let mut waiter = claimant(&server, 600_000);
    client.wait_for_info("blocked_clients", "2");
    client.run("XNACK s g FAIL IDS 1 1-1");
    assert_gets_the_entry(&mut waiter);
}

#[test]
fn a_claimant_claims_nothing_while_writes_are_paused() {
    let (server, mut client) = with_a_pending_entry();
    let mut waiter = claimant(&server, 600_000);
    client.wait_for_info("blocked_clients", "1");
    client.pipeline([
        "MULTI",
        "XCLAIM s g ann 0 1-1 IDLE 599900 JUSTID",
        "CLIENT PAUSE 600000 WRITE",
        "EXEC",
    ]);
    wait_until("the entry is well past its time", || {
        client.run("XPENDING s g IDLE 600100 - + 1 ann").items().len() == 1
    });
    client.run("CLIENT UNPAUSE");
    assert_gets_the_entry(&mut waiter);
}

#[test]
fn they_survive_every_kind_of_file() {
    for (flags, step) in [
        ("", "SAVE"),
        ("--appendonly yes", "PING"),
        ("--appendonly yes", "BGREWRITEAOF"),
        ("--appendonly yes --aof-use-rdb-preamble no", "BGREWRITEAOF"),
    ] {
        let mut server = Server::start(flags);
        let mut client = server.client();
        let id = extend(&mut client);
        client.run(step);
        if step == "BGREWRITEAOF" {
            aof::wait_for_rewrite(&mut client);
        }
        server.restart();
        assert_is_extended(&mut server.client(), &id);
    }
}

#[test]
fn a_promoted_replica_has_them() {
    let [master, early, late] = [(); 3].map(|()| Server::start(PROMPT));
    follow(&early, &master);
    let id = extend(&mut master.client());
    follow(&late, &master);
    for replica in [early, late] {
        catch_up(&replica, &master);
        replica.client().run("REPLICAOF NO ONE");
        assert_is_extended(&mut replica.client(), &id);
    }
}

#[test]
fn the_snapshot_is_the_oldest_that_holds_the_data() {
    let mut server = Server::start("");
    let mut client = server.client();
    let file = server.path("dump.rdb");
    let header = |client: &mut Client| {
        client.run("SAVE");
        String::from_utf8_lossy(&fs::read(&file).unwrap()[..9]).into_owned()
    };
    extend(&mut client);
    assert_eq!(header(&mut client), "REDIS0014");
    client.run("DEL jobs");
    assert_eq!(header(&mut client), "REDIS0013");
    client.run("DEL once");
    assert_eq!(header(&mut client), "REDIS0011");

    // An older format keeps the released entries, for the consumer without a name.
    extend(&mut client);
    client.run("CONFIG SET rdb-format redis-7.2");
    assert_eq!(header(&mut client), "REDIS0011");
    server.restart();
    assert_eq!(server.client().run(r#"XPENDING jobs g - + 9 """#).items().len(), 2);
}
