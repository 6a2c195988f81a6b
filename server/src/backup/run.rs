//! One backup, from the lock to the expiry of old ones.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use vfs_core::VfsPath;
use vfs_db::{DUMP_FORMAT, DbFs};

use super::expiry::Earlier;
use super::inventory::{Candidates, Inventory, Scratch};
use super::lock::Lock;
use super::objects::{Listing, PACKS};
use super::pack::is_ours;
use super::repository::FORMAT;
use super::upload::Upload;
use super::{CarriedFile, Manifest, Repository, Stop, StoreRecord, damage};
use crate::config::{BackupConfig, BackupPlace};
use crate::stores::{DiskRecords, check_outside_stores};

const LISTED_WARNINGS: usize = 20;

/// A store to back up.
pub(crate) struct Source {
    pub db: DbFs,
    pub mounts: Vec<VfsPath>,
    /// See [`StoreRecord::restored`].
    pub restored: String,
}

/// The text of each state document, or why it cannot be read.
pub(crate) type StateTexts = BTreeMap<String, Result<String, String>>;

/// What a server gives a run.
pub(crate) struct Contents {
    /// Names the server's locks.
    pub server: String,
    /// Where a temporary file may lie.
    pub scratch: PathBuf,
    pub sources: Vec<Source>,
    /// Reads the state as it is when this is called.
    pub documents: Box<dyn FnOnce() -> anyhow::Result<StateTexts> + Send>,
    pub left_out: Vec<String>,
}

/// What a run did that has made a backup.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub number: u64,
    /// Of content that the repository lacked.
    pub uploaded_bytes: u64,
    pub uploaded_catalog_bytes: u64,
    /// Of content that it held already.
    pub reused_bytes: u64,
    /// Of earlier packs that were read through.
    pub reread_bytes: u64,
    /// How many backups were deleted.
    pub expired: u64,
    pub left_out: Vec<String>,
    /// What this backup lacks.
    pub problems: Vec<String>,
    /// What is wrong, though this backup is whole.
    pub warnings: Vec<String>,
}

impl Outcome {
    pub(super) fn warn(&mut self, warning: String) {
        if self.warnings.len() < LISTED_WARNINGS {
            self.warnings.push(warning);
        }
    }
}

pub(crate) fn run(
    config: &BackupConfig,
    contents: Contents,
    stop: Stop,
) -> anyhow::Result<Outcome> {
    let (time, mut outcome) = (Timestamp::now(), Outcome::default());
    let repository = &open(&config.place, stop)?;
    let lock = &mut Lock::take(&repository.objects, &contents.server)?;
    repository.objects.remove_drafts();
    let earlier = Earlier::read((repository, lock), config.keep, &mut outcome)?;
    let newest = earlier.newest.as_ref().map(|(manifest, _)| manifest);
    let records = records(&contents.sources, newest)?;
    outcome.warnings.extend(rival(&records, &earlier));
    let files = files(config, &mut outcome);

    let (listing, scratch) = (repository.objects.list(PACKS)?, Scratch::new(&contents.scratch)?);
    let candidates = candidates(&earlier, &listing, config.reread);
    let mut inventory = Inventory::take((repository, lock), &candidates, &scratch, &mut outcome)?;
    // Only now, since verifying can take hours, and the rights must be those of the files.
    let documents = documents((contents.documents)()?, newest, &mut outcome);
    let (mut stores, mut dumps) = (Vec::new(), Vec::new());
    for (source, record) in contents.sources.iter().zip(records) {
        let mount = &source.mounts[0];
        let mut upload = Upload::new((repository, lock), &mut inventory, &mut outcome, record);
        let dumped =
            source.db.dump(&mut upload).with_context(|| format!("in the store at {mount}"))?;
        stores.push(upload.finish()?);
        if let count @ 1.. = dumped.damaged_chunks {
            let cause = format!("{count} chunks of the store at {mount} are damaged");
            outcome.problems.push(format!("{cause}, and are missing; run `ourdav check`"));
        }
        dumps.push(dumped);
    }

    (outcome.number, outcome.left_out) = (earlier.last_number + 1, contents.left_out);
    let manifest = Manifest {
        format: FORMAT,
        time,
        stores,
        documents,
        files,
        left_out: outcome.left_out.clone(),
        problems: outcome.problems.clone(),
        sparse_packs: inventory.sparse_packs(),
    };
    lock.renew()?;
    let listing = repository.objects.list(PACKS)?;
    if let Some(gone) = manifest.packs().find(|pack| !listing.contains_key(*pack)) {
        return Err(damage(repository.is_damaged(gone)).into());
    }
    repository.write_manifest(outcome.number, &manifest)?;
    contents.sources.iter().zip(&dumps).for_each(|(source, dumped)| source.db.note_dump(dumped));
    // An earlier backup may have the last good copy of what this one lacks.
    if outcome.problems.is_empty()
        && let Err(error) = earlier.expire((repository, lock), &manifest, &mut outcome)
    {
        outcome.warn(format!("old backups cannot be deleted: {error}"));
    }
    Ok(outcome)
}

