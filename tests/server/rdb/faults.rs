//! A save that fails leaves the old snapshot whole, and says why in its error and in INFO.

use super::*;
use crate::support::faults;
use crate::support::server::signal;

/// A server with one save point and a snapshot, whose system calls can be made to fail.
fn fallible() -> (Server, Client, Vec<u8>) {
    let server = faults::start(&format!("{QUICK} --save 1000 1 --enable-protected-configs yes"));
    let mut client = server.client();
    client.pipeline(["SET k old", "SAVE", "SET k new"]);
    let old = snapshot(&server);
    (server, client, old)
}

#[track_caller]
fn assert_writes_are_refused(client: &mut Client, cause: &[&str]) {
    assert_eq!(client.info("rdb_last_bgsave_status"), "err");
    assert_mentions(client.info("rdb_last_save_error"), cause);
    for command in ["SET k newer", "PING"] {
        assert_mentions(client.call(command), &[&["-MISCONF"], cause].concat());
    }
    assert_eq!(client.call("GET k"), r#""new""#);
}

#[track_caller]
fn assert_recovers(client: &mut Client) {
    assert_eq!(bgsave(client), "ok");
    assert_eq!(
        (client.info("rdb_last_save_error"), client.call("SET k new").text()),
        ("".into(), "OK".into())
    );
}

#[test]
fn a_full_disk_or_a_failed_sync() {
    let (server, mut client, _) = fallible();
    let folder = server.folder().canonicalize().unwrap().display().to_string();
    for (fault, action, error) in
        [("full-disk", "write", "(os error 28)"), ("bad-sync", "sync", "(os error 5)")]
    {
        let (old, cause) =
            (snapshot(&server), [&format!("cannot {action} {folder}/temp-")[..], error]);
        fs::write(server.path(fault), "").unwrap();
        assert_mentions(client.call("SAVE"), &cause);
        assert_eq!(bgsave(&mut client), "err");
        assert_writes_are_refused(&mut client, &cause);
        assert_eq!((snapshot(&server), unfinished(&server)), (old, vec![]));
        fs::remove_file(server.path(fault)).unwrap();
        assert_recovers(&mut client);
    }
    fs::write(server.path("bad-folder-sync"), "").unwrap();
    assert_mentions(client.call("SAVE"), &["-ERR cannot sync the folder", &folder, "(os error 5)"]);
}

#[test]
fn a_failed_fork() {
    let (server, mut client, old) = fallible();
    fs::write(server.path("no-memory"), "").unwrap();
    assert_mentions(client.call("BGSAVE"), &["-ERR", "fork", "(os error 12)"]);
    assert_writes_are_refused(&mut client, &["fork", "(os error 12)"]);
    assert_eq!(snapshot(&server), old);
    assert_mentions(client.pipeline(["MULTI", "SET k newer", "EXEC"]).remove(2), &["-EXECABORT"]);
    assert_eq!(
        client.pipeline(["CONFIG SET stop-writes-on-bgsave-error no", "SET k new"])[1],
        "+OK"
    );
    fs::remove_file(server.path("no-memory")).unwrap();
    assert_recovers(&mut client);
}

#[test]
fn a_killed_child() {
    let (server, mut client, old) = fallible();
    assert!(signal(start_stalled_save(&server, &mut client), "KILL"));
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_writes_are_refused(&mut client, &["terminated by signal 9"]);
    assert_eq!((snapshot(&server), unfinished(&server)), (old, vec![]));
    client.run("CONFIG SET rdb-key-save-delay 0");
    assert_recovers(&mut client);
}

/// Not even root can create a file in a folder that has been removed.
#[test]
fn a_folder_that_cannot_be_written() {
    let (server, mut client, _) = fallible();
    fs::create_dir(server.path("gone")).unwrap();
    client.run("CONFIG SET dir gone");
    fs::remove_dir(server.path("gone")).unwrap();
    let cause = ["cannot create", "temp-", "(os error 2)"];
    assert_mentions(client.call("SAVE"), &cause);
    assert_eq!(bgsave(&mut client), "err");
    assert_writes_are_refused(&mut client, &cause);
    client.call_words(&["CONFIG", "SET", "dir", server.folder().to_str().unwrap()]);
    assert_recovers(&mut client);
}

#[test]
fn a_kill_at_any_moment_of_saving_leaves_a_whole_snapshot() {
    let mut server = Server::start("");
    server.client().pipeline(["DEBUG POPULATE 3000", "MSET a 0 b 0", "SAVE"]);
    let mut last_saved = 0;
    for round in 1..=8 {
        let mut client = server.client();
        client.send_raw(&b"MULTI\r\nINCR a\r\nINCR b\r\nEXEC\r\nSAVE\r\n".repeat(1000));
        (0..5 * round).for_each(|_| drop(client.read()));
        if round % 2 == 0 {
            wait_until("a save is under way", || {
                unfinished(&server).contains(&server.pid().to_string())
            });
        }
        server.restart();
        let replies = server.client().pipeline(["GET a", "GET b", "DBSIZE"]);
        assert!(
            replies[0].int() >= last_saved + round
                && replies[0].int() == replies[1].int()
                && replies[2] == ":3002"
        );
        last_saved = replies[0].int();
    }
}
