//! Reads certificates and keys. Every error names its file.

use std::ffi::CString;
use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use pkcs8::{EncryptedPrivateKeyInfo, LineEnding, SecretDocument};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::libcrypto::{Authorities, Certificate, KeyError, PrivateKey};
use crate::config::sections::tls::{ClientCertificates, Tls};

/// A bundle of every public authority is a fiftieth of this.
const LARGEST_FILE: u64 = 16 << 20;

/// A chain of certificates, and the key of the first.
pub type Identity = Arc<SingleCertAndKey>;

pub fn of_server(tls: &Tls, authorities: &Authorities) -> Result<Identity, String> {
    if tls.cert_file.is_empty() || tls.key_file.is_empty() {
        return Err("tls-cert-file and tls-key-file must both be set".into());
    }
    identity(tls.cert_file.as_ref(), tls.key_file.as_ref(), &tls.key_file_pass, authorities)
}

/// Nothing, if the server's own serves for dialling too.
pub fn of_client(tls: &Tls, authorities: &Authorities) -> Result<Option<Identity>, String> {
    if tls.client_cert_file.is_empty() {
        return Ok(None);
    }
    if tls.client_key_file.is_empty() {
        return Err("tls-client-cert-file needs tls-client-key-file".into());
    }
    let cert_file = tls.client_cert_file.as_ref();
    let key_file = tls.client_key_file.as_ref();
    identity(cert_file, key_file, &tls.client_key_file_pass, authorities).map(Some)
}

/// Empty only if nothing needs one.
pub fn authorities(tls: &Tls) -> Result<Authorities, String> {
    let mut trusted = Vec::new();
    if !tls.ca_cert_file.is_empty() {
        trusted = certificates(tls.ca_cert_file.as_ref())?;
    }
    if !tls.ca_cert_dir.is_empty() {
        let folder = Path::new(&tls.ca_cert_dir);
        let files = fs::read_dir(folder).map_err(|error| in_file(folder, error))?;
        let readable = files.flatten().filter_map(|file| certificates(&file.path()).ok());
        trusted.extend(readable.flatten());
    }
    let is_needed = tls.auth_clients != ClientCertificates::No || tls.replication || tls.cluster;
    if trusted.is_empty() && is_needed {
        let cause = "tls-ca-cert-file or tls-ca-cert-dir must hold a certificate when \
                     tls-auth-clients, tls-replication or tls-cluster is on";
        return Err(cause.into());
    }
    Ok(Authorities::new(&trusted))
}

fn identity(
    cert_file: &Path,
    key_file: &Path,
    passphrase: &str,
    authorities: &Authorities,
) -> Result<Identity, String> {
    let mut chain = certificates(cert_file)?;
    let key = key(key_file, passphrase)?;
    let signer = key
        .to_pkcs8()
        .and_then(|der| any_supported_type(&PrivatePkcs8KeyDer::from(der).into()).ok())
        .ok_or_else(|| {
            let kinds = "RSA of 2048 to 8192 bits, P-256, P-384, P-521 or Ed25519";
            in_file(key_file, format!("the key must be {kinds}"))
        })?;
    if !chain[0].belongs_to(&key) {
        let cause = format!("the key does not match the certificate in {}", cert_file.display());
        return Err(in_file(key_file, cause));
    }
    // As in OpenSSL, a certificate that comes alone is sent with its issuers.
    if let [own] = &chain[..] {
        chain.extend(authorities.issuers_of(own));
    }
    let chain = chain.iter().map(|certificate| certificate.to_der().map(CertificateDer::from));
    let chain = chain.collect::<Option<_>>().ok_or_else(|| in_file(cert_file, DAMAGED))?;
    Ok(Arc::new(CertifiedKey::new(chain, signer).into()))
}

const DAMAGED: &str = "a certificate is damaged";

/// At least one.
fn certificates(path: &Path) -> Result<Vec<Certificate>, String> {
    match Certificate::from_pem(&read(path)?) {
        None => Err(in_file(path, DAMAGED)),
        Some(all) if all.is_empty() => Err(in_file(path, "no certificate in PEM form")),
        Some(all) => Ok(all),
    }
}

fn key(path: &Path, passphrase: &str) -> Result<PrivateKey, String> {
    let text = read(path)?;
    let terminated =
        CString::new(passphrase).map_err(|_| in_file(path, "the passphrase holds a zero byte"))?;
    let key = PrivateKey::from_pem(&text, &terminated);
    let key = key.or_else(|error| decrypt_rarer_pkcs8(&text, passphrase).ok_or(error));
    let is_encrypted = memchr::memmem::find(&text, b"ENCRYPTED").is_some();
    let cause = |error| match error {
        KeyError::Absent => "no private key in PEM form",
        KeyError::Unreadable if !is_encrypted => "the key is damaged, or of an unsupported kind",
        KeyError::Unreadable if passphrase.is_empty() => "the key needs a passphrase",
        KeyError::Unreadable => {
            "the passphrase does not open the key, or its cipher is neither AES nor 3DES"
        }
    };
    key.map_err(|error| in_file(path, cause(error)))
}

/// AWS-LC does not derive a key with scrypt, or with PBKDF2 over SHA-224, SHA-384 or SHA-512.
fn decrypt_rarer_pkcs8(text: &[u8], passphrase: &str) -> Option<PrivateKey> {
    const END: &str = "-----END ENCRYPTED PRIVATE KEY-----";
    let text = str::from_utf8(text).ok()?;
    let block = &text[text.find("-----BEGIN ENCRYPTED PRIVATE KEY-----")?..];
    let block = &block[..block.find(END)? + END.len()];
    let (_, document) = SecretDocument::from_pem(block).ok()?;
    let encrypted = EncryptedPrivateKeyInfo::try_from(document.as_bytes()).ok()?;
    let plain = encrypted.decrypt(passphrase).ok()?.to_pem("PRIVATE KEY", LineEnding::LF).ok()?;
    PrivateKey::from_pem(plain.as_bytes(), c"").ok()
}

/// Refuses a pipe or a device, which could block or never end.
fn read(path: &Path) -> Result<Vec<u8>, String> {
    let file = fs::metadata(path).map_err(|error| in_file(path, error))?;
    if !file.is_file() || file.len() > LARGEST_FILE {
        return Err(in_file(path, "not a regular file of at most 16 MiB"));
    }
    fs::read(path).map_err(|error| in_file(path, error))
}

fn in_file(path: &Path, cause: impl Display) -> String {
    format!("{}: {cause}", path.display())
}
