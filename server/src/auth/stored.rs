//! The users that `ourdav user` manages.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::directory::Linked;
use super::password_links::PasswordLink;
use crate::config::PasswordHash;
use crate::state::{Document, Documents};

/// The name of the account that a first start makes.
pub(crate) const FIRST_USER: &str = "admin";

/// For how long the logins of users from outside the state go by what was read. Whoever disables an
/// account waits as long before reporting success, so those logins need not each ask the database.
pub(crate) const LEASE: Duration = Duration::from_millis(100);

/// The state document of users and device passwords.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct StoredUsers {
    pub users: BTreeMap<String, PasswordHash>,
    /// By user, who may also come from the configuration or an htpasswd file, and then by label.
    pub devices: BTreeMap<String, BTreeMap<String, Device>>,
    #[serde(default)]
    pub external: Externals,
    /// The accounts of people from LDAP or an OpenID provider.
    #[serde(default)]
    pub linked: BTreeMap<String, Linked>,
    /// Whoever has one of these names now gets neither its home, nor its groups and rules.
    #[serde(default)]
    pub removed: BTreeMap<String, Removed>,
    /// The removed accounts whose share links and locks a server has yet to end.
    #[serde(default)]
    pub uncleared: BTreeSet<String>,
    /// The removed accounts that the stored rights may still name.
    #[serde(default)]
    pub unforgotten: BTreeSet<String>,
    /// None until a server of this release has started, since earlier ones had no administrators.
    #[serde(default)]
    pub administrators: Option<BTreeSet<String>>,
    /// The accounts that may not log in, wherever they are defined.
    #[serde(default)]
    pub disabled: BTreeSet<String>,
    /// How often each account's sessions have been ended all at once.
    #[serde(default)]
    pub session_epochs: BTreeMap<String, u32>,
    /// The invitation or reset of each stored user who has one.
    #[serde(default)]
    pub password_links: BTreeMap<String, PasswordLink>,
}

/// A password for one of a user's devices, which can be revoked alone.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Device {
    /// The password's first group, so that a login is checked against one hash only.
    pub id: String,
    pub hash: PasswordHash,
    pub is_read_only: bool,
}

/// Sixteen bits that tell whether a name has come back with the password that it had, as after a
/// mistake in the configuration. More would help to guess the password.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct PasswordMark(u16);

impl PasswordMark {
    pub fn of(hash: &PasswordHash) -> Self {
        Self::of_text(hash.as_str())
    }

    pub fn of_text(credential: &str) -> Self {
        let [first, second, ..] = blake3::derive_key("ourdav password mark", credential.as_bytes());
        Self(u16::from_le_bytes([first, second]))
    }
}

/// An account that is defined outside the state, as the server last saw it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct External {
    /// Where it is defined, in words.
    pub source: String,
    /// None while it is locked out.
    pub mark: Option<PasswordMark>,
}

/// The accounts that are defined outside the state, by name.
pub(crate) type Externals = BTreeMap<String, External>;

/// What is left of an account that has been removed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Removed {
    /// Of an external account, which comes back with the same password.
    pub mark: Option<PasswordMark>,
    /// They come back with it.
    pub devices: BTreeMap<String, Device>,
    #[serde(default)]
    pub was_administrator: bool,
}

impl StoredUsers {
    pub fn document(documents: Arc<dyn Documents>) -> Document<Self> {
        Document::new(documents, "users")
    }

    pub fn is_disabled(&self, name: &str) -> bool {
        self.disabled.contains(name)
    }

    /// False while the account is disabled.
    pub fn is_administrator(&self, name: &str) -> bool {
        self.administrators.as_ref().is_some_and(|all| all.contains(name))
            && !self.is_disabled(name)
    }

    /// A session that was made under another epoch has ended.
    pub fn session_epoch(&self, name: &str) -> u32 {
        self.session_epochs.get(name).copied().unwrap_or(0)
    }

    pub fn end_sessions(&mut self, name: &str) {
        self.session_epochs.insert(name.to_owned(), self.session_epoch(name).wrapping_add(1));
    }

    /// Stores the `admin` of a first start.
    pub fn add_first_administrator(&mut self, hash: PasswordHash) {
        // Anybody may be called admin in a directory.
        if self.linked.contains_key(FIRST_USER) {
            self.retire(FIRST_USER, None);
        }
        self.users.insert(FIRST_USER.to_owned(), hash);
        self.disabled.remove(FIRST_USER);
        self.administrators.get_or_insert_default().insert(FIRST_USER.to_owned());
    }

    pub fn device(&self, user: &str, password: &str) -> Option<(&String, &Device)> {
        let id = password.split_once('-')?.0;
        self.devices.get(user)?.iter().find(|(_, device)| device.id == id)
    }
}
