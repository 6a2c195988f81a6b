//! Gives space back, in the reverse order of writing: rows, then chunk rows, then stored bytes.

use vfs_core::Result;

use crate::catalog::rows::{
    Chunk, ChunkKind, Doomed, Folder, Garbage, Hash, Past, Row, leading_number,
};
use crate::catalog::{Keys, Purpose};
use crate::content::index;
use crate::history::{expiry, thinning};
use crate::store::Store;
use crate::store::chunk_store::Effort;
use crate::store::pins::Pins;
use crate::tree::{Edit, Tree};

/// The most levels that a tree of chunks can have. Each multiplies a file's size by a thousand.
const LEVELS: usize = 6;
/// How many rows one transaction of the collector handles, so that writers never wait long.
const BATCH_ROWS: usize = 1000;
/// The most children of removed indexes in one transaction. Each index brings up to a thousand.
const BATCH_CHILDREN: usize = 8000;

pub(crate) fn collect(store: &Store, effort: Effort) -> Result<()> {
    store.follow_clock()?;
    store.as_collector(|| collect_alone(store, effort))
}

pub(super) fn collect_alone(store: &Store, effort: Effort) -> Result<()> {
    expiry::expire(store)?;
    thinning::fit_size(store, effort)?;
    if effort > Effort::Routine {
        expiry::release_held(store)?;
        expiry::release_places(store)?;
    }
    while store.is_open() && has_folders_to_release(store)? {
        let pins = store.pins.clone();
        store.edit_blocking(Purpose::Upkeep, move |edit| release_folders(edit, &pins))?;
    }
    // Each round lets go of the next level of chunks. Writers may never stop making more garbage.
    for _ in 0..LEVELS {
        if !remove_garbage(store)? {
            break;
        }
    }
    free_suspects(store)?;
    store.chunks.reclaim(store, effort)
}

fn has_folders_to_release(store: &Store) -> Result<bool> {
    let mut is_found = false;
    store.catalog.view()?.each_while(Keys::all(), |id, _: Doomed| {
        is_found = !store.pins.holds_folder(leading_number(id));
        Ok(!is_found)
    })?;
    Ok(is_found)
}

/// Releases some members of folders that nothing refers to, except of copies that are being built.
fn release_folders(edit: &mut Edit, pins: &Pins) -> Result<()> {
    edit.lock_history(false)?;
    let (view, mut budget) = (edit.view(), BATCH_ROWS);
    view.each_while(Keys::all(), |id, _: Doomed| {
        if pins.holds_folder(leading_number(id)) {
            return Ok(true);
        }
        let keys = Tree::member_keys(leading_number(id));
        let (live, past) = (view.page::<Row>(&keys, budget)?, view.page::<Past>(&keys, budget)?);
        if live.len() < budget && past.len() < budget {
            edit.transaction.delete::<Folder>(id)?;
            edit.transaction.delete::<Doomed>(id)?;
        }
        budget = budget.saturating_sub(1 + live.len() + past.len());
        live.into_iter().try_for_each(|(key, row)| edit.erase_member(&[], &key, row))?;
        past.iter().try_for_each(|(key, past)| edit.erase(key, past))?;
        Ok(budget > 0)
    })
}

/// Removes the rows of unreferenced chunks that nobody has pinned. True if any had children.
fn remove_garbage(store: &Store) -> Result<bool> {
    // The commit is noted before the pins are read; see `Pins`.
    let settled = {
        let view = store.catalog.view()?;
        if view.first::<Garbage>(&Keys::all())?.is_none() {
            return Ok(false);
        }
        view.settled()?
    };
    let pinned = store.pinned_anywhere()?;
    let (mut keys, mut had_children) = (Keys::all(), false);
    while store.is_open() {
        let page = store.catalog.view()?.page::<Garbage>(&keys, BATCH_ROWS)?;
        if page.is_empty() {
            break;
        }
        let (mut doomed, mut child_count) = (Vec::new(), 0);
        let rows = store
            .catalog
            .view()?
            .get_all::<Chunk>(&page.iter().map(|(key, _)| key).collect::<Vec<_>>())?;
        for ((key, garbage), chunk) in page.into_iter().zip(rows) {
            keys.pass(&key);
            if let Ok(hash) = Hash::try_from(key)
                && garbage.since <= settled
                && !pinned.contains(&hash)
            {
                let children = chunk
                    .map_or(Ok(None), |chunk| children_of(store, hash, chunk))?
                    .unwrap_or_default();
                child_count += children.len();
                doomed.push((hash, children));
            }
            if child_count >= BATCH_CHILDREN {
                break;
            }
        }
        if !doomed.is_empty() {
            had_children |= store.edit_blocking(Purpose::Upkeep, move |edit| {
                remove_chunks(edit, &doomed, settled)
            })?;
        }
    }
    Ok(had_children)
}

/// The chunks that this one refers to; none if it is an index that cannot be read.
pub(super) fn children_of(store: &Store, hash: Hash, chunk: Chunk) -> Result<Option<Vec<Hash>>> {
    if chunk.kind != ChunkKind::Index {
        return Ok(Some(Vec::new()));
    }
    let bytes = store.read_anywhere(&[(hash, chunk)])?.remove(0);
    bytes.map(|bytes| Ok(index::parse(&bytes)?.iter().map(|span| span.hash).collect())).transpose()
}

fn remove_chunks(edit: &mut Edit, doomed: &[(Hash, Vec<Hash>)], settled: u64) -> Result<bool> {
    let hashes: Vec<_> = doomed.iter().map(|(hash, _)| hash).collect();
    let chunks = edit.transaction.claim_all::<Chunk>(&hashes)?;
    let (marks, mut had_children) = (edit.view().get_all::<Garbage>(&hashes)?, false);
    for (((hash, children), chunk), mark) in doomed.iter().zip(chunks).zip(marks) {
        // It may have been used again, and let go again, since the pins were read.
        if mark.is_some_and(|mark| mark.since <= settled) {
            edit.transaction.delete::<Garbage>(hash)?;
            had_children |= !children.is_empty();
            if let Some(chunk) = chunk.filter(|chunk| chunk.references == 0) {
                edit.remove_chunk(*hash, &chunk)?;
                children.iter().for_each(|child| edit.refer_to_chunk(*child, -1));
            }
        }
    }
    Ok(had_children)
}

/// Deletes stored chunks, each only after a durable catalog has been seen not to refer to it.
fn free_suspects(store: &Store) -> Result<()> {
    let suspects = store.suspects.take();
    let free = || {
        store.make_durable()?;
        suspects.chunks(BATCH_ROWS).try_for_each(|batch| {
            let rows = store
                .catalog
                .view()?
                .get_all::<Chunk>(&batch.iter().map(|(hash, _)| hash).collect::<Vec<_>>())?;
            let unused = batch.iter().zip(rows).filter(|((_, address), row)| {
                row.as_ref().and_then(|row| row.address) != Some(*address)
            });
            store.chunks.free(&unused.map(|((_, address), _)| *address).collect::<Vec<_>>())
        })
    };
    if suspects.is_empty() {
        Ok(())
    } else {
        free().inspect_err(|_| store.suspects.add(suspects.iter().copied()))
    }
}
