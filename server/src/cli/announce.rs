//! What the server says when it starts.

use std::fmt::Write as _;
use std::io::Write as _;
use std::path::Path;

use super::report;
use crate::app::StateHome;
use crate::app::assemble::Stores;
use crate::app::certificate::CERTIFICATE_FILE;
use crate::config::{Address, Config, StoreSpec, TlsSource};
use crate::http::url;
use crate::net::fingerprint;

/// What a start has to say about who administers the server.
pub(super) enum Administrator {
    /// It has made the first user, with this password.
    New(String),
    Known,
    Nobody,
}

fn urls(config: &Config, addresses: &[Address]) -> Vec<String> {
    let (scheme, prefix) = (
        if config.tls.is_some() { "https" } else { "http" },
        url::href_of(&config.settings.prefix),
    );
    let url_of = |address: &Address| match address {
        Address::Tcp(address) if address.ip().is_unspecified() => {
            format!(
                "{scheme}://{}:{}{prefix}/",
                rustix::system::uname().nodename().to_string_lossy(),
                address.port()
            )
        }
        Address::Tcp(address) => format!("{scheme}://{address}{prefix}/"),
        Address::Unix(_) => address.to_string(),
    };
    addresses.iter().map(url_of).collect()
}

/// The URL of the tree, unless the server listens only on Unix sockets.
pub(super) fn url(config: &Config, addresses: &[Address]) -> Option<String> {
    match &config.tls {
        // ACME validates a name at port 443, so that is where the name leads here.
        Some(TlsSource::Acme(acme)) => {
            Some(format!("https://{}{}/", acme.names[0], url::href_of(&config.settings.prefix)))
        }
        _ => urls(config, addresses).into_iter().find(|url| url.starts_with("http")),
    }
}

pub(super) fn announce(
    (config, stores): (&Config, &Stores),
    addresses: &[Address],
    home: &StateHome,
    to_trust: Option<&str>,
    administrator: Administrator,
) {
    risks(config, addresses, home).iter().for_each(|risk| tracing::warn!("{risk}"));
    let mut text = format!("ourdav is serving at {}\n", urls(config, addresses).join(" and "));
    for mount in &config.mounts {
        let _ = writeln!(
            text,
            "  {} is {}{}",
            mount.path,
            mount.store,
            if mount.is_read_only { ", read-only" } else { "" }
        );
        let folder = stores[&mount.store].folder.as_ref().filter(|_| !mount.is_read_only);
        let rules = folder.and_then(|folder| folder.retention());
        let obstacle = folder.and_then(|folder| folder.check_history().err());
        if let Some(cause) = obstacle.filter(|_| rules.is_some()) {
            let _ = writeln!(text, "    Replaced and deleted files are not kept: {cause}.");
        } else if let Some(rules) = rules {
            let limit = if rules.bytes.is_none() { ", at most a tenth of the disk" } else { "" };
            let _ = writeln!(
                text,
                "    Replaced and deleted files are kept in its .ourdav/history ({}{limit}).\n    \
                 To turn that off and erase them, add --history off.",
                report::retention(rules)
            );
        }
    }
    if let Some(backup) = &config.backup {
        let _ = writeln!(text, "  Encrypted backups go to {}.", backup.place.destination);
        for mount in config.mounts.iter().filter(|it| matches!(it.store, StoreSpec::Folder(_))) {
            let _ = writeln!(text, "    They leave out {}, which is a plain folder.", mount.path);
        }
    }
    if let Some(url) = url(config, addresses) {
        let _ = write!(
            text,
            "\nOpen it in a browser, or mount it:\n  \
             Linux    sudo mount -t davfs {url} /mnt\n  \
             macOS    Finder > Go > Connect to Server > {url}\n  \
             Windows  net use * {url}{}\n",
            if config.tls.is_some() { "" } else { "   (Windows sends a password only over HTTPS)" }
        );
    }
    if let Some(fingerprint) = to_trust.and_then(fingerprint) {
        let copy = home.folder().map(|folder| folder.join(CERTIFICATE_FILE));
        let _ = writeln!(
            text,
            "\nThe certificate is self-signed. To trust it, clients install\n  {}.ourdav/authority.crt{}\n\
             whose SHA-256 fingerprint is\n  {fingerprint}",
            url(config, addresses).unwrap_or("/".into()),
            copy.map(|copy| format!("\n  or {}", copy.display())).unwrap_or_default(),
        );
    }
    let _ = match administrator {
        Administrator::New(password) => writeln!(
            text,
            "\nNo user was configured, so an administrator was made. This is shown only once:\n  user: admin\n  password: {password}"
        ),
        Administrator::Known => Ok(()),
        Administrator::Nobody => writeln!(
            text,
            "\nNo user is an administrator. To manage people in the browser, run `ourdav user promote NAME`."
        ),
    };
    let _ = std::io::stdout().write_all(text.as_bytes());
}

/// The warnings about a configuration that works, but may not do what was meant.
pub(super) fn risks(config: &Config, addresses: &[Address], home: &StateHome) -> Vec<String> {
    let mut risks = Vec::new();
    let is_open = |address: &&Address| matches!(address, Address::Tcp(address) if !address.ip().to_canonical().is_loopback());
    for address in addresses.iter().filter(is_open).filter(|_| config.tls.is_none()) {
        risks.push(format!(
            "passwords are sent in the clear to {address}; use --acme, --tls-cert or --tls-self-signed, unless a proxy in front does TLS"
        ));
    }
    let is_443 =
        |address: &Address| matches!(address, Address::Tcp(address) if address.port() == 443);
    if matches!(config.tls, Some(TlsSource::Acme(_))) && !addresses.iter().any(is_443) {
        risks.push("ACME validates a name at port 443, so forward that port to this server".into());
    }
    let state = home.folder().map(Path::to_owned);
    if state.is_some()
        && config.mounts.iter().any(|mount| matches!(mount.store, StoreSpec::Postgres(_)))
    {
        risks.push(
            "with --state, this node shares no locks, users, share links or quotas with others"
                .into(),
        );
    }
    let stores = config.mounts.iter().filter_map(|mount| {
        if let StoreSpec::Embedded(folder) = &mount.store { Some(folder) } else { None }
    });
    let key = config
        .tls
        .iter()
        .filter_map(|tls| if let TlsSource::Files { key, .. } = tls { Some(key) } else { None });
    let real = |path: &Path| path.canonicalize().ok();
    for secret in state
        .iter()
        .chain(stores)
        .chain(key)
        .chain(&config.htpasswd)
        .chain(&config.file)
        .filter_map(|path| real(path))
    {
        let holds = |store: &StoreSpec| matches!(store, StoreSpec::Folder(folder) if real(folder).is_some_and(|folder| secret.starts_with(folder)));
        if config.mounts.iter().any(|mount| holds(&mount.store)) {
            risks.push(format!(
                "{} lies in a served folder, where users may be able to read or change it",
                secret.display()
            ));
        }
    }
    risks
}
