//! Data of every type and encoding, and a way to compare what any two servers hold.

use super::client::Client;
use super::reply::Reply;

/// A deadline in the year 2096.
pub const FAR: i64 = 4_000_000_000_000;

/// Fills databases 0 and 3 with what every supported peer can hold; collections get up to `size`
/// elements.
pub fn fill(client: &mut Client, size: usize) {
    let each =
        |element: &dyn Fn(usize) -> String| (0..size).map(element).collect::<Vec<_>>().join(" ");
    let long = "long-".repeat(20);
    let mut lines = vec![
        "MSET text hello empty '' small -7 medium 30000 large -2000000000 huge 9000000000 padded 007".into(),
        r#"SET "\x00\xff\r\n" "\x00\xfe""#.into(),
        format!("SET compressible {}", "ab".repeat(size)),
        format!("SET volatile v PXAT {FAR}"),
        "RPUSH list:small a 1 -70000 ''".into(),
        format!("RPUSH list:large {}", each(&|n| format!("element-number-{n}"))),
        "SADD set:ints 1 -2 70000".into(),
        "SADD set:small a b 3".into(),
        format!("SADD set:large {long} {}", each(&|n| format!("m{n}"))),
        "ZADD zset:small 1 a 2.5 b -inf c".into(),
        format!("ZADD zset:large inf {long} {}", each(&|n| format!("{}.25 m{n}", n % 50))),
        "HSET hash:small a 1 b two".into(),
        format!("HSET hash:large long {long} {}", each(&|n| format!("f{n} {n}"))),
        "XGROUP CREATE stream:empty g $ MKSTREAM".into(),
    ];
    lines.extend((1..=size.max(4)).map(|n| format!("XADD stream {n}-1 field{} {n}", n % 3)));
    lines.extend(
        [
            "XGROUP CREATE stream readers 0",
            "XGROUP CREATECONSUMER stream readers idle",
            "XREADGROUP GROUP readers busy COUNT 3 STREAMS stream >",
            "XACK stream readers 1-1",
            "XDEL stream 2-1",
            r##"FUNCTION LOAD "#!lua name=kept\nredis.register_function('answer', function() return 42 end)""##,
            "SELECT 3",
            "SET elsewhere 1",
            "SELECT 0",
        ]
        .map(String::from),
    );
    for (line, reply) in lines.iter().zip(client.pipeline(&lines)) {
        assert!(!reply.is_error(), "{line} gave {reply}");
    }
}

/// Gives some of the fields that [`fill`] made a deadline.
pub fn add_field_ttls(client: &mut Client) {
    client.run(&format!("HPEXPIREAT hash:small {FAR} FIELDS 1 b"));
    client.run(&format!("HPEXPIREAT hash:large {} FIELDS 2 f0 long", FAR + 5));
    client.run(&format!("HPEXPIREAT hash:large {FAR} FIELDS 1 f1"));
}

/// A line for each key of databases 0 and 3, and one for the libraries.
pub fn contents(client: &mut Client) -> Vec<String> {
    let libraries = client.run("FUNCTION LIST WITHCODE");
    let code: Vec<_> =
        libraries.items().iter().map(|library| library.field("library_code")).collect();
    let mut lines = vec![format!("{code:?}")];
    for db in [3, 0] {
        client.run(&format!("SELECT {db}"));
        for key in client.run("KEYS *").sorted(1).items() {
            lines.push(format!(
                "{db} {key} {} {}",
                client.run(&format!("PEXPIRETIME {key}")),
                value(client, key)
            ));
        }
    }
    lines
}

/// Everything about the value of `key`, in an order that no encoding affects.
pub fn value(client: &mut Client, key: &Reply) -> String {
    let kind = client.run(&format!("TYPE {key}"));
    let mut ask = |command: &str, rest: &str| client.call(&format!("{command} {key} {rest}"));
    match &*kind.to_string() {
        "+string" => ask("GET", "").to_string(),
        "+list" => ask("LRANGE", "0 -1").to_string(),
        "+set" => ask("SMEMBERS", "").sorted(1).to_string(),
        "+zset" => ask("ZRANGE", "0 -1 WITHSCORES").to_string(),
        "+hash" => {
            // Redis 7.0 lacks the command, and its fields have no deadlines.
            let deadlines = ask("HPEXPIRETIME", "FIELDS 5 a b f0 f1 long");
            let deadlines = if deadlines.is_error() { &[] } else { deadlines.items() };
            let deadlines: Vec<_> =
                deadlines.iter().map(|time| time.int()).filter(|&time| time > 0).collect();
            format!("{} {deadlines:?}", ask("HGETALL", "").sorted(2))
        }
        "+stream" => {
            let summary = ask("XINFO STREAM", "");
            let history = ["last-generated-id", "max-deleted-entry-id", "entries-added"]
                .map(|name| summary.field(name));
            let groups = ask("XINFO GROUPS", "");
            let groups: Vec<_> = groups.items().iter().map(|group| &group.items()[..8]).collect();
            let pending = ask("XPENDING", "readers");
            let pending = if pending.is_error() { &[] } else { pending.items() };
            format!("{} {history:?} {groups:?} {pending:?}", ask("XRANGE", "- +"))
        }
        other => panic!("{key} has the type {other}"),
    }
}
