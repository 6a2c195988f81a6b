//! `sslmode`, `sslrootcert`, `sslcert` and `sslkey`, as PostgreSQL's own client, libpq, reads them.

mod certificate;
mod verifier;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::ClientConfig;
use rustls::crypto::{self, CryptoProvider};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use vfs_core::Result;

use self::verifier::{Trust, Verifier};
use super::error::malformed;

/// The value of `sslrootcert` that stands for the system's authorities.
const SYSTEM: &str = "system";

/// What `sslmode` asks for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Disable,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

/// The TLS settings of a connection.
pub(super) struct Security {
    level: Level,
    roots: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

/// The file that libpq reads where no setting names one, if it is there.
fn default_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|path| path.exists())
}

impl Security {
    /// `setting` gives the value of a parameter, or else of the variable that stands for it.
    pub fn new(mut setting: impl FnMut(&str, &str) -> Option<String>) -> Result<Self> {
        let mode = setting("sslmode", "PGSSLMODE");
        let mut file = |name, variable| setting(name, variable).map(PathBuf::from);
        let roots = file("sslrootcert", "PGSSLROOTCERT");
        let level = match mode.as_deref().unwrap_or("prefer") {
            "disable" => Level::Disable,
            "allow" | "prefer" if roots.is_none() => Level::Prefer,
            // Unlike libpq, which would go on in the clear if the server is not the one named.
            "allow" | "prefer" | "require" => Level::Require,
            "verify-ca" => Level::VerifyCa,
            "verify-full" => Level::VerifyFull,
            _ => {
                let cause = "sslmode is disable, allow, prefer, require, verify-ca or verify-full";
                return Err(malformed(cause));
            }
        };
        let (certificate, key) = (file("sslcert", "PGSSLCERT"), file("sslkey", "PGSSLKEY"));
        Ok(Self { level, roots, certificate, key })
    }

    pub fn mode(&self) -> SslMode {
        match self.level {
            Level::Disable => SslMode::Disable,
            Level::Prefer => SslMode::Prefer,
            _ => SslMode::Require,
        }
    }

    /// Blocks.
    pub fn connector(&self) -> Result<MakeRustlsConnect> {
        let provider = Arc::new(crypto::aws_lc_rs::default_provider());
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(std::io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier {
                trust: self.trust()?,
                algorithms,
            }));
        Ok(MakeRustlsConnect::new(match self.client_certificate(&provider)? {
            Some(own) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => builder.with_no_client_auth(),
        }))
    }

    /// None if any server will do.
    fn trust(&self) -> Result<Option<Trust>> {
        if self.level < Level::Require {
            return Ok(None);
        }
        let source = (self.roots.clone().or_else(|| default_file("root.crt")))
            .or_else(|| (self.level >= Level::VerifyCa).then(|| SYSTEM.into()));
        let Some(source) = source else { return Ok(None) };
        let trust = match source == Path::new(SYSTEM) {
            // Anyone can get a certificate from a public authority, so only its name proves anything.
            true => Trust::new(rustls_native_certs::load_native_certs().certs, true),
            false => Trust::new(
                read_certificates("sslrootcert", &source)?,
                self.level == Level::VerifyFull,
            ),
        };
        let empty = || malformed(format!("sslrootcert {} has no certificate", source.display()));
        trust.map(Some).ok_or_else(empty)
    }

    fn client_certificate(&self, provider: &CryptoProvider) -> Result<Option<CertifiedKey>> {
        let path = self.certificate.clone().or_else(|| default_file("postgresql.crt"));
        let Some(path) = path.filter(|_| self.level > Level::Disable) else { return Ok(None) };
        let (chain, shown) = (read_certificates("sslcert", &path)?, path.display());
        let own = chain.first().and_then(|first| certificate::parse(first).ok());
        let public = own.map(|own| own.public_key().raw.to_vec());
        let public =
            public.ok_or_else(|| malformed(format!("sslcert {shown} has no certificate")))?;
        let key_path = (self.key.clone().or_else(|| default_file("postgresql.key")))
            .ok_or_else(|| malformed(format!("sslcert {shown} needs its key in sslkey")))?;
        let unusable = |cause: String| malformed(format!("sslkey {}: {cause}", key_path.display()));
        let key = read_key(&key_path).map_err(unusable)?;
        let key = provider.key_provider.load_private_key(key);
        let key = key.map_err(|error| unusable(error.to_string()))?;
        // rustls's own comparison refuses a certificate of version 1.
        if key.public_key().is_some_and(|of_key| *of_key != *public) {
            return Err(unusable(format!("it is not the key of {shown}")));
        }
        Ok(Some(CertifiedKey::new(chain, key)))
    }
}

fn read_certificates(setting: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| malformed(format!("cannot read {setting} {}: {error}", path.display())))
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let file = path.metadata().map_err(|error| error.to_string())?;
    let forbidden = if file.uid() == 0 { 0o037 } else { 0o077 };
    if file.mode() & forbidden != 0 {
        return Err("others have access to it; give it mode 600, or 640 if root owns it".into());
    }
    PrivateKeyDer::from_pem_file(path)
        .map_err(|error| format!("{error}; it must be PEM, without a passphrase"))
}
