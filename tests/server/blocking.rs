//! Many waiters on one key.

use crate::support::client::Client;
use crate::support::server::Server;

fn block(server: &Server, lines: &[&str]) -> Vec<Client> {
    let mut admin = server.client();
    let mut waiters = Vec::new();
    for line in lines {
        let mut waiter = server.client();
        waiter.send(line);
        waiters.push(waiter);
        admin.wait_for_info("blocked_clients", &waiters.len().to_string());
    }
    waiters
}

#[test]
fn an_entry_goes_to_one_consumer_of_each_group_and_to_every_reader() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["XGROUP CREATE s one $ MKSTREAM", "XGROUP CREATE s two $"]);
    let mut lines = vec!["XREADGROUP GROUP one c BLOCK 0 STREAMS s >"; 30];
    lines.extend([
        "XREADGROUP GROUP two c BLOCK 0 STREAMS s >",
        "XREAD BLOCK 0 STREAMS s 9-9",
        "XREAD BLOCK 0 STREAMS s $",
    ]);
    let mut waiters = block(&server, &lines);
    client.run("CONFIG RESETSTAT");
    client.run("XADD s 1-1 f v");
    for index in [0, 30, 32] {
        assert_eq!(waiters[index].read(), r#"[["s" [["1-1" ["f" "v"]]]]]"#);
    }
    // Each retry looks the stream up, so the other 28 of the first group were left asleep.
    assert!(client.figure("keyspace_hits") < 15);

    client.run("DEL s");
    for waiter in &mut waiters[1..30] {
        assert!(waiter.read().to_string().starts_with("-NOGROUP"));
    }
    assert_eq!(client.figure("blocked_clients"), 1);
}

#[test]
fn waiters_for_another_type_are_passed_over() {
    let server = Server::start("");
    let mut waiters = block(&server, &["BZPOPMIN k 0", "BLPOP k k 0", "BRPOP other k 0"]);
    let mut client = server.client();
    client.run("RPUSH k a b");
    assert_eq!(waiters[1].read(), r#"["k" "a"]"#);
    assert_eq!(waiters[2].read(), r#"["k" "b"]"#);
    assert_eq!(client.figure("total_blocking_keys"), 1);
}
