//! Mutual TLS 1.3 on raw ed25519 keys (RFC 7250).
//!
//! The handshake proves only that the peer holds the key that it shows. What that key may do is
//! decided for each message, against the configuration of the moment.

use std::sync::Arc;

use dbqs_config::Level;
use dbqs_crypto::{PublicKey, SecretKey};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::{
        AlwaysResolvesClientRawPublicKeys, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, aws_lc_rs, ring, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};
use zeroize::Zeroizing;

/// The versions of the store's wire format that this build speaks, the preferred one first. The
/// handshake picks one that both sides have, or fails. Each has the number of a level, and means that
/// the build runs that level; which messages are sent depends on the cluster's level alone.
pub const PROTOCOLS: &[&str] = &["dbqs/2", "dbqs/1"];
/// TLS's alert `no_application_protocol`.
const NO_COMMON_PROTOCOL: u8 = 120;

// The DER that precedes an ed25519 key's 32 bytes (RFC 8410).
const PUBLIC_KEY_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const SECRET_KEY_PREFIX: &[u8] =
    b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

/// Those of [`PROTOCOLS`] that only builds speak which run `level`.
pub fn protocols_from(level: Level) -> &'static [&'static str] {
    let count = usize::from(Level::HIGHEST.0.saturating_sub(level.0)) + 1;
    PROTOCOLS.get(..count).unwrap_or(PROTOCOLS)
}

/// The version that the connection's handshake picked.
pub fn protocol(connection: &quinn::Connection) -> Option<Vec<u8>> {
    connection.handshake_data()?.downcast::<quinn::crypto::rustls::HandshakeData>().ok()?.protocol
}

fn parse_key(shown: &[u8]) -> Result<PublicKey, Error> {
    let bytes = shown.strip_prefix(PUBLIC_KEY_PREFIX).and_then(|bytes| bytes.try_into().ok());
    bytes.map(PublicKey).ok_or(Error::InvalidCertificate(CertificateError::BadEncoding))
}

pub fn peer_key(connection: &quinn::Connection) -> Option<PublicKey> {
    let shown = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    parse_key(shown.first()?).ok()
}

pub fn is_version_mismatch(error: &std::io::Error) -> bool {
    let alert = quinn::TransportErrorCode::crypto(NO_COMMON_PROTOCOL);
    let cause = error.get_ref().and_then(|it| it.downcast_ref());
    matches!(cause, Some(quinn::ConnectionError::ConnectionClosed(close)) if close.error_code == alert)
}

/// Neither side resumes: each connection has keys of its own, which end with it.
pub fn configure(
    key: &SecretKey,
    protocols: &[&str],
) -> Result<(rustls::ClientConfig, rustls::ServerConfig), Error> {
    let mut provider = aws_lc_rs::default_provider();
    if !dbqs_crypto::is_aws_lc_faster() {
        provider.cipher_suites = ring::DEFAULT_CIPHER_SUITES.into();
    }
    // As strong as the keys that authenticate it, and faster than AES-256, which would come first.
    provider
        .cipher_suites
        .sort_by_key(|it| it.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    let provider = Arc::new(provider);
    let secret = Zeroizing::new([SECRET_KEY_PREFIX, key.seed()].concat());
    let signer = aws_lc_rs::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(secret.as_slice()))?;
    let public = [PUBLIC_KEY_PREFIX, &key.public().0].concat();
    let identity = Arc::new(CertifiedKey::new(vec![public.into()], signer));
    let verifier = Arc::new(AnyRawKey(provider.clone()));

    let mut client = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&[&TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
            identity.clone(),
        )));
    client.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
    client.resumption = Resumption::disabled();
    client.enable_sni = false;

    let mut server = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(identity)));
    server.alpn_protocols = client.alpn_protocols.clone();
    server.session_storage = Arc::new(NoServerSessionStorage {});
    server.send_tls13_tickets = 0;
    Ok((client, server))
}

#[derive(Debug)]
struct AnyRawKey(Arc<CryptoProvider>);

/// The methods that rustls's two verifier traits have in common.
macro_rules! raw_key_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::PeerIncompatible(rustls::PeerIncompatible::Tls12NotOffered))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = &self.0.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyRawKey {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse_key(key).map(|_| ServerCertVerified::assertion())
    }

    raw_key_signatures!();
}

impl ClientCertVerifier for AnyRawKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse_key(key).map(|_| ClientCertVerified::assertion())
    }

    raw_key_signatures!();
}
