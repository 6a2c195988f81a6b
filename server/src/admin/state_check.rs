//! Finds damaged state documents, for health, `ourdav check` and `ourdav backup`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;

use crate::access::{RightsStore, StoredRights};
use crate::auth::stored::StoredUsers;
use crate::dav::locks::Lock;
use crate::shares::StoredShares;
use crate::state::{self, Documents, Note, StateFolder};

/// A check that takes longer than this is not repeated at once, since health needs no login.
const QUICK: Duration = Duration::from_millis(20);
/// How many times its own duration the result of such a check stands.
const RESULT_LIFE: u32 = 20;

/// The content of a document, if there is one. Fails if it is damaged.
pub(crate) async fn read_whole(
    documents: &dyn Documents,
    name: &str,
) -> anyhow::Result<Option<Vec<u8>>> {
    let read = async {
        let Some(bytes) = documents.read(name).await? else { return Ok(None) };
        match name {
            "users" => state::decode::<StoredUsers>(&bytes).map(drop),
            RightsStore::DOCUMENT => state::decode::<StoredRights>(&bytes).map(drop),
            "shares" => state::decode::<StoredShares>(&bytes).map(drop),
            _ => state::decode::<serde_json::Value>(&bytes).map(drop),
        }
        .map(|()| Some(bytes))
    };
    read.await.with_context(|| format!("the state document {name}.json cannot be read"))
}

/// The name of each lock that cannot be read, with the cause. Blocks.
pub(crate) fn damaged_locks(folder: &StateFolder) -> std::io::Result<Vec<(String, String)>> {
    let read =
        |name: &str| folder.read(name)?.map(|bytes| state::decode::<Lock>(&bytes)).transpose();
    let damage = |name: String| {
        let error = read(&name).err()?;
        let cause =
            format!("the state document {}/{name}.json cannot be read: {error:#}", Lock::FOLDER);
        Some((name, cause))
    };
    Ok(folder.names()?.into_iter().filter_map(damage).collect())
}

/// A check that reads all of a server's state.
pub(crate) struct StateCheck {
    documents: Arc<dyn Documents>,
    locks: Option<StateFolder>,
    /// What a slow check found, and until when that stands.
    last: tokio::sync::Mutex<Option<(Vec<String>, Instant)>>,
}

impl StateCheck {
    pub fn new(documents: Arc<dyn Documents>, locks: Option<StateFolder>) -> Self {
        Self { documents, locks, last: None.into() }
    }

    /// What is wrong, in words.
    pub async fn problems(&self) -> Vec<String> {
        let mut last = self.last.lock().await;
        let started = Instant::now();
        if let Some((problems, _)) = last.as_ref().filter(|(_, until)| started < *until) {
            return problems.clone();
        }
        let problems = self.read_all().await.unwrap_or_else(|error| vec![format!("{error:#}")]);
        let time = started.elapsed();
        *last = (time > QUICK && self.locks.is_some())
            .then(|| (problems.clone(), started + time * RESULT_LIFE));
        problems
    }

    async fn read_all(&self) -> anyhow::Result<Vec<String>> {
        let mut problems = Vec::new();
        for name in self.documents.names().await.context("the state cannot be read")? {
            let read = read_whole(&*self.documents, &name).await;
            problems.extend(read.err().map(|error| format!("{error:#}")));
        }
        if let Some(locks) = self.locks.clone() {
            let damaged = tokio::task::spawn_blocking(move || damaged_locks(&locks)).await?;
            let damaged = damaged.context("the locks cannot be read")?;
            problems.extend(damaged.into_iter().map(|(_, cause)| cause));
        }
        Ok(problems)
    }
}