fn open(place: &BackupPlace, stop: Stop) -> anyhow::Result<Repository> {
    let Some(folder) = place.destination.folder() else {
        return Repository::open_or_create(place, stop);
    };
    check_outside_stores(folder)?;
    let disks = DiskRecords::of_user();
    let is_usual_disk = disks.check_for_backup(folder)?;
    let repository = Repository::open_or_create(place, stop)?;
    if is_usual_disk {
        disks.remember(folder)?;
    }
    Ok(repository)
}

/// Refuses to go on from the backups of other stores. A store that was lost, and made anew by the
/// next start, would otherwise become the newest backup, and in time push the real ones out.
fn records(sources: &[Source], newest: Option<&Manifest>) -> anyhow::Result<Vec<StoreRecord>> {
    let mut records = Vec::new();
    for Source { db, mounts, restored } in sources {
        let (mounts, restored, marks) = (mounts.clone(), restored.clone(), db.marks()?);
        records.push(StoreRecord {
            mounts,
            restored,
            marks,
            format: DUMP_FORMAT,
            ..Default::default()
        });
    }
    let earlier = newest.map_or(&[][..], |manifest| &manifest.stores[..]);
    let is_here = |old: &StoreRecord| records.iter().any(|new| new.is_kin_of(old));
    let is_replaced = |old: &StoreRecord| {
        !earlier.iter().any(is_here)
            || records.iter().any(|new| new.mounts.iter().any(|it| old.mounts.contains(it)))
    };
    if let Some(old) = earlier.iter().find(|old| !is_here(old) && is_replaced(old)) {
        bail!(
            "the backups there are of another store at {}; if that was lost, stop the server and run \
             `ourdav backup restore`, or else back up to a new place",
            old.mounts[0]
        );
    }
    Ok(records)
}

/// A warning if a store and a copy of it take turns. Neither is refused, since either may be the real one.
fn rival(records: &[StoreRecord], earlier: &Earlier) -> Option<String> {
    let (newest, _) = earlier.newest.as_ref()?;
    let is_overtaken = |own: &&StoreRecord| {
        earlier.store_ids.contains(own.id())
            && newest.stores.iter().all(|other| other.id() != own.id())
            && newest.stores.iter().any(|other| other.is_kin_of(own))
    };
    Some(format!(
        "another server with a copy of the store at {} made the last backup, so a restore may bring \
         back the wrong one; stop that server, or give it a place of its own",
        records.iter().find(is_overtaken)?.mounts[0]
    ))
}

/// A document that is damaged is taken from the newest backup.
fn documents(
    read: StateTexts,
    newest: Option<&Manifest>,
    outcome: &mut Outcome,
) -> BTreeMap<String, String> {
    let mut earlier = newest.map(|manifest| manifest.documents.clone()).unwrap_or_default();
    let mut documents = BTreeMap::new();
    for (name, text) in read {
        let kept = earlier.remove(&name);
        let text = text.map_err(|cause| {
            outcome.problems.push(format!("{cause}; the backup keeps what the last one had"))
        });
        documents.extend(text.ok().or(kept).map(|text| (name, text)));
    }
    for name in earlier.keys() {
        outcome.warn(format!("the state document {name}.json is gone; earlier backups have it"));
    }
    documents
}

fn files(config: &BackupConfig, outcome: &mut Outcome) -> Vec<CarriedFile> {
    let (path, text) = &config.source;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let mut files = vec![CarriedFile::new(&name, text.as_bytes())];
    for name in config.named_files() {
        let file = path.parent().unwrap_or(Path::new("")).join(&name);
        match std::fs::read(&file) {
            Ok(content) => files.push(CarriedFile::new(&name, &content)),
            Err(error) => outcome.warn(format!("{} is left out: {error}", file.display())),
        }
    }
    files
}

/// The packs that the newest backup makes good use of, and those that an interrupted run has left.
fn candidates<'a>(earlier: &Earlier, listing: &'a Listing, reread: Duration) -> Candidates<'a> {
    let left = listing.keys().filter(|pack| is_ours(pack) && !earlier.packs.contains(*pack));
    let (mut names, mut pause) = (left.cloned().collect::<BTreeSet<_>>(), Duration::ZERO);
    if let Some((newest, age)) = &earlier.newest {
        names.extend(newest.packs().filter(|pack| !newest.sparse_packs.contains(*pack)).cloned());
        pause = *age;
    }
    Candidates { names, listing, pause, reread }
}
