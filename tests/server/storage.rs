//! What DEBUG shows of tables and nodes, and the resizing that it makes visible.

use crate::support::client::Client;
use crate::support::server::Server;
use crate::support::wait_until;

const NOTHING_PACKED: &str = "--set-max-intset-entries 0 --set-max-listpack-entries 0 \
     --hash-max-listpack-entries 0 --zset-max-listpack-entries 0";

/// The figure after `label` for each table in a report.
fn figures(report: &str, label: &str) -> Vec<usize> {
    let found = report.lines().filter_map(|line| line.trim().strip_prefix(label));
    found.map(|figure| figure.parse().unwrap()).collect()
}

fn table_sizes(client: &mut Client) -> Vec<usize> {
    figures(&client.run("DEBUG HTSTATS-KEY k").text(), "table size: ")
}

#[test]
fn the_figures_of_a_database_add_up() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["DEBUG POPULATE 100", "EXPIRE key:7 1000"]);
    let report = client.run("DEBUG HTSTATS 0 full").text();
    assert_eq!(figures(&report, "table size: "), [16]);
    assert_eq!(figures(&report, "number of elements: "), [100]);
    let in_chains = |length| {
        let line = report.lines().find_map(|line| line.strip_prefix(&format!("   {length}: ")));
        line.map_or(0, |line| length * line.split(' ').next().unwrap().parse::<usize>().unwrap())
    };
    let longest = figures(&report, "max chain length: ")[0];
    assert_eq!((1..=longest).map(in_chains).sum::<usize>(), 100);
    assert!(report.ends_with("No table: 1 keys carry their own deadline\n"), "{report}");
}

#[test]
fn random_reads_finish_a_resize_that_writes_left_half_done() {
    let server = Server::start(NOTHING_PACKED);
    let mut client = server.client();
    for (add, read, load) in [
        ("SADD k", "SRANDMEMBER k", 8),
        ("ZADD k 1", "ZRANDMEMBER k 2", 7),
        ("HSET k", "HRANDFIELD k", 7),
    ] {
        let value = if add == "HSET k" { "v" } else { "" };
        // One insertion outgrows sixteen buckets, and the last two move half of them.
        client.pipeline((0..16 * load + 3).map(|number| format!("{add} m{number} {value}")));
        assert_eq!(table_sizes(&mut client), [16, 32], "{add}");
        client.run(read);
        assert_eq!(table_sizes(&mut client), [32], "{read}");
        client.run("DEL k");
    }
}

#[test]
fn a_table_of_several_megabytes_keeps_its_keys_and_deadlines_as_it_grows() {
    // The table doubles to 2 MiB at 114,688 keys, and to 4 MiB at twice as many.
    const KEYS: i64 = 250_000;
    const FAR: i64 = 1 << 42;
    let server = Server::start("");
    let mut client = server.client();
    let batches = || (0..KEYS).step_by(5000).map(|first| first..first + 5000);
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    for batch in batches() {
        client.pipeline(batch.map(|number| match number % 10 {
            0 => format!("SET {number} v PX 1"),
            1 => format!("SET {number} v PXAT {}", FAR + number),
            _ => format!("SET {number} v"),
        }));
    }
    assert_eq!(client.run("DBSIZE").int(), KEYS);
    assert_eq!(
        figures(&client.run("DEBUG HTSTATS 0").text(), "table size: ").last(),
        Some(&65_536)
    );

    // No command touches the keys that are due, so only the schedule can lead to them.
    client.run("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_until("the due keys have left", || client.run("DBSIZE").int() == KEYS / 10 * 9);
    for batch in batches() {
        let replies = client.pipeline(batch.clone().map(|number| format!("PEXPIRETIME {number}")));
        for (number, reply) in batch.zip(replies) {
            let expected = match number % 10 {
                0 => -2,
                1 => FAR + number,
                _ => -1,
            };
            assert_eq!(reply.int(), expected, "key {number}");
        }
    }
}

/// A long string is sent from where it lies, so its reply may still be waiting when the key changes.
#[test]
fn a_long_reply_keeps_the_value_that_its_key_had() {
    let server = Server::start("");
    let mut client = server.client();
    let old = "o".repeat(100_000);
    let overwrite = format!("SET k {}", "n".repeat(old.len()));
    let changes =
        ["SETRANGE k 5 x", "APPEND k x", "SETBIT k 0 1", "UNLINK k", "FLUSHALL", &overwrite];
    for change in changes {
        client.call_words(&["SET", "k", &old]);
        let replies = client.pipeline(["GET k", change, "GET k", "PING"]);
        assert!(replies[0].text() == old, "{change:.20}");
        assert!(replies[2] != replies[0], "{change:.20}");
        assert_eq!(replies[3].text(), "PONG");
    }
}

#[test]
fn a_long_reply_is_whole_in_a_transaction_or_a_script_and_can_be_skipped() {
    let server = Server::start("");
    let mut client = server.client();
    let value = "v".repeat(100_000);
    client.call_words(&["SET", "k", &value]);
    let replies = client.pipeline(["MULTI", "GET k", "INCR k", "GET k", "EXEC"]);
    let items = replies[4].items();
    assert!(items[0].text() == value && items[1].is_error() && items[2].text() == value);
    assert!(client.call_words(&["EVAL", "return redis.call('get', 'k')", "0"]).text() == value);
    client.send("CLIENT REPLY SKIP");
    client.send("GET k");
    assert_eq!(client.run("PING").text(), "PONG");
}
