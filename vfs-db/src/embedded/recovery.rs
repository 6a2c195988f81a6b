//! Opens the catalog at a start. Damage that costs nothing more is mended at once. If rows or
//! commits are lost, only a repair goes on, since it gives their content a new name.

use std::sync::Arc;

use vfs_core::{Error, ErrorKind, Result};

use super::catalog;
use super::catalog::overlay::Overlay;
use super::catalog::redb_file::{Definition, Definitions, RedbFile};
use super::chunk_log::ChunkLog;
use super::engine::{self, Engine};
use super::wal::instance::Instance;
use super::wal::journal::{self, Start};
use super::wal::last_commit;
use super::wal::replay::{self, Replay};
use super::wal::start::{EPOCH_TABLE, FIRST_RECORD_TABLE};
use crate::catalog::rows::{Single, Stamp};
use crate::catalog::{CatalogTable, Transaction, intact, unseal};
use crate::ourdb::disk::replace_whole;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, DiskFile};

/// Present while a repair rebuilds a lost catalog, whose chunks must not be taken for garbage.
pub(super) const SALVAGE_MARK: &str = "salvaging";
const COPIED_BYTES: usize = 1 << 20;

fn corrupt(cause: impl Into<String>) -> Error {
    Error::from(ErrorKind::Corrupt).because(cause)
}

/// Fails with [`ErrorKind::Corrupt`] if anything is lost. Adds to `mended` what it has mended.
pub(super) fn open_whole(
    disk: &GuardedDisk,
    log: &ChunkLog,
    mended: &mut Vec<String>,
) -> Result<Instance> {
    let file = disk.open(catalog::FILE).map_err(|error| match error.kind() {
        std::io::ErrorKind::NotFound => corrupt("the catalog is missing"),
        _ => error.into(),
    })?;
    let instance = match open_if_sound(disk, log, &file, Replay::Whole)? {
        Some(instance) => instance,
        None => {
            let damage = format!("{} was damaged, and has been written anew", catalog::FILE);
            rebuild(disk, &*file, || Err(corrupt("the catalog is damaged, and has lost rows")))?;
            tracing::error!("{damage}; run `ourdav check`, and have the disk examined");
            mended.push(damage);
            Engine::open_file(disk, log, Replay::Whole)?
        }
    };
    match last_commit::missing_from(&instance.view(), disk)? {
        Some(_) => Err(corrupt("the catalog and its journal lack commits that were acknowledged")),
        None => Ok(instance),
    }
}

/// The catalog with all of its rows and its journal that can be read, which may be none.
pub(super) fn open_remains(disk: &GuardedDisk, log: &ChunkLog) -> Result<Instance> {
    let names = disk.list()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    let aside = |name: &str| format!("{name}-{:08x}.damaged", fastrand::u32(..));
    replace_whole(disk, SALVAGE_MARK, b"")?;
    if !has(catalog::FILE) {
        Engine::create_file(disk)?;
    }
    let file = disk.open(catalog::FILE)?;
    let instance = match open_if_sound(disk, log, &file, Replay::PastDamage)? {
        Some(instance) => instance,
        None => {
            rebuild(disk, &*file, || copy(&*file, disk, &aside("catalog")))?;
            Engine::open_file(disk, log, Replay::PastDamage)?
        }
    };
    if !instance.is_usable(true) {
        // What was read from the journal is only in memory.
        return Err(Error::from(ErrorKind::Io).because("the catalog cannot be written"));
    }
    // The journal may continue a commit that the catalog has lost.
    replay::salvage(disk, None, log)?;
    if has(journal::FILE) {
        disk.rename(journal::FILE, &aside("journal"))?;
    }
    // Clients may hold the numbers of the lost commits, so those are not given out again.
    let Some(sequence) = last_commit::missing_from(&instance.view(), disk)? else {
        return Ok(instance);
    };
    instance.fill(None, |rows| rows.put_single(&Stamp { sequence, time: rows.now()? }))
}

/// Opens the catalog, or gives `None` if its file is damaged and has to be written anew.
fn open_if_sound(
    disk: &GuardedDisk,
    log: &ChunkLog,
    file: &Arc<dyn DiskFile>,
    replay: Replay,
) -> Result<Option<Instance>> {
    let overlay = Arc::new(Overlay::new(file.clone())?);
    let mut pages = RedbFile::new(&*overlay)?;
    pages.promote_last_commit()?;
    if !pages.is_sound()? {
        if !pages.may_be_torn() {
            return Ok(None);
        }
        tracing::warn!(
            "the catalog's last commit is torn or damaged; going back to the one before"
        );
    }
    let is_corrupt = |error: &Error| error.kind() == ErrorKind::Corrupt;
    // Some of the header has no checksum, so only redb can tell whether it is right.
    let is_refused = || {
        let opened = Instance::open(Arc::new(Overlay::new(file.clone())?), true);
        Ok::<_, Error>(opened.is_err_and(|error| is_corrupt(&error)))
    };
    match Engine::open_file(disk, log, replay) {
        Err(error) if is_corrupt(&error) && is_refused()? => Ok(None),
        opened => opened.map(Some),
    }
}

