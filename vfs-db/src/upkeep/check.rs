use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use vfs_core::{ErrorKind, Progress, Result, VfsPath};

use super::collect::children_of;
use super::survey::{Survey, each_intact};
use crate::catalog::rows::{Chunk, Hash, Past, ROOT, Row};
use crate::catalog::{CatalogTable, Keys, View, unseal};
use crate::store::Store;
use crate::tree::Tree;

/// How many problems and files a report names.
const LISTED: usize = 10_000;
/// How much content a check or backup holds in memory at once.
const BATCH_BYTES: u64 = 8 << 20;

/// What a check found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// Chunks read and compared with their hash.
    pub chunks: u64,
    /// Their bytes.
    pub bytes: u64,
    /// What is wrong, in words.
    pub problems: Vec<String>,
    /// Live paths that cannot be read whole; at most 10,000.
    pub affected: Vec<VfsPath>,
    /// Paths of which an earlier state cannot be read whole; at most 10,000.
    pub affected_history: Vec<VfsPath>,
    /// The problems that there were before a repair.
    pub repaired: Vec<String>,
}

impl CheckReport {
    /// Whether nothing is wrong.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty()
    }
}

/// The report, and the chunks that cannot be read. The caller holds the collector.
/// `progress` is told of bytes read: those of the chunk store, then those of the chunks.
pub(crate) fn check(store: &Store, progress: Progress) -> Result<(CheckReport, HashSet<Hash>)> {
    let mut report =
        CheckReport { problems: store.chunks.verify(progress)?, ..CheckReport::default() };
    report.problems.truncate(LISTED);
    let flaw = store.catalog.verify()?;
    report.problems.extend(flaw.clone());
    match check_rows(store, &mut report, progress) {
        Err(error) if error.kind() == ErrorKind::Corrupt && flaw.is_some() => {
            Ok((report, HashSet::new()))
        }
        lost => Ok((report, lost?)),
    }
}

fn check_rows(
    store: &Store,
    report: &mut CheckReport,
    progress: Progress,
) -> Result<HashSet<Hash>> {
    let view = store.catalog.view()?;
    let survey = Survey::take(store, &*view)?;
    report.problems.extend(survey.describe());

    let mut lost = verify_chunks(store, &*view, report, progress)?;
    if !lost.is_empty() {
        report.problems.push(format!("chunks that are missing or fail their hash: {}", lost.len()));
    }
    lost.extend(
        survey
            .chunks
            .iter()
            .filter(|miscount| miscount.row.is_none())
            .map(|miscount| miscount.hash),
    );
    if !lost.is_empty() || !survey.unreadable.is_empty() {
        name_affected(store, &*view, lost.clone(), report)?;
    }
    Ok(lost)
}

fn verify_chunks(
    store: &Store,
    view: &dyn View,
    report: &mut CheckReport,
    progress: Progress,
) -> Result<HashSet<Hash>> {
    let mut lost = HashSet::new();
    each_batch(view, |batch| {
        for ((hash, chunk), bytes) in batch.iter().zip(store.read_anywhere(batch)?) {
            lost.extend(bytes.is_none().then_some(*hash));
            (report.chunks, report.bytes) =
                (report.chunks + 1, report.bytes + u64::from(chunk.length));
            progress(chunk.length.into());
        }
        store.check_open()
    })?;
    Ok(lost)
}

/// Visits every chunk row in batches, each as near as memory allows to the order of storage.
pub(super) fn each_batch(
    view: &dyn View,
    mut visit: impl FnMut(&[(Hash, Chunk)]) -> Result<()>,
) -> Result<()> {
    const SORTED_BYTES: usize = 24 << 20;
    let mut flush = |rows: &mut Vec<(Hash, Chunk)>| {
        rows.sort_by_key(|(_, chunk)| chunk.address);
        let mut bytes = 0;
        let mut batches = rows.split_inclusive(|(_, chunk)| {
            bytes = bytes % BATCH_BYTES + u64::from(chunk.length) + 1000;
            bytes >= BATCH_BYTES
        });
        batches.try_for_each(&mut visit).map(|()| rows.clear())
    };
    let (mut rows, mut bytes) = (Vec::new(), 0);
    each_intact(view, Keys::all(), |hash, chunk: Chunk| {
        bytes = bytes % SORTED_BYTES + size_of::<(Hash, Chunk)>() + chunk.inline.len();
        rows.push((Hash::try_from(hash).unwrap_or_default(), chunk));
        if bytes >= SORTED_BYTES { flush(&mut rows) } else { Ok(()) }
    })?;
    flush(&mut rows)
}

fn name_affected(
    store: &Store,
    view: &dyn View,
    mut lost: HashSet<Hash>,
    report: &mut CheckReport,
) -> Result<()> {
    // An index is as good as lost if one of its children is; each pass goes up a level.
    loop {
        let before = lost.len();
        each_intact(view, Keys::all(), |hash, chunk: Chunk| {
            let hash = Hash::try_from(hash).unwrap_or_default();
            if children_of(store, hash, chunk)?.iter().flatten().any(|child| lost.contains(child)) {
                lost.insert(hash);
            }
            Ok(())
        })?;
        if lost.len() == before {
            break;
        }
    }
    let is_lost = |row: &Row| row.references().any(|hash| lost.contains(&hash));
    let (mut live, mut past) = (Vec::new(), Vec::new());
    walk(view, ROOT, VfsPath::root(), &is_lost, &mut live)?;
    each_intact(view, Keys::all(), |_, row: Past| {
        past.extend((is_lost(&row.row) && past.len() < LISTED).then(|| row.path.clone()));
        if row.row.is_dir() && row.is_in_trash() {
            walk(view, row.row.id, row.path, &is_lost, &mut past)
        } else {
            Ok(())
        }
    })?;
    for paths in [&mut live, &mut past] {
        paths.sort();
        paths.dedup();
    }
    (report.affected, report.affected_history) = (live, past);
    Ok(())
}

/// Adds the paths beneath a folder whose row is unreadable or refers to what is lost.
fn walk(
    view: &dyn View,
    top: u64,
    path: VfsPath,
    is_lost: &dyn Fn(&Row) -> bool,
    found: &mut Vec<VfsPath>,
) -> Result<()> {
    let mut ahead = vec![(top, path)];
    while let Some((folder, path)) = ahead.pop() {
        view.each_raw(CatalogTable::Entries, Tree::member_keys(folder), |key, value| {
            let row = unseal::<Row>(key, value).ok();
            let name = row.as_ref().map_or_else(
                || String::from_utf8_lossy(Row::name_in(key)),
                |row| row.name.as_str().into(),
            );
            let Ok(child) = path.join(&name) else { return Ok(true) };
            ahead
                .extend(row.as_ref().filter(|row| row.is_dir()).map(|row| (row.id, child.clone())));
            found.extend(row.as_ref().is_none_or(is_lost).then_some(child));
            Ok(found.len() < LISTED)
        })?;
    }
    Ok(())
}
