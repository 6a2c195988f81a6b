//! What is kept of each person's last sign-in at the provider, for all nodes.

use std::sync::Arc;
use std::time::SystemTime;

use openidconnect::RefreshToken;
use serde::{Deserialize, Serialize};
use vfs_core::{Durability, VfsPath};

use crate::auth::directory::Person;
use crate::auth::notes_of;
use crate::auth::stored::StoredUsers;
use crate::http::{HttpError, HttpResult};
use crate::state::{Cluster, Document, Note, Notes, PathClaim, PathLockGuard, PathLocks};

/// What a person's last sign-in has left, as later refreshes have renewed it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Grant {
    pub signed_in: SystemTime,
    pub refresh_token: Option<RefreshToken>,
    pub person: Person,
}

/// A grant as it is stored. It is a note of its own, since a refresh may change its token.
#[derive(Serialize, Deserialize)]
pub(crate) struct GrantNote {
    key: VfsPath,
    grant: Grant,
}

impl Note for GrantNote {
    const KIND: &str = "openid grant";
    const FOLDER: &str = "openid";

    fn name(&self) -> String {
        self.key.name().to_owned()
    }

    fn key(&self) -> &VfsPath {
        &self.key
    }

    fn user(&self) -> &Option<Arc<str>> {
        &None
    }
}

/// Everybody's grant, on all nodes.
#[derive(Clone)]
pub(crate) struct Grants {
    notes: Arc<dyn Notes<GrantNote>>,
    locks: PathLocks,
}

/// The sole right, among all nodes, to use one person's grant. A provider that rotates refresh tokens
/// takes a second use of one for theft, and revokes them all.
pub(in crate::auth::directory) struct LockedGrant {
    key: VfsPath,
    notes: Arc<dyn Notes<GrantNote>>,
    _guard: PathLockGuard,
}

fn key_of(issuer: &str, subject: &str) -> VfsPath {
    notes_of(&format!("{issuer} {subject}"))
}

impl Grants {
    /// Blocks.
    pub fn of(cluster: &impl Cluster) -> anyhow::Result<Self> {
        Ok(Self { notes: cluster.notes()?, locks: cluster.path_locks("openid") })
    }

    pub(super) async fn lock(&self, issuer: &str, subject: &str) -> HttpResult<LockedGrant> {
        let key = key_of(issuer, subject);
        let _guard = self.locks.lock(vec![PathClaim::tree(key.clone())]).await?;
        Ok(LockedGrant { key, notes: self.notes.clone(), _guard })
    }

    /// Waits until the refreshes under way have stored their new tokens.
    pub async fn settle(&self) {
        self.locks.lock_on_this_node(vec![PathClaim::tree(VfsPath::root())]).await;
    }

    /// Removes the grants whose accounts have been removed.
    pub(super) async fn forget_removed(&self, users: &Document<StoredUsers>) -> HttpResult<()> {
        // In this order, since an account is stored before its grant.
        let mut notes = self.notes.around(&VfsPath::root(), true, SystemTime::now()).await?;
        let stored = users.get().await.map_err(HttpError::of_state)?;
        let kept: foldhash::HashSet<_> =
            stored.linked.values().map(|it| key_of(&it.directory, &it.id)).collect();
        notes.retain(|note| !kept.contains(&note.key));
        self.notes.remove(notes, Durability::Synced).await
    }
}

impl LockedGrant {
    pub(super) async fn read(&self) -> HttpResult<Option<Grant>> {
        let mut notes = self.notes.around(&self.key, false, SystemTime::now()).await?;
        Ok(notes.pop().map(|note| note.grant.clone()))
    }

    pub(super) async fn write(&self, grant: &Grant) -> HttpResult<()> {
        let note = GrantNote { key: self.key.clone(), grant: grant.clone() };
        self.notes.put(note.into(), Durability::Synced).await
    }

    pub(super) async fn remove(&self) -> HttpResult<()> {
        let notes = self.notes.around(&self.key, false, SystemTime::now()).await?;
        self.notes.remove(notes, Durability::Synced).await
    }
}