/// Replaces the catalog by a new file with the rows that can be read from it. If that is not all
/// of them, `on_loss` is called first, and may refuse.
fn rebuild(
    disk: &GuardedDisk,
    file: &dyn DiskFile,
    on_loss: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let mut pages = RedbFile::new(file)?.correcting();
    let mut tables = pages.tables()?;
    let has_names = |tables: &Definitions| tables.contains_key(CatalogTable::Entries.name());
    let mut is_whole = has_names(&tables) && pages.damaged_pages == 0;
    if !has_names(&tables) {
        tables = search_latest_tables(&mut pages)?;
    }
    let damaged_before = pages.damaged_pages;
    let start = journal_start(&mut pages, &tables)?;
    is_whole &= pages.damaged_pages == damaged_before;
    let rebuilt = Engine::create_file_with(disk, start, |draft| {
        if !has_names(&tables) {
            return on_loss().and_then(|()| engine::initialize(draft));
        }
        for (table, name) in CatalogTable::ALL {
            is_whole &= match tables.get(name) {
                Some(stored) => copy_rows(&mut pages, *stored, table, draft)?,
                None => false,
            };
        }
        if is_whole { Ok(()) } else { on_loss() }
    });
    rebuilt.map_err(|error| match error.kind() {
        ErrorKind::Corrupt => error,
        kind => Error::from(kind)
            .because(format!("the catalog is damaged, and cannot be written anew ({error})")),
    })
}

/// For a file that has lost its header or its list of tables: the list with the highest stamp.
fn search_latest_tables(pages: &mut RedbFile) -> Result<Definitions> {
    let mut latest = (0, Definitions::new());
    for tables in pages.search_tables(CatalogTable::Entries.name())? {
        let Some(&meta) = tables.get(CatalogTable::Meta.name()) else { continue };
        pages.each_row(meta, &mut |key, value, _| {
            let stamp = (key == Stamp::KEY).then(|| unseal::<Stamp>(key, value).ok()).flatten();
            if let Some(stamp) = stamp.filter(|stamp| stamp.sequence > latest.0) {
                latest = (stamp.sequence, tables.clone());
            }
            Ok(())
        })?;
    }
    Ok(latest.1)
}

/// Copies one table into the draft, and tells whether every row was found. A row that fails its own
/// checksum is copied as it is, so that reading it fails and a check names it.
fn copy_rows(
    pages: &mut RedbFile,
    stored: Definition,
    table: CatalogTable,
    draft: &dyn Transaction,
) -> Result<bool> {
    let (mut found, mut flawed, damaged_before) = (0, Vec::new(), pages.damaged_pages);
    pages.each_row(stored, &mut |key, value, is_verified| {
        if !is_verified && intact(key, value).is_none() {
            flawed.push((key.to_vec(), value.to_vec()));
            return Ok(());
        }
        found += 1;
        draft.set_raw(table, key, Some(value))
    })?;
    // A damaged page whose rows all pass may be an older one, left by a write that never arrived.
    let is_explained = flawed.len() as u64 >= pages.damaged_pages - damaged_before;
    for (key, value) in flawed {
        // Its key may have turned into that of a sound row.
        let mut is_taken = false;
        draft.get_raw(table, &[&key], &mut |_, _| {
            is_taken = true;
            Ok(())
        })?;
        if !is_taken {
            found += 1;
            draft.set_raw(table, &key, Some(&value))?;
        }
    }
    Ok(is_explained && found == stored.rows)
}

/// Where the journal continues the catalog, if it does and that can be read.
fn journal_start(pages: &mut RedbFile, tables: &Definitions) -> Result<Option<Start>> {
    let mut only_value = |name: &str| {
        let mut found: Option<[u8; 8]> = None;
        let mut keep = |_: &[u8], value: &[u8], is_verified: bool| {
            found = value.try_into().ok().filter(|_| is_verified);
            Ok(())
        };
        tables.get(name).map_or(Ok(()), |table| pages.each_row(*table, &mut keep)).map(|()| found)
    };
    let (epoch, number) = (only_value(EPOCH_TABLE)?, only_value(FIRST_RECORD_TABLE)?);
    // Without its number, a replay could put older rows over newer ones.
    let number = if tables.contains_key(FIRST_RECORD_TABLE) { number } else { Some([0; 8]) };
    Ok(epoch.zip(number).map(|(epoch, number)| Start { epoch, number: u64::from_le_bytes(number) }))
}

/// Copies a damaged file to a new name, with zeros in place of what the disk cannot read.
fn copy(file: &dyn DiskFile, disk: &dyn Disk, name: &str) -> Result<()> {
    let (copy, size) = (disk.create(name)?, file.size()?);
    for offset in (0..size).step_by(COPIED_BYTES) {
        let read = file.read_new(offset, COPIED_BYTES.min((size - offset) as usize));
        read.map_or(Ok(()), |bytes| copy.write_at(offset, &bytes))?;
    }
    Ok(copy.sync().and_then(|()| disk.sync())?)
}
