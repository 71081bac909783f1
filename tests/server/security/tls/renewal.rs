//! Files that are replaced in place, and read again by CONFIG SET.

use crate::support::assert_mentions;
use crate::support::tls::{Files, TlsServer, USUAL, chain};

const RENEWED: Files = Files { chain: "p384", key: "p384", ..USUAL };

#[test]
fn setting_any_file_to_its_own_value_reads_them_all_again() {
    for name in ["cert-file", "key-file", "ca-cert-file", "ca-cert-dir", "client-cert-file"] {
        let tls = TlsServer::start(USUAL, "");
        let mut open = tls.client();
        let value = open.call(&format!("CONFIG GET tls-{name}")).unwrap().items()[1].text();
        tls.install(RENEWED);
        assert_eq!(open.call("CONFIG SET hz 11").unwrap(), "+OK");
        assert_eq!(tls.served_chain(), chain("p256 ca"));
        assert_eq!(open.call(&format!("CONFIG SET tls-{name} '{value}'")).unwrap(), "+OK");
        assert_eq!(tls.served_chain(), chain("p384 ca"), "{name}");
    }
}

#[test]
fn files_that_cannot_be_used_fail_the_whole_command_and_the_old_ones_stay() {
    let tls = TlsServer::start(USUAL, "--hz 10");
    tls.install(Files { key: "p256", ..RENEWED });
    let mut client = tls.server.client();
    let reply = client.call("CONFIG SET tls-cert-file own.crt hz 11");
    assert_mentions(reply, &["CONFIG SET failed", "tls-cert-file", "does not match"]);
    assert_eq!(client.call("CONFIG GET hz").items()[1].text(), "10");
    assert_eq!(tls.served_chain(), chain("p256 ca"));
}

#[test]
fn an_authority_that_is_taken_out_of_the_file_is_trusted_no_more() {
    let tls = TlsServer::start(USUAL, "");
    assert_eq!(tls.client().call("PING").unwrap(), "+PONG");
    tls.install(Files { authorities: "version1-ca", ..USUAL });
    tls.server.client().run("CONFIG SET tls-ca-cert-file ca.crt");
    assert!(tls.client().call("PING").is_err());
}
