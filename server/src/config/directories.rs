//! The tables `[ldap]` and `[oidc]`. `docs/directories.md` describes each key.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use reqwest::Url;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::Deserialize;
use toml::Spanned;

use super::file::File;
use super::people::names;
use super::text::{read_secret, read_text};
use super::values::{Period, Several, Text};

/// Where a provider sends the browser back to, beneath the server's prefix.
pub(crate) const OPENID_CALLBACK: &str = "/.ourdav/openid/callback";

/// The table `[ldap]`, as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LdapTable {
    url: Spanned<String>,
    starttls: Option<bool>,
    ca_file: Option<PathBuf>,
    bind_dn: Option<String>,
    /// As [`Text`], or the error for an unquoted number would show it.
    bind_password: Option<Text<String>>,
    bind_password_file: Option<PathBuf>,
    base: String,
    filter: Option<Spanned<String>>,
    name_attribute: Option<Spanned<String>>,
    id_attribute: Option<Spanned<String>>,
    group_base: Option<String>,
    group_filter: Option<Spanned<String>>,
    recheck: Option<Text<Period>>,
}

/// The table `[oidc]`, as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct OidcTable {
    issuer: Spanned<String>,
    client_id: Text<String>,
    client_secret: Option<Text<String>>,
    client_secret_file: Option<PathBuf>,
    #[serde(default)]
    allow: Several<String>,
    label: Option<String>,
    ca_file: Option<PathBuf>,
    redirect_url: Option<Spanned<String>>,
    scopes: Option<Several<String>>,
    name_claim: Option<String>,
    groups_claim: Option<String>,
    recheck: Option<Text<Period>>,
    sign_in_lasts: Option<Text<Period>>,
}

/// How to reach an LDAP directory, and where its people are. It holds a secret, so has no `Debug`.
#[derive(Clone)]
pub(crate) struct LdapConfig {
    pub url: Url,
    pub uses_starttls: bool,
    pub roots: RootCertStore,
    /// The DN and password with which to search. With none, searches are anonymous.
    pub searcher: Option<(String, String)>,
    pub base: String,
    pub filter: String,
    pub name_attribute: String,
    pub id_attribute: String,
    pub group_base: String,
    /// With the placeholders `{dn}` and `{name}`.
    pub group_filter: String,
    /// How long an answer of the directory is believed.
    pub recheck: Duration,
}

/// How to reach an OpenID provider, and whom to admit. It holds a secret, so has no `Debug`.
#[derive(Clone)]
pub(crate) struct OpenIdConfig {
    /// As it was written, since issuers compare as text.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<String>,
    /// Names, `@groups` and `*`.
    pub allowed: Vec<String>,
    pub label: String,
    pub is_on_loopback: bool,
    pub roots: RootCertStore,
    pub redirect_url: Option<String>,
    pub scopes: Option<Vec<String>>,
    pub name_claim: String,
    pub groups_claim: String,
    /// How long an answer of the provider is believed.
    pub recheck: Duration,
    /// How long a sign-in is believed that has brought no refresh token.
    pub sign_in_lasts: Duration,
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost")
        || host.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Whether what is sent to this web address is encrypted, or stays on this machine.
pub(crate) fn is_confidential(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

/// A URL with a host, and with no login, query or fragment. Callers' errors must not quote the
/// text, which may hold a password.
fn plain_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| {
        url.host_str().is_some_and(|host| !host.is_empty())
            && url.username().is_empty()
            && url.password().or(url.query()).or(url.fragment()).is_none()
    })
}

/// The secret that `key` or `key_file` gives.
fn secret(
    file: &File,
    key: &str,
    text: &Option<Text<String>>,
    path: &Option<PathBuf>,
) -> anyhow::Result<Option<String>> {
    match (text, path) {
        (Some(_), Some(_)) => bail!("give only one of {key} and {key}_file"),
        (Some(Text(text)), None) if text.is_empty() => bail!("{key} is empty"),
        (Some(Text(text)), None) => Ok(Some(text.clone())),
        (None, path) => {
            path.as_ref().map(|path| read_secret(&file.folder().join(path))).transpose()
        }
    }
}

