//! Invites users, and resets passwords, by links that work once.

use std::time::Duration;

use axum::http::StatusCode;
use jiff::Timestamp;
use vfs_core::fold_name;

use super::People;
use super::people::conflict;
use super::users::{new_name, no_stored_user};
use crate::audit::{Action, Actor};
use crate::auth::password_links::Purpose;
use crate::auth::random;
use crate::auth::stored::StoredUsers;
use crate::config::PasswordHash;
use crate::http::{HttpError, HttpResult, dates};

/// The page on which a link is used.
pub(crate) const WELCOME_PATH: &str = "/.ourdav/welcome";
const INVITATION_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
const RESET_LIFE: Duration = Duration::from_secs(24 * 3600);
const LONGEST_LIFE: Duration = Duration::from_secs(30 * 24 * 3600);

/// A new link. Only its hash is stored, so this is the one time that it can be shown.
pub(crate) struct Issued {
    pub name: String,
    pub expires: Timestamp,
    token: String,
}

impl Issued {
    fn new(name: String, life: Duration) -> HttpResult<Self> {
        if life > LONGEST_LIFE {
            return Err(HttpError::bad_request("a link lasts for at most 30 days"));
        }
        let expires = dates::timestamp(std::time::SystemTime::now() + life);
        Ok(Self { name, expires, token: random::password(6).replace('-', "") })
    }

    /// The link, for a tree that is served at `base`. A browser does not send a URL's fragment, so the
    /// token reaches no log of the server or of a proxy, and no preview can use it up.
    pub fn url(&self, base: &str) -> String {
        format!("{}{WELCOME_PATH}/#{}", base.trim_end_matches('/'), self.token)
    }
}

/// Whom a link is for.
pub(crate) struct Invitee {
    pub name: String,
    pub is_new: bool,
}

async fn unknown_password() -> HttpResult<PasswordHash> {
    let hash = tokio::task::spawn_blocking(|| PasswordHash::argon2id(&random::password(6))).await;
    hash.map_err(HttpError::internal)?.map_err(HttpError::internal)
}

fn invitee(stored: &StoredUsers, token: &str) -> HttpResult<Invitee> {
    let cause = "this link has expired, or has been used already; ask for a new one";
    let holder = stored.holder_of(token, Timestamp::now());
    let (name, link) = holder.ok_or_else(|| HttpError::new(StatusCode::GONE, cause))?;
    Ok(Invitee { name: name.clone(), is_new: link.purpose == Purpose::Invitation })
}

impl People {
    /// Adds a user who can log in once they have chosen a password.
    pub async fn invite(&self, name: &str, life: Option<Duration>) -> HttpResult<Issued> {
        let issued = Issued::new(new_name(name.trim())?, life.unwrap_or(INVITATION_LIFE))?;
        let (Issued { name, expires, token }, hash) = (&issued, unknown_password().await?);
        self.change(|stored| {
            if self.origin(stored, name).is_some() {
                return Err(conflict(format!("{name:?} exists already")));
            }
            stored.disabled.remove(name);
            // An earlier release left those of a user who was taken out of the configuration.
            stored.devices.remove(name);
            stored.add_password_link(name, hash.clone(), token, Purpose::Invitation, *expires);
            Ok(())
        })
        .await?;
        self.record(Action::UserInvited, name, "").await;
        Ok(issued)
    }

    /// Makes a link with which a stored user chooses a new password. The present one works until then,
    /// unless this `locks_out`, which also ends the user's sessions and device passwords.
    pub async fn reset(
        &self,
        name: &str,
        locks_out: bool,
        life: Option<Duration>,
    ) -> HttpResult<Issued> {
        let name = fold_name(name).into_owned();
        let link = self.read().await?.password_link(&name).map(|link| link.purpose);
        let usual_life =
            if link == Some(Purpose::Invitation) { INVITATION_LIFE } else { RESET_LIFE };
        let issued = Issued::new(name, life.unwrap_or(usual_life))?;
        let Issued { name, expires, token } = &issued;
        let unknown = if locks_out { Some(unknown_password().await?) } else { None };
        self.change(|stored| {
            self.check_not_external(stored, name)?;
            let present = stored.users.get(name).ok_or_else(|| no_stored_user(name))?.clone();
            if locks_out {
                self.check_not_last_administrator(stored, name)?;
                stored.devices.remove(name);
            }
            let purpose = if locks_out { Purpose::LockOut } else { Purpose::Reset };
            let hash = unknown.clone().unwrap_or(present);
            stored.add_password_link(name, hash, token, purpose, *expires);
            Ok(())
        })
        .await?;
        let detail = if locks_out { "by a link; all passwords have ended" } else { "by a link" };
        self.record(Action::PasswordReset, name, detail).await;
        Ok(issued)
    }

    /// Whose password a token may set. Asking uses nothing up.
    pub async fn invitee(&self, token: &str) -> HttpResult<Invitee> {
        invitee(&*self.read().await?, token)
    }

    /// Sets a password and uses up its link, in one change. The token is the actor's only proof.
    pub async fn accept(&self, token: &str, hash: PasswordHash) -> HttpResult<Invitee> {
        let accepted = self.change(|stored| {
            let invitee = invitee(stored, token)?;
            stored.password_links.remove(&invitee.name);
            stored.users.insert(invitee.name.clone(), hash.clone());
            Ok(invitee)
        });
        let invitee = accepted.await?;
        let action = if invitee.is_new { Action::InvitationAccepted } else { Action::ResetUsed };
        let actor = Actor::user(&invitee.name, self.actor.address);
        self.audit.record(&actor, action, &invitee.name, "");
        self.audit.flush().await;
        Ok(invitee)
    }
}
