//! Hands `admin` the parts of a running server.

use super::{App, LiveConfig};
use crate::admin::{People, Storage, Vitals, settle_administrators};
use crate::audit::Actor;
use crate::auth::stored::Externals;
use crate::http::HttpResult;

impl App {
    pub fn vitals(&self) -> &Vitals {
        &self.metrics.vitals
    }

    /// Knows the accounts outside the state only as they have been recorded, which costs nothing.
    pub(super) fn people(&self, live: &LiveConfig, actor: Actor) -> People {
        People {
            actor,
            stored: self.state.users.clone(),
            external: Externals::new(),
            policy: live.views.policy.clone(),
            shares: self.state.shares.clone(),
            audit: self.state.audit.clone(),
            audit_keep: live.settings.audit_keep,
        }
    }

    pub(super) async fn storage<'a>(&'a self, live: &'a LiveConfig, actor: Actor) -> Storage<'a> {
        let author = actor.user.as_deref().map(vfs_core::history::Actor::user);
        let tree = author.and_then(|author| live.views.tree.acting_as(&author));
        Storage {
            people: People { external: live.accounts.external().await, ..self.people(live, actor) },
            tree: tree.unwrap_or_else(|| live.views.tree.clone()),
            mounts: &live.mounts,
            vitals: self.vitals(),
            backup: live.backup.as_ref(),
            backup_runner: &self.state.backups,
            dav: &self.state.dav,
            state_check: &self.state.check,
        }
    }

    /// Carries the state of an earlier release over, and tells whether anybody administers the server.
    pub async fn has_administrator(&self) -> HttpResult<bool> {
        let live = self.live();
        let (people, rules) =
            (self.storage(&live, Actor::server()).await.people, &live.settings.rules);
        settle_administrators(&people, rules.rules.is_empty() && rules.homes.is_none()).await?;
        people.has_administrator().await
    }
}
