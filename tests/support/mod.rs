//! What both test tiers share: servers, a client, and the transcript player.
#![allow(dead_code, reason = "each tier uses a part of it")]

pub mod aof;
pub mod client;
pub mod cluster;
pub mod crossing;
pub mod dataset;
pub mod durable;
pub mod faults;
pub mod grammar;
pub mod http;
pub mod replication;
pub mod reply;
pub mod sentinel;
pub mod server;
pub mod streams;
pub mod tls;
pub mod transcript;

use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

/// How long any one wait may take before its test fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds, and fails the test if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn assert_mentions(text: impl ToString, phrases: &[&str]) {
    let text = text.to_string();
    for phrase in phrases {
        assert!(text.contains(phrase), "{phrase:?} is not in {text:?}");
    }
}

/// The next connection to a server that the test plays.
#[track_caller]
pub fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).expect("a socket");
    let mut accepted = None;
    wait_until("the server connects", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (stream, _) = accepted.expect("a connection");
    stream.set_nonblocking(false).expect("a socket");
    stream.set_read_timeout(Some(PATIENCE)).expect("a socket");
    stream
}
