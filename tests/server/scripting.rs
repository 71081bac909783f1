//! Scripts where a transcript cannot follow: kills, limits, isolation and restarts.

use std::fs;

use crate::support::client::{Client, encode};
use crate::support::reply::Reply;
use crate::support::server::Server;
use crate::support::{aof, wait_until};

const IMPATIENT: &str = "--busy-reply-threshold 1";

fn eval(client: &mut Client, source: &str) -> Reply {
    client.call_words(&["EVAL", source, "0"])
}

fn library(name: &str, function: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{function}', function() {body} end)")
}

fn load(client: &mut Client, source: &str) {
    let reply = client.call_words(&["FUNCTION", "LOAD", "REPLACE", source]);
    assert!(!reply.is_error(), "{reply}");
}

#[track_caller]
fn assert_error(reply: &Reply, phrase: &str) {
    assert!(reply.is_error() && reply.to_string().contains(phrase), "{reply} lacks {phrase:?}");
}

/// Sends a command that does not end, and waits until `other` is told so.
fn make_busy(caller: &mut Client, other: &mut Client, command: &[&str]) {
    caller.send_raw(&encode(command));
    wait_until("the server is busy", || other.call("PING").to_string().starts_with("-BUSY"));
}

#[test]
fn any_endless_script_can_be_killed() {
    let server = Server::start(IMPATIENT);
    let (mut caller, mut other) = (server.client(), server.client());
    for source in [
        "while true do end",
        "while true do redis.pcall('ping') end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "local function spin() while true do end end while true do load(spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('set', 'k', 1)",
        "local function fork(n) if n > 0 then coroutine.wrap(fork)(n - 1) coroutine.wrap(fork)(n - 1) end end fork(60)",
        "table.sort({1, 2, 3}, function() while true do end end)",
        "return ('a'):rep(200):find(('.-'):rep(30) .. 'b')",
        "local t = {} for i = 1, 100 do t = {t, t} end return t",
        "local t = {} for i = 1, 100 do t = {t, t} end return cjson.encode(t)",
    ] {
        make_busy(&mut caller, &mut other, &["EVAL", source, "0"]);
        assert_error(&other.call("FUNCTION KILL"), "only call SCRIPT KILL");
        assert_eq!(other.call("SCRIPT KILL"), "+OK");
        assert_error(&caller.read(), "Script killed by user");
        assert_eq!(other.call("DBSIZE"), ":0", "{source}");
    }
}

#[test]
fn a_busy_function_is_shown_and_killed() {
    let server = Server::start(IMPATIENT);
    let (mut caller, mut other) = (server.client(), server.client());
    load(&mut caller, &library("slow", "spin", "while true do end"));
    make_busy(&mut caller, &mut other, &["FCALL", "spin", "0", "why"]);
    let stats = other.call("FUNCTION STATS");
    let running = stats.field("running_script").unwrap();
    assert_eq!(running.field("command").unwrap().items()[3].text(), "why");
    assert_error(&other.call("SCRIPT KILL"), "only call FUNCTION KILL");
    assert_eq!(other.call("FUNCTION KILL"), "+OK");
    assert_error(&caller.read(), "Script killed by user");
    server.wait_for_log("Slow script detected");
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server_and_leaves_nothing() {
    let mut server = Server::start(&format!("{IMPATIENT} --appendonly yes"));
    let (mut caller, mut other) = (server.client(), server.client());
    for line in ["SET before 1", "MULTI", "SET early 1"] {
        caller.run(line);
    }
    eval(&mut caller, "redis.call('set', 'half', 1) while true do end");
    caller.run("SET late 1");
    make_busy(&mut caller, &mut other, &["EXEC"]);
    assert_error(&other.call("SCRIPT KILL"), "UNKILLABLE");
    assert_error(&other.call("SHUTDOWN SAVE"), "BUSY");
    other.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
    assert!(caller.is_closed());
    server.restart();
    assert_eq!(
        server.client().call("KEYS *").items().iter().map(Reply::text).collect::<Vec<_>>(),
        ["before"]
    );
}

#[test]
fn runaway_memory_is_an_error() {
    let server = Server::start("--lua-memory-limit 2mb");
    let mut client = server.client();
    client.run("SETRANGE large 3000000 x");
    let shared = "local t = {('x'):rep(1000)} for i = 1, 15 do t = {t, t, t} end";
    for source in [
        "local t = {} while true do t[#t + 1] = {} end",
        "local s = 'x' while true do s = s .. s end",
        "return ('x'):rep(2^31 - 1)",
        "return ('x'):rep(3000):gsub('.', ('y'):rep(3000))",
        "return redis.call('get', 'large')",
        "return redis.call('mget', 'large', 'large', 'large')",
        "local t = {} for i = 1, 2000 do t[i] = 'client' end return redis.call('command', 'docs', unpack(t))",
        "local t = {} for i = 1, 5000 do t[i] = ('x'):rep(1000) end return redis.call('mget', unpack(t))",
        "return cjson.decode('[' .. ('{},'):rep(100000) .. '1]')",
        "return cmsgpack.unpack('\\221\\255\\255\\255\\255' .. ('\\144'):rep(100000))",
        "local t = {} for i = 1, 5000 do t[i] = ('x'):rep(1000) end return struct.pack(('s'):rep(5000), unpack(t))",
        "assert(load(function() return ('-'):rep(1000) end))",
        &format!("{shared} return t"),
        &format!("{shared} return cjson.encode(t)"),
        &format!("{shared} return cmsgpack.pack(t)"),
    ] {
        assert_error(&eval(&mut client, source), "lua-memory-limit");
        assert_eq!(eval(&mut client, "return #('x'):rep(500000)"), ":500000", "after {source}");
    }
    let hoarder = "#!lua name=hoarder\nlocal s = 'x' while true do s = s .. s end";
    assert_error(&client.call_words(&["FUNCTION", "LOAD", hoarder]), "lua-memory-limit");
    client.run("CONFIG SET lua-memory-limit 0");
    assert_eq!(eval(&mut client, "return #redis.call('get', 'large')"), ":3000001");
    eval(&mut client, "local t = {} for i = 1, 300 do t[i] = ('x'):rep(100000) .. i end");
    assert!(client.figure("used_memory_lua") < 2 << 20);
}

#[test]
fn deep_nesting_is_an_error() {
    let server = Server::start("");
    let mut client = server.client();
    for (source, phrase) in [
        ("local t = {} t[1] = t t[2] = t return t", "reached lua stack limit"),
        ("local t = {} t.map = {[t] = t} return t", "reached lua stack limit"),
        (
            "local t = {} t.a = t cjson.encode_max_depth(1e9) return cjson.encode(t)",
            "excessive nesting",
        ),
        ("cjson.decode_max_depth(1e9) return cjson.decode(('['):rep(1e6))", "too many nested"),
        ("return cmsgpack.unpack(('\\145'):rep(1e6))", "stack overflow"),
        ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("local function f() return ('x'):gsub('.', f) end f()", "stack overflow"),
        ("local function f() assert(pcall(f)) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
        ("table.insert({}, -2^31, 1)", "position out of bounds"),
    ] {
        assert_error(&eval(&mut client, source), phrase);
    }
}

#[test]
fn a_script_changes_nothing_that_another_sees() {
    let server = Server::start("");
    let mut client = server.client();
    let vandal = "local seen = {}
        local function visit(value)
            if type(value) ~= 'table' or seen[value] or value == KEYS or value == ARGV then return end
            seen[value] = true
            assert(not pcall(function() value.mark = 1 end) and not pcall(rawset, value, 'mark', 1))
            assert(not pcall(table.insert, value, 1) and not pcall(setmetatable, value, nil))
            local step, state = pairs(value)
            visit(state)
            visit(getmetatable(value))
            for key, inner in step, state do visit(inner) visit(rawget(value, key)) end
        end
        visit(_G)
        visit(getmetatable(''))
        cjson.encode_number_precision(1)
        math.randomseed(1)
        collectgarbage('setpause', 1000000)
        redis.setresp(3)
        return {seen[server], seen[string], math.random(1e9)}";
    let seeded = eval(&mut client, vandal);
    assert_eq!(seeded.items().len(), 3, "{seeded}");
    assert_eq!(eval(&mut client, "return cjson.encode(1.25)").text(), "1.25");
    assert_eq!(eval(&mut client, "return collectgarbage('setpause', 200)"), ":200");
    assert_eq!(eval(&mut client, "return true"), ":1");
    let drawn = eval(&mut client, "math.randomseed(1) math.random() return math.random(1e9)");
    eval(&mut client, "math.randomseed(1) math.random()");
    assert_ne!(eval(&mut client, "return math.random(1e9)"), drawn);
    for name in "io debug package require dofile loadfile print getfenv setfenv newproxy".split(' ')
    {
        assert_error(&eval(&mut client, &format!("return {name}")), "nonexistent global");
    }
}

#[test]
fn info_counts_scripts_and_functions() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline((0..510).map(|number| format!("EVAL 'return {number}' 0")));
    load(&mut client, &library("one", "f", ""));
    let fields = [
        "number_of_cached_scripts",
        "evicted_scripts",
        "number_of_libraries",
        "number_of_functions",
    ];
    assert_eq!(fields.map(|field| client.info(field)), ["500", "10", "1", "1"]);
    client.pipeline(["SCRIPT FLUSH", "FUNCTION FLUSH", "CONFIG RESETSTAT"]);
    assert_eq!(fields.map(|field| client.info(field)), ["0"; 4]);
}

#[test]
fn a_restore_happens_whole_or_not_at_all() {
    let server = Server::start("");
    let mut client = server.client();
    load(&mut client, &library("a", "f", "return 1"));
    load(&mut client, &library("b", "g", "return 2"));
    let payload = client.call("FUNCTION DUMP");
    let restore = |client: &mut Client, policy: &[u8]| {
        client.call_words(&[b"FUNCTION", &b"RESTORE"[..], payload.bytes(), policy])
    };
    let results = |client: &mut Client| {
        ["f", "g", "h"].map(|name| {
            let reply = client.call(&format!("FCALL {name} 0"));
            (!reply.is_error()).then(|| reply.int())
        })
    };
    client.run("FUNCTION FLUSH");
    load(&mut client, &library("c", "g", "return 3"));
    assert_error(&restore(&mut client, b"REPLACE"), "Function g already exists");
    assert_eq!(results(&mut client), [None, Some(3), None]);
    load(&mut client, &library("c", "h", "return 3"));
    load(&mut client, &library("b", "f", "return 4"));
    assert_error(&restore(&mut client, b"APPEND"), "Library b already exists");
    assert_eq!(restore(&mut client, b"REPLACE"), "+OK");
    assert_eq!(results(&mut client), [Some(1), Some(2), Some(3)]);
    assert_eq!(restore(&mut client, b"FLUSH"), "+OK");
    assert_eq!(results(&mut client), [Some(1), Some(2), None]);
}

#[test]
fn libraries_survive_a_restart() {
    for (flags, command) in [
        ("", "SAVE"),
        ("--appendonly yes", "PING"),
        ("--appendonly yes", "BGREWRITEAOF"),
        ("--appendonly yes --aof-use-rdb-preamble no", "BGREWRITEAOF"),
    ] {
        let mut server = Server::start(&format!("{flags} --enable-debug-command yes"));
        let mut client = server.client();
        load(&mut client, &library("kept", "f", "return 7"));
        client.run(command);
        client.wait_for_info("aof_rewrite_in_progress", "0");
        server.restart();
        let mut client = server.client();
        client.run(if flags.is_empty() { "DEBUG RELOAD" } else { "DEBUG LOADAOF" });
        assert_eq!(client.call("FCALL f 0"), ":7", "{flags} {command}");
    }
}

#[test]
fn the_effects_of_a_script_are_logged_as_one_transaction() {
    let server = Server::start("--appendonly yes");
    let mut client = server.client();
    let source = "redis.call('set', 'a', 1)
        redis.set_repl(redis.REPL_REPLICA)
        redis.call('set', 'b', 2)
        redis.set_repl(redis.REPL_ALL)
        redis.call('get', 'a')
        redis.call('incr', 'a')
        error('late')";
    assert_error(&eval(&mut client, source), "late");
    let log = fs::read_to_string(aof::increment(&server)).unwrap();
    let words: Vec<_> = log.lines().filter(|line| !line.starts_with(['*', '$'])).collect();
    let effects = words.join(" ").to_lowercase().replace("select 0 ", "");
    assert_eq!(effects, "multi set a 1 incr a exec");
}

#[test]
fn a_script_that_was_meant_for_the_debugger_is_not_run() {
    const NOTICE: &str = "+There is no Lua debugger. Scripts are not run until SCRIPT DEBUG NO.";
    let server = Server::start("");
    let (mut client, write) = (server.client(), "return redis.call('incr', 'runs')");
    let digest = client.call_words(&["SCRIPT", "LOAD", write]).text();
    for (mode, end, runs) in [("YES", "SCRIPT DEBUG NO", 1), ("SYNC", "RESET", 2)] {
        assert_eq!(client.call(&format!("SCRIPT DEBUG {mode}")), NOTICE);
        assert_eq!(eval(&mut client, write).items()[0], NOTICE);
        assert_eq!(client.call(&format!("EVALSHA {digest} 0")).items()[0], NOTICE);
        client.run(end);
        assert_eq!(eval(&mut client, write).int(), runs);
    }
}

#[test]
fn a_script_may_ask_about_any_command_with_any_number_of_words() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("ACL SETUSER narrow on nopass ~1 &1 +@all");
    client.run("AUTH narrow any");
    for name in client.run("COMMAND LIST").items() {
        let name = name.text();
        let mut words = vec!["EVAL", "return redis.acl_check_cmd(unpack(ARGV))", "0"];
        words.extend(name.split('|'));
        assert_eq!(client.call_words(&words), ":1", "{name}");
        let is_container = client.call_words(&[&words[..], &["1"]].concat()).is_error();
        for _ in 0..if is_container { 0 } else { 6 } {
            words.push("1");
            assert_eq!(client.call_words(&words), ":1", "{words:?}");
        }
    }
    assert_eq!(
        eval(&mut client, "return tostring(redis.acl_check_cmd('publish', '2'))"),
        r#""false""#
    );
}

#[test]
fn a_weak_table_that_shrinks_while_it_is_written_is_counted_right() {
    let server = Server::start("--lua-memory-limit 8mb");
    let mut client = server.client();
    // Writing the table reaches the limit half way, and the collection then empties it.
    let shrinking = "collectgarbage('stop')
        local text, garbage = ('x'):rep(100000), ('y'):rep(3000000)
        local weak = setmetatable({}, {__mode = 'v'})
        for i = 1, 100 do weak[-i] = {text} end
        garbage = nil";
    let reply = eval(&mut client, &format!("{shrinking} return {{map = weak}}"));
    assert!((2..200).contains(&reply.items().len()));
    assert_eq!(client.call("PING"), "+PONG");

    client.run("SCRIPT FLUSH");
    let packed = eval(&mut client, &format!("{shrinking} return cmsgpack.pack(weak)"));
    client.run("CONFIG SET lua-memory-limit 0");
    let count = "local n = 0 for _ in pairs(cmsgpack.unpack(ARGV[1])) do n = n + 1 end return n";
    let count = client.call_words(&[b"EVAL", count.as_bytes(), b"0", packed.bytes()]).int();
    assert!((1..100).contains(&count), "{count}");
}

#[test]
fn a_table_that_cannot_grow_keeps_its_entries() {
    // The hash part is full, and the next key makes an array for the one before it.
    const FILL: &str =
        "local t = {} for i = 1, 65535 do t['k' .. i] = true end t[1] = 'one' collectgarbage()";
    let server = Server::start("");
    let mut client = server.client();
    let used = eval(&mut client, &format!("{FILL} return collectgarbage('count')")).int() << 10;
    client.run("SCRIPT FLUSH");
    client.run(&format!("CONFIG SET lua-memory-limit {}", used + (1 << 20)));
    let grow = "local grew = pcall(function() t[2] = 'two' end)";
    let count = "local n = 0 for _ in pairs(t) do n = n + 1 end";
    let script = format!("{FILL} {grow} {count} return {{tostring(grew), t[1], tostring(n)}}");
    assert_eq!(eval(&mut client, &script), r#"["false" "one" "65536"]"#);
}

/// The order of `pairs` shows the hashes. This is the one that Redis gives.
#[test]
fn every_byte_of_a_long_string_is_hashed() {
    let server = Server::start("");
    let script = "local t, order = {}, '' \
                  for i = 1, 9 do t[string.rep('x', 100) .. i .. 'x'] = i end \
                  for _, i in pairs(t) do order = order .. i end return order";
    assert_eq!(eval(&mut server.client(), script).text(), "971654238");
}
