//! Which servers' certificates are accepted.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::x509::X509Version;

use super::certificate::{self, parse};

/// The certificates that vouch for a server, and whether its name must fit too.
#[derive(Debug)]
pub(super) struct Trust {
    roots: Vec<CertificateDer<'static>>,
    anchors: RootCertStore,
    checks_name: bool,
}

impl Trust {
    /// None if no certificate can be used.
    pub fn new(roots: Vec<CertificateDer<'static>>, checks_name: bool) -> Option<Self> {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(roots.iter().cloned());
        (!anchors.is_empty()).then_some(Self { roots, anchors, checks_name })
    }
}

/// A verifier that accepts what libpq does. Without a [`Trust`] that is any certificate whose key the
/// server holds.
#[derive(Debug)]
pub(super) struct Verifier {
    pub trust: Option<Trust>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let (own, algorithms) = (parse(presented)?, self.algorithms.all);
        let roots: Vec<_> = trust.roots.iter().filter_map(|root| parse(root).ok()).collect();
        let others: Vec<_> = intermediates.iter().map(parse).collect::<Result<_, _>>()?;
        if trust.roots.iter().any(|root| root[..] == presented[..]) {
            // A self-signed certificate usually calls itself an authority, which rustls refuses.
            certificate::check_time(&own, now)?;
        } else if own.version() == X509Version::V1 {
            certificate::check_chain(&own, &others, &roots, now, algorithms)?;
        } else {
            let own = ParsedCertificate::try_from(presented)?;
            let anchors = &trust.anchors;
            verify_server_cert_signed_by_trust_anchor(
                &own,
                anchors,
                intermediates,
                now,
                algorithms,
            )?;
        }
        if trust.checks_name {
            // Only the alternative names have been held to an authority's name constraints.
            let is_constrained = others.iter().chain(&roots).any(certificate::constrains_names);
            certificate::check_name(&own, name, !is_constrained)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let scheme = self.algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = scheme.map_or(&[][..], |(_, algorithms)| algorithms);
        match certificate::has_signed(&parse(presented)?, message, signed.signature(), algorithms) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let own = parse(presented)?;
        let key = own.public_key().raw.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
