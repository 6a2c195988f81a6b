//! The flags of `ourdav serve`, each with its variable.

use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, ValueHint};
use vfs_core::VfsPath;

use super::Address;
use super::values::{Keep, LogFormat, Network, Origin, Size};

/// What is served, and so where its state lies. Stores stay text until they are parsed together,
/// so that clap never prints one with a password in it.
#[derive(Args, Clone, Debug, Default)]
pub(crate) struct Place {
    /// Read settings from this TOML file
    #[arg(long, env = "OURDAV_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Serve a store under a path; may be repeated
    #[arg(
        long,
        env = "OURDAV_MOUNT",
        value_name = "/PREFIX=STORE",
        value_delimiter = '\n',
        hide_env_values = true
    )]
    pub mount: Vec<String>,
    /// Keep locks, stored users and share links in this folder
    #[arg(long, env = "OURDAV_STATE", value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub state: Option<PathBuf>,
    /// Where a postgres:// store keeps content: s3://BUCKET/PREFIX or file:///DIR
    #[arg(long, env = "OURDAV_BLOBS", value_name = "URL")]
    pub blobs: Option<String>,
}

// The flags of `serve`, each with its variable.
#[derive(Args, Clone, Debug, Default)]
pub(crate) struct Flags {
    #[command(flatten)]
    pub place: Place,
    /// Listen on HOST:PORT or unix:PATH; may be repeated [default: 127.0.0.1:8080, or with --acme, port 443 of every address]
    #[arg(long, env = "OURDAV_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    pub listen: Vec<Address>,
    /// Listen on this port
    #[arg(long, env = "OURDAV_PORT", value_name = "N")]
    pub port: Option<u16>,
    /// Add a user; may be repeated
    #[arg(
        long,
        env = "OURDAV_USER",
        value_name = "NAME:PASSWORD",
        value_delimiter = '\n',
        hide_env_values = true
    )]
    pub user: Vec<String>,
    /// Add the users in this file, one NAME:PASSWORD on each line
    #[arg(long, env = "OURDAV_USER_FILE", value_name = "FILE")]
    pub user_file: Option<PathBuf>,
    /// Add the users of an htpasswd file
    #[arg(long, env = "OURDAV_HTPASSWD", value_name = "FILE")]
    pub htpasswd: Option<PathBuf>,
    /// Give each user a private folder in this one
    #[arg(long, env = "OURDAV_HOMES", value_name = "/PATH")]
    pub homes: Option<VfsPath>,
    /// Refuse every change
    #[arg(long, env = "OURDAV_READ_ONLY", action = ArgAction::Set, num_args = 0, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub read_only: Option<bool>,
    /// Acknowledge writes before they are synced; a crash may then lose the latest
    #[arg(long, env = "OURDAV_NO_SYNC", action = ArgAction::Set, num_args = 0, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub no_sync: Option<bool>,
    /// Keep history for this long: like 90d, or off, or forever [default: as stored, at first 30d]
    #[arg(long, env = "OURDAV_HISTORY", value_name = "TIME")]
    pub history: Option<Keep>,
    /// Serve HTTPS with a certificate for this host name from Let's Encrypt, and agree to its terms; may be repeated
    #[arg(long, env = "OURDAV_ACME", value_name = "NAME", value_delimiter = ',')]
    pub acme: Vec<String>,
    /// Order that certificate from another ACME directory
    #[arg(long, env = "OURDAV_ACME_DIRECTORY", value_name = "URL")]
    pub acme_directory: Option<String>,
    /// Reach that directory through this PEM root certificate, not the system's
    #[arg(long, env = "OURDAV_ACME_CA_FILE", value_name = "FILE")]
    pub acme_ca_file: Option<PathBuf>,
    /// Serve HTTPS with this PEM certificate chain
    #[arg(long, env = "OURDAV_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, env = "OURDAV_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// Serve HTTPS with a certificate from ourdav's own authority, which clients install
    #[arg(long, env = "OURDAV_TLS_SELF_SIGNED", action = ArgAction::Set, num_args = 0, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub tls_self_signed: Option<bool>,
    /// Add a host name or address to that certificate; may be repeated
    #[arg(long, env = "OURDAV_TLS_NAME", value_name = "NAME", value_delimiter = ',')]
    pub tls_name: Vec<String>,
    /// Serve under this URL path
    #[arg(long, env = "OURDAV_PREFIX", value_name = "/PATH")]
    pub prefix: Option<VfsPath>,
    /// Believe the X-Forwarded headers from this address or network; may be repeated
    #[arg(long, env = "OURDAV_TRUSTED_PROXY", value_name = "ADDR", value_delimiter = ',')]
    pub trusted_proxy: Vec<Network>,
    /// Allow requests from pages of this origin; may be repeated
    #[arg(long, env = "OURDAV_CORS_ORIGIN", value_name = "ORIGIN", value_delimiter = ',')]
    pub cors_origin: Vec<Origin>,
    /// Refuse files larger than this, like 10GB
    #[arg(long, env = "OURDAV_MAX_UPLOAD", value_name = "SIZE")]
    pub max_upload: Option<Size>,
    /// Let the bearer of the token in this file read the metrics
    #[arg(long, env = "OURDAV_METRICS_TOKEN_FILE", value_name = "FILE")]
    pub metrics_token_file: Option<PathBuf>,
    /// How log lines are written [default: text]
    #[arg(long, env = "OURDAV_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
}
