//! MIGRATE, to real servers and to targets that misbehave.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use super::*;
use crate::support::server::Port;
use crate::support::{accept, dataset};

fn migrate(client: &mut Client, port: u16, rest: &str) -> String {
    client.call(&format!("MIGRATE 127.0.0.1 {port} {rest}")).to_string()
}

#[test]
fn keys_move_with_their_deadlines() {
    let (source, target) = (Server::start(""), Server::start("--requirepass KEYS"));
    let (mut from, mut to) = (source.client(), target.client());
    from.pipeline([&format!("SET a 1 PXAT {}", dataset::FAR), "RPUSH b x y", "SET c 3"]);
    assert_mentions(
        migrate(&mut from, target.port(), "a 2 60000"),
        &["-ERR Target instance replied with error: NOAUTH"],
    );
    assert_eq!(migrate(&mut from, target.port(), "'' 2 60000 AUTH KEYS KEYS a missing b"), "+OK");
    assert_eq!(migrate(&mut from, target.port(), "c 2 60000 COPY AUTH2 default KEYS"), "+OK");
    assert_eq!(migrate(&mut from, target.port(), "a 2 60000"), "+NOKEY");
    assert_eq!(
        (from.call("KEYS *").to_string(), from.info("migrate_cached_sockets")),
        (r#"["c"]"#.into(), "1".into())
    );
    let replies =
        to.pipeline(["AUTH KEYS", "SELECT 2", "DBSIZE", "LRANGE b 0 -1", "PEXPIRETIME a"]);
    assert_eq!(replies[2..4], [":3", r#"["x" "y"]"#]);
    assert!(replies[4].int().abs_diff(dataset::FAR) < 60_000);
}

#[test]
fn only_what_the_target_took_is_deleted() {
    let (source, target) = (Server::start(""), Server::start(""));
    let (mut from, mut to) = (source.client(), target.client());
    from.run("MSET a 1 b 2 c 3");
    to.run("SET b taken");
    assert_mentions(migrate(&mut from, target.port(), "a 99 60000"), &["DB index is out of range"]);
    assert_eq!(to.call("DBSIZE"), ":1");
    assert_mentions(migrate(&mut from, target.port(), "'' 0 60000 KEYS a b c"), &["BUSYKEY"]);
    assert_eq!(from.call("KEYS *"), r#"["b"]"#);
    // The connection that was kept has gone, and is opened again.
    to.run("CLIENT KILL TYPE normal");
    assert_eq!(migrate(&mut from, target.port(), "b 0 60000 REPLACE"), "+OK");
    assert_eq!(to.call("MGET a b c"), r#"["1" "2" "3"]"#);
}

#[test]
fn a_target_that_misbehaves_costs_no_key() {
    let source = Server::start("");
    let mut client = source.client();
    client.run("SET k v");
    assert_eq!(
        migrate(&mut client, Port::claim().number, "k 0 1000"),
        "-IOERR error or timeout connecting to the client"
    );
    for (answer, timeout) in [
        (b"+OK\r\n".to_vec(), 200),
        (b"+OK\r\nHTTP/1.1 400\r\n".to_vec(), 60_000),
        (vec![b'+'; 50_000], 60_000),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let target = thread::spawn(move || {
            let mut stream = accept(&listener);
            let _ = stream.write_all(&answer).and_then(|()| stream.read_to_end(&mut Vec::new()));
        });
        let reply = migrate(&mut client, port, &format!("k 0 {timeout}"));
        assert_eq!(reply, "-IOERR error or timeout reading to target instance");
        target.join().unwrap();
    }
    assert_eq!(
        (client.call("GET k").text(), client.info("migrate_cached_sockets")),
        ("v".into(), "0".into())
    );
}
