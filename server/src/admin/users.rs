//! Lists, adds, disables and removes users.

use std::collections::BTreeSet;

use serde::Serialize;
use vfs_core::fold_name;

use super::People;
use super::people::{conflict, not_found};
use crate::audit::Action;
use crate::auth::NewDevice;
use crate::auth::password_links::Purpose;
use crate::auth::stored::{External, LEASE, StoredUsers};
use crate::config::{PasswordHash, check_name};
use crate::http::{HttpError, HttpResult, dates};

/// Where an account is defined.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Origin {
    Stored,
    /// The flags, the configuration file or an htpasswd file.
    Configuration,
    /// LDAP or an OpenID provider.
    Directory,
    /// Nowhere, though the name has device passwords.
    Nowhere,
}

/// An account, as administrators see it.
#[derive(Serialize)]
pub(crate) struct UserInfo {
    pub name: String,
    pub source: Origin,
    /// In words, unless it is stored.
    pub defined_in: Option<String>,
    /// Whether the state holds a password for it, if only an overruled one.
    #[serde(skip)]
    has_stored_password: bool,
    #[serde(rename = "administrator")]
    pub is_administrator: bool,
    #[serde(rename = "disabled")]
    pub is_disabled: bool,
    /// Its directory no longer vouches for it.
    #[serde(rename = "paused")]
    pub is_paused: bool,
    /// The groups that its directory has last put it in.
    pub directory_groups: Vec<String>,
    /// A removed account has had the name, so this one has no home yet.
    #[serde(rename = "successor")]
    pub is_successor: bool,
    /// The unused link with which the user may choose a password.
    pub link: Option<PendingLink>,
    pub devices: Vec<DeviceInfo>,
}

impl UserInfo {
    /// Whether the state holds a password of any kind for it, or its tie to a directory.
    pub fn is_in_state(&self) -> bool {
        self.source == Origin::Directory || self.has_stored_password || !self.devices.is_empty()
    }
}

/// An invitation or a reset that has not been used.
#[derive(Serialize)]
pub(crate) struct PendingLink {
    pub purpose: Purpose,
    #[serde(with = "dates::rfc3339")]
    pub expires: jiff::Timestamp,
    #[serde(rename = "expired")]
    pub has_expired: bool,
}

/// A device password, without the password.
#[derive(Serialize)]
pub(crate) struct DeviceInfo {
    pub name: String,
    #[serde(rename = "read_only")]
    pub is_read_only: bool,
}

pub(super) fn no_user(name: &str) -> HttpError {
    not_found(format!("there is no user {name:?}"))
}

pub(super) fn no_stored_user(name: &str) -> HttpError {
    not_found(format!("there is no stored user {name:?}"))
}

pub(super) fn new_name(name: &str) -> HttpResult<String> {
    let name = fold_name(name).into_owned();
    check_name(&name).map(|()| name).map_err(HttpError::bad_request)
}

