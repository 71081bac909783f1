//! Starting from files: whole, torn, damaged, old, or absent.

use std::fs;

use super::{assert_mentions, encode, read, server_with};
use crate::support::aof::{ON, folder, increment, manifest, manifest_path, names, rewrite};
use crate::support::server::{LARDER, Server};

#[test]
fn a_torn_tail_moves_to_a_side_file() {
    let (whole, command) = (encode(&["INCR a"]), encode(&["INCR a"]));
    for tail in [
        command[..9].to_vec(),
        encode(&["MULTI", "INCR a"]),
        vec![0; 4096],
        [&encode(&["MULTI", "INCR a"]), &command[..15], &[0; 500]].concat(),
    ] {
        let torn = [&whole[..], &tail].concat();
        // A power cut just after a rewrite began leaves an empty file behind the torn one.
        let mut server = server_with("", &[&torn, b""]).started();
        assert_eq!(server.client().call("INCR a").int(), 2);
        assert_eq!(read(folder(&server).join("1.aof")), whole);
        assert_eq!(read(folder(&server).join(format!("1.aof.trimmed-{}", whole.len()))), tail);
        server.restart();
        assert_eq!(server.client().call("GET a").int(), 2);

        let mut strict = server_with("--aof-load-truncated no", &[&torn]);
        assert_mentions(
            strict.refusal(),
            &["Unexpected end of file", "1.aof at offset 21", "check-aof --fix"],
        );
    }
}

#[test]
fn damage_stops_the_start_and_changes_nothing() {
    let good = encode(&["INCR a"]);
    for (bad, cause) in [
        (b"\0\0\0".to_vec(), "Bad file format"),
        (b"*2\r\n$4\r\nINCR\r\n$900\r\na\r\n".to_vec(), "Bad file format"),
        (encode(&["NOSUCH a"]), "Unknown command 'NOSUCH'"),
        (encode(&["MULTI", "INCR a", "NOSUCH a", "EXEC"]), "Unknown command 'NOSUCH'"),
        (encode(&["SET a"]), "Wrong number of arguments for 'set'"),
        (encode(&["SELECT 16"]), "DB index is out of range"),
        (encode(&["DEBUG LOADAOF"]), "Forbidden command 'debug'"),
    ] {
        let bytes = [&good[..], &bad, &good].concat();
        let mut server = server_with("", &[&bytes]);
        assert_mentions(server.refusal(), &[cause, "1.aof at offset 21"]);
        assert_eq!((read(folder(&server).join("1.aof")), names(&server).len()), (bytes, 2));
    }
}

#[test]
fn only_the_last_file_may_be_torn_and_none_missing() {
    let good = encode(&["INCR a"]);
    let mut server = server_with("", &[&good[..9], &good]);
    assert_mentions(server.refusal(), &["not the last file", "1.aof"]);
    fs::remove_file(folder(&server).join("1.aof")).unwrap();
    assert_mentions(server.refusal(), &["1.aof", "No such file"]);
}

#[test]
fn a_command_that_fails_is_logged_or_fatal() {
    let bytes = encode(&["SET a x", "INCR a", "SET b 1"]);
    let server = server_with("", &[&bytes]).started();
    assert_eq!(server.client().call("GET b").int(), 1);
    assert_mentions(server.log(), &["'incr' at offset 27", "not an integer"]);
    let mut strict = server_with("--propagation-error-behavior panic", &[&bytes]);
    assert_mentions(strict.refusal(), &["Failed command 'incr'"]);
}

