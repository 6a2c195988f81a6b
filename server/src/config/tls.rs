//! Where the certificate comes from: the table `[tls]` and its flags.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use instant_acme::LetsEncrypt;
use reqwest::Url;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, DnsName};

use super::file::File;
use super::{Flags, or_else};

/// Where the certificate comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TlsSource {
    Files { certificate: PathBuf, key: PathBuf },
    SelfSigned { names: Vec<String> },
    Acme(AcmeConfig),
}

/// Which certificate to order, and from whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AcmeConfig {
    /// In lower case. There is at least one.
    pub names: Vec<String>,
    pub directory: String,
    /// The root of the directory's own certificate, if the system does not trust that.
    pub ca_file: Option<PathBuf>,
}

impl TlsSource {
    /// A kind that the flags choose beats any kind in the file. Blocks.
    pub(super) fn of(flags: &Flags, file: &File) -> anyhow::Result<Option<Self>> {
        let table = &file.tls;
        let path = |flag: &Option<PathBuf>, key: &Option<PathBuf>| {
            flag.clone().or_else(|| key.as_ref().map(|key| file.folder().join(key)))
        };
        let flags_choose_other = flags.tls_cert.is_some() || flags.tls_self_signed == Some(true);
        let is_self_signed = flags.tls_self_signed.or(table.self_signed) == Some(true);
        // A variable that is set but empty gives one empty name.
        let flagged: Vec<_> = flags.acme.iter().filter(|name| !name.is_empty()).cloned().collect();
        let (names, has_rival) = match flagged.is_empty() {
            false => (flagged, flags_choose_other),
            true if flags_choose_other => (Vec::new(), false),
            true => (table.acme.0.clone(), table.cert.is_some() || is_self_signed),
        };
        if !names.is_empty() {
            ensure!(!has_rival, "give only one of --acme, --tls-cert and --tls-self-signed");
            let directory = flags.acme_directory.as_deref().or(table.acme_directory.as_deref());
            let ca_file = path(&flags.acme_ca_file, &table.acme_ca_file);
            return Ok(Some(Self::Acme(AcmeConfig::new(&names, directory, ca_file)?)));
        }
        Ok(match (path(&flags.tls_cert, &table.cert), path(&flags.tls_key, &table.key)) {
            (Some(certificate), Some(key))
                if flags.tls_cert.is_some() || flags.tls_self_signed != Some(true) =>
            {
                Some(Self::Files { certificate, key })
            }
            (Some(_), None) | (None, Some(_)) => bail!(
                "a TLS certificate and its key go together: give both --tls-cert and --tls-key"
            ),
            _ => is_self_signed
                .then(|| Self::SelfSigned { names: or_else(&flags.tls_name, &table.names.0) }),
        })
    }
}

impl AcmeConfig {
    fn new(
        names: &[String],
        directory: Option<&str>,
        ca_file: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let directory = directory.unwrap_or(LetsEncrypt::Production.url());
        let url = Url::parse(directory).ok().filter(|url| url.scheme() == "https");
        let url =
            url.context("--acme-directory takes the https:// address of an ACME directory")?;
        ca_file.as_deref().map_or(Ok(()), check_root)?;
        let mut hosts = Vec::new();
        for name in names {
            let host = name.trim().trim_end_matches('.').to_ascii_lowercase();
            ensure!(
                DnsName::try_from(host.as_str()).is_ok(),
                "--acme takes a host name like files.example.org, not {name:?}; it takes no address, \
                 port or wildcard, and a name beyond ASCII only in its xn-- form"
            );
            if !hosts.contains(&host) {
                hosts.push(host);
            }
        }
        Ok(Self { names: hosts, directory: url.into(), ca_file })
    }
}

fn check_root(path: &Path) -> anyhow::Result<()> {
    let root = CertificateDer::from_pem_file(path).map_err(anyhow::Error::from);
    root.and_then(|root| Ok(rustls::RootCertStore::empty().add(root)?))
        .with_context(|| format!("cannot read a PEM certificate from {}", path.display()))
}
