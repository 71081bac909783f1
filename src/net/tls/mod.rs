//! TLS for clients and links, from Redis's `tls-*` directives.

mod ciphers;
mod credentials;
mod session;

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::{
    NoServerSessionStorage, ParsedCertificate, ServerSessionMemoryCache, StoresServerSessions,
    WebPkiClientVerifier,
};
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, ServerConfig,
    ServerConnection, SignatureScheme,
};
use tracing::warn;

pub use self::session::Session;
use crate::config::sections::tls::{ClientCertificates, Tls};
use crate::sys::clock;

/// What new sessions are made from. Sessions that exist keep what they started with.
pub struct Context {
    for_clients: Arc<ServerConfig>,
    /// Other nodes must always show a certificate.
    for_links: Arc<ServerConfig>,
    for_dialling: Arc<ClientConfig>,
    /// When each of the files had last changed, as they were read.
    stamps: Vec<Option<SystemTime>>,
}

fn stamps(tls: &Tls) -> Vec<Option<SystemTime>> {
    let files = [
        &tls.cert_file,
        &tls.key_file,
        &tls.client_cert_file,
        &tls.client_key_file,
        &tls.ca_cert_file,
        &tls.ca_cert_dir,
    ];
    files.iter().map(|path| std::fs::metadata(path).and_then(|file| file.modified()).ok()).collect()
}

impl Context {
    /// Nothing, if no directive asks for TLS.
    pub fn load(tls: &Tls) -> Result<Option<Self>, String> {
        let is_used = tls.port != 0 || tls.replication || tls.cluster;
        is_used
            .then(|| Self::build(tls))
            .transpose()
            .map_err(|cause| format!("Failed to configure TLS: {cause}"))
    }

    /// Reads the files again if they have changed, which is how certificates are renewed. If the
    /// new ones cannot be used, the old ones stay.
    pub fn refresh(&mut self, tls: &Tls) {
        if self.stamps != stamps(tls) {
            match Self::build(tls) {
                Ok(renewed) => *self = renewed,
                Err(cause) => warn!("Keeping the old TLS certificates: {cause}"),
            }
        }
    }

    fn build(tls: &Tls) -> Result<Self, Box<dyn std::error::Error>> {
        let (stamps, provider, versions) =
            (stamps(tls), Arc::new(ciphers::provider(tls)?), ciphers::versions(tls)?);
        let roots = Arc::new(credentials::authorities(tls)?);
        let server = |certificates| -> Result<_, Box<dyn std::error::Error>> {
            let verifier = WebPkiClientVerifier::builder_with_provider(
                Arc::clone(&roots),
                Arc::clone(&provider),
            );
            let verifier = match certificates {
                _ if roots.is_empty() => WebPkiClientVerifier::no_client_auth(),
                ClientCertificates::No => WebPkiClientVerifier::no_client_auth(),
                ClientCertificates::Optional => verifier.allow_unauthenticated().build()?,
                ClientCertificates::Yes => verifier.build()?,
            };
            let (chain, key) = credentials::of_server(tls)?;
            let builder = ServerConfig::builder_with_provider(Arc::clone(&provider))
                .with_protocol_versions(&versions)?;
            let mut config =
                builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)?;
            config.ignore_client_order = tls.prefer_server_ciphers;
            config.session_storage = match (tls.session_caching, tls.session_cache_size) {
                (true, size @ 1..) => Arc::new(Expiring(
                    ServerSessionMemoryCache::new(size.min(1 << 20)),
                    tls.session_cache_timeout,
                )),
                _ => Arc::new(NoServerSessionStorage {}),
            };
            Ok(Arc::new(config))
        };
        let (for_clients, for_links) =
            (server(tls.auth_clients)?, server(ClientCertificates::Yes)?);
        let (chain, key) = credentials::of_client(tls)?;
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&versions)?;
        let builder = builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(SignedByAuthority { roots, provider }));
        Ok(Self {
            for_clients,
            for_links,
            for_dialling: Arc::new(builder.with_client_auth_cert(chain, key)?),
            stamps,
        })
    }

    pub fn accept(&self, is_link: bool) -> io::Result<Session> {
        let config = if is_link { &self.for_links } else { &self.for_clients };
        ServerConnection::new(Arc::clone(config)).map(Session::new).map_err(io::Error::other)
    }

    pub fn for_dialling(&self) -> Arc<ClientConfig> {
        Arc::clone(&self.for_dialling)
    }

    pub fn dial(&self, host: &str) -> io::Result<Session> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        ClientConnection::new(Arc::clone(&self.for_dialling), name)
            .map(Session::new)
            .map_err(io::Error::other)
    }
}

/// Accepts a server whose certificate leads to one of our authorities, whatever name it bears.
/// Nodes reach each other by addresses that change, so Redis checks no name either.
#[derive(Debug)]
struct SignedByAuthority {
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
}

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Verified<ServerCertVerified> {
        let (own, algorithms) = (
            ParsedCertificate::try_from(own)?,
            self.provider.signature_verification_algorithms.all,
        );
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.roots,
            chain,
            now,
            algorithms,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls12_signature(
            message,
            own,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        crypto::verify_tls13_signature(
            message,
            own,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

/// A cache whose sessions lapse after so many seconds. Each is stored with its deadline behind it.
#[derive(Debug)]
struct Expiring(Arc<ServerSessionMemoryCache>, u32);

fn unless_lapsed(stored: Vec<u8>) -> Option<Vec<u8>> {
    let (session, deadline) = stored.split_last_chunk()?;
    (clock::now() < i64::from_le_bytes(*deadline)).then(|| session.to_vec())
}

impl StoresServerSessions for Expiring {
    fn put(&self, key: Vec<u8>, mut session: Vec<u8>) -> bool {
        session.extend((clock::now() + 1000 * i64::from(self.1)).to_le_bytes());
        self.0.put(key, session)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        unless_lapsed(self.0.get(key)?)
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        unless_lapsed(self.0.take(key)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}
