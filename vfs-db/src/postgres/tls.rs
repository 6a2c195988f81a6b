//! `sslmode` and `sslrootcert`, as PostgreSQL's own client reads them.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use vfs_core::Result;

use super::error::malformed;

/// The TLS settings of a connection.
pub(super) struct Security {
    pub mode: SslMode,
    /// The file of certificates to trust, or `system`. With none, the server is not verified.
    roots: Option<String>,
}

impl Security {
    pub fn new(mode: Option<&str>, roots: Option<String>) -> Result<Self> {
        let (mode, roots) = match mode.unwrap_or("prefer") {
            "disable" => (SslMode::Disable, None),
            "allow" | "prefer" if roots.is_none() => (SslMode::Prefer, None),
            "allow" | "prefer" | "require" => (SslMode::Require, roots),
            // The name is checked for both.
            "verify-ca" | "verify-full" => (SslMode::Require, roots.or(Some("system".into()))),
            _ => return Err(malformed("sslmode is disable, prefer, require or verify-full")),
        };
        Ok(Self { mode, roots })
    }

    /// Blocks.
    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let anyone = Arc::new(Unverified(provider.signature_verification_algorithms));
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(std::io::Error::other)?;
        let builder = match self.roots.as_deref() {
            None => builder.dangerous().with_custom_certificate_verifier(anyone),
            Some(source) => builder.with_root_certificates(read_roots(source)?),
        };
        Ok(MakeRustlsConnect::new(builder.with_no_client_auth()))
    }
}

fn read_roots(source: &str) -> Result<RootCertStore> {
    let certificates = match source {
        "system" => rustls_native_certs::load_native_certs().certs,
        file => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .map_err(|error| malformed(format!("cannot read sslrootcert {file}: {error}")))?,
    };
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates) {
        (0, _) => Err(malformed(format!("sslrootcert {source} has no certificate"))),
        _ => Ok(roots),
    }
}

/// A verifier that accepts any server's certificate, which is what `prefer` and `require` mean.
#[derive(Debug)]
struct Unverified(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for Unverified {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
