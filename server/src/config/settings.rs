//! The settings that govern requests, as the configuration gives them.

use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use vfs_core::VfsPath;

use super::Rules;
use super::values::Size;

/// All settings but those of storage, users, TLS and the log.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub prefix: VfsPath,
    pub rules: Rules,
    pub admins: Vec<String>,
    /// How long the audit trail keeps an event.
    pub audit_keep: Duration,
    pub metrics_token: Option<String>,
    pub cors_origins: Vec<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub dav: DavSettings,
    pub max_connections: usize,
    pub memory: Memory,
    pub idle_timeout: Duration,
    pub stall_timeout: Duration,
    pub allows_shares: bool,
    /// How long a browser may stay signed in.
    pub session_life: Duration,
    /// Any text. Another one tells sync clients that the files have been restored.
    pub data_fingerprint: Option<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            prefix: VfsPath::root(),
            rules: Rules::default(),
            admins: vec!["admin".into()],
            audit_keep: Duration::from_secs(90 * 24 * 3600),
            metrics_token: None,
            cors_origins: Vec::new(),
            trusted_proxies: Vec::new(),
            dav: DavSettings::default(),
            max_connections: 4096,
            memory: Memory(384 << 20),
            idle_timeout: Duration::from_secs(75),
            stall_timeout: Duration::from_secs(120),
            allows_shares: true,
            session_life: Duration::from_secs(30 * 24 * 3600),
            data_fingerprint: None,
        }
    }
}

/// The budget for all buffers, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Memory(usize);

impl Memory {
    /// With less, a client's share would not hold a few transfers and their connections.
    const LEAST: u64 = 16 << 20;

    /// The part with which stores gather large batches and read ahead.
    pub fn for_stores(self) -> usize {
        self.0 / 4
    }

    /// The part that requests and connections reserve.
    pub fn for_requests(self) -> usize {
        self.0 - self.for_stores()
    }
}

impl FromStr for Memory {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse()? {
            Size(bytes @ Self::LEAST..) => Ok(Self(usize::try_from(bytes).unwrap_or(usize::MAX))),
            _ => Err(format!("{text:?} is too little memory; give at least 16MiB")),
        }
    }
}

/// The settings that WebDAV methods heed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DavSettings {
    pub switches: Switches,
    pub max_upload_bytes: Option<u64>,
    /// How long a staged upload waits for its next piece.
    pub upload_expiry: Duration,
}

impl Default for DavSettings {
    fn default() -> Self {
        let upload_expiry = Duration::from_secs(24 * 3600);
        Self { switches: Default::default(), max_upload_bytes: None, upload_expiry }
    }
}

/// The table `[clients]`: choices where clients pull in opposite directions.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Switches {
    /// Lets Office send OPTIONS, HEAD and UNLOCK without credentials.
    pub office_anonymous: bool,
    /// Reports quota to Finder too, which makes macOS 15.4 stall when it mounts.
    pub finder_quota: bool,
    /// Leaves `._*` and `.DS_Store` out of listings.
    pub hide_apple_files: bool,
}
