//! What an administrator may change about rights: homes, groups, quotas and rules.

use std::collections::BTreeSet;

use axum::http::StatusCode;
use vfs_core::{Links, Result, Vfs, VfsExt, VfsPath, fold_name};

use super::Policy;
use super::policy::unavailable;
use super::stored::StoredRights;
use crate::auth::stored::FIRST_USER;
use crate::config::{Right, Rule, check_name};
use crate::http::{HttpError, HttpResult};

/// Every request goes through all rules.
const MOST_RULES: usize = 1000;

/// Where homes come to lie by themselves.
pub(super) fn usual_homes() -> VfsPath {
    VfsPath::new("/home").expect("it is a plain path")
}

fn configured(what: impl std::fmt::Display) -> HttpError {
    HttpError::forbidden(format!("the configuration sets {what}; change it there"))
}

fn no_group(name: &str) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, format!("there is no group {name:?}"))
}

fn user_name(name: &str) -> HttpResult<String> {
    let name = fold_name(name.trim()).into_owned();
    check_name(&name).map(|()| name).map_err(HttpError::bad_request)
}

fn for_nobody(path: VfsPath) -> Rule {
    Rule { path, none: Vec::new(), read: Vec::new(), write: Vec::new() }
}

fn check_path(path: &VfsPath) -> HttpResult<()> {
    match path.reserved_at().is_some() || path.as_str().contains('*') {
        true => Err(HttpError::bad_request("give a plain path, without '*' or '.ourdav'")),
        false => Ok(()),
    }
}

impl Policy {
    /// For a start with no users in the configuration. If there has never been any, the files of the
    /// first are kept from those who are invited later, or come from a directory.
    pub async fn set_first_rights(&self) -> HttpResult<()> {
        let known = self.store.users.get().await.map_err(HttpError::of_state)?;
        if !(known.users.is_empty() && known.external.is_empty() && known.removed.is_empty()) {
            return Ok(());
        }
        let set = |stored: &mut StoredRights| {
            if self.configured.is_silent() && stored.is_empty() {
                let write = vec![FIRST_USER.into()];
                stored.rules.push(Rule { write, ..for_nobody(VfsPath::root()) });
                (stored.awaits_homes, stored.has_only_first_rule) = (true, true);
            }
            Ok(())
        };
        self.store.edit(set).await
    }

    /// Lets a user work wherever the first one does, unless rights have been set up. True if that is new.
    pub async fn join_first_rule(&self, user: &str) -> HttpResult<bool> {
        let user = fold_name(user).into_owned();
        self.store.edit(|stored| Ok(stored.join_first_rule(&user))).await
    }

    /// Turns on the homes that have waited for a user who needs one, unless their folder is in other use.
    pub(super) async fn start_awaited_homes(&self, tree: &dyn Vfs) -> Result<()> {
        let homes = usual_homes();
        let is_free = tree.find(&homes, Links::Keep).await?.is_none() && tree.is_writable(&homes);
        let start = |stored: &mut StoredRights| {
            let is_ruled = stored.rules.iter().any(|rule| rule.path.starts_with(&homes));
            if std::mem::take(&mut stored.awaits_homes) && is_free && !is_ruled {
                stored.homes = Some(homes.clone());
                stored.has_only_first_rule = false;
            }
            Ok(stored.homes.is_some())
        };
        if !self.store.apply(start).await.map_err(|error| unavailable(error.into()))? {
            tracing::warn!("users get no homes, since {homes} is in use; choose another folder");
        }
        Ok(())
    }

