//! `larder check-aof`.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{assert_mentions, encode, read, server_with};
use crate::support::aof::{ON, folder, manifest_path};
use crate::support::server::{LARDER, Server};

/// Whether the check succeeds, and its report.
fn run(command: &mut Command, path: &Path, answer: &str) -> (bool, String) {
    let mut process =
        command.arg(path).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // It may have finished without asking.
    let _ = process.stdin.take().unwrap().write_all(answer.as_bytes());
    let output = process.wait_with_output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

fn check(options: &[&str], server: &Server, answer: &str) -> (bool, String) {
    run(Command::new(LARDER).arg("check-aof").args(options), &manifest_path(server), answer)
}

#[test]
fn what_the_server_writes_is_valid_under_either_name() {
    let server = Server::start(ON);
    server.client().run("SET a 1");
    let link = server.path("redis-check-aof");
    std::os::unix::fs::symlink(LARDER, &link).unwrap();
    let (is_valid, report) = run(&mut Command::new(link), &manifest_path(&server), "");
    assert_mentions(
        &report,
        &["RDB preamble is OK", "1.incr.aof is valid", "All AOF files and manifest are valid"],
    );
    assert!(is_valid);
    assert_eq!(check(&[], &server, ""), (true, report));
}

#[test]
fn damage_is_cut_off_only_with_consent_and_kept() {
    let (good, bad) = (encode(&["INCR a"]), [b"!", &encode(&["INCR a"])[..]].concat());
    let mut server = server_with("", &[&good, &[&good[..], &bad].concat()]);
    let (is_valid, report) = check(&[], &server, "y\n");
    assert_mentions(
        &report,
        &["expected a command at offset 21", "ok_up_to=21", "2.aof is not valid"],
    );
    assert!(!is_valid && !check(&["--fix"], &server, "n\n").0 && !check(&["--fix"], &server, "").0);
    assert!(check(&["--fix"], &server, "y\n").0);
    assert_eq!(read(folder(&server).join("2.aof.trimmed-21")), bad);
    server.restart();
    assert_eq!(server.client().call("GET a").int(), 2);

    let (is_valid, report) = check(&["--fix"], &server_with("", &[&bad, &good]), "y\n");
    assert!(!is_valid && report.contains("not the last file"));
}

#[test]
fn rewinding_keeps_transactions_whole() {
    let first = encode(&["#TS:10", "INCR a"]);
    let second = encode(&[
        "#TS:20", "INCR a", "MULTI", "INCR a", "#TS:30", "INCR a", "EXEC", "#TS:40", "INCR a",
    ]);
    for (time, expected) in
        [("45", Some(5)), ("30", Some(4)), ("29", Some(2)), ("19", Some(1)), ("9", None)]
    {
        let server = server_with("", &[&first, &second]);
        let (is_done, _) = check(&["--truncate-to-timestamp", time], &server, "");
        assert_eq!(
            is_done.then(|| server.started().client().call("GET a").int()),
            expected,
            "{time}"
        );
    }
}
