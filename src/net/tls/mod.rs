//! TLS for clients and links, from Redis's `tls-*` directives.

mod cache;
mod ciphers;
mod credentials;
mod libcrypto;
mod session;
mod verifier;

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{
    ClientConfig, ClientConnection, ServerConfig, ServerConnection, SupportedProtocolVersion,
};

use self::credentials::Identity;
use self::libcrypto::Authorities;
pub use self::session::{Handshake, Session};
use self::verifier::SignedByAuthority;
use crate::client::Role;
use crate::config::sections::tls::{ClientCertificates, Tls};

/// What new sessions are made from. Sessions that exist keep what they started with.
pub struct TlsContext {
    for_clients: Arc<ServerConfig>,
    /// Other nodes must always show a certificate.
    for_links: Arc<ServerConfig>,
    for_dialling: Arc<ClientConfig>,
}

impl TlsContext {
    /// Nothing, if no directive asks for TLS.
    pub fn load(tls: &Tls) -> Result<Option<Self>, String> {
        let is_used = tls.port != 0 || tls.replication || tls.cluster;
        is_used
            .then(|| Self::build(tls))
            .transpose()
            .map_err(|cause| format!("Failed to configure TLS: {cause}"))
    }

    fn build(tls: &Tls) -> Result<Self, Box<dyn Error>> {
        let basis = Basis {
            tls,
            provider: Arc::new(ciphers::provider(tls)?),
            versions: ciphers::versions(tls)?,
            authorities: Arc::new(credentials::authorities(tls)?),
        };
        let as_server = credentials::of_server(tls, &basis.authorities)?;
        let as_client = credentials::of_client(tls, &basis.authorities)?;
        Ok(Self {
            for_clients: Arc::new(basis.server(as_server.clone(), tls.auth_clients)?),
            for_links: Arc::new(basis.server(as_server.clone(), ClientCertificates::Yes)?),
            for_dialling: Arc::new(basis.client(as_client.unwrap_or(as_server))?),
        })
    }

    pub fn accept(&self, role: Role, peer: SocketAddr) -> io::Result<Session> {
        let config = if role == Role::Normal { &self.for_clients } else { &self.for_links };
        let connection = ServerConnection::new(Arc::clone(config)).map_err(io::Error::other)?;
        Ok(Session::new(connection.into(), peer))
    }

    pub fn for_dialling(&self) -> Arc<ClientConfig> {
        Arc::clone(&self.for_dialling)
    }

    pub fn dial(&self, host: &str, peer: SocketAddr) -> io::Result<Session> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connection =
            ClientConnection::new(self.for_dialling(), name).map_err(io::Error::other)?;
        Ok(Session::new(connection.into(), peer))
    }
}

/// What the configurations of both ends share.
struct Basis<'a> {
    tls: &'a Tls,
    provider: Arc<CryptoProvider>,
    versions: Vec<&'static SupportedProtocolVersion>,
    authorities: Arc<Authorities>,
}

impl Basis<'_> {
    fn server(
        &self,
        identity: Identity,
        of_clients: ClientCertificates,
    ) -> Result<ServerConfig, rustls::Error> {
        let mut config = ServerConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&self.versions)?
            .with_client_cert_verifier(self.verifier(of_clients))
            .with_cert_resolver(identity);
        config.ignore_client_order = self.tls.prefer_server_ciphers;
        config.session_storage = cache::new(self.tls);
        Ok(config)
    }

    fn client(&self, identity: Identity) -> Result<ClientConfig, rustls::Error> {
        Ok(ClientConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&self.versions)?
            .dangerous()
            .with_custom_certificate_verifier(self.verifier(ClientCertificates::Yes))
            .with_client_cert_resolver(identity))
    }

    fn verifier(&self, of_clients: ClientCertificates) -> Arc<SignedByAuthority> {
        Arc::new(SignedByAuthority {
            authorities: Arc::clone(&self.authorities),
            algorithms: self.provider.signature_verification_algorithms,
            of_clients,
        })
    }
}
