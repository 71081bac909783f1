//! Reads certificates and keys. Every error names its file.

use std::fmt::Display;
use std::fs;

use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::ParsedCertificate;

use crate::config::sections::tls::{ClientCertificates, Tls};

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

pub fn of_server(tls: &Tls) -> Result<Identity, String> {
    if tls.cert_file.is_empty() || tls.key_file.is_empty() {
        return Err("tls-cert-file and tls-key-file must both be set".into());
    }
    Ok((own_chain(&tls.cert_file)?, key(&tls.key_file, &tls.key_file_pass)?))
}

pub fn of_client(tls: &Tls) -> Result<Identity, String> {
    if tls.client_cert_file.is_empty() {
        return of_server(tls);
    }
    Ok((own_chain(&tls.client_cert_file)?, key(&tls.client_key_file, &tls.client_key_file_pass)?))
}

/// Empty only if nothing needs one.
pub fn authorities(tls: &Tls) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    if !tls.ca_cert_file.is_empty() {
        roots.add_parsable_certificates(certificates(&tls.ca_cert_file)?);
    }
    if !tls.ca_cert_dir.is_empty() {
        let files = fs::read_dir(&tls.ca_cert_dir).map_err(in_file(&tls.ca_cert_dir))?;
        let readable = files.flatten().filter_map(|file| certificates(file.path().to_str()?).ok());
        roots.add_parsable_certificates(readable.flatten());
    }
    let is_needed = tls.auth_clients != ClientCertificates::No || tls.replication || tls.cluster;
    if roots.is_empty() && is_needed {
        let cause = "tls-ca-cert-file or tls-ca-cert-dir must hold a certificate when \
                     tls-auth-clients, tls-replication or tls-cluster is on";
        return Err(cause.into());
    }
    Ok(roots)
}

fn in_file<E: Display>(path: &str) -> impl Fn(E) -> String {
    move |error| format!("{path}: {error}")
}

fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain: Vec<_> =
        CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(in_file(path))?;
    if chain.is_empty() { Err(in_file(path)("no certificate in PEM form")) } else { Ok(chain) }
}

fn own_chain(path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = certificates(path)?;
    ParsedCertificate::try_from(&chain[0]).map_err(|error| {
        format!(
            "{path}: the first certificate is not valid X.509 version 3 ({error}); \
                 OpenSSL makes that version when given an extension, such as subjectAltName"
        )
    })?;
    Ok(chain)
}

fn key(path: &str, passphrase: &str) -> Result<PrivateKeyDer<'static>, String> {
    let text = fs::read_to_string(path).map_err(in_file(path))?;
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(in_file(path)(
            "the key is encrypted in OpenSSL's legacy form; convert it with `openssl pkcs8 -topk8`",
        ));
    }
    if !text.contains("BEGIN ENCRYPTED PRIVATE KEY") {
        return PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(in_file(path));
    }
    let (_, document) = SecretDocument::from_pem(&text).map_err(in_file(path))?;
    let encrypted =
        EncryptedPrivateKeyInfo::try_from(document.as_bytes()).map_err(in_file(path))?;
    let plain = encrypted
        .decrypt(passphrase)
        .map_err(|_| in_file(path)("the passphrase does not open the key"))?;
    Ok(PrivatePkcs8KeyDer::from(plain.as_bytes().to_vec()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_that_cannot_be_used_is_named() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "-----BEGIN CERTIFICATE-----\nMAA=\n-----END CERTIFICATE-----\n").unwrap();
        let path = file.path().to_str().unwrap();
        let error = own_chain(path).unwrap_err();
        assert!(error.starts_with(path) && error.contains("X.509 version 3"), "{error}");
    }
}
