//! The same requests to a Sentinel of each product.

use super::{larder, redis};
use crate::support::reply::Reply;
use crate::support::sentinel::{HURRY, as_sentinel};
use crate::support::server::{Port, Server};
use crate::support::wait_until;

/// Fields that hold an age, or a count of the moment.
#[rustfmt::skip]
const VARYING: &[&str] = &[
    "link-pending-commands", "last-ping-sent", "last-ok-ping-reply", "last-ping-reply", "info-refresh",
    "role-reported-time", "last-hello-message", "slave-repl-offset", "id", "version",
];

fn steady(reply: &Reply) -> Reply {
    let Reply::List(kind, items) = reply else { return reply.clone() };
    let varies = |index: usize| {
        VARYING.iter().any(|name| index > 0 && items[index - 1] == &*format!("{name:?}"))
    };
    let items = items.iter().enumerate().filter(|(index, _)| !varies(*index));
    Reply::List(*kind, items.map(|(_, item)| steady(item)).collect())
}

fn both(lines: &str) -> [Server; 2] {
    [larder(), redis()].map(|binary| as_sentinel(Server::new(binary, ""), lines).started())
}

#[test]
fn requests_get_the_same_replies() {
    let ports = [(); 2].map(|()| Port::claim());
    for protocol in [2, 3] {
        let sentinels = both("");
        let mut clients = sentinels.each_ref().map(Server::client);
        let script = include_str!("requests.txt").replace("PROTOCOL", &protocol.to_string());
        let script = script.replace("MASTER_PORT", &ports[0].number.to_string());
        for line in script.replace("PEER_PORT", &ports[1].number.to_string()).lines() {
            // Redis counts a link as connected while it dials.
            let shown = |reply| steady(&reply).to_string().replace(",disconnected", "");
            let [ours, theirs] = clients.each_mut().map(|client| shown(client.call(line)));
            assert_eq!(ours, theirs, "{line}");
        }
    }
}

#[test]
fn live_servers_are_described_alike() {
    let master = Server::new(redis(), "--repl-diskless-sync-delay 0").started();
    let _replica =
        Server::new(redis(), &format!("--replicaof 127.0.0.1 {}", master.port())).started();
    let sentinels = both(&format!("sentinel monitor main 127.0.0.1 {} 2\n", master.port()));
    let mut clients = sentinels.each_ref().map(Server::client);
    for client in &mut clients {
        client.run(HURRY);
    }
    for client in &mut clients {
        wait_until("everybody is discovered", || {
            let replicas = client.run("SENTINEL REPLICAS main").to_string();
            let is_ready = replicas.contains(r#""ok""#) && !replicas.contains("disconnected");
            is_ready && client.info("master0").ends_with("sentinels=2")
        });
    }
    for line in ["SENTINEL MASTERS", "SENTINEL REPLICAS main", "SENTINEL CKQUORUM main"] {
        let [ours, theirs] = clients.each_mut().map(|client| steady(&client.run(line)));
        assert_eq!(ours, theirs, "{line}");
    }
    let [ours, theirs] = clients.each_mut().map(|client| {
        let sections = client.run("INFO everything").text();
        let titles: Vec<_> = sections.lines().filter(|it| it.starts_with('#')).collect();
        let cache = client.run("SENTINEL INFO-CACHE main main other");
        (titles.join(" "), cache.items().len(), cache.items()[1].items().len())
    });
    assert_eq!(ours, theirs);
}

#[test]
fn the_command_tables_are_the_same() {
    let [ours, theirs] = both("").map(|sentinel| {
        let commands = sentinel.client().run("COMMAND");
        let entries =
            commands.items().iter().flat_map(|it| [it].into_iter().chain(it.items()[9].items()));
        let mut rows: Vec<_> = entries.map(|entry| format!("{:?}", &entry.items()[..8])).collect();
        // Those are Valkey's names.
        rows.retain(|row| !row.contains("primar"));
        rows.sort();
        rows
    });
    let only_in = |one: &[String], other: &[String]| {
        one.iter().filter(|row| !other.contains(row)).cloned().collect::<Vec<_>>()
    };
    assert_eq!(only_in(&ours, &theirs), only_in(&theirs, &ours));
}
