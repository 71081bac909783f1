//! A replica of a master, played by the test, that sends what it should not.

use std::fs;
use std::io::BufReader;
use std::net::TcpListener;

use super::{ask, pair};
use crate::support::client::{Client, request};
use crate::support::dataset::fill;
use crate::support::replication::{PROMPT, catch_up, digest, follow, point_at};
use crate::support::server::Server;
use crate::support::{accept, faults, wait_until};

const ID: &str = "0123456789012345678901234567890123456789";

struct Master(TcpListener);

impl Master {
    fn of(replica: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        point_at(replica, listener.local_addr().unwrap().port());
        Self(listener)
    }

    /// Answers the replica's next handshake as far as PSYNC, and returns what that asks for.
    fn accept(&self) -> (Client, String) {
        let mut link = Client { stream: BufReader::new(accept(&self.0)) };
        loop {
            match link.read().items() {
                [name, id, offset] if name.text() == "PSYNC" => {
                    return (link, format!("{} {}", id.text(), offset.text()));
                }
                _ => link.send_raw(b"+OK\r\n"),
            }
        }
    }

    /// Starts a full sync at offset 100, and goes on with `rest`.
    fn sync(&self, rest: &[u8]) -> Client {
        let (mut link, _) = self.accept();
        link.send_raw(&[format!("\n+FULLRESYNC {ID} 100\r\n\n").as_bytes(), rest].concat());
        link
    }
}

fn snapshot(prepare: impl FnOnce(&mut Client)) -> Vec<u8> {
    let server = Server::start("--databases 20");
    prepare(&mut server.client());
    server.client().run("SAVE");
    fs::read(server.path("dump.rdb")).unwrap()
}

fn with_length(snapshot: &[u8]) -> Vec<u8> {
    [format!("${}\r\n", snapshot.len()).as_bytes(), snapshot].concat()
}

#[track_caller]
fn wait_for_error(replica: &Server, cause: &str) {
    let mut client = replica.client();
    wait_until(&format!("INFO says {cause:?}"), || {
        client.info("master_link_last_error").contains(cause)
    });
}

#[test]
fn a_short_or_unusable_snapshot_leaves_the_data_and_its_file() {
    let sound = snapshot(|client| fill(client, 100));
    let mut flipped = sound.clone();
    *flipped.last_mut().unwrap() ^= 1;
    let half = &sound[..sound.len() / 2];
    let faults = [
        ([format!("${}\r\n", sound.len()).as_bytes(), half].concat(), "I/O error"),
        ([format!("$EOF:{ID}\r\n").as_bytes(), &sound].concat(), "I/O error"),
        (with_length(half), "Unexpected EOF"),
        (with_length(&flipped), "CRC"),
        (with_length(b"REDIS0020"), "version"),
        (
            with_length(&snapshot(|client| drop(client.pipeline(["SELECT 17", "SET k v"])))),
            "`databases`",
        ),
        (b"-ERR no fork\r\n".to_vec(), "no fork"),
        (b"$-5\r\n".to_vec(), "Bad protocol"),
        (vec![b'$'; 70_000], "too long"),
    ];
    for load in ["disabled", "swapdb"] {
        let replica = Server::start(&format!("--repl-diskless-load {load}"));
        replica.client().pipeline(["SET own 1", "SAVE"]);
        let state = || {
            (
                digest(&replica),
                ask(&replica, "FUNCTION LIST"),
                fs::read(replica.path("dump.rdb")).unwrap(),
            )
        };
        let before = state();
        for (bytes, cause) in &faults {
            let master = Master::of(&replica);
            // A snapshot is short only once its link has closed.
            let link = Some(master.sync(bytes)).filter(|_| *cause != "I/O error");
            wait_for_error(&replica, cause);
            replica.client().wait_for_info("loading", "0");
            assert!(state() == before, "{load}: {cause}");
            drop(link);
        }
        assert_eq!(replica.folder().read_dir().unwrap().count(), 2, "no temporary file is left");
    }
}

