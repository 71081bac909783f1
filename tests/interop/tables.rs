//! Larder's tables of commands and directives beside Redis 8.10's, with each deliberate difference.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use larder::config;

use crate::peers::peer;
use crate::support::reply::Reply;
use crate::support::server::{LARDER, Server};

/// Vector sets, arrays, backups, hot keys, and what is about slots.
#[rustfmt::skip]
const ONLY_IN_REDIS: &[&str] = &[
    "VADD", "VCARD", "VDIM", "VEMB", "VGETATTR", "VINFO", "VISMEMBER", "VLINKS", "VRANDMEMBER",
    "VRANGE", "VREM", "VSETATTR", "VSIM", "arcount", "ardel", "ardelrange", "arget", "argetrange",
    "argrep", "arinfo", "arinsert", "arlastitems", "arlen", "armget", "armset", "arnext", "arop",
    "arring", "arscan", "arseek", "arset", "backup", "hotkeys", "cluster|migration",
    "cluster|slot-stats", "cluster|syncslots", "trimslots",
];

/// Commands from Valkey.
const ONLY_IN_LARDER: &[&str] = &["client|capa", "commandlog", "delifeq", "script|show"];

/// Redis refuses these at the memory limit.
const NEVER_OUT_OF_MEMORY: &[&str] = &["psubscribe", "ssubscribe", "subscribe"];

const PARTS: [&str; 9] =
    ["name", "arity", "flags", "first key", "last key", "step", "categories", "tips", "key specs"];

/// Larder and Redis, asked the same in RESP3.
fn ask_both(line: &str) -> [Reply; 2] {
    [Server::start(""), Server::new(peer("redis-8.10"), "").started()].map(|server| {
        let mut client = server.client();
        client.run("HELLO 3");
        client.run(line)
    })
}

/// Commands and subcommands by name.
fn entries(list: &Reply) -> BTreeMap<String, &[Reply]> {
    let mut all = BTreeMap::new();
    for entry in list.items().iter().map(Reply::items) {
        all.insert(entry[0].text(), entry);
        all.extend(entries(&entry[9]));
    }
    all
}

/// Drops the prose from key specs.
fn without_notes(reply: &Reply) -> Reply {
    match reply {
        Reply::List(b'%', items) if items.first().is_some_and(|name| name.bytes() == b"notes") => {
            Reply::List(b'%', items[2..].to_vec())
        }
        Reply::List(kind, items) => Reply::List(*kind, items.iter().map(without_notes).collect()),
        _ => reply.clone(),
    }
}

fn is_among(name: &str, list: &[&str]) -> bool {
    list.contains(&name)
        || name.split_once('|').is_some_and(|(container, _)| list.contains(&container))
}

#[test]
fn commands_match_redis() {
    let [ours, theirs] = ask_both("COMMAND");
    let (ours, theirs) = (entries(&ours), entries(&theirs));
    let mut faults = Vec::new();
    for name in
        ours.keys().filter(|name| theirs.contains_key(*name) == is_among(name, ONLY_IN_LARDER))
    {
        faults.push(format!("{name}: ONLY_IN_LARDER is wrong about it"));
    }
    for (name, expected) in &theirs {
        if ours.contains_key(name) == is_among(name, ONLY_IN_REDIS) {
            faults.push(format!("{name}: either missing, or present but listed as absent"));
        }
        let Some(actual) = ours.get(name) else { continue };
        for ((part, ours), theirs) in PARTS.iter().zip(*actual).zip(*expected) {
            let is_deliberate = *part == "flags" && is_among(name, NEVER_OUT_OF_MEMORY);
            if (*ours != without_notes(theirs)) != is_deliberate {
                faults.push(format!("{name}: {part}: {ours} against {}", without_notes(theirs)));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_directive_of_redis_is_known_with_its_default() {
    let [_, theirs] = ask_both("CONFIG GET *");
    let larder = Server::start("");
    let mut client = larder.client();
    let pairs = theirs.items().as_chunks().0.iter();
    // A pattern would leave out those that have no effect.
    let differing = pairs.filter(|[name, value]| {
        client.run(&format!("CONFIG GET {name}")).field(&name.text()) != Some(value)
    });
    let mut names: Vec<_> = differing.map(|[name, _]| name.text()).collect();
    names.sort();
    // Each server of a test has its own folder and port, and Larder defragments by default.
    assert_eq!(names, ["active-defrag-ignore-bytes", "activedefrag", "dir", "port"]);
}

/// Has a server write a line for each directive that it has, and returns the file's text.
fn whole_file(server: &Server) -> String {
    server.client().run("DEBUG CONFIG-REWRITE-FORCE-ALL");
    fs::read_to_string(server.path("all.conf")).unwrap()
}

fn started_from(binary: impl Into<PathBuf>, text: &str) -> Server {
    let mut server = Server::new(binary, "--dir .");
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("dir ")).collect();
    server.add_config_file("all.conf", &lines.join("\n"));
    server.started()
}

#[test]
fn a_file_with_every_directive_of_another_server_loads() {
    for name in ["redis-7.0", "redis-8.2", "redis-8.10", "valkey-9.1"] {
        let theirs = started_from(peer(name), "user app on >secret ~app:* +@read\nhz 20");
        let ours = started_from(LARDER, &whole_file(&theirs));
        assert_eq!(ours.client().call("CONFIG GET hz"), r#"["hz" "20"]"#, "{name}");
        assert_eq!(ours.client().call("AUTH app secret"), "+OK", "{name}");
        let all = theirs.client().run("CONFIG GET *");
        for [directive, _] in all.items().as_chunks().0 {
            assert!(config::find(directive.bytes()).is_some(), "{name}: {directive}");
        }
    }
}

#[test]
fn other_servers_start_from_a_file_with_every_directive_of_larder() {
    let ours =
        started_from(LARDER, "maxmemory 50%\nrdb-format redis-7.0\nuser app on >secret +@read");
    ours.client()
        .run("CONFIG SET loglevel nothing log-format json availability-zone a primaryauth p");
    let text = whole_file(&ours);
    for name in ["redis-7.0", "redis-8.2", "redis-8.10", "valkey-9.1"] {
        let theirs = started_from(peer(name), &text);
        for question in ["CONFIG GET maxmemory", "CONFIG GET masterauth", "AUTH app secret"] {
            assert_eq!(theirs.client().call(question), ours.client().call(question), "{name}");
        }
    }
}
