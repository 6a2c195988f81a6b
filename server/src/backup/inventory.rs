//! Which blobs a run may rely on, and in which packs they lie. A store can have more chunks than
//! memory holds hashes, so these are kept in a temporary file.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use redb::backends::FileBackend;
use redb::{Database, ReadableTable, Table, TableDefinition, WriteTransaction};
use vfs_core::{Error, ErrorKind, Result};

use super::lock::Lock;
use super::objects::{INDEX, Listing};
use super::pack::{Hash, Index, index_of};
use super::{Outcome, Repository};

const CACHE_BYTES: usize = 16 << 20;
/// How many indexes are fetched at once.
const PARALLEL_READS: usize = 8;
/// From a hash to its pack's place in [`Inventory::packs`].
const BLOBS: TableDefinition<&[u8], u32> = TableDefinition::new("blobs");

fn failure(error: impl Into<redb::Error>) -> Error {
    Error::from(ErrorKind::Io).because(format!("in the backup's temporary file: {}", error.into()))
}

/// The temporary file. It has no name, and its one transaction is never committed.
pub(super) struct Scratch {
    transaction: WriteTransaction,
    _database: Database,
}

impl Scratch {
    pub fn new(folder: &Path) -> anyhow::Result<Self> {
        let file = tempfile::tempfile_in(folder)
            .with_context(|| format!("cannot make a temporary file in {}", folder.display()))?;
        let database = Database::builder()
            .set_cache_size(CACHE_BYTES)
            .create_with_backend(FileBackend::new(file));
        let database = database.map_err(failure)?;
        Ok(Self { transaction: database.begin_write().map_err(failure)?, _database: database })
    }
}

/// A pack that may be relied on.
struct Known {
    name: String,
    bytes: u64,
    used_bytes: u64,
}

/// The packs that a run could use, and how thoroughly to verify them.
pub(super) struct Candidates<'a> {
    pub names: BTreeSet<String>,
    /// Of all packs.
    pub listing: &'a Listing,
    /// Since the last backup.
    pub pause: Duration,
    /// Within this time, each is read through once.
    pub reread: Duration,
}

impl Candidates<'_> {
    /// Those that have changed or were never verified, and their share of the rest, longest unread first.
    fn due(&self, indexes: &Listing, now: Duration) -> BTreeSet<&String> {
        let verified = |name: &String| {
            let (pack, index) = (self.listing.get(name)?, indexes.get(&index_of(name))?);
            (pack.modified <= index.modified && now < index.modified.saturating_add(self.reread))
                .then_some(index.modified)
        };
        let mut all: Vec<_> = self.names.iter().map(|name| (verified(name), name)).collect();
        all.sort();
        let share = (all.len() as f64 * self.pause.div_duration_f64(self.reread)).ceil() as usize;
        let doubtful = all.iter().filter(|(verified, _)| verified.is_none()).count();
        all.into_iter().take(share.max(doubtful)).map(|(_, name)| name).collect()
    }
}

/// The blobs in the packs that have passed verification.
pub(super) struct Inventory<'a> {
    blobs: Table<'a, &'static [u8], u32>,
    packs: Vec<Known>,
}

impl<'a> Inventory<'a> {
    /// A pack that is damaged is left out, so the run stores its blobs again.
    pub fn take(
        (repository, lock): (&Repository, &mut Lock),
        candidates: &Candidates,
        scratch: &'a Scratch,
        outcome: &mut Outcome,
    ) -> Result<Self> {
        let blobs = scratch.transaction.open_table(BLOBS).map_err(failure)?;
        let mut inventory = Self { blobs, packs: Vec::new() };
        let due = candidates.due(&repository.objects.list(INDEX)?, lock.taken);
        for packs in Vec::from_iter(&candidates.names).chunks(PARALLEL_READS) {
            let names: Vec<_> = packs.iter().map(|pack| index_of(pack)).collect();
            let sealed = repository.objects.get_all(&names)?;
            for ((&pack, name), sealed) in packs.iter().zip(&names).zip(sealed) {
                lock.keep()?;
                let size = candidates.listing.get(pack).map(|listed| listed.size);
                let trusted = sealed
                    .filter(|_| !due.contains(pack))
                    .and_then(|sealed| Index::parse(&repository.key.decrypt_whole(name, sealed)?))
                    .filter(|index| Some(index.size) == size);
                let index = match trusted {
                    None => {
                        repository.vouch_for(pack)?.inspect(|it| outcome.reread_bytes += it.size)
                    }
                    trusted => trusted,
                };
                match index {
                    Some(index) => inventory.add(pack, &index)?,
                    None => outcome.warn(format!(
                        "{}; this backup does without it, but earlier ones may need it",
                        repository.is_damaged(pack)
                    )),
                }
            }
        }
        Ok(inventory)
    }

    fn add(&mut self, name: &str, index: &Index) -> Result<()> {
        let (number, mut bytes) = (self.packs.len() as u32, 0);
        for (hash, length) in index.blobs() {
            self.blobs.insert(&hash[..], number).map_err(failure)?;
            bytes += u64::from(length);
        }
        self.packs.push(Known { name: name.to_owned(), bytes, used_bytes: 0 });
        Ok(())
    }

    /// The name of the pack that holds a blob, which counts as used from now on.
    pub fn rely_on(&mut self, hash: &Hash, length: u64) -> Result<Option<&str>> {
        let found = self.blobs.get(&hash[..]).map_err(failure)?.map(|number| number.value());
        let Some(pack) = found.map(|number| &mut self.packs[number as usize]) else {
            return Ok(None);
        };
        pack.used_bytes += length;
        Ok(Some(&pack.name))
    }

    /// The packs that are used, but by less than half.
    pub fn sparse_packs(&self) -> BTreeSet<String> {
        let is_sparse = |pack: &&Known| pack.used_bytes > 0 && pack.used_bytes * 2 < pack.bytes;
        self.packs.iter().filter(is_sparse).map(|pack| pack.name.clone()).collect()
    }
}
