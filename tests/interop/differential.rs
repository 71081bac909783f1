//! Sends the same random commands to Larder and to a peer, and compares the replies byte for byte.
//!
//! `SEEDS=100..200` runs other seeds, and `ONLY=list` only the grammars with that in their name.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::Path;

use larder::collections::Rng;
use larder::text::words::quote;
use rand::SeedableRng;

use crate::peers::peer;
use crate::support::client::Client;
use crate::support::grammar::{Drawn, Grammar};
use crate::support::reply::Reply;
use crate::support::server::Server;
use crate::support::transcript::{files, setting};

const COMMANDS_PER_SEED: usize = 2000;

/// Commands of history that a difference is shown with.
const CONTEXT: usize = 8;

#[test]
fn random_commands_get_the_replies_of_the_peer() {
    let differences: Vec<_> = files("differential").iter().flat_map(|path| compare(path)).collect();
    assert!(differences.is_empty(), "\n{}", differences.join("\n\n"));
}

fn seeds() -> Range<u64> {
    let range = std::env::var("SEEDS").unwrap_or("0..12".into());
    let (first, end) = range.split_once("..").expect("SEEDS=first..end");
    first.parse().expect("a seed")..end.parse().expect("a seed")
}

/// The first difference of each seed, at most one for each command name.
fn compare(path: &Path) -> Vec<String> {
    let text = fs::read_to_string(path).expect("UTF-8");
    let grammar = Grammar::with_common(&text);
    let flags = setting(&text, "flags").unwrap_or_default();
    let reference =
        Server::new(peer(setting(&text, "peer").unwrap_or("redis-8.10")), flags).started();
    let (larder, mut differences) = (Server::start(flags), BTreeMap::new());
    for seed in seeds() {
        let mut rng = Rng::seed_from_u64(seed);
        let commands: Vec<_> = (0..COMMANDS_PER_SEED).map(|_| grammar.draw(&mut rng)).collect();
        let protocol = 2 + seed % 2;
        let [expected, actual] =
            [&reference, &larder].map(|server| play(server.client(), protocol, &commands));
        if let Some(at) = (0..commands.len()).find(|&at| expected[at] != actual[at]) {
            let report = format!(
                "{}, seed {seed}, RESP{protocol}:\n{}\n  peer   {}\n  larder {}",
                path.display(),
                history(&commands[..=at]),
                expected[at],
                actual[at]
            );
            differences.entry(commands[at].words[0].clone()).or_insert(report);
        }
    }
    differences.into_values().collect()
}

fn play(mut client: Client, protocol: u64, commands: &[Drawn<'_>]) -> Vec<Reply> {
    client.run("FLUSHALL");
    client.run(&format!("HELLO {protocol}"));
    client.send_raw(&commands.iter().flat_map(Drawn::requests).collect::<Vec<_>>().concat());
    let read = |command: &Drawn<'_>| match command.is("atomic:") {
        true => Reply::List(b'*', (0..3).map(|_| normalised(client.read(), command)).collect()),
        false => normalised(client.read(), command),
    };
    commands.iter().map(read).collect()
}

fn normalised(reply: Reply, command: &Drawn<'_>) -> Reply {
    match reply {
        _ if command.is("unordered:") => reply.sorted(1),
        _ if command.is("pairs:") => reply.sorted(2),
        _ if command.is("shape:") => shape(reply),
        _ => reply,
    }
}

fn shape(reply: Reply) -> Reply {
    match reply {
        Reply::Line(line) if b":,".contains(&line[0]) => Reply::Line(line[..1].to_vec()),
        Reply::Line(_) => reply,
        Reply::Bytes(kind, _) => Reply::Bytes(kind, Vec::new()),
        Reply::List(kind, items) => Reply::List(kind, items.into_iter().map(shape).collect()),
    }
}

/// The last command, after the latest ones that name its first argument.
fn history(commands: &[Drawn<'_>]) -> String {
    let subject = commands.last().and_then(|last| last.words.get(1));
    let related =
        commands.iter().filter(|command| subject.is_none_or(|word| command.words.contains(word)));
    let show = |command: &Drawn<'_>| {
        command.words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ")
    };
    let lines: Vec<_> = related.map(|command| format!("  > {}", show(command))).collect();
    lines[lines.len().saturating_sub(CONTEXT)..].join("\n")
}
