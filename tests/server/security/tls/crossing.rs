//! The mix of features, with its clients on TLS.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use rustls::version::TLS13;

use crate::support::client::Client;
use crate::support::crossing::Crossing;
use crate::support::server::Server;
use crate::support::tls::{TlsClient, TlsServer, USUAL};

/// Passes on what has arrived, and tells whether both ends are still open.
fn relay(from: &mut impl Read, to: &mut impl Write) -> bool {
    let mut buffer = [0; 16 << 10];
    match from.read(&mut buffer) {
        Ok(0) => false,
        Ok(len) => to.write_all(&buffer[..len]).and_then(|()| to.flush()).is_ok(),
        Err(error) => matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
    }
}

/// A plain client whose bytes a thread carries over TLS, until either end closes.
fn tunnelled(server: &Server) -> Client {
    let port = server.client().run("CONFIG GET tls-port").items()[1].int() as u16;
    let mut tls = TlsClient::connect(port, USUAL, &TLS13);
    tls.call("PING").unwrap();
    let mut outer = tls.0.into_inner();
    let listener = TcpListener::bind(("127.0.0.1", 0)).unwrap();
    let client = Client::connect(listener.local_addr().unwrap()).unwrap();
    let (mut inner, _) = listener.accept().unwrap();
    for socket in [&inner, &outer.sock] {
        TcpStream::set_nodelay(socket, true).unwrap();
        TcpStream::set_read_timeout(socket, Some(Duration::from_millis(1))).unwrap();
    }
    thread::spawn(move || while relay(&mut inner, &mut outer) && relay(&mut outer, &mut inner) {});
    client
}

#[test]
fn features_hold_in_combination_over_tls() {
    let TlsServer { server: master, port: _master_port } = TlsServer::new(USUAL, "");
    let TlsServer { server: replica, port: _replica_port } = TlsServer::new(USUAL, "");
    let trace = Crossing::new([master, replica], &tunnelled, 7).play(200);
    assert!(trace.iter().any(|line| line.starts_with("a worker got")));
}
