//! From the tables `[ldap]` and `[oidc]` to the directories.

use std::sync::Arc;

use vfs_core::{Links, Vfs, VfsExt, async_trait};

use super::ServerState;
use crate::access::Policy;
use crate::auth::{Belongings, Directory, Registry};
use crate::config::Config;
use crate::http::HttpResult;

/// What the tree and its rights hold under users' names.
struct ByName {
    tree: Arc<dyn Vfs>,
    policy: Policy,
}

#[async_trait]
impl Belongings for ByName {
    async fn has_home(&self, name: &str) -> HttpResult<bool> {
        let Some(home) = self.policy.overview().await?.home_of(name) else { return Ok(false) };
        Ok(self.tree.find(&home, Links::Keep).await?.is_some())
    }

    async fn is_listed(&self, name: &str) -> HttpResult<bool> {
        let all = self.policy.overview().await?;
        let in_rules = all.rules.iter().flat_map(|rule| rule.read.iter().chain(&rule.write));
        let in_groups = all.groups.iter().flat_map(|group| &group.members);
        Ok(in_rules.chain(in_groups).any(|listed| listed == name))
    }
}

/// The configured directories. None of them is asked anything yet.
pub(super) fn open(
    config: &Config,
    state: &ServerState,
    tree: Arc<dyn Vfs>,
    policy: Policy,
) -> anyhow::Result<Vec<Arc<Directory>>> {
    let registry = Registry {
        stored: state.users.clone(),
        belongings: Arc::new(ByName { tree, policy }),
        audit: state.audit.clone(),
    };
    let ldap = config.ldap.clone().map(|it| Directory::ldap(it, registry.clone()));
    let grants = state.openid_grants.clone();
    let openid = config.openid.clone().map(|it| Directory::openid(it, grants, registry));
    ldap.into_iter().chain(openid).map(|directory| directory.map(Arc::new)).collect()
}
