//! Copies a whole embedded store into PostgreSQL, with the state of the server that it had.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use serde::Serialize;
use vfs_core::Durability;
use vfs_db::{ClusterState, DbFs, Import, PostgresStore};

use super::manage::progress_bar;
use super::{Ending, report};
use crate::admin::backups::{self, RESTORED, Served};
use crate::admin::state_check::read_whole;
use crate::audit::copy_trail;
use crate::auth::{DeviceUse, GrantNote};
use crate::cloud::{UploadChunk, UploadInChunks};
use crate::config::StoreSpec;
use crate::dav::Attempt;
use crate::dav::locks::Lock;
use crate::state::{self, Documents, Note, Notes, StateFolder};
use crate::stores::{Origin, StoreClient};

/// State documents by their names.
type Contents = BTreeMap<String, Vec<u8>>;

/// What to copy, and where.
pub(super) struct Growth<'a> {
    pub store: &'a Path,
    /// The server's state folder, if that is not the one in the store.
    pub state: Option<&'a Path>,
    pub to: &'a PostgresStore,
    /// Whether state documents that differ may be replaced.
    pub may_overwrite: bool,
}

/// What has been brought. The first fields are those of a copy of live files.
#[derive(Serialize)]
pub(super) struct Grown {
    copied: u64,
    copied_bytes: u64,
    unchanged: u64,
    pub left_out: u64,
    pub causes: Vec<String>,
    reused_bytes: u64,
    history_entries: u64,
    snapshots: u64,
    documents: Vec<String>,
}

impl Growth<'_> {
    /// None, with nothing copied, if the destination holds something that would be lost.
    pub async fn copy(&self) -> anyhow::Result<Option<Grown>> {
        let (from, to) = (StoreSpec::Embedded(self.store.to_owned()), self.to);
        let opening = || format!("cannot open {to}");
        let StoreClient::Here(source) = from.reach(false).await? else {
            ensure!(
                !DbFs::takes_import(to).await.with_context(opening)?,
                "a server has {from} open, and what it changes from now on would be left behind; \
                 stop it first, or copy only the live files with --files-only"
            );
            return Ok(None);
        };
        let Some(import) = source.import_into(to).await.with_context(opening)? else {
            return Ok(None);
        };
        let state_path = self.state.map_or_else(|| self.store.join("state"), Path::to_owned);
        let documents = self.documents(import.cluster_state()).await?;

        let stats = source.stats().await?;
        let bar = progress_bar(Some(stats.stored_bytes))?;
        let copied = import.copy(move |bytes| bar.inc(bytes)).await;
        let copied = copied.with_context(|| format!("cannot copy {from} into {to}"))?;
        let mut causes = Vec::from_iter((copied.damaged_chunks > 0).then(|| {
            let count = copied.damaged_chunks;
            format!("{count} chunks are damaged in the source; `ourdav check` names their files")
        }));
        self.copy_documents(&documents, import.cluster_state()).await?;
        // Any other state folder has only documents.
        if state_path.join("server.lock").exists() {
            causes.extend(copy_notes_and_trail(&state_path, &import).await?);
        }
        import.finish().await?;
        Ok(Some(Grown {
            copied: stats.files,
            copied_bytes: copied.copied_bytes,
            unchanged: 0,
            left_out: causes.len() as u64,
            causes,
            reused_bytes: copied.reused_bytes,
            history_entries: stats.history_entries,
            snapshots: stats.snapshots,
            documents: documents.into_keys().collect(),
        }))
    }

    /// The documents to bring, by name. Fails if some are known to be elsewhere, or if one may not
    /// take the place of the destination's.
    async fn documents(&self, to: &ClusterState) -> anyhow::Result<Contents> {
        let inside = self.store.join("state");
        let mut documents =
            if inside.exists() { documents_in(&inside).await? } else { Contents::new() };
        if let Some(elsewhere) = self.state {
            // What is about the store itself lies in it, wherever its server's state is.
            documents.retain(|name, _| !backups::is_carried(name));
            documents = documents_in(elsewhere).await?.into_iter().chain(documents).collect();
        } else if !documents.is_empty()
            && let Some(home) = Served::state_elsewhere(&StateFolder::at(&inside)?).await?
        {
            bail!("the store's server kept its users and rights in {home}; give that with --state");
        }
        documents.remove(Origin::DOCUMENT);
        for (name, content) in documents.iter().filter(|(name, _)| backups::is_carried(name)) {
            let there = Documents::read(to, name).await?;
            if !self.may_overwrite && there.is_some_and(|there| there != *content) {
                bail!("{} has other stored {name}; --overwrite replaces them", self.to);
            }
        }
        Ok(documents)
    }

    async fn copy_documents(&self, documents: &Contents, to: &ClusterState) -> anyhow::Result<()> {
        let origin = state::encode(&Origin::of_copy(self.store, to).await?);
        to.update(Origin::DOCUMENT, &mut |_| Ok(origin.clone())).await?;
        for (name, content) in documents {
            to.update(name, &mut |_| Ok(content.clone())).await?;
        }
        // A backup that was copied first has brought the rules of its day.
        if !documents.contains_key(RESTORED) && Served::restored(to).await?.is_some() {
            Served::forget(to).await?;
        }
        Ok(())
    }
}

