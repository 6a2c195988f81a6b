//! Sources of accounts on other servers.

use std::sync::Arc;
use std::time::Duration;

use crate::http::HttpResult;

/// An account as a [`Directory`] knows it.
pub(crate) struct DirectoryAccount {
    /// The one spelling of its name, which may differ from the one that was asked for.
    pub name: String,
    pub groups: Arc<[String]>,
    /// Tells it from every other account that has had its name. Its sessions end when this differs.
    pub id: String,
    /// Its name was a removed account's.
    pub is_successor: bool,
}

/// A source of accounts on another server, such as LDAP or an OpenID provider. Its methods fail with
/// 503 while that server is away.
#[vfs_core::async_trait]
pub(crate) trait Directory: Send + Sync {
    /// Its name, as users know it.
    fn label(&self) -> &str;

    /// Asked for every request of its users, and never for a name that the server defines itself.
    async fn find(&self, name: &str) -> HttpResult<Option<DirectoryAccount>>;

    /// Whether this is the password of an account that [`find`](Self::find) gave. It is never empty.
    async fn check_password(&self, _name: &str, _password: &str) -> HttpResult<bool> {
        Ok(false)
    }

    /// How long an answer of [`check_password`](Self::check_password) may be remembered.
    fn password_life(&self) -> Duration {
        Duration::from_secs(60)
    }

    /// Where its users go to sign in, beneath the prefix, if they have no password here.
    fn sign_in_path(&self) -> Option<&str> {
        None
    }
}
