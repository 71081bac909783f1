//! The HTTP endpoint.

use std::net::TcpStream;

use crate::support::http::fetch;
use crate::support::server::{Port, Server};
use crate::support::wait_until;

#[test]
fn shows_counts_but_no_keys_or_values() {
    let port = Port::claim();
    let server = Server::start(&format!("--metrics-port {}", port.number));
    server.client().pipeline(["SET sekret hidden", "GET sekret", "LPUSH sekret x"]);
    let response = fetch(port.number, "GET /metrics?x=1");
    for line in [
        "HTTP/1.1 200 OK",
        r#"redis_db_keys{db="db0"} 1"#,
        "redis_keyspace_hits_total 1",
        r#"redis_errors_total{err="WRONGTYPE"} 1"#,
    ] {
        assert!(response.lines().any(|found| found == line), "{line} is not in {response}");
    }
    assert!(!response.contains("sekret") && !response.contains("hidden"));
}

#[test]
fn refuses_what_it_does_not_serve_even_with_idle_connections_open() {
    let (server, port) = (Server::start(""), Port::claim());
    server.client().run(&format!("CONFIG SET metrics-port {}", port.number));
    let _idle: Vec<_> =
        (0..40).map(|_| TcpStream::connect(("127.0.0.1", port.number)).unwrap()).collect();
    for (request, status) in
        [("GET /", "404"), ("POST /metrics", "405"), (&format!("GET /{}", "x".repeat(9000)), "431")]
    {
        assert!(fetch(port.number, request).starts_with(&format!("HTTP/1.1 {status}")));
    }
    assert!(fetch(port.number, "HEAD /healthz").ends_with("\r\n\r\n"));
}

#[test]
fn a_busy_server_is_alive_but_not_ready() {
    let port = Port::claim();
    let server = Server::start(&format!("--metrics-port {} --busy-reply-threshold 1", port.number));
    assert!(fetch(port.number, "GET /readyz").starts_with("HTTP/1.1 200"));
    let mut looping = server.client();
    looping.send("EVAL 'while true do end' 0");
    wait_until("it is not ready", || fetch(port.number, "GET /readyz").starts_with("HTTP/1.1 503"));
    assert!(fetch(port.number, "GET /healthz").starts_with("HTTP/1.1 200"));
}
