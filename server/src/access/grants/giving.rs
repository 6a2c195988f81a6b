//! Giving a grant, and taking it back.

use axum::http::StatusCode;
use vfs_core::{Detail, Links, VfsPath, fold_name};

use super::GrantInfo;
use crate::access::bookmarks::identity_at;
use crate::access::ruleset::{Ruleset, stranger};
use crate::access::stored::{Folder, Grant, StoredRights, random_id};
use crate::access::{Policy, UserViews};
use crate::auth::Identity;
use crate::config::Right;
use crate::http::{HttpError, HttpResult};

/// Each request of a recipient goes through all their grants.
const PER_OWNER: usize = 200;

impl UserViews {
    /// Shares a folder of the `owner`'s home with a user or `@group`, or changes their right to it.
    pub async fn give(
        &self,
        owner: &Identity,
        path: &VfsPath,
        to: &str,
        right: Right,
    ) -> HttpResult<GrantInfo> {
        if right == Right::None {
            return Err(HttpError::bad_request("a folder is shared for reading or for writing"));
        }
        let (home, folder) = self.folder_to_share(owner, path).await?;
        self.policy.follow_grants(&*self.tree, |grant| grant.owner == owner.name()).await?;
        let rules = self.policy.current().await?;
        let (to, users) = self.recipients(&rules, to).await?;
        if to == owner.name() {
            return Err(HttpError::bad_request("that is your own name"));
        }
        let (name, secret) = (owner.name().to_owned(), random_id());
        let new = Grant { owner: name, home, folder, to, right, secret, missing_since: None };
        let mut is_of_use = false;
        for user in &users {
            let granted = self.granted(&rules, &new, owner, user).await?;
            is_of_use |= granted.at(&new.folder.path) == right;
        }
        if !is_of_use {
            let verb = if right == Right::Read { "read" } else { "change" };
            let cause = format!("the server's rules do not let {} {verb} this folder", new.to);
            return Err(HttpError::forbidden(cause));
        }
        let id = self.policy.store.edit(|stored| add(stored, &new)).await?;
        Ok(GrantInfo::of(&id, &new))
    }

    /// The owner's folded home, and the folder in it.
    async fn folder_to_share(
        &self,
        owner: &Identity,
        path: &VfsPath,
    ) -> HttpResult<(VfsPath, Folder)> {
        let view = self.of(&Some(owner.clone())).await?;
        let path = view.fs.resolve(path, Links::Follow).await?;
        let is_within = |home: &VfsPath| path.folded().starts_with(home);
        let home = view.own.home.as_ref().map(VfsPath::folded).filter(is_within);
        let Some(home) = home.filter(|_| path.reserved_at().is_none()) else {
            return Err(HttpError::forbidden("you can share only folders in your own home"));
        };
        if !view.fs.stat(&path, Links::Follow, Detail::Basic).await?.is_dir() {
            return Err(HttpError::bad_request("only a folder can be shared with a colleague"));
        }
        let id = identity_at(&*view.fs, &path).await?.ok_or_else(|| {
            HttpError::forbidden("this storage could not tell the folder from a later one")
        })?;
        Ok((home, Folder { id, path }))
    }

    /// The recipient as it is stored, and a user of each kind that it stands for.
    async fn recipients(&self, rules: &Ruleset, to: &str) -> HttpResult<(String, Vec<Identity>)> {
        let to = fold_name(to.trim()).into_owned();
        let unknown = |cause: String| HttpError::new(StatusCode::NOT_FOUND, cause);
        let Some(group) = to.strip_prefix('@') else {
            let Some(user) = self.accounts.last_known(&to).await? else {
                return Err(unknown(match rules.members_of(&to) {
                    Some(_) => format!("{to} is a group; write @{to}"),
                    None => format!("there is no user {to:?}"),
                }));
            };
            return Ok((user.name().to_owned(), vec![user]));
        };
        let members = rules.members_of(group);
        let members = members.ok_or_else(|| unknown(format!("there is no group {group:?}")))?;
        let mut users: Vec<_> = members.iter().map(|name| Identity::new(name)).collect();
        users.push(stranger().with_groups([group.to_owned()]));
        Ok((to, users))
    }
}

/// Gives the id, which stays if the recipient had a grant of that folder before.
fn add(stored: &mut StoredRights, new: &Grant) -> HttpResult<String> {
    let is_same = |it: &Grant| {
        (&it.owner, &it.to, it.folder.id) == (&new.owner, &new.to, new.folder.id)
            && it.folder.path.folded() == new.folder.path.folded()
    };
    if let Some((id, grant)) = stored.grants.iter_mut().find(|(_, grant)| is_same(grant)) {
        grant.right = new.right;
        return Ok(id.clone());
    }
    let is_full = |stored: &StoredRights| {
        stored.grants.values().filter(|grant| grant.owner == new.owner).count() >= PER_OWNER
    };
    if is_full(stored) {
        stored.grants.retain(|_, grant| grant.owner != new.owner || grant.missing_since.is_none());
    }
    if is_full(stored) {
        let cause = format!("you can share at most {PER_OWNER} times; a group counts once");
        return Err(HttpError::forbidden(cause));
    }
    let id = random_id();
    stored.grants.insert(id.clone(), new.clone());
    Ok(id)
}

impl Policy {
    /// Ends anybody's grant.
    pub async fn revoke_grant(&self, id: &str) -> HttpResult<GrantInfo> {
        self.end_grant(id, None).await
    }

    /// Ends a grant. A `user` may end those that they gave, and those given to them by name.
    pub async fn end_grant(&self, id: &str, user: Option<&str>) -> HttpResult<GrantInfo> {
        let end = |stored: &mut StoredRights| {
            let may_end = |it: &Grant| user.is_none_or(|user| it.owner == user || it.to == user);
            let grant = stored.grants.remove(id).filter(may_end);
            let absent = || HttpError::new(StatusCode::NOT_FOUND, "there is no such shared folder");
            grant.map(|grant| GrantInfo::of(id, &grant)).ok_or_else(absent)
        };
        self.store.edit(end).await
    }
}
