//! The server's own certificate authority, for a network that no public one can reach.
//!
//! Clients install the authority once, and then trust each certificate that it issues. It can vouch
//! only for the server's names, so its key is no danger to their other connections.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Context;
use jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints,
};
use serde::{Deserialize, Serialize};

use super::{DAY, Stored, now};
use crate::config::Address;
use crate::state::{Document, Documents, short_hash};

const DOCUMENT: &str = "certificate";
const AUTHORITY_DAYS: i64 = 20 * 365;
/// Apple accepts at most 825 days.
const CERTIFICATE_DAYS: i64 = 820;
const RENEWAL_DAYS: i64 = 730;

/// One node's handle on the authority.
pub(super) struct OwnAuthority {
    document: Document<Record>,
    /// From `--tls-name`. Only these are worth a new authority, which clients have to install again.
    required: Vec<String>,
    /// The addresses that the server listens on, beyond loopback.
    addresses: Vec<String>,
}

/// The state document of the authority and its last certificate. Its times are in Unix seconds.
#[derive(Default, Serialize, Deserialize)]
struct Record {
    names: Vec<String>,
    renew_at: i64,
    certificate: String,
    key: String,
    /// None if the certificate has signed itself, as those of earlier releases have.
    authority: Option<Authority>,
}

/// An authority's certificate and key, in PEM.
#[derive(Serialize, Deserialize)]
struct Authority {
    expires: i64,
    certificate: String,
    key: String,
}

impl OwnAuthority {
    pub fn new(documents: Arc<dyn Documents>, names: &[String], listen: &[Address]) -> Self {
        let addresses = listen.iter().filter_map(|address| match address {
            Address::Tcp(address) => Some(address.ip()),
            Address::Unix(_) => None,
        });
        let addresses = addresses.filter(|ip| !ip.is_unspecified() && !ip.is_loopback());
        Self {
            document: Document::new(documents, DOCUMENT),
            required: names.iter().filter(|name| !name.is_empty()).cloned().collect(),
            addresses: addresses.map(|ip| ip.to_string()).collect(),
        }
    }

    /// The certificate, which is made or renewed first if need be.
    pub async fn stored(&self) -> anyhow::Result<Stored> {
        let mut record = self.document.get().await?;
        if !self.is_good(&record) {
            self.document.update(|record| self.renew(record)).await?;
            let earlier = std::mem::replace(&mut record, self.document.get().await?);
            if !earlier.certificate.is_empty() && earlier.to_trust() != record.to_trust() {
                tracing::warn!("made a new certificate authority, which clients have to install");
            }
        }
        Ok(Stored { to_trust: Some(record.to_trust().to_owned()), ..record.stored() })
    }

    pub async fn warnings(&self) -> Vec<String> {
        let record = self.document.get().await.unwrap_or_default();
        let warning = |address| {
            format!(
                "the certificate does not cover {address}; with --tls-name {address} it would, but \
                 clients would have to install a new authority"
            )
        };
        self.addresses.iter().filter(|address| !record.covers(address)).map(warning).collect()
    }

    fn is_good(&self, record: &Record) -> bool {
        // Clients trust one without an authority itself, so it stays until it is about to expire.
        let grace =
            if record.authority.is_none() { CERTIFICATE_DAYS - RENEWAL_DAYS - 2 } else { 0 };
        self.is_covered(record) && now() < record.renew_at + grace * DAY
    }

    fn is_covered(&self, record: &Record) -> bool {
        self.required.iter().all(|name| record.covers(name))
    }

    fn renew(&self, record: &mut Record) -> anyhow::Result<()> {
        // Another node may have been faster.
        if self.is_good(record) {
            return Ok(());
        }
        let lasts = |authority: &Authority| authority.expires > now() + CERTIFICATE_DAYS * DAY;
        let authority = match record.authority.take().filter(lasts) {
            Some(authority) if self.is_covered(record) => authority,
            _ => {
                // The earlier names stay, or nodes with different ones would undo each other's work.
                for name in self.names_for_new_authority() {
                    if !record.covers(&name) {
                        record.names.push(name);
                    }
                }
                Authority::new(&record.names)?
            }
        };
        (record.certificate, record.key) = authority.issue(&record.names)?;
        (record.authority, record.renew_at) = (Some(authority), now() + RENEWAL_DAYS * DAY);
        Ok(())
    }

