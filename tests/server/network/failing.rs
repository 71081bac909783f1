//! Socket calls that fail; `failing.c` names the faults.

use std::fs;
use std::process::Command;

use crate::support::server::{LARDER, Server};

fn start_with(fault: &str) -> Server {
    let mut server = Server::new(LARDER, "");
    let library = server.path("failing.so");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/server/network/failing.c");
    let status =
        Command::new("cc").args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(&library).status();
    assert!(status.expect("a C compiler").success());
    server.launcher = vec!["env".into(), format!("LD_PRELOAD={}", library.display())];
    server.restart();
    fs::write(server.path(fault), "").unwrap();
    server
}

#[test]
fn a_lasting_accept_error_is_logged_once_and_the_client_is_served_after_it() {
    for fault in ["accept-denied", "accept-aborted"] {
        let server = start_with(fault);
        let mut client = server.client();
        server.wait_for_log("Accepting client connection");
        fs::remove_file(server.path(fault)).unwrap();
        assert_eq!(client.call("PING"), "+PONG");
        assert_eq!(server.log().matches("Accepting client connection").count(), 1);
    }
}

#[test]
fn a_client_whose_socket_takes_no_options_is_served() {
    let server = start_with("no-options");
    assert_eq!(server.client().call("PING"), "+PONG");
}
