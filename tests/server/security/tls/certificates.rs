//! Which certificates and keys are served, accepted and refused.

use std::fs;
use std::io::Write;

use rustls::version::{TLS12, TLS13};

use crate::support::assert_mentions;
use crate::support::client::Client;
use crate::support::reply::Reply;
use crate::support::tls::{Files, TlsServer, USUAL, chain, fixture};

const fn files(chain: &'static str, key: &'static str, authorities: &'static str) -> Files {
    Files { chain, key, authorities }
}

/// Has `source` dial `target`, so that each checks the other.
fn migrate(source: &TlsServer, target: &TlsServer) -> Reply {
    let mut client = source.server.client();
    client.run("SET k v");
    client.call(&format!("MIGRATE 127.0.0.1 {} k 0 60000", target.port.number))
}

#[track_caller]
fn assert_works_at_both_ends(files: Files) {
    for version in ["TLSv1.2", "TLSv1.3"] {
        let source = TlsServer::start(files, "--tls-cluster yes");
        let target = TlsServer::start(files, &format!("--tls-protocols {version}"));
        assert_eq!(migrate(&source, &target), "+OK", "{files:?} with {version}");
    }
}

#[test]
fn every_usual_kind_of_key_works() {
    for name in ["rsa2048", "rsa8192", "p256", "p384", "p521", "ed25519"] {
        assert_works_at_both_ends(files(name, name, "ca"));
    }
}

#[test]
fn every_usual_shape_of_chain_works() {
    for (chain, authorities) in [
        ("version1", "ca"),
        ("own-authority", "own-authority"),
        ("own-leaf", "own-leaf"),
        ("under-version1-ca", "version1-ca"),
        ("pss", "version1-ca"),
        ("under-middle middle", "ca"),
        ("under-middle middle ca", "ca ca"),
        ("under-middle", "middle ca"),
        ("under-middle", "middle"),
    ] {
        assert_works_at_both_ends(files(chain, "p256", authorities));
    }
    assert_works_at_both_ends(files("version1-ca", "rsa2048", "version1-ca"));
}

#[test]
fn every_usual_form_of_key_file_is_read() {
    for key in [
        "rsa2048-pkcs1",
        "rsa2048-pkcs1-aes",
        "rsa2048-pkcs1-3des",
        "p256-sec1",
        "p256-sec1-aes",
        "p256-aes",
        "p256-3des",
        "p256-pkcs12",
        "p256-sha512",
        "p256-scrypt",
    ] {
        let (name, _) = key.split_once('-').unwrap();
        let tls = TlsServer::start(files(name, key, "ca"), "");
        assert_eq!(tls.served_chain()[0], chain(name)[0], "{key}");
    }
}

#[test]
fn one_file_may_hold_both_the_key_and_the_chain() {
    let mut tls = TlsServer::new(USUAL, "--tls-cert-file both.pem --tls-key-file both.pem");
    let both = [fixture("p256-aes", "key"), fixture("under-middle middle", "crt")].concat();
    fs::write(tls.server.path("both.pem"), both).unwrap();
    tls.server.restart();
    assert_eq!(tls.served_chain(), chain("under-middle middle"));
}

#[test]
fn a_lone_certificate_is_served_with_its_issuers() {
    let tls = TlsServer::start(files("under-middle", "p256", "version1-ca ca middle"), "");
    assert_eq!(tls.served_chain(), chain("under-middle middle ca"));
}

/// Chains that the authority `ca` does not vouch for, with their key and the cause that is logged.
const UNSOUND: [(&str, &str, &str); 10] = [
    ("expired", "p256", "Expired"),
    ("expired-version1", "p256", "Expired"),
    ("own-authority", "p256", "UnknownIssuer"),
    ("under-version1-ca version1-ca", "p256", "UnknownIssuer"),
    ("forged", "p256", "BadSignature"),
    ("under-leaf p256", "other", "invalid CA certificate"),
    ("under-version1 version1", "other", "invalid CA certificate"),
    ("for-mail", "p256", "InvalidPurpose"),
    ("sha1", "p256", "a certificate is signed with SHA-1"),
    ("under-weak-middle weak-middle", "p256", "a key in the chain is too small"),
];

