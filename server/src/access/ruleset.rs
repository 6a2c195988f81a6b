//! The configured and the stored rights together. Stored ones only ever work within what the
//! configuration allows.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use quick_cache::sync::Cache;
use serde::{Deserialize, Serialize};
use vfs_core::{Subtree, VfsPath};

use super::Rights;
use super::quota::HomeQuotas;
use super::stored::{Folder, Grant, StoredRights};
use crate::auth::Identity;
use crate::auth::stored::FIRST_USER;
use crate::config::{Config, Right, Rule, Rules};

/// What the configuration says about rights and the quotas of homes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Configured {
    pub rules: Rules,
    pub home_quota: Option<u64>,
    pub user_quotas: HashMap<String, u64>,
}

impl Configured {
    pub fn of(config: &Config) -> Self {
        let (rules, user_quotas) = (config.settings.rules.clone(), config.user_quotas.clone());
        Self { rules, home_quota: config.home_quota, user_quotas }
    }

    pub(super) fn rule_at(&self, path: &VfsPath) -> Option<&Rule> {
        self.rules.rules.iter().find(|rule| rule.path.folded() == path.folded())
    }

    /// Whether it leaves everything open to every user.
    pub(super) fn is_silent(&self) -> bool {
        self.rules.rules.is_empty() && self.rules.homes.is_none()
    }
}

/// Everybody's rights at one moment.
pub(super) struct Ruleset {
    pub configured: Arc<Configured>,
    pub stored: Arc<StoredRights>,
    pub quotas: Arc<HomeQuotas>,
    /// By path, a digest of the caller's rights there, and whether they have a login.
    pub large_folders: Cache<(VfsPath, String, bool), LargeFolder>,
}

/// What a caller sees of a large folder in which something is hidden from them.
#[derive(Clone, Copy)]
pub(super) struct LargeFolder {
    /// The whole folder, as the storage told it just before. None until the same sum has come twice.
    pub stored: Option<Subtree>,
    pub visible: Subtree,
}

const REMEMBERED_FOLDERS: usize = 1000;

/// A user whom no rule or group names, since nobody has this name.
pub(super) fn stranger() -> Identity {
    Identity::new("*")
}

impl Ruleset {
    pub fn new(configured: Arc<Configured>, stored: Arc<StoredRights>) -> Self {
        let within = |bytes: u64| bytes.min(configured.home_quota.unwrap_or(u64::MAX));
        let mut own: HashMap<_, _> =
            stored.quotas.iter().map(|(name, bytes)| (name.clone(), within(*bytes))).collect();
        own.extend(configured.user_quotas.clone());
        let usual = configured.home_quota.or(stored.home_quota);
        let homes = configured.rules.homes.as_ref().or(stored.homes.as_ref());
        let homes = homes.filter(|_| usual.is_some() || !own.is_empty()).cloned();
        let quotas = HomeQuotas { homes, usual, own }.into();
        Self { configured, stored, quotas, large_folders: Cache::new(REMEMBERED_FOLDERS) }
    }

    /// The rights as they would be after a `change`.
    pub fn supposing(&self, change: impl FnOnce(&mut StoredRights)) -> Self {
        let mut stored = StoredRights::clone(&self.stored);
        change(&mut stored);
        Self::new(self.configured.clone(), stored.into())
    }

    /// The rights once the grants at and beneath a folded path have followed their folders.
    pub fn after_move(&self, from: &VfsPath, to: &VfsPath) -> Self {
        self.supposing(|stored| {
            for (id, Grant { folder, .. }) in &self.stored.grants {
                if folder.path.folded().starts_with(from)
                    && let Ok(path) = to.concat(&folder.path.skip(from.depth()))
                {
                    stored.relocate(id, Folder { id: folder.id, path });
                }
            }
        })
    }

    pub fn homes(&self) -> Option<&VfsPath> {
        self.configured.rules.homes.as_ref().or(self.stored.homes.as_ref())
    }

    pub fn awaits_homes(&self) -> bool {
        self.stored.awaits_homes && self.configured.is_silent()
    }

    /// Whether the awaited homes turn on when this user comes.
    pub fn awaits(&self, user: &Identity) -> bool {
        let name = user.name();
        self.awaits_homes() && name != FIRST_USER && !self.stored.lets_write_at_root(name)
    }

    pub fn home_of(&self, identity: Option<&Identity>) -> Option<VfsPath> {
        let home = self.homes()?.join(identity.filter(|it| !it.is_successor)?.name()).ok()?;
        home.reserved_at().is_none().then_some(home)
    }

    /// The stored rules, but for those whose place the configuration has taken since.
    pub fn stored_rules(&self) -> impl Iterator<Item = &Rule> {
        self.stored.rules.iter().filter(|rule| self.configured.rule_at(&rule.path).is_none())
    }

    pub fn all_rules(&self) -> impl Iterator<Item = &Rule> {
        self.configured.rules.rules.iter().chain(self.stored_rules())
    }

    /// The folded paths at which rights can change, but for the root, single homes and grants.
    pub fn paths(&self) -> Vec<VfsPath> {
        let homes = self.configured.rules.homes.iter().chain(&self.stored.homes);
        let paths = self.all_rules().map(|rule| &rule.path).chain(homes);
        paths.filter(|path| !path.is_root()).map(VfsPath::folded).collect()
    }

