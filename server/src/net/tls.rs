//! TLS, with a certificate that can be replaced while the server runs.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use parking_lot::RwLock;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{Acceptor, WantsServerCert};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ConfigBuilder, ServerConfig};
use sha2::Digest;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;
use vfs_core::async_trait;

/// The protocol that an ACME server asks for when it validates a name (RFC 8737).
const ACME_PROTOCOL: &[u8] = b"acme-tls/1";

/// The certificate in force. Connections keep the one they began with.
#[derive(Clone)]
pub(crate) struct Tls(Arc<RwLock<Certified>>);

/// A certificate chain with its key, ready for use.
#[derive(Clone)]
pub(crate) struct Certified {
    config: Arc<ServerConfig>,
    pub validity: Range<Timestamp>,
    pub challenges: Option<Arc<dyn Challenges>>,
}

/// The ACME challenges that wait for validation.
#[async_trait]
pub(crate) trait Challenges: Send + Sync {
    /// The certificate that answers the challenge for a host name, if there is one.
    async fn answer(&self, name: &str) -> Option<CertifiedKey>;
}

impl Tls {
    pub fn new(certified: Certified) -> Self {
        Self(Arc::new(certified.into()))
    }

    pub fn replace(&self, certified: Certified) {
        *self.0.write() = certified;
    }

    /// None if the handshake has failed, or was a validation, which carries no requests.
    pub(super) async fn accept<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: T,
    ) -> Option<TlsStream<T>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await.ok()?;
        let Certified { config, challenges, .. } = self.0.read().clone();
        let validated_name = {
            let hello = start.client_hello();
            let is_validation = hello.alpn().is_some_and(|all| all.eq([ACME_PROTOCOL]));
            hello.server_name().filter(|_| is_validation).map(str::to_ascii_lowercase)
        };
        if let Some((challenges, name)) = challenges.zip(validated_name)
            && let Some(answer) = challenges.answer(&name).await
        {
            let mut config =
                builder().ok()?.with_cert_resolver(Arc::new(SingleCertAndKey::from(answer)));
            config.alpn_protocols = vec![ACME_PROTOCOL.into()];
            let _ = start.into_stream(config.into()).await.ok()?.shutdown().await;
            return None;
        }
        start.into_stream(config).await.ok()
    }
}

fn builder() -> Result<ConfigBuilder<ServerConfig, WantsServerCert>, rustls::Error> {
    let builder = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    Ok(builder.with_safe_default_protocol_versions()?.with_no_client_auth())
}

/// The SHA-256 of the first certificate in a PEM text, as browsers show it.
pub(crate) fn fingerprint(pem: &str) -> Option<String> {
    let digest = sha2::Sha256::digest(CertificateDer::from_pem_slice(pem.as_bytes()).ok()?);
    Some(digest.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(":"))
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
        let validity = x509_parser::parse_x509_certificate(&chain[0])?.1.validity().clone();
        // The end of the year 9999, which stands for "never", lies beyond what a `Timestamp` holds.
        let [start, end] = [validity.not_before, validity.not_after]
            .map(|time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX));
        let mut config = builder()?.with_single_cert(chain, key)?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self { config: config.into(), validity: start..end, challenges: None })
    }
}
