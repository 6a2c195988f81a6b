//! Ends what a colleague leaves behind in a folder that is no longer shared with them.

use vfs_core::VfsPath;

use super::{App, LiveConfig};
use crate::auth::Identity;
use crate::config::Right;
use crate::http::{HttpError, HttpResult};

impl App {
    /// Ends the locks, unfinished uploads and share links for which a grant is gone, whichever node or
    /// command has ended it. What fails is tried again the next time.
    pub(super) async fn clear_withdrawals(&self) {
        let (live, mut cleared) = (self.live(), Vec::new());
        for (key, folder) in live.views.policy.withdrawals(&*live.views.tree).await {
            match self.clear_folder(&live, &folder).await {
                Ok(()) => cleared.push(key),
                Err(error) => tracing::warn!(?folder, %error, "cannot clear up after a grant"),
            }
        }
        if !cleared.is_empty() {
            // A failure has been logged.
            let _ = live.views.policy.settle_withdrawals(&cleared).await;
        }
    }

    async fn clear_folder(&self, live: &LiveConfig, folder: &VfsPath) -> HttpResult<()> {
        let (tree, top) = (&*live.views.tree, folder.folded());
        let (dav, links) = (&self.state.dav, &self.state.shares);
        let mut users = dav.holders_around(&top).await?;
        users.extend(links.makers_within(tree, &top).await);
        for name in users {
            let user =
                live.accounts.last_known(&name).await?.unwrap_or_else(|| Identity::new(&name));
            let rights = live.views.policy.lasting_rights(&user).await?;
            dav.evict(tree, (&name, &top), |path| rights.at(path) < Right::Write).await?;
            let revoked = links.revoke_unbacked(tree, (&name, &top), |path| rights.at(path));
            revoked.await.map_err(HttpError::of_state)?;
        }
        Ok(())
    }
}
