//! An account, and how a caller has proved to own it.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::WWW_AUTHENTICATE;

use super::stored::PasswordMark;
use super::{Directory, Identity, Session};
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult};

/// The challenge for a session that must sign in again. Browsers know no such scheme, so they show
/// no password box of their own.
pub(crate) const CONFIRMATION_CHALLENGE: &str = "Form realm=\"again\"";

/// Where an account is defined.
#[derive(Clone)]
pub(crate) enum Source {
    /// The flags, the configuration file, or an application's builder.
    Configuration,
    Htpasswd,
    Stored,
    Directory(Arc<Directory>),
    /// An application's [`Authenticator`](super::Authenticator).
    Application,
}

/// An account that exists and may log in.
#[derive(Clone)]
pub(crate) struct Account {
    pub identity: Identity,
    pub source: Source,
    /// None if a directory keeps the password.
    pub hash: Option<PasswordHash>,
    /// Stands in for the hash of a directory's account; otherwise empty.
    pub(super) stamp: String,
    /// Sessions that began under another epoch have ended.
    pub(super) epoch: u32,
}

impl Account {
    /// What its sessions are tied to. It differs after a change of password, and for another account
    /// of the same name.
    pub(super) fn credential(&self) -> &str {
        self.hash.as_ref().map_or(&self.stamp, PasswordHash::as_str)
    }

    pub(super) fn mark(&self) -> PasswordMark {
        PasswordMark::of_text(self.credential())
    }

    pub fn proved_by(self, proof: Proof) -> Login {
        Login { identity: self.identity, proof, source: self.source }
    }
}

/// How a caller has proved who they are.
#[derive(Clone)]
pub(crate) enum Proof {
    /// The account's own password, by Basic.
    Password,
    Device {
        label: String,
        id: String,
    },
    Session(Arc<Session>),
    /// An application's [`Authenticator`](super::Authenticator) has named them.
    Application,
}

/// A caller's identity, with its proof.
#[derive(Clone)]
pub(crate) struct Login {
    pub identity: Identity,
    pub proof: Proof,
    pub source: Source,
}

impl Login {
    pub fn name(&self) -> &str {
        self.identity.name()
    }

    pub fn session(&self) -> Option<&Arc<Session>> {
        if let Proof::Session(session) = &self.proof { Some(session) } else { None }
    }

    /// Whether the proof is good for more than files. A lost device must not cost the account.
    pub fn may_manage(&self) -> bool {
        matches!(self.proof, Proof::Password | Proof::Session(_))
    }

    /// Guards what somebody who finds a browser signed in must not do. The page answers the refusal
    /// by asking for the password, and then repeats its request.
    pub fn require_confirmed(&self) -> HttpResult<()> {
        match self.session() {
            Some(session) if session.is_confirmed() => Ok(()),
            Some(_) => Err(HttpError::new(StatusCode::UNAUTHORIZED, "sign in again to do this")
                .with_header(WWW_AUTHENTICATE, CONFIRMATION_CHALLENGE)),
            None => {
                Err(HttpError::forbidden("this can only be done after signing in in a browser"))
            }
        }
    }
}
