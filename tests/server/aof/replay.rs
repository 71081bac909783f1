//! Whatever commands do must come back from the log, and from both kinds of base.

use std::fs;

use larder::collections::Rng;
use rand::SeedableRng;

use crate::support::aof::{ON, rewrite};
use crate::support::client::Client;
use crate::support::grammar::Grammar;
use crate::support::reply::Reply;
use crate::support::server::Server;
use crate::support::transcript::{files, setting};

/// The data is compared this often, since later commands overwrite earlier mistakes.
const ROUNDS: u64 = 4;
const COMMANDS_PER_ROUND: usize = 400;

/// Marks the time and count of a pending entry's deliveries.
const DELIVERY: &str = "delivered";

/// The digest, and what it leaves out: exact deadlines, and the state of streams and their groups.
fn state(client: &mut Client) -> Vec<String> {
    let mut state = vec![client.run("FUNCTION LIST WITHCODE").to_string()];
    for key in client.run("KEYS *").sorted(1).items().iter().map(Reply::bytes) {
        state.push(format!("{} {}", key.escape_ascii(), client.call_words(&[b"PEXPIRETIME", key])));
        match client.call_words(&[b"TYPE", key]).bytes() {
            b"hash" => {
                for field in client.call_words(&[b"HKEYS", key]).sorted(1).items() {
                    let deadline = client.call_words(&[
                        &b"HPEXPIRETIME"[..],
                        key,
                        b"FIELDS",
                        b"1",
                        field.bytes(),
                    ]);
                    state.push(format!("{field} {deadline}"));
                }
            }
            b"stream" => describe(
                &client.call_words(&[&b"XINFO"[..], b"STREAM", key, b"FULL", b"COUNT", b"0"]),
                &mut state,
            ),
            _ => {}
        }
    }
    state.push(client.run("DEBUG DIGEST").to_string());
    state
}

/// Lists a reply, without the layout of the nodes and the consumers' times, which no command sets.
fn describe(reply: &Reply, state: &mut Vec<String>) {
    let Reply::List(_, items) = reply else { return state.push(reply.to_string()) };
    let mut items = items.iter();
    while let Some(item) = items.next() {
        let is = |name: &str| item.to_string()[1..].starts_with(name);
        if is("radix-tree") || is("seen-time") || is("active-time") {
            items.next();
        } else if is("pending") {
            for pending in items.next().unwrap().items() {
                let (owner, delivery) = pending.items().split_at(pending.items().len() - 2);
                state.extend([format!("{owner:?}"), format!("{DELIVERY} {delivery:?}")]);
            }
        } else {
            describe(item, state);
        }
    }
}

#[track_caller]
fn assert_reloads(client: &mut Client, what: &str, is_rewritten: bool) {
    // As in Redis, a consumer that reads its own history is not logged, so only a base has the
    // time and count of those deliveries.
    let is_kept = |line: &String| is_rewritten || !line.starts_with(DELIVERY);
    let before: Vec<_> = state(client).into_iter().filter(is_kept).collect();
    client.run("DEBUG LOADAOF");
    let after: Vec<_> = state(client).into_iter().filter(is_kept).collect();
    let same = before.iter().zip(&after).take_while(|(before, after)| before == after).count();
    let near =
        |state: &[String]| state[same.saturating_sub(8)..state.len().min(same + 4)].join(" ");
    assert!(before == after, "{what}:\nbefore {}\nafter  {}", near(&before), near(&after));
}

fn assert_every_form_reloads(client: &mut Client, what: &str) {
    assert_reloads(client, &format!("the log of {what}"), false);
    for preamble in ["no", "yes"] {
        client.run(&format!("CONFIG SET aof-use-rdb-preamble {preamble}"));
        rewrite(client);
        assert_reloads(client, &format!("the base of {what}, preamble {preamble}"), true);
    }
}

fn play(grammar: &Grammar, seed: u64, mut client: Client) {
    let mut rng = Rng::seed_from_u64(seed);
    let commands = (0..COMMANDS_PER_ROUND).map(|_| grammar.draw(&mut rng));
    client.play(&commands.flat_map(|command| command.requests()).collect::<Vec<_>>());
}

/// `SEED=7` draws other commands.
#[test]
fn random_commands_of_every_family_survive() {
    let first =
        std::env::var("SEED").map_or(0, |seed| seed.parse::<u64>().expect("a seed") * ROUNDS);
    std::thread::scope(|scope| {
        for path in files("differential") {
            scope.spawn(move || {
                let text = fs::read_to_string(&path).unwrap();
                let grammar = Grammar::with_common(&text);
                let flags = setting(&text, "flags").unwrap_or_default();
                let server =
                    Server::start(&format!("{ON} --propagation-error-behavior panic {flags}"));
                let (mut client, what) = (server.client(), path.display());
                for seed in first..first + ROUNDS {
                    assert_reloads(&mut client, &format!("{what} before seed {seed}"), false);
                    play(&grammar, seed, server.client());
                }
                assert_every_form_reloads(&mut client, &what.to_string());
            });
        }
    });
}

#[test]
fn large_values_and_the_corners_of_streams_survive() {
    let server = Server::start(&format!("{ON} --propagation-error-behavior panic"));
    let mut client = server.client();
    for number in 1..200 {
        for command in
            ["RPUSH list", "SADD set", "ZADD zset 0.1", "HSET hash field", "XADD log * field"]
        {
            client.run(&format!("{command} {number}"));
        }
        client.pipeline([format!("XADD gaps {number}-0 a b"), format!("HSET wide {number} v")]);
    }
    for command in [
        "ZADD zset -inf low +inf high",
        "HPEXPIRE wide 100000000 FIELDS 2 7 150",
        "EXPIRE list 100000",
        "XGROUP CREATE empty idle $ MKSTREAM",
        "XGROUP CREATECONSUMER empty idle nobody",
        // Entries stay pending after they are trimmed or deleted.
        "XGROUP CREATE gaps readers 0",
        "XREADGROUP GROUP readers one COUNT 150 STREAMS gaps >",
        "XREADGROUP GROUP readers two STREAMS gaps >",
        "XTRIM gaps MINID 20",
        "XDEL gaps 77-0 199-0",
        "XADD drained 5-0 a b",
        "XGROUP CREATE drained readers 0",
        "XREADGROUP GROUP readers one STREAMS drained >",
        "XTRIM drained MAXLEN 0",
        r##"FUNCTION LOAD "#!lua name=own\nredis.register_function('pop', function(keys) return redis.call('spop', keys[1]) end)""##,
        "FCALL pop 1 set",
    ] {
        client.run(command);
    }
    assert_every_form_reloads(&mut client, "fixed commands");
}
