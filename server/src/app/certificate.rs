//! The certificate that the configuration asks for: from files, or self-signed and kept.

use std::sync::Arc;

use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use super::StateHome;
use crate::config::{Address, Config, TlsSource};
use crate::net::Certified;
use crate::state::{Document, Documents};

/// The copy of a self-signed certificate in the state folder, to give to clients.
pub(crate) const CERTIFICATE_FILE: &str = "certificate.pem";

/// None without TLS. Blocks briefly.
pub(crate) async fn certify(
    config: &Config,
    documents: &Arc<dyn Documents>,
    home: &StateHome,
) -> anyhow::Result<Option<Certified>> {
    let mut names = match &config.tls {
        None => return Ok(None),
        Some(TlsSource::Files { certificate, key }) => {
            return Certified::read(certificate, key).map(Some);
        }
        Some(TlsSource::SelfSigned { names }) => names.clone(),
    };
    if names.is_empty() {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        names.extend([format!("{host}.local"), host]);
    }
    names.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
    names.extend(config.listen.iter().filter_map(|address| match address {
        Address::Tcp(address) if !address.ip().is_unspecified() && !address.ip().is_loopback() => {
            Some(address.ip().to_string())
        }
        _ => None,
    }));
    let (certified, pem) = self_signed(documents.clone(), &names).await?;
    if let Some(folder) = home.folder() {
        std::fs::write(folder.join(CERTIFICATE_FILE), pem)?;
    }
    Ok(Some(certified))
}

/// A certificate for `names` that is kept, so that clients need to trust it only once.
/// It comes with its PEM text.
async fn self_signed(
    documents: Arc<dyn Documents>,
    names: &[String],
) -> anyhow::Result<(Certified, String)> {
    let document = Document::<SelfSigned>::new(documents, "certificate");
    let is_good = |kept: &SelfSigned| {
        names.iter().all(|name| kept.names.contains(name))
            && Timestamp::now().as_second() < kept.renew_at
    };
    if !is_good(&*document.get().await?) {
        document
            .update(|kept| {
                if is_good(kept) { Ok(()) } else { SelfSigned::new(names).map(|new| *kept = new) }
            })
            .await?;
    }
    let kept = document.get().await?;
    Ok((Certified::from_pem(&kept.certificate, &kept.key)?, kept.certificate.clone()))
}

/// A self-signed certificate, as it is stored.
#[derive(Default, Serialize, Deserialize)]
struct SelfSigned {
    names: Vec<String>,
    /// In Unix seconds.
    renew_at: i64,
    certificate: String,
    key: String,
}

impl SelfSigned {
    /// Apple accepts at most 825 days, and only with the server purpose.
    fn new(names: &[String]) -> anyhow::Result<Self> {
        let in_days = |days: i64| Timestamp::now().checked_add((24 * days).hours());
        let date = |time: Timestamp| {
            let date = jiff::tz::Offset::UTC.to_datetime(time);
            rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8)
        };
        let mut parameters = rcgen::CertificateParams::new(names)?;
        parameters.distinguished_name.push(rcgen::DnType::CommonName, "ourdav");
        parameters.extended_key_usages = vec![rcgen::ExtendedKeyUsagePurpose::ServerAuth];
        (parameters.not_before, parameters.not_after) = (date(in_days(-1)?), date(in_days(820)?));
        let key = rcgen::KeyPair::generate()?;
        let certificate = parameters.self_signed(&key)?.pem();
        Ok(Self {
            names: names.to_vec(),
            renew_at: in_days(730)?.as_second(),
            certificate,
            key: key.serialize_pem(),
        })
    }
}
