//! Just enough HTTP to ask a server on loopback.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

/// The whole response to a request such as `GET /metrics`; empty if nobody listens.
pub fn fetch(port: u16, request: &str) -> String {
    let Ok(mut stream) = TcpStream::connect(("127.0.0.1", port)) else { return String::new() };
    stream.set_read_timeout(Some(PATIENCE)).expect("a timeout");
    stream
        .write_all(format!("{request} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())
        .expect("the request is taken");
    let mut response = String::new();
    stream.read_to_string(&mut response).expect("a response");
    response
}