/// The authorities in `ca_file`, or else the system's.
fn roots(file: &File, ca_file: &Option<PathBuf>, uses_tls: bool) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca_file.as_ref().map(|path| file.folder().join(path)) {
        let text = read_text(&path)?;
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(text.as_bytes()).flatten());
        ensure!(!roots.is_empty(), "there is no PEM certificate in {}", path.display());
    } else if uses_tls {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        ensure!(!roots.is_empty(), "this system has no root certificates; set ca_file");
    }
    Ok(roots)
}

fn period_or(written: &Option<Text<Period>>, seconds: u64) -> Duration {
    written.as_ref().map_or(Duration::from_secs(seconds), |period| period.0.0)
}

impl LdapTable {
    /// Blocks.
    pub fn check(&self, file: &File) -> anyhow::Result<LdapConfig> {
        let refusal = |error: anyhow::Error| file.error_at(self.url.span(), format!("{error:#}"));
        let url = plain_url(self.url.get_ref())
            .filter(|url| matches!(url.scheme(), "ldap" | "ldaps") && url.path().len() <= 1)
            .context("url must be like ldaps://ldap.example.org, with no login and no base in it")
            .map_err(refusal)?;
        let is_ldaps = url.scheme() == "ldaps";
        let is_tls_meant = self.ca_file.is_some() || !is_loopback(&url);
        let uses_starttls = !is_ldaps && self.starttls.unwrap_or(is_tls_meant);
        let filter = |written: &Option<Spanned<String>>, usual: &str| {
            let Some(written) = written else { return Ok(usual.to_owned()) };
            let text = written.get_ref().trim();
            match text.starts_with('(') && ldap3::parse_filter(text).is_ok() {
                true => Ok(text.to_owned()),
                false => Err(file.error_at(
                    written.span(),
                    format!("{text:?} is not an LDAP filter like {usual}"),
                )),
            }
        };
        let attribute = |written: &Option<Spanned<String>>, usual: &str| {
            let Some(written) = written else { return Ok(usual.to_owned()) };
            let text = written.get_ref();
            let is_name = text.starts_with(|c: char| c.is_ascii_alphabetic())
                && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
            let cause = format!("{text:?} is not an attribute's name like {usual}");
            is_name.then(|| text.clone()).ok_or_else(|| file.error_at(written.span(), cause))
        };
        if let Some(written) = &self.filter
            && ["{", "%s", "%u"].iter().any(|placeholder| written.get_ref().contains(placeholder))
        {
            let cause = "filter takes no placeholder; the name is looked for in name_attribute";
            return Err(file.error_at(written.span(), cause));
        }
        if let Some(written) = &self.group_filter
            && !["{dn}", "{name}"].iter().any(|placeholder| written.get_ref().contains(placeholder))
        {
            let cause = "group_filter needs {dn} or {name}, or everyone would be in every group";
            return Err(file.error_at(written.span(), cause));
        }
        Ok(LdapConfig {
            roots: roots(file, &self.ca_file, is_ldaps || uses_starttls).map_err(refusal)?,
            url,
            uses_starttls,
            searcher: self.searcher(file).map_err(refusal)?,
            base: self.base.clone(),
            filter: filter(&self.filter, "(objectClass=person)")?,
            name_attribute: attribute(&self.name_attribute, "uid")?,
            id_attribute: attribute(&self.id_attribute, "entryUUID")?,
            group_base: self.group_base.as_ref().unwrap_or(&self.base).clone(),
            group_filter: filter(
                &self.group_filter,
                "(|(member={dn})(uniqueMember={dn})(memberUid={name}))",
            )?,
            recheck: period_or(&self.recheck, 60),
        })
    }