/// Fails if one is damaged, since users must not be served without their rights.
async fn documents_in(path: &Path) -> anyhow::Result<Contents> {
    let (folder, mut documents) = (StateFolder::at(path)?, Contents::new());
    let names = Documents::names(&folder).await;
    for name in names.with_context(|| format!("cannot read {}", path.display()))? {
        documents.extend(read_whole(&folder, &name).await?.map(|content| (name, content)));
    }
    Ok(documents)
}

/// Gives the cause for each note that it had to leave out. Sessions stay behind, since the nodes of a
/// cluster have another name for their cookie.
async fn copy_notes_and_trail(state: &Path, import: &Import) -> anyhow::Result<Vec<String>> {
    let to = import.cluster_state();
    import.clear_notes_and_logs().await?;
    copy_trail(&StateFolder::at(state)?, to).await?;
    Ok([
        copy_notes::<Lock>(state, to).await?,
        copy_notes::<Attempt>(state, to).await?,
        copy_notes::<UploadInChunks>(state, to).await?,
        copy_notes::<UploadChunk>(state, to).await?,
        copy_notes::<DeviceUse>(state, to).await?,
        copy_notes::<GrantNote>(state, to).await?,
    ]
    .concat())
}

async fn copy_notes<T: Note>(state: &Path, to: &dyn Notes<T>) -> anyhow::Result<Vec<String>> {
    let (path, mut causes) = (state.join(T::FOLDER), Vec::new());
    if !path.exists() {
        return Ok(causes);
    }
    let folder = StateFolder::at(&path)?;
    for name in Documents::names(&folder).await? {
        let Some(bytes) = Documents::read(&folder, &name).await? else { continue };
        match state::decode::<T>(&bytes) {
            Ok(note) => to.put(Arc::new(note), Durability::Synced).await?,
            Err(error) => causes.push(format!("{}/{name}.json: {error:#}", path.display())),
        }
    }
    Ok(causes)
}

/// None, with nothing copied, if only the live files can be merged into the destination.
pub(super) async fn run(growth: Growth<'_>, as_json: bool) -> anyhow::Result<Option<Ending>> {
    let Some(grown) = growth.copy().await? else {
        eprintln!(
            "{} has content of its own, so only the live files are copied. History, snapshots and \
             users can only be copied into an empty store.",
            growth.to
        );
        return Ok(None);
    };
    let Grown { copied, history_entries, snapshots, .. } = grown;
    let mut lines: Vec<_> = grown.causes.iter().map(|cause| format!("left out: {cause}")).collect();
    lines.push(format!(
        "Copied the whole store: {copied} files, {history_entries} earlier states and {snapshots} \
         snapshots. Sent {}; {} was there already.",
        ByteSize(grown.copied_bytes),
        ByteSize(grown.reused_bytes)
    ));
    lines.push(match grown.documents.iter().any(|name| name == "users" || name == "shares") {
        true => format!("Copied the server's state: {}.", grown.documents.join(", ")),
        false => "Found no stored users or share links. If the server kept its state elsewhere, \
                  run this again with --state."
            .into(),
    });
    report::write(&lines, &serde_json::json!(grown), as_json)?;
    Ok(Some(if grown.left_out > 0 { Ending::Flawed } else { Ending::Done }))
}