#[test]
fn an_unsound_client_is_refused_and_logged() {
    for (chain, key, cause) in UNSOUND {
        let tls = TlsServer::start(USUAL, "--tls-auth-clients optional");
        for version in [&TLS12, &TLS13] {
            let mut client = tls.client_with(files(chain, key, "ca"), version);
            let address = client.0.get_ref().sock.local_addr().unwrap();
            assert!(client.call("PING").is_err(), "{chain}");
            tls.server.wait_for_log(&format!("TLS handshake with {address} failed"));
            assert_mentions(tls.server.log().lines().last().unwrap(), &[cause]);
        }
    }
}

#[test]
fn an_unsound_server_gets_no_data() {
    let source = TlsServer::start(USUAL, "--tls-cluster yes");
    for (chain, key, _) in UNSOUND {
        let target = TlsServer::start(files(chain, key, "ca"), "");
        assert!(migrate(&source, &target).is_error(), "{chain}");
        assert_eq!(target.server.client().call("DBSIZE").int(), 0);
    }
}

#[test]
fn a_replica_logs_why_it_refuses_its_master() {
    let master = TlsServer::start(files("expired", "p256", "ca"), "");
    let port = master.port.number;
    let flags = format!("--tls-replication yes --replicaof 127.0.0.1 {port}");
    let replica = TlsServer::start(USUAL, &flags);
    replica.server.wait_for_log(&format!(
        "TLS handshake with 127.0.0.1:{port} failed: invalid peer certificate: Expired"
    ));
}

#[test]
fn a_certificate_is_worth_nothing_without_its_key() {
    let tls = TlsServer::start(USUAL, "");
    for version in [&TLS12, &TLS13] {
        assert_eq!(tls.client_with(USUAL, version).call("PING").unwrap(), "+PONG");
        assert!(tls.client_with(files("p256", "other", "ca"), version).call("PING").is_err());
    }
}

#[test]
fn a_trusted_certificate_that_is_no_authority_vouches_for_no_other() {
    for (trusted, shown) in [("p256", "under-leaf"), ("version1", "under-version1")] {
        let tls = TlsServer::start(files("p256", "p256", trusted), "");
        assert!(tls.client_with(files(shown, "other", "ca"), &TLS13).call("PING").is_err());
    }
}

#[test]
fn files_that_cannot_be_used_are_named_with_the_cause() {
    for (files, flags, cause) in [
        (files("p256", "other", "ca"), "", "own.key: the key does not match"),
        (files("rsa1024", "rsa1024", "ca"), "", "own.key: the key must be RSA of 2048"),
        (files("p256", "p256-aes", "ca"), "--tls-key-file-pass wrong", "does not open the key"),
        (files("p256", "p256-sec1-aes", "ca"), "--tls-key-file-pass ''", "needs a passphrase"),
        (USUAL, "--tls-key-file own.crt", "own.crt: no private key"),
        (USUAL, "--tls-cert-file own.key", "own.key: no certificate"),
        (USUAL, "--tls-cert-file damaged.crt", "damaged.crt: a certificate is damaged"),
        (USUAL, "--tls-ca-cert-file .", ".: not a regular file"),
    ] {
        let mut tls = TlsServer::new(files, flags);
        let damaged = "-----BEGIN CERTIFICATE-----\nMAA=\n-----END CERTIFICATE-----\n";
        fs::write(tls.server.path("damaged.crt"), damaged).unwrap();
        assert_mentions(tls.server.refusal(), &[cause]);
    }
}

#[test]
fn failed_handshakes_do_not_flood_the_log_and_probes_stay_out_of_it() {
    let tls = TlsServer::start(USUAL, "");
    drop(tls.socket());
    for _ in 0..30 {
        let mut plain = Client::connect(("127.0.0.1", tls.port.number)).unwrap();
        assert!(plain.try_call("PING").is_err());
    }
    tls.server.client().wait_for_info("connected_clients", "1");
    let log = tls.server.log();
    assert_eq!(log.matches("TLS handshake with").count(), 10);
    assert_eq!(log.matches("the peer does not speak TLS").count(), 10);
}

#[test]
fn an_oversized_handshake_is_cut_off() {
    let tls = TlsServer::start(USUAL, "");
    // Records of 16,000 bytes, the first of which opens a ClientHello of 65,280.
    let mut record = vec![22, 3, 1, 0x3e, 0x80, 1, 0, 0xff, 0];
    record.resize(5 + 16_000, 0);
    let mut socket = tls.socket();
    // The server may close before it has taken all.
    let _ = socket.write_all(&record.repeat(3));
    tls.server.wait_for_log("larger than 32 KiB");
}
