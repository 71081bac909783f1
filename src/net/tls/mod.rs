//! TLS for clients and links, from Redis's `tls-*` directives.

mod cache;
mod ciphers;
mod credentials;
mod session;
mod verifier;

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection,
    SupportedProtocolVersion,
};
use tracing::warn;

pub use self::session::Session;
use self::verifier::SignedByAuthority;
use crate::config::sections::tls::{ClientCertificates, Tls};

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

    fn build(tls: &Tls) -> Result<Self, Box<dyn Error>> {
        // Taken first, so that a file that changes while it is read counts as changed.
        let stamps = stamps(tls);
        let basis = Basis {
            tls,
            provider: Arc::new(ciphers::provider(tls)?),
            versions: ciphers::versions(tls)?,
            roots: Arc::new(credentials::authorities(tls)?),
        };
        Ok(Self {
            for_clients: Arc::new(basis.server(tls.auth_clients)?),
            for_links: Arc::new(basis.server(ClientCertificates::Yes)?),
            for_dialling: Arc::new(basis.client()?),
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

/// What the configurations of both ends share.
struct Basis<'a> {
    tls: &'a Tls,
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
    roots: Arc<RootCertStore>,
}

impl Basis<'_> {
    fn server(&self, certificates: ClientCertificates) -> Result<ServerConfig, Box<dyn Error>> {
        let (roots, provider) = (Arc::clone(&self.roots), Arc::clone(&self.provider));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider);
        let verifier = match certificates {
            _ if self.roots.is_empty() => WebPkiClientVerifier::no_client_auth(),
            ClientCertificates::No => WebPkiClientVerifier::no_client_auth(),
            ClientCertificates::Optional => verifier.allow_unauthenticated().build()?,
            ClientCertificates::Yes => verifier.build()?,
        };
        let (chain, key) = credentials::of_server(self.tls)?;
        let mut config = ServerConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&self.versions)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)?;
        config.ignore_client_order = self.tls.prefer_server_ciphers;
        config.session_storage = cache::new(self.tls);
        Ok(config)
    }

    fn client(&self) -> Result<ClientConfig, Box<dyn Error>> {
        let verifier = SignedByAuthority {
            roots: Arc::clone(&self.roots),
            algorithms: self.provider.signature_verification_algorithms,
        };
        let (chain, key) = credentials::of_client(self.tls)?;
        Ok(ClientConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&self.versions)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_auth_cert(chain, key)?)
    }
}
