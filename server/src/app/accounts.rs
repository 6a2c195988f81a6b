//! Ends what removed accounts leave behind, wherever they were defined.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::anyhow;
use futures_util::future::OptionFuture;

use super::{App, LiveConfig};
use crate::audit::{Action, Actor};
use crate::auth::roster::inheritance_notice;
use crate::auth::stored::{Externals, StoredUsers};
use crate::auth::{Accounts, HashesByUser, Htpasswd};
use crate::http::HttpError;

/// What this server has seen of the accounts outside its state.
#[derive(Default)]
pub(super) struct AccountWatch {
    /// What it has stored. It stores only its own changes, so that nodes do not undo each other's.
    recorded: Option<Externals>,
    /// What it saw last, unless that is what it has stored.
    unrecorded: Option<Externals>,
    /// The htpasswd file's table at that time. All other accounts change only with a reload.
    table: Option<HashesByUser>,
    has_failed: bool,
}

impl AccountWatch {
    /// Notes what has changed, and tells whether it can be believed.
    async fn look_at(&mut self, accounts: &Accounts, sighting: Sighting) -> bool {
        let table = OptionFuture::from(accounts.htpasswd.as_ref().map(Htpasswd::table)).await;
        let is_same = table.as_ref().map(Arc::as_ptr) == self.table.as_ref().map(Arc::as_ptr);
        if is_same && sighting == Sighting::Passing {
            return true;
        }
        let now = Some(accounts.external().await).filter(|now| self.recorded.as_ref() != Some(now));
        let is_steady = sighting == Sighting::Settled || now == self.unrecorded;
        (self.unrecorded, self.table) = (now, table);
        is_steady
    }
}

/// How sure it is that the accounts are as their files show them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sighting {
    /// At a start or reload.
    Settled,
    /// `htpasswd` empties its file before it writes it, so a change counts when it is seen twice.
    Passing,
}

impl App {
    /// Brings the state up to date with the accounts. What fails is tried again the next time.
    pub async fn follow_accounts(&self, sighting: Sighting) {
        let mut watch = self.account_watch.lock().await;
        let followed = self.follow(&mut watch, sighting).await;
        if let Some(error) = followed.as_ref().err().filter(|_| !watch.has_failed) {
            tracing::warn!("cannot look for removed accounts: {error:#}");
        }
        watch.has_failed = followed.is_err();
    }

    /// While nothing changes, this asks the state one question and builds nothing.
    async fn follow(&self, watch: &mut AccountWatch, sighting: Sighting) -> anyhow::Result<()> {
        let live = self.live();
        let is_steady = watch.look_at(&live.accounts, sighting).await;
        if let Some(now) = watch.unrecorded.as_ref().filter(|_| is_steady) {
            self.record(&live, now, watch.recorded.as_ref()).await?;
            watch.recorded = watch.unrecorded.take();
        }
        let document = &live.accounts.stored;
        let stored = document.get().await?;
        if !stored.unforgotten.is_empty() {
            live.views.policy.forget_removed().await?;
        }
        let returned = stored.returned();
        if stored.uncleared.is_empty() && returned.is_empty() {
            return Ok(());
        }
        self.clear_removed_accounts().await?;
        for name in returned {
            tracing::info!(user = name, "a removed account is back, with its old password");
            document.update(infallibly(|stored| stored.reinstate(&name))).await?;
        }
        // Logins go by what was read last.
        document.get().await.map(drop)
    }

    async fn record(
        &self,
        live: &LiveConfig,
        now: &Externals,
        before: Option<&Externals>,
    ) -> anyhow::Result<()> {
        let document = &live.accounts.stored;
        for (name, earlier) in &document.get().await?.external {
            let mark = now.get(name).and_then(|account| account.mark);
            if mark.is_some() && mark != earlier.mark {
                self.state.sessions.end_outdated(name, mark).await?;
            }
        }
        let earlier = document.get().await?;
        if before.is_some() || earlier.external != *now {
            let before = before.unwrap_or(now);
            document.update(infallibly(|stored| stored.record(now, before))).await?;
        }
        // The accounts that a server first starts with are no change.
        if before.is_some() || !earlier.external.is_empty() {
            self.audit_externals(&earlier.external, now);
        }
        let stored = document.get().await?;
        let returned = stored.returned();
        for name in stored.removed.keys().filter(|name| now.contains_key(*name)) {
            if !returned.contains(name) {
                tracing::warn!("{}", inheritance_notice(name));
            }
        }
        // An earlier release kept no record of the accounts that were removed under it.
        if before.is_none() && live.accounts.authenticator.is_none() {
            let is_gone = |name: &String| {
                !now.contains_key(name)
                    && !stored.users.contains_key(name)
                    && !stored.linked.contains_key(name)
            };
            for name in self.state.shares.makers().await?.into_iter().filter(is_gone) {
                document.update(infallibly(|stored| stored.retire(&name, None))).await?;
            }
        }
        Ok(())
    }

    fn audit_externals(&self, before: &Externals, now: &Externals) {
        for (word, these, others) in [("added", now, before), ("removed", before, now)] {
            let names = these.keys().filter(|name| !others.contains_key(*name));
            let names = names.map(String::as_str).collect::<Vec<_>>().join(", ");
            if !names.is_empty() {
                let detail = format!("{word} {names}");
                self.state.audit.record(
                    &Actor::server(),
                    Action::ConfigurationChanged,
                    "users",
                    detail,
                );
            }
        }
    }

    /// Ends the share links and locks of removed accounts.
    pub(super) async fn clear_removed_accounts(&self) -> anyhow::Result<()> {
        let (live, locks) = (self.live(), &self.state.dav.locks);
        let cause = |error: HttpError| anyhow!("{}", error.cause);
        for name in &live.accounts.stored.get().await?.uncleared {
            tracing::warn!(user = name, "the account is gone, so its share links and locks end");
            self.state.shares.revoke_all_of(name).await?;
            self.state.device_uses.of(name, &StoredUsers::default()).await?;
            locks.remove_all_of(name, SystemTime::now()).await.map_err(cause)?;
            live.accounts.stored.update(infallibly(|it| drop(it.uncleared.take(name)))).await?;
        }
        Ok(())
    }
}

fn infallibly(
    mut change: impl FnMut(&mut StoredUsers) + Send,
) -> impl FnMut(&mut StoredUsers) -> anyhow::Result<()> + Send {
    move |stored| {
        change(stored);
        Ok(())
    }
}
