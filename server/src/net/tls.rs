//! TLS, with a certificate that a reload can replace.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use sha2::Digest;
use tokio_rustls::TlsAcceptor;

/// The certificate in force. Connections keep the one they began with.
#[derive(Clone)]
pub(crate) struct Tls(Arc<RwLock<Certified>>);

/// A certificate chain with its key, ready for use.
#[derive(Clone)]
pub(crate) struct Certified {
    config: Arc<ServerConfig>,
    /// SHA-256, as browsers show it.
    pub fingerprint: String,
}

impl Tls {
    pub fn new(certified: Certified) -> Self {
        Self(Arc::new(certified.into()))
    }

    pub fn replace(&self, certified: Certified) {
        *self.0.write() = certified;
    }

    pub(super) fn acceptor(&self) -> TlsAcceptor {
        self.0.read().config.clone().into()
    }
}

impl Certified {
    /// Blocks.
    pub fn read(certificate: &Path, key: &Path) -> anyhow::Result<Self> {
        let read = |path: &Path| crate::config::read_text(path);
        Self::from_pem(&read(certificate)?, &read(key)?)
            .with_context(|| format!("cannot use {} with {}", certificate.display(), key.display()))
    }

    pub fn from_pem(certificate: &str, key: &str) -> anyhow::Result<Self> {
        let chain = CertificateDer::pem_slice_iter(certificate.as_bytes())
            .collect::<Result<Vec<_>, _>>()?;
        ensure!(!chain.is_empty(), "there is no PEM certificate in it");
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .context("there is no unencrypted PEM key in it")?;
        let fingerprint = sha2::Sha256::digest(&chain[0])
            .iter()
            .map(|byte| format!("{byte:02X}"))
            .collect::<Vec<_>>()
            .join(":");
        let builder = ServerConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        );
        let mut config = builder
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self { config: config.into(), fingerprint })
    }
}
