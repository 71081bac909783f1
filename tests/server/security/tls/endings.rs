//! Data and the end of a connection that arrive together have the effect that they have on plain TCP.
//! The server is stopped while they are sent.

use std::io::Write;
use std::net::Shutdown;
use std::time::Duration;

use rustls::version::{TLS12, TLS13};
use socket2::SockRef;

use crate::support::client::request;
use crate::support::tls::{TlsClient, TlsServer, USUAL};

#[derive(Clone, Copy, Debug)]
enum Ending {
    Notice,
    NoticeAndReset,
    HalfClose,
    Reset,
    DamagedRecord,
}

const ENDINGS: [Ending; 5] = [
    Ending::Notice,
    Ending::NoticeAndReset,
    Ending::HalfClose,
    Ending::Reset,
    Ending::DamagedRecord,
];

/// Returns the client, if its socket stays open.
fn end(mut client: TlsClient, ending: Ending) -> Option<TlsClient> {
    let stream = client.0.get_mut();
    if matches!(ending, Ending::Notice | Ending::NoticeAndReset) {
        stream.conn.send_close_notify();
        stream.flush().unwrap();
    }
    match ending {
        Ending::Notice => {}
        Ending::HalfClose => stream.sock.shutdown(Shutdown::Write).unwrap(),
        Ending::DamagedRecord => stream.sock.write_all(&[23, 3, 3, 0, 1, 0]).unwrap(),
        Ending::Reset | Ending::NoticeAndReset => {
            SockRef::from(&stream.sock).set_linger(Some(Duration::ZERO)).unwrap();
            return None;
        }
    }
    Some(client)
}

/// Plays a scenario with each ending and version, on a client that has finished its handshake.
fn in_every_way(scenario: impl Fn(&TlsServer, TlsClient, Ending)) {
    for version in [&TLS12, &TLS13] {
        for ending in ENDINGS {
            let tls = TlsServer::start(USUAL, "");
            let mut client = tls.client_with(USUAL, version);
            client.call("PING").unwrap();
            scenario(&tls, client, ending);
        }
    }
}

#[test]
fn commands_before_the_end_run() {
    in_every_way(|tls, mut client, ending| {
        tls.server.signal("STOP");
        client.send(&request("INCR n").repeat(100)).unwrap();
        let _open = end(client, ending);
        tls.server.signal("CONT");
        let mut other = tls.server.client();
        other.wait_for_info("connected_clients", "1");
        assert_eq!(other.call("GET n").text(), "100", "{ending:?}");
    });
}

#[test]
fn a_waiter_whose_end_came_with_its_request_takes_nothing() {
    in_every_way(|tls, mut client, ending| {
        let mut producer = tls.server.client();
        producer.run("PING");
        tls.server.signal("STOP");
        client.send(&request("BLPOP q 0")).unwrap();
        let _open = end(client, ending);
        tls.server.signal("CONT");
        producer.wait_for_info("connected_clients", "1");
        producer.run("RPUSH q job");
        assert_eq!(producer.call("LLEN q").int(), 1, "{ending:?}");
    });
}

#[test]
fn a_waiter_whose_end_came_with_the_job_takes_nothing() {
    in_every_way(|tls, mut client, ending| {
        let mut producer = tls.server.client();
        client.send(&request("BLPOP q 0")).unwrap();
        producer.wait_for_info("blocked_clients", "1");
        tls.server.signal("STOP");
        producer.send("RPUSH q job");
        let _open = end(client, ending);
        tls.server.signal("CONT");
        producer.read();
        assert_eq!(producer.call("LLEN q").int(), 1, "{ending:?}");
    });
}

#[test]
fn a_client_that_has_stopped_sending_gets_its_whole_reply() {
    let tls = TlsServer::start(USUAL, "");
    tls.server.client().run("SETRANGE k 9999999 x");
    for ending in [Ending::Notice, Ending::HalfClose] {
        let mut client = tls.client();
        client.send(&request("GET k")).unwrap();
        let mut client = end(client, ending).unwrap();
        assert_eq!(client.read().unwrap().bytes().len(), 10_000_000);
    }
}

#[test]
fn a_client_beyond_the_limit_is_told_so() {
    let tls = TlsServer::start(USUAL, "");
    let mut first = tls.server.client();
    first.run("CONFIG SET maxclients 1");
    assert_eq!(tls.client().read().unwrap(), "-ERR max number of clients reached");
}
