//! Reads and changes the stored rights, so that a change holds everywhere once it is acknowledged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::stored::StoredRights;
use crate::auth::stored::StoredUsers;
use crate::http::{HttpError, HttpResult};
use crate::state::{Document, Documents};

/// For how long a process goes by what it has read. Whoever changes the rights waits as long before
/// it reports success. So requests need not each ask the database, and yet none that comes after a
/// change goes by the rights from before it.
const LEASE: Duration = Duration::from_millis(100);

/// The stored rights, on all nodes.
pub(crate) struct RightsStore {
    document: Document<StoredRights>,
    pub(super) users: Arc<Document<StoredUsers>>,
    /// What was read last, and when it was asked for.
    leased: Mutex<Option<(Instant, Arc<StoredRights>)>>,
}

impl RightsStore {
    pub const DOCUMENT: &str = "rights";

    pub fn new(documents: Arc<dyn Documents>, users: Arc<Document<StoredUsers>>) -> Self {
        Self { document: Document::new(documents, Self::DOCUMENT), users, leased: None.into() }
    }

    /// Fails while the state cannot be read, unless the server is known to use no stored rights.
    pub(super) async fn get(&self) -> anyhow::Result<Arc<StoredRights>> {
        let leased = self.leased.lock().clone().filter(|(asked, _)| asked.elapsed() < LEASE);
        if let Some((_, stored)) = leased {
            return Ok(stored);
        }
        let asked = Instant::now();
        let stored = match Box::pin(self.document.get()).await {
            Ok(stored) => stored,
            Err(error) => self.document.last_known().filter(|it| it.is_empty()).ok_or(error)?,
        };
        *self.leased.lock() = Some((asked, stored.clone()));
        Ok(stored)
    }

    /// Asks the state, whatever was read a moment ago.
    pub(super) async fn read(&self) -> HttpResult<Arc<StoredRights>> {
        self.document.get().await.map_err(HttpError::of_state)
    }

    /// Waits for the state only if that has never been read.
    pub(super) async fn last_known(&self) -> Option<Arc<StoredRights>> {
        match self.document.last_known() {
            None => self.get().await.ok(),
            known => known,
        }
    }

    /// The removed accounts that the stored rights may still name, as far as this process knows.
    pub(super) fn unforgotten(&self) -> BTreeSet<String> {
        self.users.last_known().map(|users| users.unforgotten.clone()).unwrap_or_default()
    }

    /// Takes removed accounts out of the stored rights.
    pub(super) async fn forget_removed(&self) -> HttpResult<()> {
        let names = self.users.get().await.map_err(HttpError::of_state)?.unforgotten.clone();
        if names.is_empty() {
            return Ok(());
        }
        let forget = |stored: &mut StoredRights| {
            names.iter().for_each(|name| stored.forget(name));
            Ok(())
        };
        self.apply(forget).await?;
        let note = |users: &mut StoredUsers| {
            users.unforgotten.retain(|name| !names.contains(name));
            Ok(())
        };
        self.users.update(note).await.map_err(HttpError::of_state)?;
        self.users.get().await.map(drop).map_err(HttpError::of_state)
    }

    /// Makes a change that may name users. Removed accounts are forgotten first, or else a new
    /// account with such a name would lose what it is given here.
    pub(super) async fn edit<T: Send>(
        &self,
        change: impl Fn(&mut StoredRights) -> HttpResult<T> + Send + Sync,
    ) -> HttpResult<T> {
        self.forget_removed().await?;
        self.apply(change).await
    }

    /// Makes a change durably, and waits until every node goes by it. `change` is run more than once.
    pub(super) async fn apply<T: Send>(
        &self,
        change: impl Fn(&mut StoredRights) -> HttpResult<T> + Send + Sync,
    ) -> HttpResult<T> {
        let before = self.read().await?;
        let mut trial = StoredRights::clone(&before);
        let mut outcome = change(&mut trial)?;
        if trial == *before {
            return Ok(outcome);
        }
        let change = |stored: &mut StoredRights| {
            let before = stored.clone();
            outcome = change(stored)?;
            stored.note_withdrawals(&before);
            Ok(())
        };
        let updated = self.document.update(change).await;
        updated.map_err(|error| error.downcast().unwrap_or_else(HttpError::of_state))?;
        tokio::time::sleep(LEASE).await;
        Ok(outcome)
    }
}
