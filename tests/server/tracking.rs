//! Client-side caching: who is told of what, and what the table holds.

use crate::support::client::Client;
use crate::support::server::Server;
use crate::support::wait_until;

const EVERYTHING: &str = r#">["invalidate" _]"#;

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    client.run("HELLO 3");
    client.run(&format!("CLIENT TRACKING ON {options}"));
    client
}

fn read_keys(client: &mut Client, count: usize) {
    client.run(&(0..count).fold("EXISTS".into(), |line: String, key| line + &format!(" k{key}")));
}

#[test]
fn a_broadcast_names_only_keys_that_the_user_may_read_now() {
    let server = Server::start("");
    let mut admin = server.client();
    admin.run("ACL SETUSER app on >p ~public:* %W~drop:* +@all (%R~shared:* +get)");
    let mut cache = tracker(&server, "BCAST");
    cache.run("AUTH app p");
    admin.run("SET private:a 1");
    admin.run("MSET private:b 1 drop:a 1 public:a 1 shared:a 1");
    assert_eq!(cache.read(), r#">["invalidate" ["public:a" "shared:a"]]"#);
    admin.run("ACL SETUSER app clearselectors");
    admin.run("MSET shared:a 2 public:b 1");
    assert_eq!(cache.read(), r#">["invalidate" ["public:b"]]"#);
}

#[test]
fn a_broadcast_follows_each_prefix_of_a_key() {
    let server = Server::start("");
    let mut short = tracker(&server, "BCAST PREFIX a PREFIX b");
    let mut long = tracker(&server, "BCAST PREFIX abc");
    server.client().run("MSET ab 1 abc 1 c 1");
    assert_eq!(short.read(), r#">["invalidate" ["ab" "abc"]]"#);
    assert_eq!(long.read(), r#">["invalidate" ["abc"]]"#);
}

#[test]
fn replacing_a_database_invalidates_everything() {
    let server = Server::start("");
    for command in ["SWAPDB 0 1", "FLUSHDB", "DEBUG RELOAD"] {
        let mut caches = [tracker(&server, ""), tracker(&server, "BCAST")];
        caches[0].run("GET k");
        server.client().run(command);
        for cache in &mut caches {
            assert_eq!(cache.read(), EVERYTHING, "{command}");
        }
    }
}

#[test]
fn a_change_to_a_consumer_group_reaches_caches_but_breaks_no_watch() {
    let server = Server::start("");
    let mut writer = server.client();
    writer.pipeline(["XADD s 1-1 f v", "XGROUP CREATE s g 0"]);
    let mut watcher = server.client();
    watcher.run("WATCH s");
    let mut cache = tracker(&server, "");
    for command in ["XREADGROUP GROUP g c STREAMS s >", "XACK s g 1-1", "XGROUP SETID s g 0"] {
        cache.run("XPENDING s g");
        writer.run(command);
        assert_eq!(cache.read(), r#">["invalidate" ["s"]]"#, "{command}");
    }
    assert_eq!(watcher.pipeline(["MULTI", "EXEC"])[1], "[]");
}

#[test]
fn the_table_is_small_and_forgets_the_clients_that_have_left() {
    const KEYS: usize = 50_000;
    let server = Server::start("--slowlog-max-len 0");
    let mut admin = server.client();
    let mut staying = tracker(&server, "");
    read_keys(&mut staying, 10);
    let before = admin.figure("used_memory");
    let mut leaving = tracker(&server, "");
    read_keys(&mut leaving, KEYS);
    assert_eq!(admin.figure("tracking_total_items"), KEYS + 10);
    assert!(admin.figure("used_memory") < before + 90 * KEYS);

    drop(leaving);
    admin.wait_for_info("tracking_total_items", "10");
    assert_eq!(admin.figure("tracking_total_keys"), 10);
    wait_until("the memory comes back", || admin.figure("used_memory") < before + (256 << 10));
    admin.run("SET k3 v");
    assert_eq!(staying.read(), r#">["invalidate" ["k3"]]"#);
}

#[test]
fn the_table_keeps_to_its_limits_however_fast_keys_are_read() {
    let server = Server::start("--tracking-table-max-keys 100");
    let mut admin = server.client();
    let mut cache = tracker(&server, "");
    read_keys(&mut cache, 20_000);
    assert_eq!(admin.figure("tracking_total_keys"), 100);

    admin.run("FLUSHALL");
    let mut cache = tracker(&server, "");
    cache.call_words(&["GET", &"k".repeat(17 << 20)]);
    assert_eq!(admin.figure("tracking_total_keys"), 0);
}

#[test]
fn a_key_that_changes_just_before_it_is_hidden_is_still_invalidated() {
    let server = Server::start("");
    let mut admin = server.client();
    admin.run("ACL SETUSER app on nopass ~* +@all");
    let mut cache = server.client();
    cache.pipeline(["AUTH app any", "HELLO 3", "CLIENT TRACKING ON BCAST"]);
    admin.pipeline(["MULTI", "SET k 1", "ACL SETUSER app resetkeys", "EXEC"]);
    assert_eq!(cache.read(), r#">["invalidate" ["k"]]"#);
}
