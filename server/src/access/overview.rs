//! All that is set about rights, as an administrator is shown it.

use std::collections::BTreeMap;

use serde::Serialize;
use vfs_core::VfsPath;

use super::ruleset::stranger;
use super::{GrantInfo, Policy};
use crate::config::{Right, Rule};
use crate::http::HttpResult;

/// Where a setting comes from. What the configuration sets cannot be changed elsewhere.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Source {
    Configuration,
    Stored,
}

/// The homes, quotas, groups, rules and grants that are in force.
#[derive(Clone, Serialize)]
pub(crate) struct Overview {
    pub homes: Option<Homes>,
    /// Homes will turn on by themselves when a user who needs one first comes.
    pub awaits_homes: bool,
    pub home_quota: Option<Quota>,
    /// Of the users who have their own.
    pub quotas: BTreeMap<String, Quota>,
    pub groups: Vec<Group>,
    pub rules: Vec<FolderRule>,
    pub grants: Vec<GrantInfo>,
    /// A user whom nothing names may read the root.
    pub is_open_to_all: bool,
}

/// The folder that holds the homes.
#[derive(Clone, Serialize)]
pub(crate) struct Homes {
    pub path: VfsPath,
    pub source: Source,
}

/// A limit on a home.
#[derive(Clone, Serialize)]
pub(crate) struct Quota {
    pub bytes: u64,
    pub source: Source,
}

/// A group, with the members that it lists. A directory may bring more.
#[derive(Clone, Serialize)]
pub(crate) struct Group {
    pub name: String,
    pub members: Vec<String>,
    pub source: Source,
}

/// A [`Rule`], with where it comes from.
#[derive(Clone, Serialize)]
pub(crate) struct FolderRule {
    pub path: VfsPath,
    pub none: Vec<String>,
    pub read: Vec<String>,
    pub write: Vec<String>,
    pub source: Source,
}

impl Source {
    fn of(is_configured: bool) -> Self {
        if is_configured { Self::Configuration } else { Self::Stored }
    }
}

impl Overview {
    pub fn home_of(&self, user: &str) -> Option<VfsPath> {
        self.homes.as_ref()?.path.join(user).ok()
    }

    pub fn quota_of(&self, user: &str) -> Option<u64> {
        self.quotas.get(user).or(self.home_quota.as_ref()).map(|quota| quota.bytes)
    }
}

impl Policy {
    pub async fn overview(&self) -> HttpResult<Overview> {
        let (all, configured) = (self.with_latest_users().await?, &*self.configured);
        let quota = |bytes, is_configured| Quota { bytes, source: Source::of(is_configured) };
        let own_quota = |(name, bytes): (&String, &u64)| {
            (name.clone(), quota(*bytes, configured.user_quotas.contains_key(name)))
        };
        let mut names: Vec<_> =
            configured.rules.groups.keys().chain(all.stored.groups.keys()).collect();
        names.sort();
        names.dedup();
        let group = |name: &String| Group {
            name: name.clone(),
            members: all.members_of(name).unwrap_or_default(),
            source: Source::of(configured.rules.groups.contains_key(name)),
        };
        let rule = |Rule { path, none, read, write }| {
            let source = Source::of(configured.rule_at(&path).is_some());
            FolderRule { path, none, read, write, source }
        };
        let mut rules: Vec<_> = all.all_rules().cloned().map(rule).collect();
        rules.sort_by(|one, other| one.path.cmp(&other.path));
        let source = Source::of(configured.rules.homes.is_some());
        Ok(Overview {
            homes: all.homes().map(|path| Homes { path: path.clone(), source }),
            awaits_homes: all.awaits_homes(),
            home_quota: all.quotas.usual.map(|it| quota(it, configured.home_quota.is_some())),
            quotas: all.quotas.own.iter().map(own_quota).collect(),
            groups: names.into_iter().map(group).collect(),
            rules,
            grants: GrantInfo::list(&all.stored, |_| true),
            is_open_to_all: all.own_rights(Some(&stranger()), None).at(&VfsPath::root())
                > Right::None,
        })
    }
}