    /// Gives each user a private folder in this one. The earlier homes stay closed, under a rule.
    pub async fn set_homes(&self, folder: Option<VfsPath>) -> HttpResult<()> {
        if self.configured.rules.homes.is_some() {
            return Err(configured("where the homes lie"));
        }
        let folder = folder.as_ref().map(VfsPath::folded);
        folder.iter().try_for_each(check_path)?;
        if folder.as_ref().is_some_and(VfsPath::is_root) {
            return Err(HttpError::bad_request("homes need a folder of their own, like /home"));
        }
        let set = |stored: &mut StoredRights| {
            (stored.awaits_homes, stored.has_only_first_rule) = (false, false);
            if stored.homes == folder {
                return Ok(());
            }
            let former = std::mem::replace(&mut stored.homes, folder.clone());
            let is_new = |path: &VfsPath| stored.rules.iter().all(|rule| rule.path != *path);
            stored.rules.extend(former.filter(is_new).map(for_nobody));
            stored.grants.clear();
            let Some(homes) = &folder else { return Ok(()) };
            stored.rules.retain(|rule| *rule != for_nobody(homes.clone()));
            match stored.rules.iter().find(|rule| rule.path.starts_with(homes)) {
                Some(Rule { path, .. }) => Err(HttpError::new(
                    StatusCode::CONFLICT,
                    format!("{path} has a rule, so {homes} cannot hold the homes"),
                )),
                None => Ok(()),
            }
        };
        self.store.edit(set).await
    }

    fn stored_group(&self, name: &str) -> HttpResult<String> {
        let name = user_name(name.trim().trim_start_matches('@')).map_err(|_| {
            HttpError::bad_request(format!(
                "{name:?} cannot be a group's name: it must not be empty, '*' or 'anonymous', or \
                 hold ':', '/' or '\\'"
            ))
        })?;
        match self.configured.rules.groups.contains_key(&name) {
            true => Err(configured(format_args!("the group {name:?}"))),
            false => Ok(name),
        }
    }

    /// Makes a group, or replaces its members.
    pub async fn set_group(&self, name: &str, members: &[String]) -> HttpResult<()> {
        let name = self.stored_group(name)?;
        let members =
            members.iter().map(|it| user_name(it)).collect::<HttpResult<BTreeSet<_>>>()?;
        let set = |stored: &mut StoredRights| {
            stored.groups.insert(name.clone(), members.clone());
            Ok(())
        };
        self.store.edit(set).await
    }

    pub async fn set_member(&self, group: &str, user: &str, is_member: bool) -> HttpResult<()> {
        let (group, user) = (self.stored_group(group)?, user_name(user)?);
        let set = |stored: &mut StoredRights| {
            let members = stored.groups.get_mut(&group).ok_or_else(|| no_group(&group))?;
            if is_member {
                members.insert(user.clone());
            } else if !members.remove(&user) {
                let cause = format!("{user:?} is not listed in the group {group:?}");
                return Err(HttpError::new(StatusCode::NOT_FOUND, cause));
            }
            Ok(())
        };
        self.store.edit(set).await
    }

    /// Also ends what has been shared with the group.
    pub async fn remove_group(&self, name: &str) -> HttpResult<()> {
        let name = self.stored_group(name)?;
        let who = format!("@{name}");
        let remove = |stored: &mut StoredRights| {
            stored.groups.remove(&name).ok_or_else(|| no_group(&name))?;
            stored.grants.retain(|_, grant| grant.to != who);
            match stored.rules.iter().find(|rule| rule.names().any(|it| it == who)) {
                Some(Rule { path, .. }) => Err(HttpError::new(
                    StatusCode::CONFLICT,
                    format!("the rule for {path} names {who}; change that first"),
                )),
                None => Ok(()),
            }
        };
        self.store.edit(remove).await
    }

    /// Sets or unsets the quota of one user's home, or that of every home.
    pub async fn set_quota(&self, user: Option<&str>, bytes: Option<u64>) -> HttpResult<()> {
        let (user, most) = (user.map(user_name).transpose()?, self.configured.home_quota);
        match (&user, most) {
            (None, Some(_)) => return Err(configured("the quota of every home")),
            (Some(user), _) if self.configured.user_quotas.contains_key(user) => {
                return Err(configured(format_args!("the quota of {user:?}")));
            }
            (_, Some(most)) if bytes > Some(most) => {
                return Err(configured(format_args!("a limit of {most} bytes on every home")));
            }
            _ => {}
        }
        let set = |stored: &mut StoredRights| {
            stored.has_only_first_rule &= bytes.is_none();
            match &user {
                None => stored.home_quota = bytes,
                Some(user) => {
                    stored.quotas.remove(user);
                    stored.quotas.extend(bytes.map(|bytes| (user.clone(), bytes)));
                }
            }
            Ok(())
        };
        self.store.edit(set).await
    }

