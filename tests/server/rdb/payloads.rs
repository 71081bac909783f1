//! DUMP and RESTORE.

use crc_fast::CrcAlgorithm::Crc64Redis;

use super::*;
use crate::support::reply::Reply;
use crate::support::{aof, dataset};

fn restore(client: &mut Client, payload: &[u8]) -> Reply {
    client.call_words(&[b"RESTORE", &b"copy"[..], b"0", payload, b"REPLACE"])
}

fn sealed(body: &[u8], version: &[u8]) -> Vec<u8> {
    let covered = [body, version].concat();
    [&covered[..], &crc_fast::checksum(Crc64Redis, &covered).to_le_bytes()].concat()
}

#[test]
fn every_value_is_restored_as_it_was() {
    let server = Server::start("");
    let mut client = server.client();
    dataset::fill(&mut client, 600);
    dataset::add_field_ttls(&mut client);
    let copy = client.call("ECHO copy");
    for key in client.call("KEYS *").items() {
        let payload = client.run(&format!("DUMP {key}"));
        assert_eq!(restore(&mut client, payload.bytes()), "+OK");
        assert_eq!(dataset::value(&mut client, &copy), dataset::value(&mut client, key));
        assert_eq!(
            client.call("OBJECT ENCODING copy").text(),
            client.call(&format!("OBJECT ENCODING {key}")).text()
        );
    }
}

/// The checksum is made to fit, so the damage reaches the parser. What it lets through is used.
#[test]
fn no_cut_or_altered_payload_does_harm() {
    let server = Server::start("");
    let mut client = server.client();
    dataset::fill(&mut client, 3);
    dataset::add_field_ttls(&mut client);
    let copy = client.call("ECHO copy");
    for key in client.call("KEYS *").items() {
        let payload = client.run(&format!("DUMP {key}"));
        let (body, footer) = payload.bytes().split_at(payload.bytes().len() - 10);
        for at in 0..body.len() {
            assert_eq!(
                restore(&mut client, &sealed(&body[..at], &footer[..2])),
                "-ERR Bad data format"
            );
            for flip in [0x01, 0x80] {
                let mut altered = body.to_vec();
                altered[at] ^= flip;
                if !restore(&mut client, &sealed(&altered, &footer[..2])).is_error() {
                    dataset::value(&mut client, &copy);
                    let again = client.run("DUMP copy");
                    assert_eq!(restore(&mut client, again.bytes()), "+OK");
                }
            }
        }
    }
}

#[test]
fn debug_object_gives_the_length_in_a_snapshot() {
    let server = Server::start("");
    let reply = server.client().pipeline(["SET k hello", "DEBUG OBJECT k"]).remove(1);
    assert_mentions(reply, &[" serializedlength:6 "]);
}

#[test]
fn restore_and_migrate_are_logged_by_their_effect() {
    let (mut server, target) =
        (Server::start(&format!("{} --lazyfree-lazy-server-del yes", aof::ON)), Server::start(""));
    let mut client = server.client();
    let payload = client.pipeline(["MSET gone v moved v", "DUMP gone"]).remove(1);
    client.run(&format!("RESTORE gone 1 {payload} REPLACE ABSTTL"));
    client.run(&format!("RESTORE kept 100000000 {payload}"));
    client.run(&format!("MIGRATE 127.0.0.1 {} moved 0 60000", target.port()));
    let deadline = client.call("PEXPIRETIME kept").text();
    let log = fs::read(aof::increment(&server)).unwrap();
    assert_mentions(
        String::from_utf8_lossy(&log),
        &["UNLINK\r\n$4\r\ngone", &deadline, "ABSTTL", "DEL\r\n$5\r\nmoved"],
    );
    server.restart();
    assert_eq!(server.client().call("KEYS *"), r#"["kept"]"#);
}

#[test]
fn libraries_are_refused_as_a_value() {
    let server = Server::start("");
    let mut client = server.client();
    dataset::fill(&mut client, 3);
    let libraries = client.run("FUNCTION DUMP");
    assert_eq!(restore(&mut client, libraries.bytes()), "-ERR Bad data format");
}
