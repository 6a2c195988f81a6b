//! The rights that are kept in the server's state, beside those of the configuration.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use vfs_core::{Bookmark, FileId, VfsPath};

use crate::config::{Right, Rule, check_name};

/// The state document of rights. Names in it are folded.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredRights {
    pub(super) homes: Option<VfsPath>,
    /// Set at a first start. Homes then wait for a user who needs one, so that until then the server
    /// makes no folder of its own among the files.
    pub(super) awaits_homes: bool,
    /// Set at a first start, until there are stored homes, quotas or other rules. Meanwhile those who
    /// are added by `user add` or by the configuration join the rule for the root, as scripts expect.
    pub(super) has_only_first_rule: bool,
    pub(super) home_quota: Option<u64>,
    pub(super) quotas: BTreeMap<String, u64>,
    pub(super) groups: BTreeMap<String, BTreeSet<String>>,
    pub(super) rules: Vec<Rule>,
    /// By id.
    pub(super) grants: BTreeMap<String, Grant>,
    /// The folders in which somebody has lost a grant, and may still have locks, uploads or links.
    /// Each has a key of its own, so that clearing one does not drop a later one.
    pub(super) withdrawn: BTreeMap<String, Folder>,
}

/// A folder's identity, with the resolved path at which it was last seen.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Folder {
    pub id: FileId,
    pub path: VfsPath,
}

/// A right to a folder in a home, which its owner has given to a user or group.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Grant {
    pub owner: String,
    /// The owner's home, folded. The grant ends when its folder leaves that.
    pub home: VfsPath,
    pub folder: Folder,
    /// A user, or a group with its `@`.
    pub to: String,
    pub right: Right,
    /// Signs the recipients' tokens for the change feed.
    pub secret: String,
    /// In Unix seconds. A folder that is not found may have been deleted, or its mount be absent.
    pub missing_since: Option<i64>,
}

impl Folder {
    pub fn bookmark(&self) -> Bookmark {
        Bookmark { id: self.id, path: self.path.clone() }
    }
}

pub(super) fn random_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

impl StoredRights {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn lists(&self, group: &str, user: &str) -> bool {
        self.groups.get(group).is_some_and(|members| members.contains(user))
    }

    pub(super) fn lets_write_at_root(&self, user: &str) -> bool {
        self.rules.iter().any(|rule| rule.path.is_root() && rule.write.iter().any(|it| it == user))
    }

    pub(super) fn may_join_first_rule(&self, user: &str) -> bool {
        self.has_only_first_rule && check_name(user).is_ok() && !self.lets_write_at_root(user)
    }

    /// False if the user is in that rule already, or rights have been set up since.
    pub(super) fn join_first_rule(&mut self, user: &str) -> bool {
        let may_join = self.may_join_first_rule(user);
        if may_join && let Some(rule) = self.rules.first_mut() {
            rule.write.push(user.to_owned());
        }
        may_join
    }

    /// Ends all that a removed account was given, and all that it gave.
    pub(super) fn forget(&mut self, name: &str) {
        let mut rules = std::mem::take(&mut self.rules);
        for rule in &mut rules {
            let own = rule.right_for(Some(name), |group| self.lists(group, name));
            for list in [&mut rule.none, &mut rule.read, &mut rule.write] {
                list.retain(|who| who != name);
            }
            // What was kept from the name stays so: the account may be gone by mistake, and return.
            if own < rule.right_for(None, |_| false) {
                let list = if own == Right::None { &mut rule.none } else { &mut rule.read };
                list.push(name.to_owned());
            }
        }
        self.rules = rules;
        self.groups.values_mut().for_each(|members| members.retain(|member| member != name));
        self.quotas.remove(name);
        self.grants.retain(|_, grant| grant.owner != name && grant.to != name);
    }

    /// Notes that the folder of a grant is somewhere else now.
    pub(super) fn relocate(&mut self, id: &str, folder: Folder) {
        let Some(grant) = self.grants.remove(id) else { return };
        if folder.path.folded().starts_with(&grant.home) {
            self.grants.insert(id.to_owned(), Grant { folder, missing_since: None, ..grant });
        }
    }

    /// Notes the folders in which somebody has less than `before`.
    pub(super) fn note_withdrawals(&mut self, before: &Self) {
        for (id, grant) in before.grants.iter().filter(|(_, it)| it.missing_since.is_none()) {
            let has_lost_members = grant.to.strip_prefix('@').is_some_and(|group| {
                before.groups.get(group).into_iter().flatten().any(|user| !self.lists(group, user))
            });
            if has_lost_members || self.grants.get(id).is_none_or(|now| now.right < grant.right) {
                self.withdrawn.insert(random_id(), grant.folder.clone());
            }
        }
    }
}
