//! What administering people takes.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use jiff::Timestamp;

use crate::access::Policy;
use crate::audit::{Action, Actor, Audit, Cursor, Filter, Page};
use crate::auth::stored::{Externals, StoredUsers};
use crate::http::{HttpError, HttpResult};
use crate::shares::Shares;
use crate::state::Document;

/// One actor's handle on the users, their rights and the audit trail. Whoever makes it has checked
/// that the actor may administer. Every change is recorded.
pub(crate) struct People {
    pub actor: Actor,
    pub stored: Arc<Document<StoredUsers>>,
    /// The accounts outside the state that this process knows. A server may have recorded more.
    pub external: Externals,
    pub policy: Policy,
    pub shares: Arc<Shares>,
    pub audit: Audit,
    pub audit_keep: Duration,
}

pub(super) fn conflict(cause: impl Display) -> HttpError {
    HttpError::new(StatusCode::CONFLICT, cause)
}

pub(super) fn not_found(cause: impl Display) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, cause)
}

impl People {
    pub(super) async fn read(&self) -> HttpResult<Arc<StoredUsers>> {
        self.stored.get().await.map_err(HttpError::of_state)
    }

    /// Changes the users with no other change in between, on any node. `change` may be run again.
    pub(super) async fn change<T: Send>(
        &self,
        change: impl Fn(&mut StoredUsers) -> HttpResult<T> + Send + Sync,
    ) -> HttpResult<T> {
        let mut outcome = None;
        let changed = self.stored.update(|stored| {
            outcome = Some(change(stored)?);
            Ok(())
        });
        changed.await.map_err(|error| error.downcast().unwrap_or_else(HttpError::of_state))?;
        outcome.ok_or_else(|| HttpError::internal("the change was not run"))
    }

    pub(super) async fn record(&self, action: Action, subject: &str, detail: &str) {
        self.audit.record(&self.actor, action, subject, detail);
        self.audit.flush().await;
    }

    /// A page of the audit trail. Events past their time never show, even if they are not erased yet.
    pub async fn events(&self, filter: Filter, cursor: Cursor, limit: usize) -> HttpResult<Page> {
        let since = filter.since.max(Timestamp::now().checked_sub(self.audit_keep).ok());
        let user = filter.user.as_deref().map(|name| vfs_core::fold_name(name).into_owned());
        let filter = Filter { since, user, ..filter };
        self.audit.page(&filter, cursor, limit).await.map_err(HttpError::of_state)
    }
}
