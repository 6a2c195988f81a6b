//! Copies the chunks that lie outside the catalog, and enters their rows.

use std::collections::{BTreeMap, BinaryHeap};

use parking_lot::Mutex;
use vfs_core::{Progress, Result};

use crate::catalog::rows::{Address, Chunk, Hash};
use crate::catalog::{Keys, Purpose, damaged};
use crate::store::Store;
use crate::tree::Edit;
use crate::upkeep::backup::BackupReport;

/// How many chunks are put in order at a time. They take 56 bytes each, and each such window takes
/// a pass over the source's rows.
const WINDOW_CHUNKS: usize = 1 << 20;
/// How many packs are on their way at once.
const WORKERS: usize = 4;
/// What a chunk adds to a batch besides its bytes, so that tiny ones make no huge transaction.
const ROW_BYTES: usize = 1000;
/// The address given to a chunk that could not be read. No pack has this id.
const NOWHERE: Address = Address { container: 0, offset: 0 };

/// A chunk's place in the source, its hash and its length.
type Placed = (Address, Hash, u32);

/// The first chunks after `last` in the order in which they were written. Packed in that order, a
/// file's chunks stay together, and are read with few requests.
fn next_window(source: &Store, last: Option<Placed>) -> Result<Vec<Placed>> {
    let mut window = BinaryHeap::new();
    source.catalog.view()?.each(Keys::all(), |key, chunk: Chunk| {
        let hash = Hash::try_from(key).map_err(|_| damaged("a chunk's name is no hash"))?;
        let placed = chunk.address.map(|address| (address, hash, chunk.length));
        if placed > last {
            window.extend(placed);
        }
        if window.len() == WINDOW_CHUNKS {
            window.pop();
        }
        Ok(())
    })?;
    Ok(window.into_sorted_vec())
}

pub(super) fn copy(source: &Store, target: &Store, progress: Progress) -> Result<BackupReport> {
    let (report, mut last) = (Mutex::default(), None);
    loop {
        let window = next_window(source, last)?;
        if window.is_empty() {
            return Ok(report.into_inner());
        }
        last = window.last().copied();
        let (most, mut bytes) = (target.chunks.batch_bytes(), 0);
        let batches = Mutex::new(window.split_inclusive(move |(_, _, length)| {
            bytes = bytes % most + *length as usize + ROW_BYTES;
            bytes >= most
        }));
        let failure = Mutex::new(None);
        let next = || batches.lock().next().filter(|_| failure.lock().is_none());
        let work = || {
            while let Some(batch) = next() {
                match copy_batch(source, target, batch, &report) {
                    Ok(()) => progress(batch.iter().map(|(.., length)| u64::from(*length)).sum()),
                    Err(error) => *failure.lock() = Some(error),
                }
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..WORKERS {
                scope.spawn(work);
            }
        });
        failure.into_inner().map_or(Ok(()), Err)?;
    }
}

/// Chunks that an earlier run has brought keep their place.
fn copy_batch(
    source: &Store,
    target: &Store,
    batch: &[Placed],
    report: &Mutex<BackupReport>,
) -> Result<()> {
    let hashes: Vec<Hash> = batch.iter().map(|(_, hash, _)| *hash).collect();
    let wanted = source.catalog.view()?.get_all::<Chunk>(&hashes)?;
    let held = target.catalog.view()?.get_all::<Chunk>(&hashes)?;
    let (mut rows, mut lacking) = (Vec::new(), Vec::new());
    for ((hash, chunk), held) in hashes.into_iter().zip(wanted).zip(held) {
        let chunk = chunk.ok_or_else(|| damaged("a chunk's row cannot be found"))?;
        match held.and_then(|held| held.address).filter(|address| *address != NOWHERE) {
            Some(address) => {
                report.lock().reused_bytes += u64::from(chunk.length);
                rows.push((hash, Chunk { address: Some(address), ..chunk }));
            }
            None => lacking.push((hash, chunk)),
        }
    }
    let read = source.read_anywhere(&lacking)?;
    let whole: Vec<_> = (lacking.iter().zip(&read))
        .filter_map(|((hash, _), bytes)| Some((*hash, bytes.clone()?)))
        .collect();
    let stored = (!whole.is_empty()).then(|| target.chunks.put(&whole)).transpose()?;
    let mut addresses = stored.iter().flat_map(|stored| &stored.addresses);
    let mut use_of_packs = BTreeMap::<u64, i64>::new();
    for ((hash, chunk), bytes) in lacking.into_iter().zip(read) {
        let address = bytes.and_then(|_| addresses.next().copied());
        match address {
            Some(address) => {
                *use_of_packs.entry(address.container).or_default() += i64::from(chunk.length);
                report.lock().copied_bytes += u64::from(chunk.length);
            }
            None => report.lock().damaged_chunks += 1,
        }
        rows.push((hash, Chunk { address: address.or(Some(NOWHERE)), ..chunk }));
    }
    target.edit_blocking(Purpose::Upkeep, move |edit: &mut Edit| {
        rows.iter().try_for_each(|(hash, chunk)| edit.transaction.put(hash, chunk))?;
        if use_of_packs.is_empty() { Ok(()) } else { edit.transaction.account(&use_of_packs) }
    })
}
