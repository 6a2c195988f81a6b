//! Groups, quotas, homes and who may use a folder. `access` holds what they mean; here the names
//! are checked and the changes recorded.

use bytesize::ByteSize;
use serde::Serialize;
use vfs_core::{ErrorKind, Links, VfsExt, VfsPath, fold_name};

use super::people::conflict;
use super::{People, Storage};
use crate::access::{Overview, Place};
use crate::audit::Action;
use crate::auth::Identity;
use crate::config::Right;
use crate::http::{HttpError, HttpResult};

/// What one caller can reach.
#[derive(Serialize)]
pub(crate) struct Reach {
    /// A disabled user reaches nothing. The places are then those that they would get back.
    #[serde(rename = "disabled")]
    pub is_disabled: bool,
    pub places: Vec<Place>,
}

fn bare(group: &str) -> String {
    fold_name(group.trim().trim_start_matches('@')).into_owned()
}

impl People {
    pub async fn rights(&self) -> HttpResult<Overview> {
        self.policy.overview().await
    }

    /// The folded name of a user who exists, so that a slip of the hand gives nothing to nobody.
    async fn existing(&self, name: &str) -> HttpResult<String> {
        let name = fold_name(name.trim()).into_owned();
        self.check_exists(&*self.read().await?, &name).map(|()| name)
    }

    /// For a user, or for `anonymous`.
    pub async fn reach(&self, name: &str) -> HttpResult<Reach> {
        if name == "anonymous" {
            return Ok(Reach { is_disabled: false, places: self.policy.reach(None).await? });
        }
        let user = self.user(name).await?;
        let identity = Identity { is_successor: user.is_successor, ..Identity::new(&user.name) };
        let identity = identity.with_groups(user.directory_groups);
        let places = self.policy.reach(Some(&identity)).await?;
        Ok(Reach { is_disabled: user.is_disabled || user.is_paused, places })
    }

    pub async fn create_group(&self, name: &str) -> HttpResult<()> {
        let name = bare(name);
        if self.rights().await?.groups.iter().any(|group| group.name == name) {
            return Err(conflict(format!("there is a group {name:?} already")));
        }
        self.policy.set_group(&name, &[]).await?;
        self.record(Action::GroupChanged, &format!("@{name}"), "created").await;
        Ok(())
    }

    pub async fn delete_group(&self, name: &str) -> HttpResult<()> {
        self.policy.remove_group(name).await?;
        self.record(Action::GroupRemoved, &format!("@{}", bare(name)), "").await;
        Ok(())
    }

    pub async fn set_member(&self, group: &str, user: &str, is_member: bool) -> HttpResult<()> {
        let user = if is_member { self.existing(user).await? } else { fold_name(user).into() };
        self.policy.set_member(group, &user, is_member).await?;
        let detail = format!("{} @{}", if is_member { "joins" } else { "leaves" }, bare(group));
        self.record(Action::GroupChanged, &user, &detail).await;
        Ok(())
    }

    /// Sets or unsets the quota of one user's home, or that of every home.
    pub async fn set_quota(&self, user: Option<&str>, bytes: Option<u64>) -> HttpResult<()> {
        let user = match user {
            Some(name) if bytes.is_some() => Some(self.existing(name).await?),
            name => name.map(|name| fold_name(name).into_owned()),
        };
        let rights = self.rights().await?;
        if bytes.is_some() && rights.homes.is_none() && !rights.awaits_homes {
            return Err(conflict("a user's quota is that of their home; turn homes on first"));
        }
        self.policy.set_quota(user.as_deref(), bytes).await?;
        let size = bytes.map_or("unset".into(), |bytes| ByteSize(bytes).display().si().to_string());
        self.record(Action::QuotaChanged, user.as_deref().unwrap_or("every home"), &size).await;
        Ok(())
    }

    /// Lets a user work wherever the first one does, unless rights have been set up. True if that is new.
    pub async fn join_first_rule(&self, name: &str) -> HttpResult<bool> {
        let has_joined = self.policy.join_first_rule(name).await?;
        if has_joined {
            self.record(Action::RuleChanged, "/", &format!("{name}: {}", Right::Write)).await;
        }
        Ok(has_joined)
    }

    /// Takes a user, a group or `*` out of the rule for a path, which is spelled as the rule has it.
    pub async fn forget(&self, path: &VfsPath, who: &str) -> HttpResult<()> {
        self.policy.set_entry(path, who, None).await?;
        self.record(Action::RuleChanged, path.as_str(), &format!("{who}: no longer named")).await;
        Ok(())
    }

    /// Removes the rule for a path, so that the one above it holds there.
    pub async fn remove_rule(&self, path: &VfsPath) -> HttpResult<()> {
        self.policy.remove_rule(path).await?;
        self.record(Action::RuleRemoved, path.as_str(), "").await;
        Ok(())
    }

    /// Ends the sharing of a folder with a colleague.
    pub async fn unshare(&self, id: &str) -> HttpResult<()> {
        let grant = self.policy.revoke_grant(id).await?;
        let detail = format!("shared by {} with {}", grant.owner, grant.to);
        self.record(Action::SharingEnded, grant.path.as_str(), &detail).await;
        Ok(())
    }
}

impl Storage<'_> {
    /// Rules go by resolved paths, so one for a link would close nothing.
    async fn resolved(&self, path: &VfsPath) -> HttpResult<VfsPath> {
        match self.tree.resolve(path, Links::Follow).await {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ParentMissing) =>
            {
                let cause = format!("the folder that would hold {path} does not exist");
                Err(HttpError::bad_request(cause))
            }
            resolved => Ok(resolved?),
        }
    }

    /// Gives a user, an `@group` or `*` a right to a folder, which is made if need be.
    pub async fn allow(&self, path: &VfsPath, who: &str, right: Right) -> HttpResult<()> {
        let people = &self.people;
        let who = match who.trim() {
            who if who.starts_with('@') || matches!(who, "*" | "anonymous") => who.to_owned(),
            name => people.existing(name).await?,
        };
        let path = self.resolved(path).await?;
        let is_missing = self.tree.find(&path, Links::Keep).await?.is_none();
        if is_missing && let Some(parent) = path.parent() {
            let parent = self.tree.find(&parent, Links::Keep).await?;
            if !parent.is_some_and(|entry| entry.is_dir()) || !self.tree.is_writable(&path) {
                return Err(HttpError::bad_request(format!(
                    "{path} is not there, and cannot be made"
                )));
            }
        }
        // The rule comes first, so that the folder is never open to those whom it shuts out.
        people.policy.set_entry(&path, &who, Some(right)).await?;
        let detail = format!("{who}: {right}");
        people.record(Action::RuleChanged, path.as_str(), &detail).await;
        if is_missing {
            self.make_folder(&path).await?;
        }
        Ok(())
    }

    /// Gives each user a private folder in this one, or with none, turns homes off.
    pub async fn set_homes(&self, folder: Option<VfsPath>) -> HttpResult<()> {
        let folder = match folder {
            Some(folder) => Some(self.resolved(&folder).await?),
            None => None,
        };
        self.people.policy.set_homes(folder.clone()).await?;
        let (subject, detail) = folder.as_ref().map_or(("", "off"), |it| (it.as_str(), "on"));
        self.people.record(Action::HomesChanged, subject, detail).await;
        Ok(())
    }
}
