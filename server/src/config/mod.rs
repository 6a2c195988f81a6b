//! Flags, variables and the file, merged and checked. Flags beat variables, which beat the file.

mod address;
mod backup;
mod directories;
mod file;
mod flags;
mod password;
mod people;
mod rules;
mod settings;
mod store;
mod text;
mod tls;
mod values;

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use vfs_core::{Durability, VfsPath};
use vfs_db::Retention;

pub(crate) use self::address::Address;
pub(crate) use self::backup::{BackupConfig, BackupPlace, Destination, check_local};
pub(crate) use self::directories::{LdapConfig, OPENID_CALLBACK, OpenIdConfig, is_confidential};
use self::file::{File, History};
pub(crate) use self::flags::{Flags, Place};
pub(crate) use self::password::PasswordHash;
pub(crate) use self::people::check_name;
pub(crate) use self::rules::{Right, Rule, Rules};
pub(crate) use self::settings::{DavSettings, Settings, Switches};
pub(crate) use self::store::StoreSpec;
pub(crate) use self::text::{read_lossily, read_secret, read_text, suggestion};
pub(crate) use self::tls::{AcmeConfig, TlsSource};
use self::values::Text;
pub(crate) use self::values::{LogFormat, Period, Size};

const DEFAULT_STORE: &str = "ourdav-data";

/// A store, and the path at which it is served.
#[derive(Clone, Debug)]
pub(crate) struct Mount {
    pub path: VfsPath,
    pub store: StoreSpec,
    pub is_read_only: bool,
    pub quota: Option<u64>,
    /// None leaves the rules that the store has.
    pub retention: Option<Retention>,
}

/// The whole configuration, merged and checked.
pub(crate) struct Config {
    pub file: Option<PathBuf>,
    /// Shortest path first.
    pub mounts: Vec<Mount>,
    pub state: Option<PathBuf>,
    pub listen: Vec<Address>,
    pub tls: Option<TlsSource>,
    pub durability: Durability,
    pub log_format: LogFormat,
    pub users: HashMap<String, PasswordHash>,
    pub htpasswd: Option<PathBuf>,
    pub ldap: Option<LdapConfig>,
    pub openid: Option<OpenIdConfig>,
    pub backup: Option<BackupConfig>,
    pub home_quota: Option<u64>,
    pub user_quotas: HashMap<String, u64>,
    pub settings: Settings,
}

fn or_else<T: Clone>(preferred: &[T], otherwise: &[T]) -> Vec<T> {
    if preferred.is_empty() { otherwise } else { preferred }.to_vec()
}

impl Config {
    /// Blocks.
    pub fn load(store: Option<&str>, flags: &Flags) -> anyhow::Result<Self> {
        let file = flags.place.config.as_deref().map_or_else(|| Ok(File::default()), File::read)?;
        let path = |flag: &Option<PathBuf>, key: &Option<PathBuf>| {
            flag.clone().or_else(|| key.as_ref().map(|key| file.folder().join(key)))
        };
        let settings =
            settings(flags, &file, path(&flags.metrics_token_file, &file.metrics_token_file))?;
        let (home_quota, user_quotas) = people::quotas(&file, settings.rules.homes.is_some())?;
        let tls = TlsSource::of(flags, &file)?;
        let mounts = mounts(store, flags, &file)?;
        Ok(Self {
            file: flags.place.config.clone(),
            backup: file.backup.as_ref().map(|table| table.check(&file, &mounts)).transpose()?,
            mounts,
            state: path(&flags.place.state, &file.state),
            listen: addresses(flags, &file, tls.as_ref()),
            tls,
            durability: if flags.no_sync.or(file.no_sync) == Some(true) {
                Durability::Unsynced
            } else {
                Durability::Synced
            },
            log_format: flags.log_format.or(file.log_format).unwrap_or_default(),
            users: people::users(flags, &file)?,
            htpasswd: path(&flags.htpasswd, &file.htpasswd),
            ldap: file.ldap.as_ref().map(|table| table.check(&file)).transpose()?,
            openid: file.oidc.as_ref().map(|table| table.check(&file)).transpose()?,
            home_quota,
            user_quotas,
            settings,
        })
    }
}

fn addresses(flags: &Flags, file: &File, tls: Option<&TlsSource>) -> Vec<Address> {
    let mut addresses = or_else(&flags.listen, &file.listen.0);
    if addresses.is_empty()
        || (flags.port.is_some()
            && !addresses.iter().any(|address| matches!(address, Address::Tcp(_))))
    {
        let usual: &[SocketAddr] = match tls {
            // That is where an ACME server comes to validate a name.
            Some(TlsSource::Acme(_)) => {
                &[(Ipv4Addr::UNSPECIFIED, 443).into(), (Ipv6Addr::UNSPECIFIED, 443).into()]
            }
            _ => &[(Ipv4Addr::LOCALHOST, 8080).into()],
        };
        addresses = usual.iter().copied().map(Address::Tcp).collect();
    }
    for address in &mut addresses {
        if let (Address::Tcp(address), Some(port)) = (address, flags.port) {
            address.set_port(port);
        }
    }
    addresses
}

