//! Compares one password with what it must fit.

use std::sync::Arc;

use super::Directory;
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult};

/// Longer passwords are refused unseen: the cost of SHA-crypt grows with the square of the length.
pub(super) const MAX_PASSWORD_BYTES: usize = 1024;

/// What a password must fit.
pub(crate) enum Expected<'a> {
    /// A password that a person chose.
    Password(&'a PasswordHash),
    /// One that is too long to guess, so that others' failures need not hold it up.
    Device(&'a PasswordHash),
    /// A share link's. A member's browser sends their own `login` there unasked, which is refused but is
    /// no failure. An LDAP password has no hash here, so it is recognized beforehand.
    Link { hash: &'a PasswordHash, login: Option<&'a PasswordHash>, is_ldap_login: bool },
    /// That of the account which a directory knows by `id`. An answer is remembered only for as long as
    /// the `password_mark` is the same.
    InDirectory { directory: &'a Arc<Directory>, id: &'a str, password_mark: &'a str },
    /// The user is unknown. Checking against any user's hash takes as long as for a known one.
    Nobody(Option<&'a PasswordHash>),
}

/// What a [`Comparison`] has found.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Right,
    Wrong,
    /// It is a member's own password, offered at a link.
    Misplaced,
}

/// An [`Expected`] password in the form that a task can take along.
pub(super) enum Comparison {
    /// The first hash that fits gives its verdict.
    Hashes(Vec<(PasswordHash, Verdict)>),
    Directory {
        directory: Arc<Directory>,
        id: String,
    },
}

impl Comparison {
    pub fn of(expected: Expected) -> Self {
        let with = |hash: &PasswordHash, verdict| (hash.clone(), verdict);
        Self::Hashes(match expected {
            Expected::Password(hash) | Expected::Device(hash) => vec![with(hash, Verdict::Right)],
            Expected::Link { hash, login, .. } => {
                let login = login.map(|login| with(login, Verdict::Misplaced));
                [with(hash, Verdict::Right)].into_iter().chain(login).collect()
            }
            Expected::Nobody(decoy) => Vec::from_iter(decoy.map(|it| with(it, Verdict::Wrong))),
            Expected::InDirectory { directory, id, .. } => {
                return Self::Directory { directory: directory.clone(), id: id.to_owned() };
            }
        })
    }

    pub async fn run(self, password: String) -> HttpResult<Verdict> {
        match self {
            _ if password.len() > MAX_PASSWORD_BYTES => Ok(Verdict::Wrong),
            Self::Hashes(hashes) => {
                let compare = move || {
                    let fitting = hashes.iter().find(|(hash, _)| hash.matches(&password));
                    fitting.map_or(Verdict::Wrong, |(_, verdict)| *verdict)
                };
                tokio::task::spawn_blocking(compare).await.map_err(HttpError::internal)
            }
            Self::Directory { directory, id } => {
                let is_right = directory.accepts(&id, &password).await?;
                Ok(if is_right { Verdict::Right } else { Verdict::Wrong })
            }
        }
    }
}
