//! Larder's tables of commands and directives beside Redis 8.2's, with each deliberate difference.

use std::collections::BTreeMap;

use crate::peers::peer;
use crate::support::reply::Reply;
use crate::support::server::Server;

/// Commands of Redis 8 that are outside the surface of 7.4: vector sets and slot statistics.
#[rustfmt::skip]
const ONLY_IN_REDIS: &[&str] = &[
    "VADD", "VCARD", "VDIM", "VEMB", "VGETATTR", "VINFO", "VISMEMBER", "VLINKS", "VRANDMEMBER",
    "VREM", "VSETATTR", "VSIM", "cluster|slot-stats",
];

/// Commands from Valkey and from later releases of Redis.
const ONLY_IN_LARDER: &[&str] = &["delex", "delifeq", "msetex"];

const PARTS: [&str; 9] =
    ["name", "arity", "flags", "first key", "last key", "step", "categories", "tips", "key specs"];

/// Larder and Redis, asked the same in RESP3.
fn ask_both(line: &str) -> [Reply; 2] {
    [Server::start(""), Server::new(peer("redis-8.2"), "").started()].map(|server| {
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
            if *ours != without_notes(theirs) {
                faults.push(format!("{name}: {part}: {ours} against {}", without_notes(theirs)));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn every_directive_of_redis_is_known_with_its_default() {
    let [ours, theirs] = ask_both("CONFIG GET *");
    let pairs = theirs.items().as_chunks().0.iter();
    let differing = pairs.filter(|[name, value]| ours.field(&name.text()) != Some(value));
    let mut names: Vec<_> = differing.map(|[name, _]| name.text()).collect();
    names.sort();
    // Each server of a test has its own folder and port.
    assert_eq!(names, ["dir", "port"]);
}
