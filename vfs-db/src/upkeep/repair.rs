//! Rebuilds what can be derived. Nothing readable is discarded: rows that fail their checksum are
//! put aside, and content or folders that have lost their name appear in `/lost+found`.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::history::Retention;
use vfs_core::{Kind, Progress, Result, VfsPath};

use super::check::{CheckReport, check};
use super::collect::collect;
use super::survey::{Miscount, Misfiled, Survey};
use crate::catalog::rows::*;
use crate::catalog::{CatalogTable, Keys, Purpose};
use crate::content::{chunk, index};
use crate::embedded::Embedded;
use crate::history::snapshots;
use crate::store::Store;
use crate::store::chunk_store::Effort;
use crate::tree::operations::create_in;
use crate::tree::{Edit, Slot};

const LOST_AND_FOUND: &str = "lost+found";

/// Repairs a store that was opened for it, whose catalog may be new.
pub(crate) fn repair_opened(opened: Embedded, progress: Progress) -> Result<CheckReport> {
    let Embedded { store, engine, has_lost_catalog, mended, .. } = opened;
    let on_rebuilt = || if has_lost_catalog { engine.end_salvage() } else { Ok(()) };
    let mut report = repair(&Arc::new(store), has_lost_catalog, on_rebuilt, progress)?;
    report.repaired.splice(0..0, mended);
    Ok(report)
}

/// `on_rebuilt` is called once the catalog accounts for all content again.
pub(crate) fn repair(
    store: &Arc<Store>,
    has_lost_catalog: bool,
    on_rebuilt: impl FnOnce() -> Result<()>,
    progress: Progress,
) -> Result<CheckReport> {
    if store.catalog.verify()?.is_some() {
        // A damaged page may hide rows, which counting again would give up for lost.
        return Ok(store.as_collector(|| check(store, progress))?.0);
    }
    let before = store.as_collector(|| {
        let (mut before, lost) = check(store, progress)?;
        before.problems.extend(has_lost_catalog.then(|| {
            "the catalog or its journal had lost rows; content without a name is in /lost+found"
                .into()
        }));
        if !before.is_clean() {
            let unreadable = Survey::take(store, &*store.catalog.view()?)?.unreadable;
            store.edit_blocking(Purpose::Upkeep, move |edit| put_aside(edit, &unreadable))?;
            salvage(store, (!has_lost_catalog).then_some(lost))?;
            let shared = store.clone();
            store.edit_blocking(Purpose::Upkeep, move |edit| recount(&shared, edit))?;
            store.caches.clear();
            on_rebuilt()?;
        }
        Ok(before)
    })?;
    if before.is_clean() {
        return Ok(before);
    }
    // Damage in bytes that nothing needs goes with them. What cannot go, the check reports.
    if let Err(error) = collect(store, Effort::Thorough) {
        tracing::warn!(%error, "a damaged part stays as it is");
    }
    let mut after = store.as_collector(|| match check(store, &|_| {})? {
        (after, lost) if after.is_clean() || !lost.is_empty() => Ok(after),
        _ => store.chunks.drop_flaws(store).and_then(|()| Ok(check(store, &|_| {})?.0)),
    })?;
    after.repaired =
        before.problems.into_iter().filter(|problem| !after.problems.contains(problem)).collect();
    Ok(after)
}

fn put_aside(edit: &mut Edit, rows: &[(CatalogTable, Vec<u8>)]) -> Result<()> {
    edit.transaction.lock(&[VfsPath::root()], false)?;
    for (table, key) in rows {
        let mut value = Vec::new();
        edit.view().get_raw(*table, &[key], &mut |_, stored| {
            value = stored.to_vec();
            Ok(())
        })?;
        edit.transaction.set_raw(
            CatalogTable::Quarantine,
            &[table.name().as_bytes(), b"/", key].concat(),
            Some(&value),
        )?;
        edit.transaction.set_raw(*table, key, None)?;
    }
    // Names may be lost from here on, and a sync client must not take those for deleted.
    edit.transaction.put_single(&LastRepair { mark: fastrand::u64(..) })?;
    match rows.iter().any(|(table, _)| *table == CatalogTable::Snapshots) {
        true => snapshots::recover(edit),
        false => Ok(()),
    }
}

