//! The config file as a Sentinel's memory, and what a Sentinel is not.

use std::fs;

use super::{master_field, sentinel};
use crate::support::sentinel::{as_sentinel, file_of};
use crate::support::server::{LARDER, Port, Server};
use crate::support::wait_until;

#[test]
fn a_vote_outlasts_a_crash() {
    let port = Port::claim();
    let mut sentinel = sentinel(&format!("sentinel monitor main 127.0.0.1 {} 2\n", port.number));
    let ask = |sentinel: &Server, request| {
        let line = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {} {request}", port.number);
        sentinel.client().run(&line).items()[1].text()
    };
    assert_eq!([ask(&sentinel, "5 first"), ask(&sentinel, "5 second")], ["first", "first"]);
    let id = sentinel.client().run("SENTINEL MYID");
    sentinel.restart();
    assert_eq!([ask(&sentinel, "5 second"), ask(&sentinel, "6 second")], ["*", "second"]);
    assert_eq!(sentinel.client().run("SENTINEL MYID"), id);
}

#[test]
fn a_candidates_name_is_bounded() {
    let line = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 1 {}", "x".repeat(129));
    assert_eq!(sentinel("").client().call(&line), "-ERR A run ID is at most 128 bytes long");
}

#[test]
fn valkeys_names_are_read_and_redis_names_are_written() {
    let claimed = Port::claim();
    let port = claimed.number;
    let sentinel = sentinel(&format!(
        "sentinel monitor main 127.0.0.1 {port} 2\nSENTINEL primary-reboot-down-after-period main 5\n\
         sentinel known-replica main 127.0.0.1 0\n"
    ));
    assert!(file_of(&sentinel).contains("sentinel master-reboot-down-after-period main 5\n"));
    let mut client = sentinel.client();
    client.run("SENTINEL SET main PRIMARY-reboot-down-after-period 7");
    let file = file_of(&sentinel);
    assert!(file.contains("master-reboot-down-after-period main 7\n") && !file.contains("primary"));
    assert_eq!(client.run("SENTINEL PRIMARY main").field("name").unwrap().text(), "main");
    assert_eq!(client.run("SENTINEL PRIMARIES").items().len(), 1);
    let address = client.run("SENTINEL GET-PRIMARY-ADDR-BY-NAME main");
    assert_eq!(address.items()[1].text(), port.to_string());
    let vote = client.run(&format!("SENTINEL IS-PRIMARY-DOWN-BY-ADDR 127.0.0.1 {port} 5 peer"));
    assert_eq!(vote.items()[1].text(), "peer");
}

