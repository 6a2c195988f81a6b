//! Sees to it that a restored store is served under the rules that its backup carried.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Context;

use super::StateHome;
use super::assemble::Stores;
use crate::admin::backups::{Served, StoredRights, documents_in};
use crate::config::{Config, StoreSpec};
use crate::state::{Documents, StateFolder};

/// The rules of the restored stores that a server has.
#[derive(Default)]
pub(crate) struct RestoredRules {
    /// What each store was restored with, as last read. A reload goes by that while the store is away.
    known: HashMap<StoreSpec, Option<Served>>,
    /// Whether the rules in force come from a backup. The configuration has not adopted them then, and
    /// the first rule or group added to it must not take the place of them all.
    are_imposed: bool,
}

/// None for a plain folder, and for a store that is out of reach.
async fn documents_of(
    store: &StoreSpec,
    stores: &Stores,
) -> anyhow::Result<Option<Arc<dyn Documents>>> {
    match stores.get(store) {
        Some(open) if !open.is_in_place().await => Ok(None),
        open => documents_in(store, open.and_then(|open| open.db.as_ref())),
    }
}

async fn check_state(served: &Served, home: &StateHome, stores: &Stores) -> anyhow::Result<()> {
    let state: Option<Arc<dyn Documents>> = match home {
        StateHome::Folder(folder) => Some(Arc::new(StateFolder::at(folder)?)),
        StateHome::Database(address) => {
            documents_of(&StoreSpec::Postgres(address.clone()), stores).await?
        }
    };
    match state {
        Some(state) => served.check_state(&*state).await,
        None => Ok(()),
    }
}

impl RestoredRules {
    /// Gives a `config` without rules those of its restored stores, and refuses one that would not
    /// keep to them. It changes no store. One in PostgreSQL is asked only if it is among the `stores`.
    pub async fn apply(
        &mut self,
        config: &mut Config,
        stores: &Stores,
        home: &StateHome,
    ) -> anyhow::Result<()> {
        self.are_imposed = false;
        for store in config.mounts.clone().into_iter().map(|mount| mount.store) {
            let refusal = || {
                format!(
                    "{store} comes from a backup, and is served only under the rules that it had \
                     (`ourdav backup forget-rules {store}` ends that)"
                )
            };
            let read = match documents_of(&store, stores).await? {
                Some(documents) => Served::restored(&*documents).await.map(Some),
                None => Ok(None),
            };
            let restored = match (read, self.known.get(&store)) {
                (Ok(Some(restored)), None) => {
                    if let Some(served) = &restored {
                        check_state(served, home, stores).await.with_context(refusal)?;
                    }
                    restored
                }
                (Ok(Some(restored)), Some(_)) => restored,
                (_, Some(known)) => known.clone(),
                (Ok(None), None) => continue,
                (Err(error), None) => {
                    return Err(error.context("restored.json cannot be read").context(refusal()));
                }
            };
            if let Some(served) = &restored
                && served.impose(config, &store).with_context(refusal)?
            {
                self.are_imposed = true;
                tracing::warn!("the configuration has no rules, so {}", refusal());
            }
            self.known.insert(store, restored);
        }
        Ok(())
    }

    /// Leaves the rules in force in each store, for its backups to carry.
    pub async fn record(&self, config: &Config, stores: &Stores, home: &StateHome) {
        for (store, restored) in &self.known {
            if config.mounts.iter().all(|mount| mount.store != *store) {
                continue;
            }
            let inside = StateHome::inside(store);
            let stored = match inside.as_ref() == Some(home) {
                true => StoredRights::None,
                false => StoredRights::Elsewhere(home.to_string()),
            };
            let served = Served::of(config, store, stored);
            let record = async {
                let documents = match (documents_of(store, stores).await?, &inside) {
                    (None, _) => return Ok(()),
                    (_, Some(folder @ StateHome::Folder(_))) => folder.documents().await?,
                    (Some(database), _) => database,
                };
                served.clone().record(&*documents).await?;
                let Some(Served { stored, .. }) = restored.clone() else { return Ok(()) };
                let is_adopted = !self.are_imposed;
                Served { stored, is_adopted, ..served }.mark_as_restored(&*documents).await
            };
            let recorded: anyhow::Result<()> = record.await;
            if let Err(error) = recorded {
                tracing::warn!("`ourdav backup {store} DIR` will not carry these rules: {error:#}");
            }
        }
    }
}
