//! The certificate that the configuration asks for: from files, from the server's own authority, or
//! through ACME.

mod acme;
mod authority;
mod keeper;
mod order;

use std::sync::Arc;

use jiff::Timestamp;

use self::acme::Acme;
use self::authority::OwnAuthority;
pub(crate) use self::keeper::Keeper;
use super::ServerState;
use crate::admin::CertificateHealth;
use crate::config::{Config, TlsSource};
use crate::net::Certified;

/// The copy in the state folder of what clients of a self-signed server have to trust.
pub(crate) const CERTIFICATE_FILE: &str = "certificate.pem";
const DAY: i64 = 24 * 3600;
/// A certificate is warned of in the last sixth of its life, but for no longer than this. Whoever
/// renews it has usually begun to try at the last third.
const LONGEST_WARNING: i64 = 30 * DAY;

/// A certificate, with the source from which its successors come.
pub(crate) struct Certificate {
    source: Source,
    stored: Stored,
    pub certified: Certified,
}

/// Where a certificate comes from.
enum Source {
    /// These are read again only by a reload.
    Files,
    Own(OwnAuthority),
    Acme(Arc<Acme>),
}

/// What the state holds of a certificate, in PEM. It is empty for one from files.
#[derive(Clone, Default, PartialEq)]
struct Stored {
    chain: String,
    key: String,
    /// What clients have to install before they trust it.
    to_trust: Option<String>,
    /// It stands in until ACME has issued the first one.
    is_stopgap: bool,
    /// Why the last order has failed.
    failure: Option<String>,
}

/// In Unix seconds, as the state documents hold times.
fn now() -> i64 {
    Timestamp::now().as_second()
}

fn time_text(seconds: i64) -> String {
    let time = Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX);
    time.strftime("%Y-%m-%d %H:%M UTC").to_string()
}

impl Source {
    async fn stored(&self) -> anyhow::Result<Stored> {
        match self {
            Self::Files => Ok(Stored::default()),
            Self::Own(authority) => authority.stored().await,
            Self::Acme(acme) => acme.stored().await,
        }
    }

    fn certify(&self, stored: &Stored) -> anyhow::Result<Certified> {
        let mut certified = Certified::from_pem(&stored.chain, &stored.key)?;
        if let Self::Acme(acme) = self {
            certified.challenges = Some(acme.clone());
        }
        Ok(certified)
    }
}

impl Certificate {
    /// None without TLS. It asks no ACME server anything; a [`Keeper`] does that. Blocks briefly.
    pub async fn load(config: &Config, state: &ServerState) -> anyhow::Result<Option<Self>> {
        let source = match &config.tls {
            None => return Ok(None),
            Some(TlsSource::Files { certificate, key }) => {
                let (certified, stored) = (Certified::read(certificate, key)?, Stored::default());
                return Ok(Some(Self { source: Source::Files, stored, certified }));
            }
            Some(TlsSource::SelfSigned { names }) => {
                Source::Own(OwnAuthority::new(state.documents.clone(), names, &config.listen))
            }
            Some(TlsSource::Acme(config)) => Source::Acme(Acme::new(config, state).await?.into()),
        };
        let stored = source.stored().await?;
        Ok(Some(Self { certified: source.certify(&stored)?, source, stored }))
    }

    /// What clients have to install before they trust a self-signed server, in PEM.
    pub fn to_trust(&self) -> Option<&str> {
        self.stored.to_trust.as_deref()
    }

    /// What is amiss, though the server can run with it.
    pub async fn warnings(&self) -> Vec<String> {
        match &self.source {
            Source::Own(authority) => authority.warnings().await,
            Source::Acme(acme) => acme.warning().await.into_iter().collect(),
            Source::Files => Vec::new(),
        }
    }

    pub fn health(&self) -> CertificateHealth {
        if self.stored.is_stopgap {
            let cause = self.stored.failure.as_deref().unwrap_or("the first order is under way");
            let problem = format!("none has been issued yet: {cause}");
            return CertificateHealth { expires: None, problem: Some(problem) };
        }
        let validity = &self.certified.validity;
        let (start, end) = (validity.start.as_second(), validity.end.as_second());
        let expiry = match end - now() {
            ..0 => format!("it expired at {}", time_text(end)),
            _ => format!("it expires at {}", time_text(end)),
        };
        let is_near = end - now() < ((end - start) / 6).min(LONGEST_WARNING);
        let problem = match (&self.stored.failure, &self.source) {
            (Some(failure), _) => Some(format!("{expiry}, and its renewal has failed: {failure}")),
            _ if !is_near => None,
            (_, Source::Files) => Some(format!("{expiry}; renew it, and send SIGHUP")),
            (_, Source::Own(_)) => Some(format!(
                "{expiry}; an authority takes its place just before, which clients have to install"
            )),
            (_, Source::Acme(_)) => Some(expiry),
        };
        CertificateHealth { expires: Some(validity.end), problem }
    }
}