    fn searcher(&self, file: &File) -> anyhow::Result<Option<(String, String)>> {
        let password =
            secret(file, "bind_password", &self.bind_password, &self.bind_password_file)?;
        ensure!(
            self.bind_dn.is_some() == password.is_some(),
            "bind_dn goes with bind_password or bind_password_file; give both, or neither"
        );
        Ok(self.bind_dn.clone().zip(password))
    }
}

impl LdapConfig {
    pub fn sends_passwords_in_the_clear(&self) -> bool {
        self.url.scheme() == "ldap" && !self.uses_starttls && !is_loopback(&self.url)
    }
}

impl OidcTable {
    /// Blocks.
    pub fn check(&self, file: &File) -> anyhow::Result<OpenIdConfig> {
        if let Some(written) = &self.redirect_url
            && plain_url(written.get_ref()).is_none_or(|url| !url.path().ends_with(OPENID_CALLBACK))
        {
            let cause = format!("redirect_url must be like https://example.org{OPENID_CALLBACK}");
            return Err(file.error_at(written.span(), cause));
        }
        self.config(file).map_err(|error| file.error_at(self.issuer.span(), format!("{error:#}")))
    }

    fn config(&self, file: &File) -> anyhow::Result<OpenIdConfig> {
        let issuer = self.issuer.get_ref().trim();
        let url = plain_url(issuer)
            .filter(is_confidential)
            .context("issuer must be like https://id.example.org; http:// is only for loopback")?;
        ensure!(
            !url.path().contains("/.well-known/"),
            "issuer must end before /.well-known/, which is added to it"
        );
        ensure!(!self.client_id.0.is_empty(), "client_id is empty");
        // Anybody can have an account at a public provider.
        ensure!(
            !self.allow.0.is_empty(),
            "say who may sign in: allow = [\"@GROUP\", \"NAME\"], or \"*\" for everyone who has an \
             account at the provider"
        );
        let words = |list: &Several<String>| {
            list.0.iter().flat_map(|text| text.split_whitespace()).map(String::from).collect()
        };
        Ok(OpenIdConfig {
            issuer: issuer.to_owned(),
            client_id: self.client_id.0.clone(),
            client_secret: secret(
                file,
                "client_secret",
                &self.client_secret,
                &self.client_secret_file,
            )?,
            allowed: names(&self.allow),
            label: self.label.as_deref().or(url.host_str()).unwrap_or(issuer).to_owned(),
            is_on_loopback: is_loopback(&url),
            roots: roots(file, &self.ca_file, url.scheme() == "https")?,
            redirect_url: self.redirect_url.clone().map(Spanned::into_inner),
            scopes: self.scopes.as_ref().map(words),
            name_claim: self.name_claim.as_deref().unwrap_or("preferred_username").to_owned(),
            groups_claim: self.groups_claim.as_deref().unwrap_or("groups").to_owned(),
            recheck: period_or(&self.recheck, 5 * 60),
            sign_in_lasts: period_or(&self.sign_in_lasts, 24 * 3600),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passwords_leave_this_machine_only_encrypted_unless_that_is_turned_off() {
        for (keys, uses_starttls, is_in_the_clear) in [
            ("url = 'ldap://ldap.example.org'", true, false),
            ("url = 'ldap://127.0.0.1.example.org'", true, false),
            ("url = 'ldaps://ldap.example.org'", false, false),
            ("url = 'ldap://[::1]:3890'", false, false),
            ("url = 'ldap://ldap.example.org'\nstarttls = false", false, true),
        ] {
            let table: LdapTable = toml::from_str(&format!("base = 'dc=x'\n{keys}")).unwrap();
            let config = table.check(&File::default()).unwrap();
            let found = (config.uses_starttls, config.sends_passwords_in_the_clear());
            assert_eq!(found, (uses_starttls, is_in_the_clear), "{keys}");
        }
    }
}
