//! The grants that one user has received, as their requests use them.

use std::sync::Arc;

use vfs_core::{Bytes, Entry, ErrorKind, Reader, Result, Vfs, VfsPath, async_trait};

use crate::access::bookmarks::{is_in_place, is_out_of_reach};
use crate::access::ruleset::Ruleset;
use crate::access::stored::Grant;
use crate::access::{Policy, Rights};
use crate::auth::Identity;
use crate::config::Right;

/// One grant, and what it gives this user.
pub(in crate::access) struct Received {
    pub id: String,
    pub grant: Grant,
    /// The folder's folded path.
    pub key: VfsPath,
    pub rights: Rights,
    /// Nobody can tell whether the owner still has an account. The folder must then neither open,
    /// nor look deleted to a client that syncs it.
    pub is_in_doubt: bool,
}

/// The folders that are shared with one user. A request may outlast a grant or its folder, so both
/// are checked at each use.
pub(in crate::access) struct SharedFolders {
    policy: Policy,
    user: Identity,
    own: Arc<Rights>,
    pub received: Vec<Received>,
    /// The user's own rights, with all grants.
    pub widest: Arc<Rights>,
}

impl SharedFolders {
    pub fn new(policy: Policy, user: Identity, own: Arc<Rights>, received: Vec<Received>) -> Self {
        let granted: Vec<_> = received.iter().map(|it| &it.rights).collect();
        Self { widest: own.raised_by(&granted).into(), policy, user, own, received }
    }

    fn right_by(&self, now: &Ruleset, received: &Received) -> Right {
        let grant = now.stored.grants.get(&received.id);
        grant.filter(|it| now.is_recipient(&self.user, it)).map_or(Right::None, |it| it.right)
    }

    /// The user's rights, less the grants that have ended or whose folder has left its path. Only
    /// those at the folded paths that are meant get checked.
    pub async fn confirmed(
        &self,
        fs: &dyn Vfs,
        is_meant: impl Fn(&VfsPath) -> bool + Send,
    ) -> Result<Arc<Rights>> {
        let mut holding = Vec::new();
        for received in &self.received {
            if !is_meant(&received.key) || Box::pin(self.holds(fs, received)).await? {
                holding.push(&received.rights);
            }
        }
        Ok(match holding.len() == self.received.len() {
            true => self.widest.clone(),
            false => self.own.raised_by(&holding).into(),
        })
    }

    async fn holds(&self, fs: &dyn Vfs, received: &Received) -> Result<bool> {
        let Grant { folder, right, .. } = &received.grant;
        if received.is_in_doubt {
            let cause = "its owner's account cannot be looked up";
            return Err(folder.path.error(ErrorKind::Unavailable, cause));
        }
        let now = self.policy.current().await?;
        if self.right_by(&now, received) < *right {
            return Ok(false);
        }
        match is_in_place(fs, &folder.bookmark()).await? {
            false if is_out_of_reach(fs, &folder.path).await => {
                Err(folder.path.error(ErrorKind::Unavailable, "a folder above it cannot be read"))
            }
            holds => Ok(holds),
        }
    }

    /// For a transfer under way, which has its file already: fails once no grant allows it any more.
    pub async fn check_transfer(&self, path: &VfsPath, needed: Right) -> Result<()> {
        if self.own.at(path) >= needed {
            return Ok(());
        }
        let now = self.policy.current().await?;
        let allows = |it: &Received| it.rights.at(path).min(self.right_by(&now, it)) >= needed;
        match self.received.iter().any(allows) {
            true => Ok(()),
            false => Err(path.error(ErrorKind::Forbidden, "it is no longer shared with you")),
        }
    }

    /// What only the server can append to a token of the change feed of `folder`. With an older token
    /// of their own making, a recipient could learn the names of what was deleted before the grant.
    pub fn signature(&self, folder: &VfsPath, token: &str) -> String {
        let (key, mut hasher) = (folder.folded(), blake3::Hasher::new());
        for received in self.received.iter().filter(|received| received.key.overlaps(&key)) {
            hasher.update(received.grant.secret.as_bytes());
        }
        match hasher.count() {
            0 => String::new(),
            _ => hasher.update(token.as_bytes()).finalize().to_hex()[..24].to_owned(),
        }
    }

    /// A reader that fails once no grant allows it any more.
    pub fn watched(self: &Arc<Self>, path: VfsPath, inner: Box<dyn Reader>) -> Box<dyn Reader> {
        match self.own.at(&path) {
            Right::None => Box::new(GrantedReader { shared: self.clone(), path, inner }),
            _ => inner,
        }
    }
}

/// The reader of a file in a shared folder.
struct GrantedReader {
    shared: Arc<SharedFolders>,
    path: VfsPath,
    inner: Box<dyn Reader>,
}

#[async_trait]
#[deny(clippy::missing_trait_methods)]
impl Reader for GrantedReader {
    fn entry(&self) -> &Entry {
        self.inner.entry()
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        self.shared.check_transfer(&self.path, Right::Read).await?;
        self.inner.read(offset, most).await
    }
}
