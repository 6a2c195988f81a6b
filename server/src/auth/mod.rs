//! Who is calling.

mod accounts;
mod basic;
mod comparison;
mod devices;
mod directory;
mod htpasswd;
mod login;
mod new_password;
pub(crate) mod password_links;
pub(crate) mod random;
pub(crate) mod roster;
mod sessions;
pub(crate) mod stored;
mod throttle;
mod verifier;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::request::Parts;
use vfs_core::VfsPath;

pub(crate) use self::accounts::Accounts;
pub(crate) use self::basic::Credentials;
pub(crate) use self::comparison::Expected;
pub(crate) use self::devices::{DeviceUse, DeviceUses, NewDevice};
pub(crate) use self::directory::{
    Belongings, Directory, Flow, GrantNote, Grants, OPENID_START, Registry,
};
pub(crate) use self::htpasswd::{HashesByUser, Htpasswd};
pub(crate) use self::login::{Account, CONFIRMATION_CHALLENGE, Login, Proof, Source};
pub(crate) use self::new_password::check_new_password;
pub(crate) use self::sessions::{Session, Sessions, SignIn};
pub(crate) use self::throttle::network_of;
pub(crate) use self::verifier::Verifier;
use crate::http::HttpError;

/// A caller who has proved who they are.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub(crate) name: Arc<str>,
    pub(crate) is_read_only: bool,
    /// The name was a removed account's, and what was given to that name is withheld.
    pub(crate) is_successor: bool,
    /// The groups that the user's directory has put them in.
    pub(crate) groups: Arc<[String]>,
}

impl Identity {
    /// The user of this name, who may read and write everything, owns the locks they take, and is
    /// the author of what they write.
    pub fn new(name: &str) -> Self {
        let name = vfs_core::fold_name(name).into();
        Self { name, is_read_only: false, is_successor: false, groups: Arc::default() }
    }

    /// The name, in Unicode NFC.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the user cannot change anything.
    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// The same user, unable to change anything.
    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    /// The same user, in the groups that a directory has put them in.
    pub(crate) fn with_groups(self, groups: impl IntoIterator<Item = String>) -> Self {
        let folded = groups.into_iter().map(|group| vfs_core::fold_name(&group).into_owned());
        Self { groups: std::collections::BTreeSet::from_iter(folded).into_iter().collect(), ..self }
    }
}

/// An application's own way of telling who sent a request.
#[vfs_core::async_trait]
pub trait Authenticator: Send + Sync + 'static {
    /// The caller, judged by the request's headers and extensions. With none, the server tries
    /// its own users, and then answers 401 with a Basic challenge.
    async fn authenticate(&self, request: &Parts) -> Option<Identity>;
}

pub(crate) fn challenge(cause: &str) -> HttpError {
    HttpError::new(StatusCode::UNAUTHORIZED, cause).with_header(WWW_AUTHENTICATE, basic::CHALLENGE)
}

/// The key beneath which a user's notes are filed. It is a hash, since not every name fits a cookie
/// or a file's name.
fn notes_of(user: &str) -> VfsPath {
    let hash = blake3::hash(user.as_bytes()).to_hex();
    VfsPath::root().join(&hash[..32]).expect("a hash is a valid name")
}
