//! The peers load the AOF folders that Larder writes, and Larder loads theirs.

use std::fs;
use std::process::Command;

use crate::peers::peer;
use crate::support::aof::{ON, folder, manifest_path, names, rewrite};
use crate::support::client::Client;
use crate::support::reply::Reply;
use crate::support::server::{LARDER, Server};

/// Each peer, the `rdb-format` that it reads, and whether it has deadlines for fields.
const PEERS: [(&str, &str, bool); 3] = [
    ("redis-7.0", "redis-7.0", false),
    ("redis-8.2", "auto", true),
    ("valkey-9.1", "valkey-9", true),
];

/// Played before a rewrite with `@` as `base`, and after it as `tail`.
const WRITES: &[&str] = &[
    r#"SET @string "a\r\n\x00b" EX 100000"#,
    "INCRBYFLOAT @float 0.1",
    "RPUSH @list a 1 b 2",
    "BLPOP @list 0",
    "SADD @set a b c d",
    "SPOP @set",
    "ZADD @zset 0.1 a -inf b 3 c",
    "HSET @hash a 1 b 2",
    "HINCRBYFLOAT @hash a 0.5",
    "XADD @stream 1-0 a b",
    "XADD @stream 2-0 c d",
    "XADD @stream * e f",
    "XGROUP CREATE @stream readers 0",
    "XREADGROUP GROUP readers one COUNT 2 STREAMS @stream >",
    "XACK @stream readers 1-0",
    "XDEL @stream 1-0",
    "XGROUP CREATE @empty readers $ MKSTREAM",
    r##"FUNCTION LOAD "#!lua name=@\nredis.register_function('@', function() return 7 end)""##,
    r#"EVAL "redis.call('incr', KEYS[1]) redis.call('incr', KEYS[1])" 1 @counter"#,
    "MULTI",
    "SELECT 3",
    "SET @elsewhere 1",
    "SELECT 0",
    "PFADD @visitors a b c",
    "EXEC",
];

const READS: &[&str] = &[
    "MGET @string @float @counter",
    "PEXPIRETIME @string",
    "LRANGE @list 0 -1",
    "SORT @set ALPHA",
    "ZRANGEBYSCORE @zset -inf 0.1",
    "HMGET @hash a b",
    "XRANGE @stream - +",
    "XPENDING @stream readers",
    "XREADGROUP GROUP readers one STREAMS @empty >",
    "FCALL @ 0",
    "PFCOUNT @visitors",
    "SELECT 3",
    "GET @elsewhere",
    "SELECT 0",
];

fn play(client: &mut Client, lines: &[&str], last: Option<&str>, part: &str) -> Vec<Reply> {
    lines.iter().chain(&last).map(|line| client.run(&line.replace('@', part))).collect()
}

/// Has `writer` make an AOF with a base and an increment, and compares what `reader` loads.
fn hand_over(writer: Server, mut reader: Server, has_field_deadlines: bool) -> Server {
    let (writer, expire) =
        (writer.started(), has_field_deadlines.then_some("HEXPIRE @hash 100000 FIELDS 1 b"));
    let mut client = writer.client();
    play(&mut client, WRITES, expire, "base");
    rewrite(&mut client);
    play(&mut client, WRITES, expire, "tail");

    fs::create_dir(folder(&reader)).unwrap();
    for name in names(&writer) {
        fs::copy(folder(&writer).join(&name), folder(&reader).join(&name)).unwrap();
    }
    reader.restart();
    for part in ["base", "tail"] {
        let deadline = has_field_deadlines.then_some("HPEXPIRETIME @hash FIELDS 2 a b");
        let [written, loaded] =
            [&writer, &reader].map(|server| play(&mut server.client(), READS, deadline, part));
        assert_eq!(loaded, written, "the {part} of {:?}", writer.arguments);
    }
    assert!(!reader.log().contains("CRITICAL"));
    reader
}

fn each_pair(mut test: impl FnMut(Server, Server, bool)) {
    for (name, format, has_field_deadlines) in PEERS {
        for preamble in ["yes", "no"] {
            let flags = format!(
                "{ON} --appendfsync always --aof-timestamp-enabled yes --aof-use-rdb-preamble {preamble}"
            );
            let larder = Server::new(LARDER, &format!("{flags} --rdb-format {format}"));
            test(larder, Server::new(peer(name), &flags), has_field_deadlines);
        }
    }
}

#[test]
fn the_peers_load_our_folders() {
    each_pair(|larder, peer, has_field_deadlines| {
        drop(hand_over(larder, peer, has_field_deadlines))
    });
}

#[test]
fn we_load_and_check_the_folders_of_the_peers() {
    each_pair(|larder, peer, has_field_deadlines| {
        let larder = hand_over(peer, larder, has_field_deadlines);
        let check =
            Command::new(LARDER).arg("check-aof").arg(manifest_path(&larder)).output().unwrap();
        assert!(check.status.success(), "{}", check.stdout.escape_ascii());
    });
}