/// Looks through the chunk store for the `wanted` chunks, or with none for all, and gives them rows.
fn salvage(store: &Store, wanted: Option<HashSet<Hash>>) -> Result<()> {
    let enter = |found: Vec<(Hash, Chunk)>| {
        store.edit_blocking(Purpose::Upkeep, move |edit| {
            found.iter().try_for_each(|(hash, chunk)| {
                // A count of one keeps it until the recount, which gives it a name if it has none.
                let references =
                    edit.transaction.claim::<Chunk>(hash)?.map_or(1, |old| old.references);
                edit.transaction.put(hash, &Chunk { references, ..chunk.clone() })
            })
        })
    };
    let mut found = Vec::new();
    store.chunks.salvage(&mut |address, bytes| {
        let kinds =
            index::level_of(&bytes).map(|_| ChunkKind::Index).into_iter().chain([ChunkKind::Data]);
        let mut readings = kinds.map(|kind| chunk::encode(kind, bytes.clone()));
        let chunk = readings
            .find(|chunk| wanted.as_ref().is_none_or(|wanted| wanted.contains(&chunk.hash)));
        found.extend(chunk.map(|chunk| (chunk.hash, chunk.row(Some(address)))));
        if found.len() >= 1000 { enter(std::mem::take(&mut found)) } else { Ok(()) }
    })?;
    enter(found)
}

fn recount(store: &Store, edit: &mut Edit) -> Result<()> {
    edit.transaction.lock(&[VfsPath::root()], false)?;
    let (transaction, stamp) = (edit.transaction, edit.stamp()?);
    for name in Survey::take(store, edit.view())?.missing {
        match name {
            "identity" => transaction.put_single(&Identity::new())?,
            "horizons" => transaction.put_single(&Horizons {
                history: stamp,
                feed: stamp.sequence,
                counted: 0,
            })?,
            "policy" => transaction.put_single(&Policy::from(Retention::FOREVER))?,
            _ => transaction.put(&Row::key(0, ""), &Row::new(Kind::Directory, ROOT, stamp.time))?,
        }
    }
    // Rows may have been put aside anywhere, which no folder's revision tells.
    edit.view().each(Keys::all(), |key, folder: Folder| {
        transaction.put(key, &Folder { revision: fastrand::u64(..), ..folder })
    })?;
    let Survey { chunks, folders, unmarked, trash, totals, .. } = Survey::take(store, edit.view())?;
    totals.map_or(Ok(()), |totals| transaction.put_single(&totals))?;
    unmarked
        .iter()
        .try_for_each(|hash| transaction.put(hash, &Garbage { since: stamp.sequence }))?;
    for (key, entry) in trash {
        entry.map_or_else(
            || transaction.delete::<Trashed>(&key),
            |entry| transaction.put(&key, &entry),
        )?;
    }

    let mut nameless = Vec::new();
    for Misfiled { id, row, references, beneath } in folders {
        let modified = row.map_or_else(SystemTime::now, |row| row.modified);
        transaction.put(
            &id.to_be_bytes(),
            &Folder {
                references,
                beneath,
                modified,
                changed: stamp.sequence,
                revision: fastrand::u64(..),
            },
        )?;
        transaction.delete::<Doomed>(&id.to_be_bytes())?;
        nameless.extend((references == 0).then(|| Row {
            name: format!("folder-{id}"),
            ..Row::new(Kind::Directory, id, modified)
        }));
    }
    for Miscount { hash, row, references } in chunks {
        let Some(chunk) = row else { continue };
        transaction.put(&hash, &Chunk { references, ..chunk.clone() })?;
        transaction.delete::<Garbage>(&hash)?;
        if references == 0 {
            nameless.push(file_for(store, edit, hash, chunk)?);
        }
    }
    adopt(edit, nameless)
}

/// A file that holds a chunk that nothing refers to.
fn file_for(store: &Store, edit: &mut Edit, hash: Hash, chunk: Chunk) -> Result<Row> {
    let mut row = edit.new_row(Kind::File)?;
    row.name = format!("file-{}", &blake3::Hash::from(hash).to_hex()[..16]);
    match chunk.kind {
        ChunkKind::Properties => row.properties = Some(hash),
        ChunkKind::Data => {
            (row.content, row.size) = (Some(Content { hash, level: 0 }), chunk.length.into())
        }
        ChunkKind::Index => {
            let bytes = store.read_at(&[(hash, chunk)])?.remove(0).unwrap_or_default();
            row.content = Some(Content { hash, level: index::level_of(&bytes).unwrap_or(1) });
            row.size = index::parse(&bytes)?.iter().map(|span| span.size).sum();
        }
    }
    Ok(row)
}

fn adopt(edit: &mut Edit, nameless: Vec<Row>) -> Result<()> {
    if nameless.is_empty() {
        return Ok(());
    }
    // A folder for each repair, so that no name is taken.
    let name = match edit.tree().member(ROOT, LOST_AND_FOUND)? {
        None => LOST_AND_FOUND.to_owned(),
        Some(_) => format!("{LOST_AND_FOUND}-{}", edit.stamp()?.sequence),
    };
    let slot = Slot::root().child(ROOT, &name)?;
    let folder = create_in(edit, &slot, None)?.id;
    nameless
        .into_iter()
        .try_for_each(|row| edit.set(&slot.child(folder, &row.name)?, None, Some(row)))
}