    /// Gives a user, an `@group` or `*` a right in the rule for a path, or with none, takes them out.
    pub async fn set_entry(
        &self,
        path: &VfsPath,
        who: &str,
        right: Option<Right>,
    ) -> HttpResult<()> {
        let (path, who) = (path.folded(), fold_name(who.trim()).into_owned());
        check_path(&path)?;
        if self.configured.rule_at(&path).is_some() {
            return Err(configured(format_args!("the rule for {path}")));
        }
        let set = |stored: &mut StoredRights| {
            let mut rule = self.rule_in_force(&path, stored);
            let is_named = rule.path == path && rule.names().any(|it| it == who);
            if right.is_none() && !is_named {
                let cause = format!("no rule for {path} names {who}");
                return Err(HttpError::new(StatusCode::NOT_FOUND, cause));
            }
            rule.path = path.clone();
            let Rule { none, read, write, .. } = &mut rule;
            for (list, given) in [(none, Right::None), (read, Right::Read), (write, Right::Write)] {
                list.retain(|other| *other != who);
                list.extend((right == Some(given)).then(|| who.clone()));
                list.sort();
            }
            // Taking a name out needs no check, and may be what mends a rule.
            if right.is_some() {
                self.check_rule(&rule, stored)?;
            }
            stored.rules.retain(|other| other.path != path);
            stored.rules.push(rule);
            stored.has_only_first_rule = false;
            match stored.rules.len() > MOST_RULES {
                true => Err(HttpError::forbidden(format!("at most {MOST_RULES} rules are stored"))),
                false => Ok(()),
            }
        };
        self.store.edit(set).await
    }

    /// The nearest rule at or above a folded path. A new rule starts as its copy, since it will decide
    /// alone, and would otherwise shut out all whom it does not name.
    fn rule_in_force(&self, path: &VfsPath, stored: &StoredRights) -> Rule {
        let configured = &self.configured.rules.rules;
        // Of two at one path, the configured one is in force, and the last is taken.
        let above = stored.rules.iter().chain(configured);
        let above = above.filter(|rule| path.starts_with(&rule.path.folded()));
        above.max_by_key(|rule| rule.path.depth()).cloned().unwrap_or_else(|| {
            let write = Vec::from_iter(configured.is_empty().then(|| "*".to_owned()));
            Rule { write, ..for_nobody(VfsPath::root()) }
        })
    }

    fn check_rule(&self, rule: &Rule, stored: &StoredRights) -> HttpResult<()> {
        let (rules, path) = (&self.configured.rules, &rule.path);
        let homes = rules.homes.as_ref().or(stored.homes.as_ref());
        if homes.is_some_and(|homes| path.starts_with(&homes.folded())) {
            let cause = format!("{path} belongs to the homes, where only owners share folders");
            return Err(HttpError::bad_request(cause));
        }
        if rule.public_right() > rules.rights_with_home(None, None).at(path) {
            let cause = "only the configuration can open a folder to callers without a login";
            return Err(HttpError::forbidden(cause));
        }
        let is_group =
            |name: &str| rules.groups.contains_key(name) || stored.groups.contains_key(name);
        // A group without its `@` would be taken for a user's name, and silently refuse nobody.
        if let Some(group) = rule.none.iter().find(|who| is_group(who)) {
            return Err(HttpError::bad_request(format!("{group} is a group; write @{group}")));
        }
        for who in rule.names().filter(|who| !matches!(*who, "*" | "anonymous")) {
            match who.strip_prefix('@') {
                Some(group) if !is_group(group) => return Err(no_group(group)),
                Some(_) => {}
                None => check_name(who).map_err(HttpError::bad_request)?,
            }
        }
        Ok(())
    }

    pub async fn remove_rule(&self, path: &VfsPath) -> HttpResult<()> {
        let path = path.folded();
        if self.configured.rule_at(&path).is_some() {
            return Err(configured(format_args!("the rule for {path}")));
        }
        let remove = |stored: &mut StoredRights| {
            let absent = || HttpError::new(StatusCode::NOT_FOUND, format!("{path} has no rule"));
            let at = stored.rules.iter().position(|rule| rule.path == path).ok_or_else(absent)?;
            stored.rules.remove(at);
            stored.has_only_first_rule = false;
            Ok(())
        };
        self.store.edit(remove).await
    }
}
