//! Copies a store, with its history, into an embedded one. The chunks that the copy holds are
//! verified, and only the others are read from the source. The copy's catalog is replaced in one step at the end, so until then it is the previous backup.

use serde::{Deserialize, Serialize};
use vfs_core::{Error, ErrorKind, Progress, Result};

use super::check::each_batch;
use crate::catalog::rows::*;
use crate::catalog::{CatalogTable, Keys, Purpose, Transaction, View, damaged, intact, seal};
use crate::embedded::Embedded;
use crate::history::snapshots;
use crate::store::Store;
use crate::store::chunk_store::Effort;
use crate::tree::Edit;

/// The address given to a chunk that could not be read.
pub(super) const NOWHERE: Address = Address { container: 0, offset: 0 };

/// What a backup did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BackupReport {
    /// Bytes of content that the backup did not hold yet.
    pub copied_bytes: u64,
    /// Bytes that it held already.
    pub reused_bytes: u64,
    /// Chunks that were damaged or lost in the backup, and have been copied again.
    #[serde(default)]
    pub mended_chunks: u64,
    /// Chunks that are damaged in the source, and so are missing from the backup.
    pub damaged_chunks: u64,
}

/// Says that damage was met in the backup, lest the source be suspected.
pub(crate) fn in_target(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Corrupt => Error::from(ErrorKind::Corrupt)
            .because(format!("in the backup ({error}); or back up into an empty folder")),
        _ => error,
    }
}

fn last_event(view: &dyn View) -> Result<u64> {
    Ok(view.first::<Event>(&Keys::all().reversed())?.map_or(0, |(key, _)| leading_number(&key)))
}

/// A view of a catalog that has no flaw, and the commit up to which it is settled.
pub(super) fn sound_view(source: &Store) -> Result<(Box<dyn View + '_>, u64)> {
    if let Some(flaw) = source.catalog.verify()? {
        return Err(Error::from(ErrorKind::Corrupt).because(flaw));
    }
    let view = source.catalog.view()?;
    view.settled().map(|settled| (view, settled))
}

