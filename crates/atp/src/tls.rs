//! TLS 1.3 in both directions with raw public keys (RFC 7250): no certificates, no authority.

use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    AlertDescription, CertificateError, DigitallySignedStruct, DistinguishedName, PeerIncompatible,
    SignatureScheme,
};

use crate::{Error, Fingerprint, Identity};

/// The alert that rustls raises for `ApplicationVerificationFailure`.
pub(crate) const WRONG_KEY_ALERT: AlertDescription = AlertDescription::AccessDenied;
pub(crate) const WRONG_PROTOCOL_ALERT: AlertDescription = AlertDescription::NoApplicationProtocol;

pub(crate) fn client(
    identity: &Identity,
    protocol: &[u8],
    server: Fingerprint,
) -> Result<quinn::ClientConfig, Error> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::transport)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(PinnedServer(server)))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
            identity.key(),
        )));
    tls.alpn_protocols = alpn(protocol)?;
    tls.enable_sni = false;
    tls.resumption = Resumption::disabled();
    let quic = QuicClientConfig::try_from(tls).map_err(Error::transport)?;
    Ok(quinn::ClientConfig::new(Arc::new(quic)))
}

pub(crate) fn server(identity: &Identity, protocol: &[u8]) -> Result<quinn::ServerConfig, Error> {
    let mut tls = rustls::ServerConfig::builder_with_provider(provider().into())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(Error::transport)?
        .with_client_cert_verifier(Arc::new(AnyProvenClient))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity.key())));
    tls.alpn_protocols = alpn(protocol)?;
    tls.send_tls13_tickets = 0;
    let quic = QuicServerConfig::try_from(tls).map_err(Error::transport)?;
    Ok(quinn::ServerConfig::with_crypto(Arc::new(quic)))
}

/// The key that the peer proved in the handshake.
pub(crate) fn peer(connection: &quinn::Connection) -> Option<Fingerprint> {
    let keys = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    keys.first().map(|key| Fingerprint::of(key))
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but is small to build")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

fn alpn(protocol: &[u8]) -> Result<Vec<Vec<u8>>, Error> {
    match protocol.len() {
        1..=255 => Ok(vec![protocol.to_vec()]),
        _ => Err(Error::transport("a protocol's name must have 1 to 255 bytes")),
    }
}

/// The half of a verifier that is the same on both sides: the peer must hold the key it shows.
macro_rules! verify_possession {
    () => {
        fn verify_tls12_signature(
            &self,
            _message: &[u8],
            _key: &CertificateDer<'_>,
            _signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(PeerIncompatible::Tls13RequiredForQuic.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let key = SubjectPublicKeyInfoDer::from(key.as_ref());
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key, signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

#[derive(Debug)]
struct PinnedServer(Fingerprint);

impl ServerCertVerifier for PinnedServer {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if Fingerprint::of(key) == self.0 {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
    }

    verify_possession!();
}

/// Which keys are welcome is the application's question.
#[derive(Debug)]
struct AnyProvenClient;

impl ClientCertVerifier for AnyProvenClient {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _key: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        Ok(ClientCertVerified::assertion())
    }

    verify_possession!();
}