#[test]
fn any_text_survives_the_file_as_text() {
    let (mut sentinel, port) = (sentinel("# A comment.\n"), Port::claim());
    let name = r#""a \"b\"\nport 1\xff""#;
    sentinel.client().run(&format!("SENTINEL MONITOR {name} 127.0.0.1 {} 1", port.number));
    sentinel.client().run(&format!("SENTINEL SET {name} auth-pass {name} rename-command a {name}"));
    let saved = file_of(&sentinel);
    sentinel.restart();
    assert_eq!(sentinel.client().call("ROLE").to_string(), format!(r#"["sentinel" [{name}]]"#));
    assert_eq!(file_of(&sentinel), saved);
    assert!(saved.starts_with("# A comment.\n") && !sentinel.log().contains("\nport 1"));
}

#[test]
fn lines_stay_under_their_comments() {
    let claimed = Port::claim();
    let port = claimed.number;
    let file = |syncs| {
        format!(
            "# Syncs.\nsentinel parallel-syncs main {syncs}\n# Master.\nsentinel monitor main 127.0.0.1 {port} 2\n"
        )
    };
    let sentinel = sentinel(&file(2));
    sentinel.client().run("SENTINEL SET main parallel-syncs 3");
    assert!(file_of(&sentinel).starts_with(&file(3)));
}

#[test]
fn saved_state_overrides_the_flags_that_began_it() {
    let port = Port::claim();
    let flags = format!("--sentinel monitor main 127.0.0.1 {} 2", port.number);
    let mut sentinel = as_sentinel(Server::new(LARDER, &flags), "").started();
    sentinel.client().run("SENTINEL SET main quorum 3");
    sentinel.restart();
    assert_eq!(master_field(&sentinel, "quorum"), "3");
}

#[test]
fn a_saved_default_overrides_a_flag_too() {
    let port = Port::claim();
    let lines = format!("sentinel monitor main 127.0.0.1 {} 2\n", port.number);
    let flags = "--sentinel parallel-syncs main 5 --sentinel announce-ip 127.0.0.2";
    let mut sentinel = as_sentinel(Server::new(LARDER, flags), &lines).started();
    assert_eq!(master_field(&sentinel, "parallel-syncs"), "5");
    sentinel.client().run("SENTINEL SET main parallel-syncs 1");
    sentinel.client().run("SENTINEL CONFIG SET announce-ip ''");
    sentinel.restart();
    assert_eq!(master_field(&sentinel, "parallel-syncs"), "1");
    assert_eq!(sentinel.client().call("SENTINEL CONFIG GET announce-ip"), r#"["announce-ip" ""]"#);
}

#[test]
fn a_rename_from_a_flag_stays_undone() {
    let master = Server::start("");
    let lines = format!("sentinel monitor main 127.0.0.1 {} 2\n", master.port());
    let flags = "--sentinel rename-command main info facts";
    let mut sentinel = as_sentinel(Server::new(LARDER, flags), &lines).started();
    sentinel.wait_for_log("refused INFO");
    sentinel.client().run("SENTINEL SET main rename-command info info");
    sentinel.restart();
    wait_until("INFO is read", || master_field(&sentinel, "runid").len() == 40);
}

#[test]
fn removing_a_master_warns_of_the_lines_that_saving_cannot_reach() {
    let port = Port::claim();
    let monitor = |name| format!("sentinel monitor {name} 127.0.0.1 {} 2", port.number);
    let flags = format!("--{} --sentinel parallel-syncs tuned 5", monitor("flagged"));
    let lines = [monitor("own"), monitor("tuned")].join("\n");
    let sentinel = as_sentinel(Server::new(LARDER, &flags), &lines).started();
    for name in ["own", "flagged", "tuned"] {
        sentinel.client().run(&format!("SENTINEL REMOVE {name}"));
    }
    let log = sentinel.log();
    assert!(log.contains("The master 'flagged' will be monitored again after a restart"));
    assert!(log.contains("The next start will fail, unless the lines about the master 'tuned'"));
    assert!(!log.contains("'own'"));
}

#[test]
fn a_failed_save_is_reported_and_the_sentinel_carries_on() {
    let sentinel = sentinel("");
    fs::remove_file(sentinel.path("sentinel.conf")).unwrap();
    fs::create_dir(sentinel.path("sentinel.conf")).unwrap();
    let mut client = sentinel.client();
    let refusal = "-ERR Failed to save config file. Check server logs.";
    assert_eq!(client.call("SENTINEL CONFIG SET announce-port 7"), refusal);
    fs::remove_dir(sentinel.path("sentinel.conf")).unwrap();
    assert_eq!(client.call("SENTINEL FLUSHCONFIG"), "+OK");
    assert!(file_of(&sentinel).contains("sentinel announce-port 7\n"));
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_left_alone() {
    for (line, cause) in [
        ("sentinel monitor main 127.0.0.1 2 1", "Duplicate master name"),
        ("sentinel monitor other localhost 1 1", "resolve-hostnames yes"),
        ("sentinel monitor other 127.0.0.1 65536 1", "Invalid port"),
        ("sentinel monitor other 127.0.0.1 1 0", "Quorum must be"),
        ("sentinel monitor other 127.0.0.1", "wrong number of arguments"),
        ("sentinel auth-pass other secret", "No such master"),
        ("sentinel auth-pass main two secrets", "wrong number of arguments"),
        ("sentinel down-after-milliseconds main 5s", "whole number above zero"),
        ("sentinel notification-script main /", "non executable"),
        ("sentinel myid short", "Malformed Sentinel id"),
        ("sentinel current-epoch -1", "epoch must be"),
        ("sentinel announce-hostnames maybe", "Invalid value for announce-hostnames"),
        ("cluster-enabled yes", "not allowed in sentinel mode"),
    ] {
        let lines = format!("sentinel monitor main 127.0.0.1 1 1\n{line}\n");
        let mut sentinel = as_sentinel(Server::new(LARDER, ""), &lines);
        sentinel.spawn();
        assert_eq!(sentinel.wait_for_exit().code(), Some(1), "{line}");
        let log = sentinel.log();
        assert!(log.contains("line 2") && log.contains(cause) && !log.contains("secret"), "{line}");
        assert_eq!(file_of(&sentinel), lines);
    }
    assert!(Server::new(LARDER, "--sentinel").refusal().contains("needs config file"));
}

#[test]
fn the_shipped_file_starts_a_sentinel_that_touches_no_data() {
    let port = Port::claim();
    let lines =
        include_str!("../../../sentinel.conf").replace("6379 2", &format!("{} 2", port.number));
    let sentinel = as_sentinel(Server::new(LARDER, "--save 1 1 --appendonly yes"), &lines);
    fs::write(sentinel.path("dump.rdb"), "a server's").unwrap();
    let mut sentinel = sentinel.started();
    let mut client = sentinel.client();
    assert_eq!(client.call("ROLE"), r#"["sentinel" ["mymaster"]]"#);
    assert_eq!([client.info("redis_mode"), client.info("used_memory")], ["sentinel", ""]);
    assert!(client.call("SET a b").to_string().starts_with("-ERR unknown command"));
    client.send("SHUTDOWN SAVE");
    assert!(sentinel.wait_for_exit().success());
    assert_eq!(fs::read(sentinel.path("dump.rdb")).unwrap(), b"a server's");
    assert!(!sentinel.path("appendonlydir").exists());
    assert!(sentinel.log().lines().all(|line| line.contains(":X ")));
}