pub(super) fn each_row_but_chunks(
    view: &dyn View,
    mut visit: impl FnMut(CatalogTable, &[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    for (table, _) in
        CatalogTable::ALL.into_iter().filter(|(table, _)| *table != CatalogTable::Chunks)
    {
        view.each_raw(table, Keys::all(), |key, value| {
            if table != CatalogTable::Quarantine && intact(key, value).is_none() {
                // The previous backup may have the last good copy of it.
                return Err(damaged("a row of the source's catalog fails its checksum"));
            }
            visit(table, key, value).map(|()| true)
        })?;
    }
    Ok(())
}

/// The stamp after which a copy of `view` goes on.
pub(super) fn last_commit(view: &dyn View, settled: u64) -> Result<Stamp> {
    let newest_snapshot = snapshots::all(view)?.last().map_or(0, |it| it.taken.sequence);
    let feed = view.single::<Horizons>()?.feed;
    let sequence = settled.max(last_event(view)?).max(newest_snapshot).max(feed);
    Ok(Stamp { sequence, time: view.last_stamp()?.time })
}

/// None for a store that only earlier releases have served, whose format a note would raise.
pub(super) fn moment_to_note(view: &dyn View) -> Result<Option<Stamp>> {
    let taken = Stamp { time: view.now()?, ..view.last_stamp()? };
    Ok(view.get::<Indexing>(Indexing::KEY)?.map(|_| taken))
}

/// Notes in a store that a backup holds it as it was at `taken`.
pub(crate) fn note(source: &Store, taken: Option<Stamp>) {
    let Some(taken) = taken else { return };
    let note = move |edit: &mut Edit| edit.transaction.put_single(&LastBackup { taken });
    // The backup is good even if its source cannot be written to.
    if let Err(error) = source.edit_blocking(Purpose::Upkeep, note) {
        tracing::warn!(%error, "cannot note the backup in its source");
    }
}

/// `progress` is told of every chunk's bytes, copied or not.
pub(crate) fn backup(
    source: &Store,
    target: &Embedded,
    progress: Progress,
) -> Result<BackupReport> {
    let has_flaws = !target.store.chunks.verify(&|_| {})?.is_empty();
    let (report, taken) = source.as_collector(|| {
        let (view, settled) = sound_view(source)?;
        let source_id = view.single::<Identity>()?.id;
        let old = target.store.catalog.view()?;
        check_replaceable(&*old, source_id).map_err(in_target)?;
        let mut report = BackupReport::default();
        let taken = moment_to_note(&*view)?;
        target.engine.replace(|draft| {
            each_row_but_chunks(&*view, |table, key, row| draft.set_raw(table, key, Some(row)))?;
            let (mut totals, mut count) = (Totals { last_container: 0, ..view.single()? }, 0);
            each_batch(&*view, |batch| {
                count += batch.len() as u64;
                let last = copy_chunks(source, &target.store, &*old, draft, batch, &mut report)?;
                totals.last_container = totals.last_container.max(last);
                progress(batch.iter().map(|(_, chunk)| u64::from(chunk.length)).sum());
                source.check_open()
            })?;
            if count != totals.chunks {
                return Err(damaged("the source's catalog has lost rows"));
            }
            let stamp = last_commit(&*view, settled)?;
            draft.put_single(&totals)?;
            draft.put_single(&stamp)?;
            // A new id, so that a token from the source's later life means nothing here.
            draft.put_single(&Identity {
                source: Some(source_id),
                copied_until: stamp.sequence,
                ..Identity::new()
            })
        })?;
        Ok((report, taken))
    })?;
    note(source, taken);
    // Where the source is damaged too, what is left of the backup's bytes is all there is.
    if (has_flaws || report.mended_chunks > 0) && report.damaged_chunks == 0 {
        target.mend_log()?;
    }
    target.store.chunks.reclaim(&target.store, Effort::Routine).map(|()| report)
}

fn check_replaceable(target: &dyn View, source_id: [u8; 16]) -> Result<()> {
    let identity = target.single::<Identity>()?;
    // Events that have expired leave their mark on the horizon.
    let last_change = last_event(target)?.max(target.single::<Horizons>()?.feed);
    let cause = match identity.source {
        None if last_event(target)? == 0
            && target.single::<Totals>()?.chunks == 0
            && target.page::<Row>(&Keys::all(), 2)?.len() == 1 =>
        {
            return Ok(());
        }
        Some(id) if id == source_id && last_change <= identity.copied_until => {
            return Ok(());
        }
        Some(id) if id == source_id => {
            "the backup has been written to since it was made, and those changes would be lost"
        }
        _ => "the folder holds a store that is not a backup of this one",
    };
    Err(Error::from(ErrorKind::AlreadyExists).because(cause))
}

/// Where the backup's catalog says that a chunk lies.
fn address_in(backup: &dyn View, hash: &Hash) -> Result<Address> {
    match backup.get::<Chunk>(hash) {
        Err(error) if error.kind() == ErrorKind::Corrupt => Ok(NOWHERE),
        row => Ok(row?.and_then(|row| row.address).unwrap_or(NOWHERE)),
    }
}

/// Gives each chunk a row in the draft, and returns the highest container among them.
fn copy_chunks(
    source: &Store,
    target: &Store,
    old: &dyn View,
    draft: &dyn Transaction,
    batch: &[(Hash, Chunk)],
    report: &mut BackupReport,
) -> Result<u64> {
    let mut last = 0;
    let mut enter = |hash: &Hash, chunk: &Chunk, address: Option<Address>| {
        last = last.max(address.map_or(0, |address| address.container));
        draft.set_raw(
            CatalogTable::Chunks,
            hash,
            Some(&seal(hash, &Chunk { address, ..chunk.clone() })),
        )
    };
    let mut held = Vec::new();
    for (hash, chunk) in batch {
        match chunk.address {
            None => enter(hash, chunk, None)?,
            Some(_) => {
                held.push((*hash, Chunk { address: Some(address_in(old, hash)?), ..chunk.clone() }))
            }
        }
    }
    let (mut lacking, mut old_addresses) = (Vec::new(), Vec::new());
    let stored = batch.iter().filter(|(_, chunk)| chunk.address.is_some());
    for (((hash, chunk), (_, held)), bytes) in stored.zip(&held).zip(target.read_at(&held)?) {
        if bytes.is_some() {
            report.reused_bytes += u64::from(chunk.length);
            enter(hash, chunk, held.address)?;
        } else {
            lacking.push((*hash, chunk.clone()));
            old_addresses.push(held.address);
        }
    }
    let read = source.read_anywhere(&lacking)?;
    let whole: Vec<_> = lacking
        .iter()
        .zip(&read)
        .filter_map(|((hash, _), bytes)| Some((*hash, bytes.clone()?)))
        .collect();
    let mut addresses = target.chunks.put(&whole)?.addresses.into_iter();
    for (((hash, chunk), bytes), old_address) in lacking.iter().zip(read).zip(old_addresses) {
        report.copied_bytes += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
        report.damaged_chunks += u64::from(bytes.is_none());
        report.mended_chunks += u64::from(bytes.is_some() && old_address != Some(NOWHERE));
        enter(hash, chunk, bytes.and_then(|_| addresses.next()).or(old_address))?;
    }
    Ok(last)
}
