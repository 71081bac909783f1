//! Checks a peer's certificate, and its proof that it holds the key.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, OtherError, PeerMisbehaved,
    SignatureScheme,
};
use webpki::RawPublicKeyEntity;

use super::libcrypto::{Authorities, Certificate, Purpose, Refusal};
use crate::config::sections::tls::ClientCertificates;

/// Accepts a peer whose certificate leads to one of our authorities, whatever name it bears.
/// Nodes reach each other by addresses that change, so Redis checks no name either.
#[derive(Debug)]
pub struct SignedByAuthority {
    pub authorities: Arc<Authorities>,
    pub algorithms: WebPkiSupportedAlgorithms,
    /// What is asked of a client. A server always shows a certificate.
    pub of_clients: ClientCertificates,
}

type Verified<T> = Result<T, rustls::Error>;

impl SignedByAuthority {
    fn check_path(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        purpose: Purpose,
    ) -> Result<(), CertificateError> {
        let others = others.iter().map(parse).collect::<Result<Vec<_>, _>>()?;
        let path = self.authorities.validate(&parse(own)?, &others, purpose).map_err(refused)?;
        if path.iter().any(Certificate::has_weak_key) {
            return Err(other("a key in the chain is too small"));
        }
        // The last is trusted for being listed, not for its signature.
        if path.iter().rev().skip(1).any(Certificate::has_weak_signature) {
            return Err(other("a certificate is signed with SHA-1 or MD5"));
        }
        Ok(())
    }

    fn check_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        let key = public_key(own)?;
        let key = RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not fix the curve, so it stands for several algorithms.
        let (_, algorithms) = (self.algorithms.mapping.iter())
            .find(|(scheme, _)| *scheme == signed.scheme)
            .ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let is_valid = algorithms
            .iter()
            .any(|algorithm| key.verify_signature(*algorithm, message, signed.signature()).is_ok());
        if !is_valid {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn check_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        let key = public_key(own)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }
}

fn parse(der: &CertificateDer<'_>) -> Result<Certificate, CertificateError> {
    Certificate::from_der(der).ok_or(CertificateError::BadEncoding)
}

/// Signatures are checked against the bare key, since rustls parses only version 3 certificates.
fn public_key(der: &CertificateDer<'_>) -> Verified<SubjectPublicKeyInfoDer<'static>> {
    Ok(parse(der)?.public_key().ok_or(CertificateError::BadEncoding)?.into())
}

/// The error also chooses the alert that the peer gets.
fn refused(refusal: Refusal) -> CertificateError {
    match refusal {
        Refusal::Expired => CertificateError::Expired,
        Refusal::NotYetValid => CertificateError::NotValidYet,
        Refusal::UnknownIssuer => CertificateError::UnknownIssuer,
        Refusal::BadSignature => CertificateError::BadSignature,
        Refusal::WrongPurpose => CertificateError::InvalidPurpose,
        Refusal::Other(cause) => other(&cause),
    }
}

fn other(cause: &str) -> CertificateError {
    CertificateError::Other(OtherError(Arc::new(io::Error::other(cause))))
}

impl ServerCertVerifier for SignedByAuthority {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verified<ServerCertVerified> {
        self.check_path(own, others, Purpose::Server)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        self.check_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        self.check_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl ClientCertVerifier for SignedByAuthority {
    fn offer_client_auth(&self) -> bool {
        self.of_clients != ClientCertificates::No
    }

    fn client_auth_mandatory(&self) -> bool {
        self.of_clients == ClientCertificates::Yes
    }

    /// None, as in Redis: given names, some clients hold back a certificate that would pass.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Verified<ClientCertVerified> {
        self.check_path(own, others, Purpose::Client)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        self.check_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        self.check_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