    fn names_for_new_authority(&self) -> Vec<String> {
        let mut names = self.required.clone();
        if names.is_empty() {
            let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
            names.extend([format!("{host}.local"), host]);
        }
        names.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
        names.extend(self.addresses.iter().cloned());
        names
    }
}

impl Record {
    fn covers(&self, name: &str) -> bool {
        self.names.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    fn to_trust(&self) -> &str {
        self.authority.as_ref().map_or(&self.certificate, |authority| &authority.certificate)
    }

    fn stored(&self) -> Stored {
        Stored { chain: self.certificate.clone(), key: self.key.clone(), ..Stored::default() }
    }
}

impl Authority {
    fn new(names: &[String]) -> anyhow::Result<Self> {
        let (mut parameters, key) = (parameters(names, AUTHORITY_DAYS)?, KeyPair::generate()?);
        parameters.subject_alt_names.clear();
        // Some clients refuse a second authority of the same name.
        let serial = short_hash(key.public_key_raw());
        let title = format!("ourdav on {:.40} ({serial:.8})", names[0]);
        parameters.distinguished_name.push(DnType::CommonName, title);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        parameters.name_constraints = Some(limited_to(names));
        let certificate = parameters.self_signed(&key)?.pem();
        Ok(Self { expires: now() + AUTHORITY_DAYS * DAY, certificate, key: key.serialize_pem() })
    }

    /// Gives a certificate and its key.
    fn issue(&self, names: &[String]) -> anyhow::Result<(String, String)> {
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?;
        let (mut parameters, key) = (parameters(names, CERTIFICATE_DAYS)?, KeyPair::generate()?);
        parameters.distinguished_name.push(DnType::CommonName, "ourdav server");
        parameters.is_ca = IsCa::ExplicitNoCa;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.use_authority_key_identifier_extension = true;
        Ok((parameters.signed_by(&key, &issuer)?.pem(), key.serialize_pem()))
    }
}

/// It is valid from yesterday on, for a client whose clock lags, and only for servers.
fn parameters(names: &[String], days: i64) -> anyhow::Result<CertificateParams> {
    let in_days = |days: i64| {
        let date = jiff::tz::Offset::UTC.to_datetime(Timestamp::from_second(now() + days * DAY)?);
        anyhow::Ok(rcgen::date_time_ymd(date.year().into(), date.month() as u8, date.day() as u8))
    };
    let mut parameters = CertificateParams::new(names).with_context(|| {
        format!("cannot make a certificate for {}; a name must be in ASCII", names.join(", "))
    })?;
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    (parameters.not_before, parameters.not_after) = (in_days(-1)?, in_days(days)?);
    Ok(parameters)
}

/// A permitted name also permits all beneath it, and a host called `cloud` or `dev` has a whole
/// top-level domain there. So what lies beneath is excluded, unless one of the names does.
fn limited_to(names: &[String]) -> NameConstraints {
    let (mut permitted_subtrees, mut excluded_subtrees) = (Vec::new(), Vec::new());
    for name in names {
        if let Ok(address) = name.parse::<IpAddr>() {
            let whole = if address.is_ipv4() { 32 } else { 128 };
            let subnet = CidrSubnet::from_addr_prefix(address, whole);
            permitted_subtrees.push(GeneralSubtree::IpAddress(subnet));
            continue;
        }
        let domain = name.trim_start_matches("*.").to_ascii_lowercase();
        let beneath = format!(".{domain}");
        if !names.iter().any(|other| other.to_ascii_lowercase().ends_with(&beneath)) {
            excluded_subtrees.push(GeneralSubtree::DnsName(beneath));
        }
        permitted_subtrees.push(GeneralSubtree::DnsName(domain));
    }
    NameConstraints { permitted_subtrees, excluded_subtrees }
}

/// What to serve until ACME has issued a certificate: the self-signed one that clients may trust
/// already, or else one that is not kept.
pub(super) async fn stopgap(
    documents: Arc<dyn Documents>,
    names: &[String],
) -> anyhow::Result<Stored> {
    let record = Document::<Record>::new(documents, DOCUMENT).get().await.unwrap_or_default();
    let mut stored = Stored { is_stopgap: true, ..record.stored() };
    if stored.chain.is_empty() {
        let made = rcgen::generate_simple_self_signed(names)?;
        (stored.chain, stored.key) = (made.cert.pem(), made.signing_key.serialize_pem());
    }
    Ok(stored)
}
