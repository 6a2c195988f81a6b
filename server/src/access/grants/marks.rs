//! What one user is told about who else can use the folders that they see.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use vfs_core::{Result, VfsPath};

use super::GrantInfo;
use crate::access::UserViews;
use crate::access::ruleset::{Ruleset, stranger};
use crate::auth::Identity;
use crate::config::Right;

/// The folders that are shared by or with one user, or restricted. It names other people only to
/// the owner who chose them, and to those who receive from them.
#[derive(Default, Serialize)]
pub(crate) struct Sharing {
    /// Where the user may share folders.
    pub home: Option<VfsPath>,
    /// The limit on that home.
    #[serde(skip)]
    pub quota: Option<u64>,
    /// False for a read-only login.
    pub may_change: bool,
    /// Differs whenever the user's rights do.
    pub rights_version: Arc<str>,
    pub given: Vec<GrantInfo>,
    /// One for each folder, with the right that the user really has.
    pub received: Vec<GrantInfo>,
    /// The users and groups whom this user knows of already, to suggest as recipients.
    pub known: BTreeSet<String>,
    /// The folded paths of the folders that the user may read, and whose rule keeps others out.
    #[serde(skip)]
    pub restricted: Vec<VfsPath>,
}

impl UserViews {
    pub async fn sharing_of(&self, user: &Identity) -> Result<Sharing> {
        let (name, before) = (user.name(), self.policy.current().await?);
        let follow = self.policy.follow_grants(&*self.tree, |grant| {
            grant.owner == name || before.is_recipient(user, grant)
        });
        follow.await?;
        let view = self.of(&Some(user.clone())).await?;
        let (rules, mut received) = (&*view.rules, Vec::new());
        for it in view.shared.iter().flat_map(|shared| &shared.received) {
            let right = it.rights.at(&it.key);
            let info = GrantInfo { right, ..GrantInfo::of(&it.id, &it.grant) };
            received.extend((right > Right::None).then_some(info));
        }
        received.sort_by(|one, other| (&one.path, other.right).cmp(&(&other.path, one.right)));
        received.dedup_by(|one, other| one.path == other.path);
        let given = GrantInfo::list(&rules.stored, |grant| grant.owner == name);

        let partners = given.iter().map(|it| &it.to).chain(received.iter().map(|it| &it.owner));
        let mut known: BTreeSet<_> = partners.cloned().collect();
        let groups = rules.configured.rules.groups.keys().chain(rules.stored.groups.keys());
        for group in groups.filter(|group| rules.is_in(user, group)) {
            known.insert(format!("@{group}"));
            known.extend(rules.members_of(group).into_iter().flatten());
        }
        known.remove(name);
        let restricted = restricted_for(rules, user);
        let (home, may_change) = (view.own.home.clone(), !user.is_read_only());
        let rights_version = view.rights_version.clone();
        let quota = home.as_ref().and_then(|home| rules.quotas.of(home));
        Ok(Sharing { home, quota, may_change, rights_version, given, received, known, restricted })
    }
}

fn restricted_for(rules: &Ruleset, user: &Identity) -> Vec<VfsPath> {
    let (own, everyones) = (rules.rights_of(Some(user)), rules.own_rights(Some(&stranger()), None));
    let restricted = rules.all_rules().filter(|rule| {
        own.at(&rule.path) > Right::None
            && (everyones.at(&rule.path) == Right::None || !rule.none.is_empty())
    });
    restricted.map(|rule| rule.path.folded()).collect()
}
