//! Loading a snapshot, whole or damaged.

use std::process::Command;

use super::*;
use crate::support::dataset;
use crate::support::server::LARDER;

/// Loading takes 100 seconds, and clients get a turn every hundred keys or so.
const SLOW: &str = "--key-load-delay 1000 --loading-process-events-interval-bytes 1024";

fn loading_slowly() -> (Server, Client) {
    let mut server = Server::start("");
    server.client().pipeline(["DEBUG POPULATE 100000", "SAVE"]);
    server.add_flags(&format!("{SLOW} --save 1 0"));
    server.spawn();
    wait_until("the port is open", || Client::connect(server.address()).is_ok());
    let client = server.client();
    (server, client)
}

#[test]
fn clients_see_the_progress_of_loading() {
    let (_server, mut client) = loading_slowly();
    for command in ["GET key:1", "SET a b", "PING", "BGSAVE"] {
        assert_eq!(client.call(command), "-LOADING Redis is loading the dataset in memory");
    }
    assert!(client.call("DEBUG RELOAD").is_error());
    assert_eq!(client.info("loading"), "1");
    let loaded = client.figure("loading_loaded_bytes");
    wait_until("more is loaded", || client.figure("loading_loaded_bytes") > loaded);
    client.run("CONFIG SET key-load-delay 0 save ''");
    client.wait_for_info("loading", "0");
    assert_eq!(
        [client.call("DBSIZE").text(), client.info("rdb_last_load_keys_loaded")],
        ["100000"; 2]
    );
    assert_eq!(client.info("rdb_changes_since_last_save"), "0");
}

#[test]
fn stopping_while_loading_leaves_the_snapshot_alone() {
    for by_signal in [false, true] {
        let (mut server, mut client) = loading_slowly();
        let whole = snapshot(&server);
        assert_eq!(client.info("loading"), "1");
        if by_signal {
            server.signal("TERM")
        } else {
            client.send("SHUTDOWN SAVE")
        }
        assert!(server.wait_for_exit().success());
        assert!(snapshot(&server) == whole);
    }
}

#[test]
fn a_damaged_snapshot_stops_the_start_and_the_checker() {
    let mut server = Server::start("");
    dataset::fill(&mut server.client(), 10);
    server.client().run("SAVE");
    let (path, whole) = (server.path("dump.rdb"), snapshot(&server));
    let check = || Command::new(LARDER).arg("check-rdb").arg(&path).output().unwrap();
    assert!(check().status.success());
    assert_mentions(
        String::from_utf8_lossy(&check().stdout),
        &["Checksum OK", "RDB looks OK", "2 of type hash"],
    );
    let mut altered = whole.clone();
    altered[memchr::memmem::find(&whole, b"hello").unwrap()] = b'j';
    for (bytes, cause) in [
        (&altered[..], "RDB CRC error"),
        (&whole[..whole.len() - 20], "Unexpected EOF"),
        (b"REDIS0011\x63\x03odd", "unknown RDB type 99"),
        (b"this is not a snapshot", "Wrong signature"),
    ] {
        fs::write(&path, bytes).unwrap();
        assert_mentions(server.refusal(), &["Fatal error loading", "dump.rdb", cause, "offset"]);
        assert_eq!((snapshot(&server), check().status.code()), (bytes.to_vec(), Some(1)));
        assert_mentions(String::from_utf8_lossy(&check().stdout), &["RDB ERROR DETECTED", cause]);
    }
}

#[test]
fn reload_merges_only_when_told_to() {
    let server = Server::start("");
    let mut client = server.client();
    assert!(client.pipeline(["SET k saved", "DEBUG RELOAD NOSAVE"])[1].is_error());
    client.pipeline(["SAVE", "MSET k changed other 1"]);
    assert!(client.call("DEBUG RELOAD NOSAVE NOFLUSH").is_error());
    client.run("DEBUG RELOAD NOSAVE NOFLUSH MERGE");
    assert_eq!(client.call("MGET k other"), r#"["saved" "1"]"#);
}