impl People {
    /// The account of this name outside the state, which takes precedence over a stored one.
    pub(super) fn external<'a>(
        &'a self,
        stored: &'a StoredUsers,
        name: &str,
    ) -> Option<&'a External> {
        self.external.get(name).or_else(|| stored.external.get(name))
    }

    /// Where the account of a name is defined, if there is one.
    pub(super) fn origin(&self, stored: &StoredUsers, name: &str) -> Option<Origin> {
        match self.external(stored, name) {
            Some(_) => Some(Origin::Configuration),
            None if stored.linked.contains_key(name) => Some(Origin::Directory),
            None => stored.users.contains_key(name).then_some(Origin::Stored),
        }
    }

    pub(super) fn check_exists(&self, stored: &StoredUsers, name: &str) -> HttpResult<()> {
        self.origin(stored, name).map(drop).ok_or_else(|| no_user(name))
    }

    /// Refuses a name whose password is set outside the state.
    pub(super) fn check_not_external(&self, stored: &StoredUsers, name: &str) -> HttpResult<()> {
        let Some(External { source, .. }) = self.external(stored, name) else { return Ok(()) };
        Err(conflict(format!(
            "{source} sets the password of {name:?}, and takes precedence. To make this a stored \
             account, run `ourdav user add` with --take-over, and then remove the name there"
        )))
    }

    fn describe(&self, stored: &StoredUsers, name: &str) -> UserInfo {
        let link = stored.password_link(name).map(|link| PendingLink {
            purpose: link.purpose,
            expires: link.expires,
            has_expired: link.expires <= jiff::Timestamp::now(),
        });
        let devices = stored.devices.get(name).into_iter().flatten();
        let devices = devices
            .map(|(label, it)| DeviceInfo { name: label.clone(), is_read_only: it.is_read_only });
        let (external, linked) = (self.external(stored, name), stored.linked.get(name));
        let defined_in = external.map(|it| &*it.source).or(linked.map(|it| it.source()));
        UserInfo {
            name: name.to_owned(),
            source: self.origin(stored, name).unwrap_or(Origin::Nowhere),
            defined_in: defined_in.map(String::from),
            has_stored_password: stored.users.contains_key(name),
            is_administrator: stored.administrators.as_ref().is_some_and(|it| it.contains(name)),
            is_disabled: stored.is_disabled(name),
            is_paused: stored.is_paused(name),
            directory_groups: linked.map(|it| it.groups.to_vec()).unwrap_or_default(),
            is_successor: stored.removed.contains_key(name),
            link,
            devices: devices.collect(),
        }
    }

    /// Every account from every source, by name in either letter case.
    pub async fn users(&self) -> HttpResult<Vec<UserInfo>> {
        let stored = self.read().await?;
        let names = stored.users.keys().chain(stored.devices.keys()).chain(stored.linked.keys());
        let names: BTreeSet<_> =
            names.chain(stored.external.keys()).chain(self.external.keys()).collect();
        let mut users: Vec<_> =
            names.into_iter().map(|name| self.describe(&stored, name)).collect();
        users.sort_by_cached_key(|user| user.name.to_lowercase());
        Ok(users)
    }

    pub async fn user(&self, name: &str) -> HttpResult<UserInfo> {
        let (stored, name) = (self.read().await?, fold_name(name));
        if !stored.devices.contains_key(&*name) {
            self.check_exists(&stored, &name)?;
        }
        Ok(self.describe(&stored, &name))
    }

    /// Fails if a password for this name would not count, so that nobody types one in vain.
    pub async fn check_may_store(&self, name: &str) -> HttpResult<()> {
        self.check_not_external(&*self.read().await?, &new_name(name)?)
    }

    /// Stores a new user. If the name is defined elsewhere, the password counts once it no longer is.
    pub async fn add(&self, name: &str, hash: PasswordHash) -> HttpResult<()> {
        let name = new_name(name)?;
        self.change(|stored| {
            if let Some(linked) = stored.linked.get(&name) {
                let source = linked.source();
                return Err(conflict(format!(
                    "{name:?} comes from {source}; remove that account first"
                )));
            }
            if self.origin(stored, &name).is_none() {
                stored.disabled.remove(&name);
            }
            match stored.users.insert(name.clone(), hash.clone()) {
                Some(_) => {
                    Err(conflict(format!("{name:?} exists already; use `ourdav user passwd`")))
                }
                None => Ok(()),
            }
        })
        .await?;
        self.record(Action::UserAdded, &name, "").await;
        Ok(())
    }

    pub async fn set_password(&self, name: &str, hash: PasswordHash) -> HttpResult<()> {
        let name = new_name(name)?;
        self.change(|stored| {
            *stored.users.get_mut(&name).ok_or_else(|| no_stored_user(&name))? = hash.clone();
            stored.password_links.remove(&name);
            Ok(())
        })
        .await?;
        self.record(Action::PasswordReset, &name, "a new password was set").await;
        Ok(())
    }

    /// Shuts an account out, or lets it in again. Its device passwords, share links and shared folders
    /// rest meanwhile, and its sessions end for good.
    pub async fn set_disabled(&self, name: &str, is_disabled: bool) -> HttpResult<()> {
        let name = fold_name(name).into_owned();
        let has_changed = self.change(|stored| {
            self.check_exists(stored, &name)?;
            if !is_disabled {
                return Ok(stored.disabled.remove(&name));
            }
            self.check_not_last_administrator(stored, &name)?;
            stored.end_sessions(&name);
            Ok(stored.disabled.insert(name.clone()))
        });
        if has_changed.await? {
            let action = if is_disabled { Action::UserDisabled } else { Action::UserEnabled };
            self.record(action, &name, "").await;
        }
        tokio::time::sleep(LEASE).await;
        Ok(())
    }

    /// Ends a stored or directory account with its passwords, links and rights. Its files stay.
    pub async fn remove(&self, name: &str) -> HttpResult<()> {
        let name = fold_name(name).into_owned();
        let defined_in = self.change(|stored| {
            let defined_in = self.external(stored, &name).map(|it| it.source.clone());
            // Whoever has the shell can name another administrator, or start afresh with a new `admin`.
            if self.actor.user.is_some() {
                self.check_not_external(stored, &name)?;
                self.check_not_last_administrator(stored, &name)?;
            }
            let is_unused = stored.is_unused(&name);
            let had_devices = stored.devices.remove(&name).is_some();
            let was_stored = stored.users.remove(&name).is_some();
            stored.password_links.remove(&name);
            if defined_in.is_some() {
                return Ok(defined_in);
            }
            if !was_stored && !had_devices && !stored.linked.contains_key(&name) {
                return Err(no_stored_user(&name));
            }
            // An account that nobody has used leaves nothing that a successor must be kept from.
            let leaves_nothing = is_unused && !had_devices && !stored.removed.contains_key(&name);
            stored.retire(&name, None);
            if leaves_nothing {
                stored.removed.remove(&name);
            }
            Ok(None)
        });
        if let Some(source) = defined_in.await? {
            self.record(Action::PasswordReset, &name, "stored passwords were removed").await;
            return Err(conflict(format!(
                "{name:?} has no stored or device password now, but can still log in: {source} \
                 defines that user. Remove the name there"
            )));
        }
        self.record(Action::UserRemoved, &name, "").await;
        // A server would do both, but only within a second.
        self.shares.revoke_all_of(&name).await.map_err(HttpError::of_state)?;
        self.policy.forget_removed().await
    }

    /// Gives an account the home of the removed one whose name it has, and what the configuration
    /// gives to that name.
    pub async fn inherit(&self, name: &str) -> HttpResult<()> {
        let name = fold_name(name);
        let absent = || not_found(format!("there is no removed user {name:?}"));
        self.change(|stored| {
            stored.note_files_of(&name);
            stored.removed.remove(&*name).map(drop).ok_or_else(absent)
        })
        .await?;
        self.record(Action::UserInherited, &name, "").await;
        Ok(())
    }

    pub async fn add_device(&self, user: &str, label: &str, new: &NewDevice) -> HttpResult<()> {
        let user = new_name(user)?;
        self.change(|stored| stored.add_device(&user, label, new).map_err(conflict)).await?;
        self.record(Action::DeviceAdded, &user, label).await;
        Ok(())
    }

    pub async fn remove_device(&self, user: &str, label: &str) -> HttpResult<()> {
        let user = fold_name(user);
        self.change(|stored| stored.remove_device(&user, label).map_err(not_found)).await?;
        self.record(Action::DeviceRemoved, &user, label).await;
        Ok(())
    }
}