fn settings(flags: &Flags, file: &File, token_file: Option<PathBuf>) -> anyhow::Result<Settings> {
    let (usual, limits) = (Settings::default(), &file.limits);
    let token = token_file
        .as_deref()
        .map(read_secret)
        .transpose()?
        .or_else(|| file.metrics_token.clone().map(|token| token.0));
    ensure!(token.as_deref() != Some(""), "metrics_token is empty");
    let max_upload = flags.max_upload.or(limits.max_upload.as_ref().map(|size| size.0));
    Ok(Settings {
        prefix: flags
            .prefix
            .clone()
            .or_else(|| file.prefix.clone().map(|path| path.0))
            .unwrap_or(usual.prefix),
        rules: people::rules(flags, file)?,
        admins: file.admins.as_ref().map_or(usual.admins, people::names),
        audit_keep: file.audit_keep.as_ref().map_or(usual.audit_keep, |period| period.0.0),
        metrics_token: token,
        cors_origins: or_else(&flags.cors_origin, &file.cors_origins.0)
            .into_iter()
            .map(|origin| origin.0)
            .collect(),
        trusted_proxies: or_else(&flags.trusted_proxy, &file.trusted_proxies.0)
            .iter()
            .map(|network| network.0)
            .collect(),
        dav: DavSettings {
            switches: file.clients,
            max_upload_bytes: max_upload.map(|size| size.0),
            upload_expiry: limits
                .upload_expiry
                .as_ref()
                .map_or(usual.dav.upload_expiry, |period| period.0.0),
        },
        max_connections: limits.connections.map_or(usual.max_connections, usize::from),
        memory: limits.memory.as_ref().map_or(usual.memory, |memory| memory.0),
        idle_timeout: limits.idle_timeout.as_ref().map_or(usual.idle_timeout, |period| period.0.0),
        stall_timeout: limits
            .stall_timeout
            .as_ref()
            .map_or(usual.stall_timeout, |period| period.0.0),
        session_life: limits.session_life.as_ref().map_or(usual.session_life, |period| period.0.0),
        allows_shares: file.share_links.unwrap_or(usual.allows_shares),
        data_fingerprint: file.data_fingerprint.clone(),
    })
}

fn mounts(store: Option<&str>, flags: &Flags, file: &File) -> anyhow::Result<Vec<Mount>> {
    let blobs = flags.place.blobs.as_deref().or(file.blobs.as_deref());
    let plain = |path: VfsPath, store: StoreSpec| Mount {
        quota: file.quota.as_ref().filter(|_| path.is_root()).map(|size| size.0.0),
        path,
        store: store.with_blobs(blobs),
        is_read_only: false,
        retention: retention(flags, None, file.history.as_ref()),
    };
    let mut mounts = Vec::from_iter(
        file.store.as_ref().map(|Text(store)| plain(VfsPath::root(), store.within(file.folder()))),
    );
    for mount in &file.mounts {
        let path = mount.path.get_ref().0.clone();
        if mounts.iter().any(|other| other.path.folded() == path.folded()) {
            return Err(file.error_at(mount.path.span(), format!("{path} is mounted twice")));
        }
        let quota = mount
            .quota
            .as_ref()
            .or(file.quota.as_ref().filter(|_| path.is_root()))
            .map(|size| size.0.0);
        mounts.push(Mount {
            path,
            store: mount.store.0.within(file.folder()).with_blobs(mount.blobs.as_deref().or(blobs)),
            is_read_only: mount.read_only,
            quota,
            retention: retention(flags, mount.history.as_ref(), file.history.as_ref()),
        });
    }
    let mut given = Vec::from_iter(store.map(|store| Ok(plain(VfsPath::root(), store.parse()?))));
    given.extend(flags.place.mount.iter().map(|text| {
        let (path, store) = text
            .split_once('=')
            .filter(|(path, _)| path.starts_with('/'))
            .context("--mount takes /PREFIX=STORE")?;
        Ok(plain(path.parse()?, store.parse()?))
    }));
    let given = given.into_iter().collect::<anyhow::Result<Vec<Mount>>>()?;
    mounts.retain(|mount| given.iter().all(|other| other.path.folded() != mount.path.folded()));
    mounts.extend(given);
    if mounts.is_empty() {
        mounts.push(plain(VfsPath::root(), StoreSpec::Embedded(file.folder().join(DEFAULT_STORE))));
    }
    mounts
        .iter_mut()
        .for_each(|mount| mount.is_read_only |= flags.read_only.or(file.read_only) == Some(true));
    ensure!(
        blobs.is_none() || mounts.iter().any(|mount| matches!(mount.store, StoreSpec::Postgres(_))),
        "--blobs goes with a postgres:// store"
    );
    mounts.sort_by_key(|mount| (mount.path.depth(), mount.path.clone()));
    Ok(mounts)
}

/// Each key of a mount's own table beats the same key of the general one.
fn retention(flags: &Flags, own: Option<&History>, general: Option<&History>) -> Option<Retention> {
    fn key<T>(tables: [Option<&History>; 2], get: impl Fn(&History) -> Option<T>) -> Option<T> {
        tables.into_iter().flatten().find_map(get)
    }
    let (tables, mut retention) = ([own, general], Retention::default());
    let keep = flags.history.or(key(tables, |table| Some(table.keep.as_ref()?.0)));
    retention.age = keep.map_or(retention.age, |keep| keep.0);
    retention.versions = key(tables, |table| table.versions);
    retention.bytes = key(tables, |table| Some(table.size.as_ref()?.0.0));
    retention.snapshot_interval = key(tables, |table| Some(table.snapshot_every.as_ref()?.0.0));
    retention.snapshots_kept =
        key(tables, |table| table.snapshots_kept).map_or(retention.snapshots_kept, u64::from);
    (keep.is_some() || own.or(general).is_some()).then_some(retention)
}
