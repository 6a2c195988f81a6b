//! A store's URL, completed from the variables that PostgreSQL's own programs read.

use std::fmt;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::TargetSessionAttrs;
use vfs_core::{Error, Result};

use super::error::malformed;
use super::tls::Security;

/// The size of each pool of connections, unless the URL sets it.
const POOL_SIZE: usize = 8;
/// How long a pack stays after its last use, unless the URL sets it. An original that is stopped
/// overnight is back in time to stop its clone.
const DELETE_AFTER: Duration = Duration::from_secs(24 * 3600);
const LONGEST_DELETE_AFTER: Duration = Duration::from_secs(3650 * 24 * 3600);

/// The address of a store in PostgreSQL, parsed from a `postgres://` URL. One database holds one
/// store.
///
/// What the URL leaves out comes from `PGHOST`, `PGPORT`, `PGUSER`, `PGPASSWORD`, `PGDATABASE`,
/// `PGSSLMODE`, `PGSSLROOTCERT`, `PGSSLCERT` and `PGSSLKEY`. It is displayed without credentials.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct PostgresStore {
    url: String,
    pub(super) blobs: Option<String>,
    pub(super) s3_options: Vec<(String, String)>,
}

/// The settings for connecting, as read from the URL and the environment.
pub(super) struct Connection {
    pub config: Config,
    pub security: Security,
    pub pool_size: usize,
    pub takes_over: bool,
    pub delete_after: Duration,
}

impl PostgresStore {
    /// Keeps content at `s3://BUCKET/PREFIX`, or in a shared folder at `file:///DIR`. A new store
    /// needs this; after that, the database remembers it.
    #[must_use]
    pub fn with_blobs(self, url: &str) -> Self {
        Self { blobs: Some(url.trim_end_matches('/').to_owned()), ..self }
    }

    /// Sets what an `AWS_*` variable would, such as `aws_endpoint_url` or `aws_access_key_id`.
    #[must_use]
    pub fn with_s3_option(mut self, name: &str, value: &str) -> Self {
        self.s3_options.push((name.to_ascii_lowercase(), value.to_owned()));
        self
    }

    pub(super) fn connection(&self) -> Result<Connection> {
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
        let (base, query) = self.url.split_once('?').unwrap_or((&self.url, ""));
        let mut pairs: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        // These are ours; the driver refuses them.
        let mut take = |name: &str| {
            let value = pairs.extract_if(.., |pair| pair.split('=').next() == Some(name)).last()?;
            Some(percent_decode_str(value.split_once('=')?.1).decode_utf8_lossy().into_owned())
        };
        let security = Security::new(|name, other| {
            take(name).filter(|value| !value.is_empty()).or_else(|| variable(other))
        })?;
        let delete_after = take("delete_after")
            .map_or(Some(DELETE_AFTER), |text| crate::s3::parse_duration(&text))
            .filter(|time| *time <= LONGEST_DELETE_AFTER)
            .ok_or_else(|| malformed("delete_after is a time like 12h or 7d, from 0s to 3650d"))?;
        let takes_over = take("take_over").is_some_and(|value| value == "true");
        let pool_size = take("pool_size").map_or(Some(POOL_SIZE), |text| text.parse().ok());
        let pool_size = pool_size
            .filter(|size| *size >= 2)
            .ok_or_else(|| malformed("pool_size is a number, at least 2"))?;
        let mut config: Config =
            format!("{base}?{}", pairs.join("&")).parse().map_err(|error| {
                let cause = std::error::Error::source(&error).map(ToString::to_string);
                malformed(format!("in the postgres:// URL: {}", cause.unwrap_or_default()))
            })?;

        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            config.host(variable("PGHOST").unwrap_or("localhost".into()));
        }
        if let ([], Some(port)) = (config.get_ports(), variable("PGPORT")) {
            config.port(port.parse().map_err(|_| malformed("PGPORT is not a port"))?);
        }
        if let (None | Some(""), Some(user)) = (config.get_user(), variable("PGUSER")) {
            config.user(user);
        }
        if let (None, Some(password)) = (config.get_password(), variable("PGPASSWORD")) {
            config.password(password);
        }
        if let (None, Some(name)) = (config.get_dbname(), variable("PGDATABASE")) {
            config.dbname(name);
        }
        if config.get_application_name().is_none() {
            config.application_name("ourdav");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(4));
        }
        // A standby would hide acknowledged writes.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.ssl_mode(security.mode()).keepalives_idle(Duration::from_secs(15));
        Ok(Connection { config, security, pool_size, takes_over, delete_after })
    }
}

impl std::str::FromStr for PostgresStore {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
            return Err(malformed("the URL must start with postgres://"));
        };
        // Otherwise a part of the password would be taken for the host, and be shown.
        if rest.rsplit_once('@').is_some_and(|(login, _)| login.contains(['@', '/', '?'])) {
            return Err(malformed("in a user or password, write @ / ? as %40 %2F %3F"));
        }
        let store = Self { url: url.to_owned(), blobs: None, s3_options: Vec::new() };
        store.connection().map(|_| store)
    }
}

impl fmt::Display for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let base = self.url.split('?').next().unwrap_or_default();
        let place = base.rsplit_once('@').or(base.split_once("://")).unwrap_or_default().1;
        write!(f, "postgres://{place}")
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_shows_a_password() {
        for url in ["postgres://u:s3cret@h:1/d", "postgresql://h:1/d?password=s3cret&pool_size=2"] {
            let store: PostgresStore = url.parse().unwrap();
            assert_eq!(format!("{store} {store:?}"), "postgres://h:1/d postgres://h:1/d");
            assert_eq!(store.connection().unwrap().config.get_password(), Some(&b"s3cret"[..]));
        }
        for rest in ["u:x@s3cret@h/d", "u:s3cret/x@h/d", "u:s3cret?@h", "u:s3cret@h:port/d"] {
            let error = format!("postgres://{rest}").parse::<PostgresStore>().unwrap_err();
            assert!(!error.to_string().contains("s3cret"), "{error}");
        }
    }
}