#[test]
fn nothing_expires_or_blocks_during_the_load() {
    let bytes = encode(&[
        "SET a 1",
        "PEXPIREAT a 1",
        "INCR a",
        "PERSIST a",
        "SET b 1 PXAT 1",
        "BLPOP list 0",
    ]);
    let server = server_with("", &[&bytes]).started();
    assert_eq!(server.client().call("MGET a b"), r#"["2" $-1]"#);
}

#[test]
fn clients_hear_that_it_is_loading_and_a_signal_leaves_the_files_alone() {
    let bytes = [encode(&["INCR a"; 20_000]), b"*2".to_vec()].concat();
    let mut server = server_with(
        "--key-load-delay 5000 --loading-process-events-interval-bytes 1024",
        &[&bytes],
    );
    server.spawn();
    server.wait_for_log("Server initialized");
    let mut client = server.client();
    assert!(client.call("GET a").to_string().starts_with("-LOADING"));
    assert_eq!(client.info("loading_total_bytes"), bytes.len().to_string());
    server.signal("TERM");
    assert!(server.wait_for_exit().success());
    assert_eq!(read(folder(&server).join("1.aof")), bytes);
}

#[test]
fn the_snapshot_is_loaded_only_while_there_is_no_aof() {
    let mut server = Server::start("");
    server.client().pipeline(["SET a 1", "SAVE"]);
    server.add_flags("--appendonly yes");
    server.restart();
    assert_eq!(server.client().call("INCR a").int(), 2);
    server.restart();
    assert_eq!(server.client().call("INCR a").int(), 3);
    fs::remove_file(server.path("dump.rdb")).unwrap();
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 3);
}

#[test]
fn a_single_file_with_a_preamble_becomes_the_base() {
    let writer = Server::start("");
    writer.client().pipeline(["SET a 1", "SAVE"]);
    let mut server = Server::new(LARDER, ON);
    fs::write(
        server.path("appendonly.aof"),
        [read(writer.path("dump.rdb")), encode(&["INCR a"])].concat(),
    )
    .unwrap();
    server.restart();
    assert_eq!(server.client().call("INCR a").int(), 3);
    assert_eq!(
        manifest(&server),
        "file appendonly.aof seq 1 type b\nfile appendonly.aof.1.incr.aof seq 1 type i\n"
    );
    assert!(!server.path("appendonly.aof").exists());
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 3);
}

#[test]
fn files_whose_manifest_is_lost_are_not_overwritten() {
    let mut server = Server::start(ON);
    server.client().run("SET a 1");
    let listed = manifest(&server);
    fs::remove_file(manifest_path(&server)).unwrap();
    server.restart();
    server.client().run("SET a 2");
    assert_mentions(server.log(), &["appendonly.aof.1.incr.aof is not in the AOF manifest"]);
    fs::write(manifest_path(&server), listed).unwrap();
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 1);
}

#[test]
fn scripts_that_older_servers_logged_are_run() {
    let script = r#"EVAL "return redis.call('incr', KEYS[1])" 1 a"#;
    let server =
        server_with("", &[&encode(&["SELECT 2", script, "MULTI", script, "EXEC"])]).started();
    assert_eq!(server.client().pipeline(["SELECT 2", "GET a"])[1].int(), 2);
}

#[test]
fn commands_load_under_their_old_and_new_names() {
    let bytes = encode(&["INCR a", "BUMP a"]);
    let server = server_with("--rename-command incr bump", &[&bytes]).started();
    assert_eq!(server.client().call("BUMP a").int(), 3);
}

#[test]
fn what_was_due_when_the_base_was_made_may_be_kept_by_a_later_command() {
    let due = encode(&["SET a 1 PXAT 1", "HSET h f 1 g 1", "HPEXPIREAT h 1 FIELDS 2 f g"]);
    for preamble in ["yes", "no"] {
        let mut server = Server::start(&format!("{ON} --aof-use-rdb-preamble {preamble}"));
        let mut client = server.client();
        fs::write(increment(&server), &due).unwrap();
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "DEBUG LOADAOF"]);
        rewrite(&mut client);
        server.kill();
        fs::write(increment(&server), encode(&["PERSIST a", "HPERSIST h FIELDS 1 f"])).unwrap();
        server.restart();
        let replies = server.client().pipeline(["GET a", "HMGET h f g"]);
        assert_eq!(replies, [r#""1""#, r#"["1" $-1]"#], "preamble {preamble}");
    }
}
