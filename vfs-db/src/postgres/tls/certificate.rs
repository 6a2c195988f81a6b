//! Checks on certificates that rustls, which follows the web's rules, does not make. The recipes in
//! PostgreSQL's manual give certificates of version 1, with the host only as their common name.

use std::net::IpAddr;

use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::{CertificateError, Error};
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

/// The most authorities between a certificate of version 1 and its root.
const INTERMEDIATES: u32 = 4;

type Algorithms<'a> = &'a [&'a dyn SignatureVerificationAlgorithm];

pub(super) fn parse<'a>(bytes: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    let (_, parsed) =
        X509Certificate::from_der(bytes).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed)
}

pub(super) fn has_signed(
    signer: &X509Certificate,
    message: &[u8],
    signature: &[u8],
    algorithms: Algorithms,
) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    algorithms.iter().any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

pub(super) fn check_time(certificate: &X509Certificate, now: UnixTime) -> Result<(), Error> {
    let (validity, now) = (certificate.validity(), now.as_secs() as i64);
    match now {
        _ if now < validity.not_before.timestamp() => Err(CertificateError::NotValidYet.into()),
        _ if now > validity.not_after.timestamp() => Err(CertificateError::Expired.into()),
        _ => Ok(()),
    }
}

pub(super) fn constrains_names(authority: &X509Certificate) -> bool {
    !matches!(authority.name_constraints(), Ok(None))
}

/// Whether it is an authority that may have `depth` others beneath it, and has no limit that is not
/// checked here.
fn may_issue(authority: &X509Certificate, depth: u32) -> bool {
    let allows =
        |extension: &x509_parser::prelude::X509Extension| match extension.parsed_extension() {
            ParsedExtension::BasicConstraints(basic) => {
                basic.path_len_constraint.is_none_or(|most| depth <= most)
            }
            ParsedExtension::KeyUsage(usage) => usage.key_cert_sign(),
            ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
            ParsedExtension::NameConstraints(_) => false,
            _ => !extension.critical,
        };
    authority.is_ca() && authority.extensions().iter().all(allows)
}

/// Follows the issuers of a certificate of version 1 up to one of the roots.
pub(super) fn check_chain<'a>(
    own: &'a X509Certificate<'a>,
    intermediates: &'a [X509Certificate<'a>],
    roots: &'a [X509Certificate<'a>],
    now: UnixTime,
    algorithms: Algorithms,
) -> Result<(), Error> {
    check_time(own, now)?;
    let mut subject = own;
    for depth in 0..=INTERMEDIATES {
        let (message, signature) = (subject.tbs_certificate.as_ref(), &subject.signature_value);
        let has_issued = |issuer: &X509Certificate| {
            issuer.subject().as_raw() == subject.issuer().as_raw()
                && check_time(issuer, now).is_ok()
                && has_signed(issuer, message, &signature.data, algorithms)
        };
        // A root of version 1 has no way to say that it is an authority.
        let is_authority = |root: &X509Certificate| root.version().0 == 0 || may_issue(root, depth);
        if roots.iter().any(|root| is_authority(root) && has_issued(root)) {
            return Ok(());
        }
        let issuer = intermediates.iter().find(|it| may_issue(it, depth) && has_issued(it));
        subject = issuer.ok_or(CertificateError::UnknownIssuer)?;
    }
    Err(CertificateError::UnknownIssuer.into())
}

/// A leading `*` stands for one label.
fn fits(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => domain.eq_ignore_ascii_case(rest),
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

/// The host must be among the alternative names of its kind. If `is_lenient`, an address may be
/// listed as a domain too, and the common name counts where there is no name of the host's kind.
pub(super) fn check_name(
    own: &X509Certificate,
    host: &ServerName,
    is_lenient: bool,
) -> Result<(), Error> {
    let is_address = matches!(host, ServerName::IpAddress(_));
    let listed = own.subject_alternative_name().map_err(|_| CertificateError::BadEncoding)?;
    let of_its_kind = |name: &GeneralName| match *name {
        GeneralName::DNSName(name) if !is_address => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) if is_address => {
            let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            let address = short.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(address.map(|address| address.to_string()).unwrap_or_default())
        }
        _ => None,
    };
    let listed = listed.iter().flat_map(|extension| &extension.value.general_names);
    let mut names: Vec<String> = listed.clone().filter_map(of_its_kind).collect();
    if names.is_empty() && is_lenient {
        let common = own.subject().iter_common_name().next();
        names.extend(common.and_then(|name| name.as_str().ok()).map(String::from));
    }
    if is_address && is_lenient {
        names.extend(listed.filter_map(|name| match *name {
            GeneralName::DNSName(name) => Some(name.to_owned()),
            _ => None,
        }));
    }
    let text = host.to_str();
    if names.iter().any(|name| if is_address { *name == text } else { fits(name, &text) }) {
        return Ok(());
    }
    Err(CertificateError::NotValidForNameContext { expected: host.to_owned(), presented: names }
        .into())
}
