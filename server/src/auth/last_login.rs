//! Clients repeat their credentials with every request. A connection checks them once.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Credentials, Identity, PasswordHash};

/// A password that was found to fit a hash. That holds until the user is given another hash.
pub(crate) struct Login {
    pub(super) header: Box<[u8]>,
    pub(super) address: Option<IpAddr>,
    pub(super) given: Credentials,
    pub(super) hash: PasswordHash,
    pub identity: Identity,
}

/// The latest successful login on one connection.
#[derive(Default)]
pub(crate) struct LastLogin(Mutex<Option<Arc<Login>>>);

impl LastLogin {
    /// A proxy sends many callers over one connection, so the address must agree too, and the
    /// comparison must not tell how much of another's password was guessed.
    pub fn repeated_by(&self, header: &[u8], address: Option<IpAddr>) -> Option<Arc<Login>> {
        let is_same = |login: &&Arc<Login>| {
            login.address == address && constant_time_eq::constant_time_eq(&login.header, header)
        };
        self.0.lock().as_ref().filter(is_same).cloned()
    }

    pub(super) fn keep(&self, login: Login) {
        *self.0.lock() = Some(login.into());
    }
}