    /// The users whom a group lists; none if there is no such group.
    pub fn members_of(&self, group: &str) -> Option<Vec<String>> {
        let stored = || Some(self.stored.groups.get(group)?.iter().cloned().collect());
        self.configured.rules.groups.get(group).cloned().or_else(stored)
    }

    /// Whether a group lists the user's name, or came with their identity.
    pub fn seems_in(&self, user: &Identity, group: &str) -> bool {
        user.comes_with(group)
            || match self.configured.rules.groups.contains_key(group) {
                true => self.configured.rules.lists(group, user.name()),
                false => self.stored.lists(group, user.name()),
            }
    }

    /// The configuration may list a name for an account that has been removed. Stored groups never do.
    pub fn is_in(&self, user: &Identity, group: &str) -> bool {
        match user.is_successor && self.configured.rules.groups.contains_key(group) {
            true => user.comes_with(group),
            false => self.seems_in(user, group),
        }
    }

    pub fn right_under_stored(&self, rule: &Rule, identity: Option<&Identity>) -> Right {
        let Some(user) = identity else { return rule.public_right() };
        let right = rule.right_for(Some(user.name()), |group| self.is_in(user, group));
        right.min(rule.right_for(Some(user.name()), |group| self.seems_in(user, group)))
    }

    /// A caller's rights without what colleagues have shared.
    pub fn own_rights(&self, identity: Option<&Identity>, home: Option<VfsPath>) -> Rights {
        let rules = &self.configured.rules;
        let configured_home = home.clone().filter(|_| rules.homes.is_some());
        let allowed = rules.rights_with_home(identity, configured_home);
        if self.stored.rules.is_empty() && self.stored.homes.is_none() {
            return allowed;
        }
        // Where the configuration's rule is the nearest, stored ones take nothing away. Stored homes
        // stay closed even if the configuration has put the homes elsewhere since.
        let mut limits = BTreeMap::from([(VfsPath::root(), Right::Write)]);
        limits.extend(self.stored.homes.iter().map(|homes| (homes.folded(), Right::None)));
        for rule in &self.stored.rules {
            limits.insert(rule.path.folded(), self.right_under_stored(rule, identity));
        }
        let configured = rules.rules.iter().map(|rule| &rule.path).chain(&rules.homes);
        limits.extend(configured.map(|path| (path.folded(), Right::Write)));
        if let Some(home) = home.as_ref().map(VfsPath::folded) {
            limits.retain(|path, _| !path.starts_with(&home));
            limits.insert(home, Right::Write);
        }
        let mut rights = allowed.lowered_to(&Rights::of(limits));
        rights.home = home;
        rights
    }

    /// The most that the configuration lets a user be given in other users' homes. Its own homes are
    /// beyond the reach of the rules above them.
    pub fn ceiling(&self, user: &Identity) -> Rights {
        let rules = &self.configured.rules;
        let Some(homes) = rules.homes.as_ref().map(VfsPath::folded) else {
            return rules.rights_with_home(Some(user), None);
        };
        let mut by_path = BTreeMap::from([(VfsPath::root(), Right::Write)]);
        for rule in rules.rules.iter().filter(|rule| rule.path.folded().starts_with(&homes)) {
            by_path.insert(rule.path.folded(), rules.right_under(rule, Some(user)));
        }
        Rights::of(by_path)
    }

    pub fn is_recipient(&self, user: &Identity, grant: &Grant) -> bool {
        grant.owner != user.name()
            && match grant.to.strip_prefix('@') {
                Some(group) => self.is_in(user, group),
                None => grant.to == user.name(),
            }
    }

    /// The grants to a user whose folders are there, each with its id.
    pub fn grants_to<'a>(
        &'a self,
        user: &'a Identity,
    ) -> impl Iterator<Item = (&'a String, &'a Grant)> {
        let grants = self.stored.grants.iter();
        grants.filter(|(_, grant)| grant.missing_since.is_none() && self.is_recipient(user, grant))
    }

    /// What a grant gives a user under their [`ceiling`](Self::ceiling): never more than its `owner` has.
    pub fn granted(
        &self,
        grant: &Grant,
        owner: &Identity,
        user: &Identity,
        ceiling: &Rights,
    ) -> Rights {
        let (path, home) = (&grant.folder.path, self.home_of(Some(owner)));
        let right = match home.as_ref().is_some_and(|home| home.folded() == grant.home) {
            true => grant.right.min(user.highest_right()),
            false => Right::None,
        };
        let owners = self.own_rights(Some(owner), home);
        Rights::only(path, right, false).lowered_to(&owners).lowered_to(ceiling).within(path)
    }

    /// A caller's rights, if every shared folder is where it was last seen, and its owner is there.
    pub fn rights_of(&self, identity: Option<&Identity>) -> Rights {
        let own = self.own_rights(identity, self.home_of(identity));
        let Some(user) = identity else { return own };
        let ceiling = self.ceiling(user);
        let granted = |(_, grant): (_, &Grant)| {
            self.granted(grant, &Identity::new(&grant.owner), user, &ceiling)
        };
        let granted: Vec<_> = self.grants_to(user).map(granted).collect();
        own.raised_by(&granted.iter().collect::<Vec<_>>())
    }
}
