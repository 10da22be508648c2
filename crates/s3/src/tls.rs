//! The gateway's certificate and key. They come in many forms, so an error says which form a file
//! has, and gives the command that makes a usable one of it.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use dbqs_files::FileError;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{Error, ServerConfig, crypto::aws_lc_rs};

/// A certificate chain, with the private key of its first certificate.
#[derive(Clone)]
pub struct Tls(TlsAcceptor);

impl Tls {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, FileError> {
        let read = |path| dbqs_files::read_text(path).map_err(|error| explain_binary(path, error));
        let (chain, secret) = (read(certificate)?, read(key)?);
        if !has(&chain, "CERTIFICATE") && has_key(&chain) && has(&secret, "CERTIFICATE") {
            let cause = "is a private key, not a certificate; swap --tls-cert and --tls-key";
            return Err(FileError::new(certificate, cause));
        }
        let (chain, secret) = (parse_chain(certificate, &chain)?, parse_key(key, &secret)?);
        dbqs_files::warn_if_shared(key);

        let provider = aws_lc_rs::default_provider();
        let signer = provider.key_provider.load_private_key(secret.clone_key()).map_err(|_| {
            let cause = "is not a key that TLS can use here; get a certificate for an RSA key of \
                2048 bits or more, an ECDSA key on P-256, P-384 or P-521, or an Ed25519 key";
            FileError::new(key, cause)
        })?;
        let is_for_key = |certificate: &CertificateDer<'static>| {
            CertifiedKey::new(vec![certificate.clone()], signer.clone()).keys_match().is_ok()
        };
        if let Some(place @ 1..) = chain.iter().position(is_for_key) {
            let cause = format!(
                "the key's certificate is number {} in this file; move it to the top, before \
                those of its issuers",
                place + 1
            );
            return Err(FileError::new(certificate, cause));
        }
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|it| it.with_no_client_auth().with_single_cert(chain, secret));
        match config {
            Ok(config) => Ok(Self(Arc::new(config).into())),
            Err(Error::InconsistentKeys(_)) => Err(FileError::new(
                key,
                format!(
                    "does not match the certificate in {}; give the key that the certificate was \
                    requested with, or get a certificate for this key",
                    certificate.display()
                ),
            )),
            Err(error) => Err(FileError::new(
                certificate,
                format!(
                    "is damaged, or is not an X.509 certificate of version 3 ({error}); copy it \
                    again, or have it issued anew with a subjectAltName"
                ),
            )),
        }
    }

    pub(crate) fn acceptor(&self) -> &TlsAcceptor {
        &self.0
    }
}

/// Whether PEM text has a section with this label.
fn has(text: &str, label: &str) -> bool {
    text.contains(&format!("-----BEGIN {label}-----"))
}

fn has_key(text: &str) -> bool {
    text.contains("PRIVATE KEY-----")
}

const DAMAGED: &str = "its PEM text is cut short or damaged; copy it again, whole, with the BEGIN \
    and END lines each on a line of its own and not indented";

fn parse_chain(path: &Path, text: &str) -> Result<Vec<CertificateDer<'static>>, FileError> {
    let chain = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let cause = match chain {
        Ok(chain) if !chain.is_empty() => return Ok(chain),
        _ if has(text, "CERTIFICATE") => DAMAGED.into(),
        _ if has(text, "PKCS7") => convert(path, "a PKCS #7 bundle", "pkcs7 -print_certs"),
        _ if has(text, "TRUSTED CERTIFICATE") => convert(path, "in OpenSSL's trusted form", "x509"),
        _ if text.contains("CERTIFICATE REQUEST-----") => {
            "is a request for a certificate; give the certificate that was issued for it".into()
        }
        _ if has_key(text) => "is a private key; give the certificate to --tls-cert".into(),
        _ => "holds no PEM certificate; give a file with the line BEGIN CERTIFICATE".into(),
    };
    Err(FileError::new(path, cause))
}

fn parse_key(path: &Path, text: &str) -> Result<PrivateKeyDer<'static>, FileError> {
    let is_encrypted =
        has(text, "ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED");
    let cause = match PrivateKeyDer::from_pem_slice(text.as_bytes()) {
        Ok(key) if !is_encrypted => return Ok(key),
        _ if is_encrypted => convert(path, "encrypted with a passphrase", "pkey"),
        _ if has(text, "OPENSSH PRIVATE KEY") => {
            "is an SSH key; give the key that the certificate was requested with".into()
        }
        _ if has_key(text) => DAMAGED.into(),
        _ if text.contains("PUBLIC KEY-----") => "is a public key; give the private one".into(),
        _ if has(text, "CERTIFICATE") => {
            "is a certificate; give its private key to --tls-key".into()
        }
        _ => "holds no PEM private key; give a file with the line BEGIN PRIVATE KEY".into(),
    };
    Err(FileError::new(path, cause))
}

/// Says what a file is, and how OpenSSL's `command` makes plain PEM of it.
fn convert(path: &Path, what: &str, command: &str) -> String {
    let quote = |suffix| format!("'{}{suffix}'", path.display().to_string().replace('\'', r"'\''"));
    let (from, to) = (quote(""), quote(".pem"));
    format!("is {what}; run `openssl {command} -in {from} -out {to}`, and give that file instead")
}

/// For a file that could not be read as text. Tells the DER forms apart by how they begin.
fn explain_binary(path: &Path, error: FileError) -> FileError {
    const SEQUENCE: u8 = 0x30;
    const INTEGER: u8 = 0x02;
    const OBJECT_ID: u8 = 0x06;
    /// What follows the tag and the length of a sequence.
    fn enter(der: &[u8]) -> Option<&[u8]> {
        match der {
            [SEQUENCE, length @ 0x80..=0xff, rest @ ..] => rest.get(usize::from(length & 0x7f)..),
            [SEQUENCE, _, rest @ ..] => Some(rest),
            _ => None,
        }
    }
    let mut start = Vec::new();
    // A pipe cannot be read a second time.
    if path.is_file() {
        std::fs::File::open(path).and_then(|file| file.take(16).read_to_end(&mut start)).ok();
    }
    let (what, command) = match (enter(&start), enter(&start).and_then(enter)) {
        (Some([INTEGER, 1, 3, ..]), _) => ("a PKCS #12 bundle", "pkcs12 -nodes"),
        (Some([INTEGER, ..]), _) => ("a private key in DER, not PEM", "pkey -inform der"),
        (Some([OBJECT_ID, ..]), _) => ("a PKCS #7 bundle in DER", "pkcs7 -inform der -print_certs"),
        (_, Some([OBJECT_ID, ..])) => ("an encrypted key in DER, not PEM", "pkey -inform der"),
        (_, Some(_)) => ("a certificate in DER, not PEM", "x509 -inform der"),
        _ => return error,
    };
    FileError::new(path, convert(path, what, command))
}
