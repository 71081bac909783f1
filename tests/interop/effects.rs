//! What Larder propagates for streams and bitmaps must rebuild the same data on every peer, also on
//! those that lack the command it came from.

use std::fs;

use larder::collections::Rng;
use rand::SeedableRng;

use crate::peers::peer;
use crate::support::aof;
use crate::support::client::{Client, encode};
use crate::support::grammar::{Drawn, Grammar};
use crate::support::reply::Reply;
use crate::support::server::Server;

const GRAMMARS: [&str; 3] = [
    include_str!("../differential/stream.txt"),
    include_str!("../differential/stream_group.txt"),
    include_str!("../differential/bitmap.txt"),
];

/// The data is compared after each round, since later commands may delete a difference.
const ROUNDS: usize = 60;
const COMMANDS_PER_ROUND: usize = 50;

#[test]
fn peers_rebuild_streams_and_bitmaps_from_what_is_propagated() {
    for (seed, name) in (0..).zip(["redis-7.0", "redis-8.2", "valkey-9.1"]) {
        // The peer keeps its default node size, so approximate trimming must not reach it.
        let larder = Server::start("--appendonly yes --stream-node-max-entries 3");
        let replica = Server::new(peer(name), "").started();
        let (mut source, mut copy) = (larder.client(), replica.client());
        let (mut rng, mut replayed) = (Rng::seed_from_u64(seed), 0);
        for text in GRAMMARS {
            let grammar = Grammar::with_common(text);
            for _ in 0..ROUNDS {
                let commands = (0..COMMANDS_PER_ROUND).map(|_| grammar.draw(&mut rng));
                for command in commands.filter(|command| suits(command, name)) {
                    source.call_words(&command.words);
                }
                let log = fs::read(aof::increment(&larder)).unwrap();
                replay(&log[replayed..], &mut copy, name);
                replayed = log.len();
                assert_eq!(contents(&mut source), contents(&mut copy), "on {name}");
            }
        }
        assert!(replayed > 10_000, "little was propagated");
    }
}

/// Leaves out commands that may block, and for older peers the trimming that they cannot express.
fn suits(command: &Drawn<'_>, peer: &str) -> bool {
    let has = |word: &str| command.words.iter().any(|known| known == word.as_bytes());
    let may_leave_gaps = has("ACKED") && (has("XADD") || has("XTRIM"));
    !command.is("atomic:") && (peer == "redis-8.2" || !may_leave_gaps)
}

fn replay(mut log: &[u8], peer: &mut Client, name: &str) {
    while !log.is_empty() {
        let command = Reply::read(&mut log).expect("whole commands");
        peer.send_raw(&encode(&command.items().iter().map(Reply::bytes).collect::<Vec<_>>()));
        let reply = peer.read();
        assert!(!reply.to_string().contains("-ERR"), "{name} answers {command} with {reply}");
    }
}

fn contents(client: &mut Client) -> Vec<String> {
    let mut lines = Vec::new();
    for key in client.run("KEYS *").sorted(1).items().iter().map(Reply::text) {
        if client.run(&format!("TYPE {key}")).text() == "string" {
            lines.push(format!("{key}: {}", client.run(&format!("GET {key}"))));
            continue;
        }
        let stream = client.run(&format!("XINFO STREAM {key} FULL COUNT 0"));
        let show =
            |map: &Reply, name: &str| format!("{key} {name}: {}", map.field(name).expect(name));
        let names = ["entries", "last-generated-id", "max-deleted-entry-id", "entries-added"];
        lines.extend(names.map(|name| show(&stream, name)));
        for group in stream.field("groups").expect("groups").items() {
            lines.extend(["name", "last-delivered-id"].map(|name| show(group, name)));
            // Delivering a consumer's history again is never propagated, so only owners compare.
            let pending = group.field("pending").expect("pending").items().iter();
            lines.extend(pending.map(|entry| format!("{} {}", entry.items()[0], entry.items()[1])));
            let consumers = group.field("consumers").expect("consumers").items().iter();
            lines.extend(consumers.map(|consumer| show(consumer, "name")));
        }
    }
    lines
}