#[test]
fn the_old_data_is_served_while_its_successor_is_loaded_beside_it() {
    let replica = Server::start("--repl-diskless-load swapdb");
    let master = Master::of(&replica);
    let [old, new] = ["SET k old", "SET k new"]
        .map(|line| with_length(&snapshot(|client| drop(client.run(line)))));
    let (link, mut client) = (master.sync(&old), replica.client());
    client.wait_for_info("master_link_status", "up");
    drop(link);
    let mut link = master.sync(&new[..new.len() - 3]);
    client.wait_for_info("async_loading", "1");
    assert_eq!(client.run("GET k").text(), "old");
    link.send_raw(&[&new[new.len() - 3..], &request("APPEND k er")].concat());
    wait_until("the stream is applied", || client.run("GET k").text() == "newer");
}

/// A replica that has had an empty snapshot at offset 100, and then `stream`.
fn streaming(flags: &str, stream: &[&str]) -> (Server, Master, Client) {
    let (replica, empty) = (Server::start(flags), with_length(&snapshot(|_| {})));
    let master = Master::of(&replica);
    let commands = stream.iter().flat_map(|line| request(line));
    let link = master.sync(&empty.into_iter().chain(commands).collect::<Vec<_>>());
    (replica, master, link)
}

#[test]
fn half_a_transaction_counts_for_nothing() {
    let (replica, master, link) = streaming("", &["INCR a", "MULTI", "INCR a"]);
    let offset = 100 + request("INCR a").len();
    wait_until("MULTI has arrived", || {
        ask(&replica, "CLIENT LIST TYPE master").contains("multi=1")
    });
    drop(link);
    assert_eq!(master.accept().1, format!("{ID} {}", offset + 1));
    assert_eq!(replica.client().run("GET a").text(), "1");
}

#[test]
fn commands_that_fail_are_logged_and_counted() {
    let stream =
        ["JSON.SET k . 1", "SET a x", "MULTI", "INCR a", "SET b 1", "EXEC", "SET a", "SHUTDOWN"];
    let (replica, _master, _link) = streaming("", &stream);
    let mut client = replica.client();
    client.wait_for_info("unexpected_error_replies", "4");
    assert_eq!(replica.log().matches("== CRITICAL ==").count(), 4);
    assert!(
        replica.log().contains("JSON.SET")
            && client.info("master_last_failed_command").contains("shutdown")
    );
    assert_eq!(client.run("EXISTS a b").int(), 2);

    let (mut replica, _master, _link) =
        streaming("--propagation-error-behavior panic-on-replicas", &stream);
    assert_eq!(replica.wait_for_exit().code(), Some(1));
}

#[test]
fn the_stream_stops_before_a_database_that_does_not_exist() {
    let (replica, master, _link) = streaming("--databases 2", &["SELECT 2", "SET k v"]);
    wait_for_error(&replica, "`databases` is 2");
    assert_eq!((master.accept().1, ask(&replica, "DBSIZE")), (format!("{ID} 101"), ":0".into()));
}

#[test]
fn a_stream_of_garbage_is_answered_with_a_full_sync() {
    let (replica, master, mut link) = streaming("", &[]);
    link.send_raw(b"*1\r\n:1\r\n");
    wait_for_error(&replica, "Protocol error");
    assert_eq!(master.accept().1, "? -1");
}

#[test]
fn a_silent_end_is_given_up_by_the_other() {
    let (replica, master, _link) = streaming("", &[]);
    replica.client().wait_for_info("master_link_status", "up");
    replica.client().run("CONFIG SET repl-timeout 1");
    replica.wait_for_log("MASTER timeout");
    drop(master);

    let (master, replica) = pair("", "");
    replica.signal("STOP");
    master.client().run("CONFIG SET repl-timeout 1");
    master.wait_for_log("Disconnecting timedout replica");
}

#[test]
fn a_replica_whose_disk_fails_waits_for_it_and_skips_nothing() {
    let (master, replica) = (Server::start(PROMPT), faults::start("--appendonly yes"));
    follow(&replica, &master);
    let mut client = master.client();
    client.pipeline(["INCR n", "WAITAOF 0 1 0"]);
    fs::write(replica.path("full-disk"), "").unwrap();
    client.pipeline(["INCR n", "WAIT 1 0", "INCR n"]);
    wait_for_error(&replica, "cannot be persisted");
    fs::remove_file(replica.path("full-disk")).unwrap();
    catch_up(&replica, &master);
    assert_eq!(replica.client().run("GET n").text(), "3");
}
