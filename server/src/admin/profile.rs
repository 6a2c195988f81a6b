//! What a server leaves in its state about how it runs. A command is not given the server's flags,
//! and would otherwise answer by other rules than those in force.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;

use crate::access::Configured;
use crate::audit::{Action, Actor, Audit};
use crate::config::Config;
use crate::state::{self, Documents};

const DOCUMENT: &str = "server";

/// The state document of the configuration that a server last started or reloaded with.
#[derive(PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile {
    /// Where the server believes that its tree is served. Behind a proxy, users have another URL.
    pub url: Option<String>,
    /// Each mount's path, with its folder if it has one.
    pub mounts: Vec<(VfsPath, Option<PathBuf>)>,
    #[serde(default)]
    pub listen: Vec<String>,
    #[serde(default)]
    pub has_tls: bool,
    pub rights: Configured,
    pub audit_keep: Duration,
}

impl Profile {
    /// Blocks briefly.
    pub fn of(config: &Config, url: Option<String>) -> Self {
        let mounts = config.mounts.iter().map(|mount| {
            let folder = mount.store.folder().and_then(|folder| folder.canonicalize().ok());
            // JSON holds only text.
            (mount.path.clone(), folder.map(|it| it.to_string_lossy().into_owned().into()))
        });
        let (rights, audit_keep) = (Configured::of(config), config.settings.audit_keep);
        let (listen, has_tls) =
            (config.listen.iter().map(ToString::to_string).collect(), config.tls.is_some());
        Self { url, mounts: mounts.collect(), listen, has_tls, rights, audit_keep }
    }

    /// None before a server of this release has started.
    pub async fn read(documents: &dyn Documents) -> anyhow::Result<Option<Self>> {
        documents.read(DOCUMENT).await?.map(|bytes| state::decode(&bytes)).transpose()
    }

    /// Stores it in place of any other, even a damaged one, and tells the audit trail what has changed.
    pub async fn record(&self, documents: &dyn Documents, audit: &Audit) -> anyhow::Result<()> {
        let earlier = Self::read(documents).await.ok().flatten();
        if earlier.as_ref() == Some(self) {
            return Ok(());
        }
        documents.update(DOCUMENT, &mut |_| Ok(state::encode(self))).await?;
        let Some(Self { rights: before, audit_keep, .. }) = earlier else { return Ok(()) };
        let now = &self.rights;
        let changes = [
            ("rules", before.rules.rules != now.rules.rules),
            ("groups", before.rules.groups != now.rules.groups),
            ("homes", before.rules.homes != now.rules.homes),
            (
                "quotas",
                (before.home_quota, &before.user_quotas) != (now.home_quota, &now.user_quotas),
            ),
            ("audit_keep", audit_keep != self.audit_keep),
        ];
        for (subject, _) in changes.iter().filter(|(_, has_changed)| *has_changed) {
            audit.record(&Actor::server(), Action::ConfigurationChanged, subject, "");
        }
        Ok(())
    }
}
