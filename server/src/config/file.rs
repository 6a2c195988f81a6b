//! The TOML file. `docs/configuration.md` describes each key.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use serde::Deserialize;
use toml::Spanned;
use vfs_core::VfsPath;

use super::backup::BackupTable;
use super::directories::{LdapTable, OidcTable};
use super::settings::Memory;
use super::text::{read_text, suggestion};
use super::values::{Keep, LogFormat, Network, Origin, Period, Several, Size, Text};
use super::{Address, PasswordHash, StoreSpec, Switches};

/// The configuration file, as it is written.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub store: Option<Text<StoreSpec>>,
    pub blobs: Option<String>,
    pub quota: Option<Text<Size>>,
    pub listen: Several<Address>,
    pub prefix: Option<Text<VfsPath>>,
    pub state: Option<PathBuf>,
    pub read_only: Option<bool>,
    pub no_sync: Option<bool>,
    pub log_format: Option<LogFormat>,
    pub htpasswd: Option<PathBuf>,
    pub admins: Option<Several<String>>,
    pub audit_keep: Option<Text<Period>>,
    pub metrics_token: Option<Text<String>>,
    pub metrics_token_file: Option<PathBuf>,
    pub trusted_proxies: Several<Network>,
    pub cors_origins: Several<Origin>,
    pub share_links: Option<bool>,
    pub data_fingerprint: Option<String>,
    pub homes: Option<Text<VfsPath>>,
    pub home_quota: Option<Spanned<Text<Size>>>,
    pub tls: Tls,
    pub ldap: Option<LdapTable>,
    pub oidc: Option<OidcTable>,
    pub history: Option<History>,
    pub backup: Option<BackupTable>,
    pub limits: Limits,
    pub clients: Switches,
    pub mounts: Vec<Mount>,
    pub users: BTreeMap<Spanned<String>, User>,
    pub groups: BTreeMap<String, Several<String>>,
    pub rules: Vec<Rule>,
    #[serde(skip)]
    pub source: (PathBuf, String),
}

/// The table `[tls]`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Tls {
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
    pub self_signed: Option<bool>,
    pub names: Several<String>,
    pub acme: Several<String>,
    pub acme_directory: Option<String>,
    pub acme_ca_file: Option<PathBuf>,
}

/// The table `[history]`, or a mount's own.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct History {
    pub keep: Option<Text<Keep>>,
    pub versions: Option<u64>,
    pub size: Option<Text<Size>>,
    pub snapshot_every: Option<Text<Period>>,
    pub snapshots_kept: Option<std::num::NonZeroU64>,
}

/// The table `[limits]`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Limits {
    pub max_upload: Option<Text<Size>>,
    pub upload_expiry: Option<Text<Period>>,
    pub connections: Option<NonZeroUsize>,
    pub memory: Option<Text<Memory>>,
    pub idle_timeout: Option<Text<Period>>,
    pub stall_timeout: Option<Text<Period>>,
    pub session_life: Option<Text<Period>>,
}

/// One of the tables `[[mounts]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Mount {
    pub path: Spanned<Text<VfsPath>>,
    pub store: Text<StoreSpec>,
    pub blobs: Option<String>,
    #[serde(default)]
    pub read_only: bool,
    pub quota: Option<Text<Size>>,
    pub history: Option<History>,
}

/// One of the tables `[users.NAME]`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct User {
    /// As [`Text`], so that a number needs no quotes.
    pub password: Option<Text<String>>,
    pub password_file: Option<PathBuf>,
    pub password_hash: Option<PasswordHash>,
    pub quota: Option<Text<Size>>,
}

/// One of the tables `[[rules]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rule {
    pub path: Spanned<Text<VfsPath>>,
    #[serde(default)]
    pub none: Several<String>,
    #[serde(default)]
    pub read: Several<String>,
    #[serde(default)]
    pub write: Several<String>,
}

impl File {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let empty =
            Self { source: (std::path::absolute(path)?, read_text(path)?), ..Self::default() };
        match toml::from_str(&empty.source.1) {
            Ok(file) => Ok(Self { source: empty.source, ..file }),
            // Not the error's own text, which quotes the line, and with it perhaps a password.
            Err(error) => {
                let message = error.message();
                let cause = without_value(message).unwrap_or_else(|| with_suggestion(message));
                Err(empty.error_at(error.span().unwrap_or_default(), cause))
            }
        }
    }

    pub fn error_at(&self, span: Range<usize>, cause: impl std::fmt::Display) -> anyhow::Error {
        let line = 1 + self.source.1.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        anyhow!("{}, line {line}: {cause}", self.source.0.display())
    }

    /// Where the file's relative paths start.
    pub fn folder(&self) -> &Path {
        self.source.0.parent().unwrap_or(Path::new(""))
    }
}

/// serde says `invalid type: string "a", expected b`, and that string may be a password.
fn without_value(message: &str) -> Option<String> {
    let rest = message.strip_prefix("invalid type: ").or(message.strip_prefix("invalid value: "))?;
    let (found, expected) = rest.rsplit_once(", expected ")?;
    let in_toml = |kind| match kind {
        "map" => "table",
        "sequence" => "list",
        "floating point" => "number",
        other => other,
    };
    let found = in_toml(found.split(['"', '`']).next()?.trim());
    Some(match expected.strip_prefix("a ") {
        Some(kind) => format!("expected a {}, not this {found}", in_toml(kind)),
        None if expected.starts_with("struct ") => format!("expected a table, not this {found}"),
        None => format!("expected {expected}, not this {found}"),
    })
}

/// serde says "unknown field `a`, expected one of `b`, `c`".
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let wrong = quoted.next().filter(|_| message.starts_with("unknown field"));
    match wrong.and_then(|wrong| Some((wrong, suggestion(wrong, quoted)?))) {
        Some((wrong, hint)) => format!("unknown key `{wrong}`; {hint}"),
        None => message.replacen("unknown field", "unknown key", 1),
    }
}
