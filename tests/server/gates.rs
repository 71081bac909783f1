//! A gate that changes in the middle of a pipeline applies to the very next data command.

use crate::support::client::{Client, request};
use crate::support::server::{Port, Server};

/// Sends a write and a read that pass, and then `lines`, in one piece.
fn send_after_passing(client: &mut Client, lines: &[&str]) {
    let lines = ["SET k old", "GET k"].iter().chain(lines);
    client.send_raw(&lines.flat_map(|line| request(line)).collect::<Vec<_>>());
    expect(client, &["+OK", "\"old\""]);
}

/// Reads one reply for each of `starts`, which it must start with.
#[track_caller]
fn expect(client: &mut Client, starts: &[&str]) {
    for start in starts {
        let reply = client.read().to_string();
        assert!(reply.starts_with(start), "expected {start}, got {reply}");
    }
}

#[test]
fn a_pause_holds_the_next_write() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    send_after_passing(&mut client, &["CLIENT PAUSE 600000 WRITE", "GET k", "SET k new", "GET k"]);
    expect(&mut client, &["+OK", "\"old\""]);
    assert_eq!(other.call("GET k"), "\"old\"");
    other.run("CLIENT UNPAUSE");
    expect(&mut client, &["+OK", "\"new\""]);
}

#[test]
fn a_new_replica_refuses_the_next_write_and_then_stale_reads() {
    let (server, closed) = (Server::start(""), Port::claim());
    let (mut client, follow) = (server.client(), format!("REPLICAOF 127.0.0.1 {}", closed.number));
    let no_stale_data = "CONFIG SET replica-serve-stale-data no";
    send_after_passing(&mut client, &[&follow, "SET k new", "GET k", no_stale_data, "GET k"]);
    expect(&mut client, &["+OK", "-READONLY", "\"old\"", "+OK", "-MASTERDOWN"]);
}

#[test]
fn a_demand_for_replicas_refuses_the_next_write() {
    let server = Server::start("");
    let mut client = server.client();
    send_after_passing(&mut client, &["CONFIG SET min-replicas-to-write 1", "GET k", "SET k new"]);
    expect(&mut client, &["+OK", "\"old\"", "-NOREPLICAS"]);
}

#[test]
fn a_subscription_refuses_the_next_command() {
    let server = Server::start("");
    let mut client = server.client();
    send_after_passing(&mut client, &["SUBSCRIBE c", "GET k", "SET k new"]);
    expect(
        &mut client,
        &["[\"subscribe\"", "-ERR Can't execute 'get'", "-ERR Can't execute 'set'"],
    );
}

#[test]
fn a_transaction_queues_the_next_command() {
    let server = Server::start("");
    let mut client = server.client();
    send_after_passing(&mut client, &["MULTI", "SET k new", "GET k", "DISCARD", "GET k"]);
    expect(&mut client, &["+OK", "+QUEUED", "+QUEUED", "+OK", "\"old\""]);
}

#[test]
fn a_skip_silences_the_next_command_and_no_other() {
    let server = Server::start("");
    let mut client = server.client();
    send_after_passing(&mut client, &["CLIENT REPLY SKIP", "SET k new", "GET k", "STRLEN k"]);
    expect(&mut client, &["\"new\"", ":3"]);
}

#[test]
fn a_reset_asks_the_next_command_for_the_password() {
    let server = Server::start("--requirepass secret");
    let mut client = server.client();
    client.run("AUTH secret");
    send_after_passing(&mut client, &["RESET", "SET k new", "GET k", "AUTH secret", "GET k"]);
    expect(&mut client, &["+RESET", "-NOAUTH", "-NOAUTH", "+OK", "\"old\""]);
}
