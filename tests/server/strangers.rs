//! What a client that has not logged in, or a restricted user, can make the server hold.

use std::io::Write;

use crate::support::server::Server;

#[test]
fn a_stranger_that_does_not_read_is_closed() {
    let server = Server::start("--requirepass word");
    let mut admin = server.client();
    admin.run("AUTH word");
    let mut stranger = server.client();
    let requests = b"GET k\r\n".repeat(10_000);
    let is_closed = (0..2000).any(|_| stranger.stream.get_mut().write_all(&requests).is_err());
    assert!(is_closed);
    assert_eq!(admin.figure("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn a_client_that_has_logged_in_gets_its_replies_even_after_a_reset() {
    let server = Server::start("--requirepass word");
    let lines = ["GET k", "AUTH word", "SETRANGE k 999999 x", "GET k", "RESET", "GET k"];
    let replies = server.client().pipeline(lines);
    assert_eq!(replies[3].bytes().len(), 1_000_000);
    assert_eq!(replies[5], "-NOAUTH Authentication required.");
}

#[test]
fn strangers_cannot_flood_the_log() {
    let server = Server::start("--requirepass word");
    for _ in 0..200 {
        let mut stranger = server.client();
        stranger.send_raw(b"POST / HTTP/1.1\r\n");
        assert!(stranger.is_closed());
    }
    assert!((1..100).contains(&server.log().matches("speaks HTTP").count()));
}

#[test]
fn a_long_name_counts_against_its_client_and_is_cut_in_the_logs() {
    let server = Server::start("--slowlog-log-slower-than 0");
    let mut admin = server.client();
    admin.run("ACL SETUSER app on >p +client +ping");
    let mut app = server.client();
    app.run("AUTH app p");
    app.call_words(&["CLIENT", "SETNAME", &"n".repeat(1 << 20)]);
    assert!(admin.figure("mem_clients_normal") > 1 << 20);
    assert!(app.call("GET k").is_error());
    assert!(admin.run("ACL LOG").to_string().len() < 2000);
    assert!(admin.run("SLOWLOG GET -1").to_string().len() < 10_000);
}

#[test]
fn messages_that_wait_for_a_reply_count_against_the_output_limit() {
    let server = Server::start("--client-output-buffer-limit pubsub 1mb 0 0");
    let mut client = server.client();
    client.pipeline(["HELLO 3", "SUBSCRIBE own"]);
    let script = "for i = 1, 100 do redis.call('publish', 'own', string.rep('x', 1e6)) end \
        redis.call('set', 'peak', redis.call('info', 'memory'):match('used_memory:(%d+)'))";
    client.send(&format!("EVAL \"{script}\" 0"));
    assert!(client.is_closed());
    assert!(server.client().run("GET peak").int() < 50_000_000);
}
