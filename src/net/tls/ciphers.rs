//! Protocol versions and cipher suites, by the names that OpenSSL gives them.

use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::version::{TLS12, TLS13};
use rustls::{CipherSuite, SupportedCipherSuite, SupportedProtocolVersion};

use crate::config::sections::tls::Tls;

const NAMES: [(CipherSuite, &str); 9] = [
    (CipherSuite::TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384"),
    (CipherSuite::TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256"),
    (CipherSuite::TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256"),
    (CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384"),
    (CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256"),
    (CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305"),
    (CipherSuite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384"),
    (CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256"),
    (CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305"),
];

pub fn versions(tls: &Tls) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let mut versions = Vec::new();
    for name in tls.protocols.split_ascii_whitespace() {
        match name.to_ascii_lowercase().as_str() {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => {
                tracing::warn!("tls-protocols names {name}, which is obsolete and never offered")
            }
            _ => return Err(format!("tls-protocols names '{name}'; use TLSv1.2, TLSv1.3 or both")),
        }
    }
    Ok(if tls.protocols.is_empty() { vec![&TLS13, &TLS12] } else { versions })
}

pub fn provider(tls: &Tls) -> Result<CryptoProvider, String> {
    let cipher_suites = [
        choose("tls-ciphersuites", &tls.ciphersuites, &TLS13)?,
        choose("tls-ciphers", &tls.ciphers, &TLS12)?,
    ]
    .concat();
    Ok(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() })
}

/// The suites that `list` names, in its order, less those that it rules out with `!` or `-`.
fn choose(
    directive: &str,
    list: &str,
    version: &SupportedProtocolVersion,
) -> Result<Vec<SupportedCipherSuite>, String> {
    let words = || if list.is_empty() { "DEFAULT" } else { list }.split([':', ',', ' ']);
    let is_allowed = |suite: &SupportedCipherSuite| {
        let mut ruled_out = words().filter_map(|word| word.strip_prefix(['!', '-']));
        suite.version() == version && !ruled_out.any(|word| names(word, suite))
    };
    let mut chosen = Vec::new();
    for word in words() {
        for suite in aws_lc_rs::ALL_CIPHER_SUITES {
            if names(word, suite) && is_allowed(suite) && !chosen.contains(suite) {
                chosen.push(*suite);
            }
        }
    }
    if chosen.is_empty() {
        Err(format!("{directive} names no cipher suite that is supported"))
    } else {
        Ok(chosen)
    }
}

/// Whether `word` is the suite's name, or a class that it is in, such as `ECDHE+AESGCM`.
fn names(word: &str, suite: &SupportedCipherSuite) -> bool {
    let name = NAMES.iter().find(|(known, _)| *known == suite.suite()).map_or("", |(_, name)| name);
    word.split('+').all(|class| match class {
        "DEFAULT" | "ALL" | "HIGH" | "TLSv1.2" | "EECDH" | "ECDH" | "kEECDH" => true,
        "AESGCM" | "AES" => name.contains("AES"),
        "aRSA" => name.contains("RSA"),
        // By itself it means RSA key exchange, which no suite here uses.
        "RSA" => false,
        _ => class == name || name.split('-').any(|part| part == class),
    })
}
