//! A server and a client on TLS, with the certificates in `tests/certificates`.

use std::fs;
use std::io::{self, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, SignatureScheme, StreamOwned,
    SupportedProtocolVersion,
};

use super::client::{Client, request};
use super::reply::Reply;
use super::server::{LARDER, Port, Server};

/// The files of one end, by their names without the ending. Spaces separate several certificates.
#[derive(Clone, Copy, Debug)]
pub struct Files {
    pub chain: &'static str,
    pub key: &'static str,
    pub authorities: &'static str,
}

pub const USUAL: Files = Files { chain: "p256", key: "p256", authorities: "ca" };

pub fn fixture(names: &str, ending: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/certificates");
    names
        .split(' ')
        .flat_map(|name| fs::read(format!("{folder}/{name}.{ending}")).unwrap())
        .collect()
}

pub fn chain(names: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(&fixture(names, "crt")).map(Result::unwrap).collect()
}

pub fn socket(port: u16) -> TcpStream {
    Client::connect(("127.0.0.1", port)).unwrap().stream.into_inner()
}

pub struct TlsServer {
    pub server: Server,
    pub port: Port,
}

impl TlsServer {
    pub fn start(files: Files, flags: &str) -> Self {
        let mut tls = Self::new(files, flags);
        tls.server.restart();
        tls
    }

    pub fn new(files: Files, flags: &str) -> Self {
        Self::of(Path::new(LARDER), files, flags)
    }

    pub fn of(binary: &Path, files: Files, flags: &str) -> Self {
        let port = Port::claim();
        let flags = format!(
            "--tls-port {} --tls-cert-file own.crt --tls-key-file own.key --tls-key-file-pass word \
             --tls-ca-cert-file ca.crt {flags}",
            port.number
        );
        let tls = Self { server: Server::new(binary, &flags), port };
        tls.install(files);
        tls
    }

    pub fn install(&self, files: Files) {
        fs::write(self.server.path("own.crt"), fixture(files.chain, "crt")).unwrap();
        fs::write(self.server.path("own.key"), fixture(files.key, "key")).unwrap();
        fs::write(self.server.path("ca.crt"), fixture(files.authorities, "crt")).unwrap();
    }

    /// A connection to the TLS port, on which nothing has been sent.
    pub fn socket(&self) -> TcpStream {
        socket(self.port.number)
    }

    pub fn client(&self) -> TlsClient {
        self.client_with(USUAL, &TLS13)
    }

    /// The handshake runs with the first request.
    pub fn client_with(
        &self,
        files: Files,
        version: &'static SupportedProtocolVersion,
    ) -> TlsClient {
        TlsClient::connect(self.port.number, files, version)
    }

    pub fn served_chain(&self) -> Vec<CertificateDer<'static>> {
        let mut client = self.client();
        client.call("PING").unwrap();
        client.0.get_ref().conn.peer_certificates().unwrap().to_vec()
    }
}

pub struct TlsClient(pub BufReader<StreamOwned<ClientConnection, TcpStream>>);

impl TlsClient {
    pub fn connect(port: u16, files: Files, version: &'static SupportedProtocolVersion) -> Self {
        let key = PrivateKeyDer::from_pem_slice(&fixture(files.key, "key")).unwrap();
        let key = aws_lc_rs::sign::any_supported_type(&key).unwrap();
        let identity = SingleCertAndKey::from(CertifiedKey::new(chain(files.chain), key));
        let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_protocol_versions(&[version])
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyServer))
            .with_client_cert_resolver(Arc::new(identity));
        let connection = ClientConnection::new(config.into(), "localhost".try_into().unwrap());
        Self(BufReader::new(StreamOwned::new(connection.unwrap(), socket(port))))
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)?;
        self.0.get_mut().flush()
    }

    pub fn read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.0)
    }

    pub fn call(&mut self, line: &str) -> io::Result<Reply> {
        self.send(&request(line))?;
        self.read()
    }
}

/// The tests look at the server's certificates themselves.
#[derive(Debug)]
pub struct AnyServer;

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        aws_lc_rs::default_provider().signature_verification_algorithms.supported_schemes()
    }
}
