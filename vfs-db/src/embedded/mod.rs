//! A store in one folder: redb as the catalog, OurDB as the chunk store.

mod aliases;
mod backend;
mod bloom;
mod committer;
mod folder;
mod format;
mod instance;
pub(crate) mod journal;
mod log;
mod lulls;
mod reading;
mod recent;
mod redb;
mod room;
mod run;
mod seen;
mod tables;
mod unwritten;
mod write_back;
mod writing;

use std::sync::Arc;

use vfs_core::{Durability, Error, ErrorKind, Result};

use self::committer::EmbeddedCatalog;
#[cfg(feature = "postgres")]
pub(crate) use self::folder::check_parent;
pub(crate) use self::folder::open_folder;
#[cfg(feature = "postgres")]
pub(crate) use self::format::check_format_number;
use self::instance::{Instance, Replay};
use self::log::Log;
pub(crate) use self::redb::Redb;
use self::room::Room;
use crate::catalog::Catalog;
use crate::ourdb::disk::replace_whole;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, segment_number};
use crate::pins::Pins;
use crate::rows::Totals;
use crate::store::Store;

/// Present while a repair rebuilds a lost catalog, whose chunks must not be taken for garbage.
const SALVAGE_MARK: &str = "salvaging";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    OrCreate,
    Existing,
    /// Puts an unreadable catalog or journal aside, and goes on without it.
    ToRepair,
}

pub(crate) struct Embedded {
    pub store: Store,
    pub redb: Arc<Redb>,
    pub is_new: bool,
    pub has_lost_catalog: bool,
    /// The damage that opening has mended, in words.
    pub mended: Vec<String>,
}

pub(crate) fn open(
    disk: Arc<dyn Disk>,
    durability: Durability,
    opening: Opening,
) -> Result<Embedded> {
    let disk = GuardedDisk::new(disk);
    let names = disk.list()?;
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    let mut mended = Vec::new();
    if format::check(&disk, &names, opening)? {
        mended.push("the file FORMAT was unreadable or missing".into());
    }
    let room = Room::new(&disk)?;
    room.prepare_removal();

    let is_new = !has(redb::FILE) && !names.iter().any(|name| segment_number(name).is_some());
    if is_new {
        Redb::create_file(&disk)?;
    }
    let log = Arc::new(Log::open(&disk, room.clone(), durability)?);
    let database = match has(redb::FILE) || is_new {
        true => Redb::open_file(&disk, &log, Replay::Whole),
        false => Err(Error::from(ErrorKind::Corrupt).because("the catalog is missing")),
    };
    let has_lost_catalog =
        has(SALVAGE_MARK) || database.as_ref().is_err_and(|e| e.kind() == ErrorKind::Corrupt);
    let database = match database {
        _ if has_lost_catalog && opening != Opening::ToRepair => {
            let cause = "the catalog or its journal cannot be read; restore a backup, or run `ourdav check --repair` to salvage the content";
            return Err(Error::from(ErrorKind::Corrupt).because(cause));
        }
        Err(error) if error.kind() == ErrorKind::Corrupt => open_remains(&disk, &log, has)?,
        database => database?,
    };

    // Without it, only deleting on a full disk is at risk; the upkeep tries again.
    let _ = room.restore_ballast();
    let redb = Arc::new(Redb::new(disk, database, log.clone(), room));
    if is_new {
        redb.aliases.complete();
    }
    let catalog = EmbeddedCatalog::start(redb.clone(), durability)?;
    log.resume_after(catalog.view()?.single::<Totals>().map_or(0, |totals| totals.last_container));
    Ok(Embedded {
        store: Store::new(Box::new(catalog), log, Pins::default()),
        redb,
        is_new,
        has_lost_catalog,
        mended,
    })
}

/// The catalog with as much of its journal as is whole, or else an empty one.
fn open_remains(disk: &GuardedDisk, log: &Log, has: impl Fn(&str) -> bool) -> Result<Instance> {
    let put_aside = |file: &str, name: &str| match has(file) {
        true => disk.rename(file, &format!("{name}-{:08x}.damaged", fastrand::u32(..))),
        false => Ok(()),
    };
    replace_whole(disk, SALVAGE_MARK, b"")?;
    let instance = match has(redb::FILE).then(|| Redb::open_file(disk, log, Replay::UpToDamage)) {
        Some(Ok(instance)) => instance,
        Some(Err(error)) if error.kind() != ErrorKind::Corrupt => return Err(error),
        _ => {
            journal::salvage(disk, None, log)?;
            put_aside(redb::FILE, "catalog")?;
            Redb::create_file(disk).and_then(|()| Redb::open_file(disk, log, Replay::Whole))?
        }
    };
    if !instance.is_usable(true) {
        // What was read from the journal is only in memory.
        return Err(Error::from(ErrorKind::Io).because("the catalog cannot be written"));
    }
    put_aside(journal::FILE, "journal")?;
    Ok(instance)
}

impl Redb {
    pub fn end_salvage(&self) -> Result<()> {
        Ok(self.disk.remove(SALVAGE_MARK).and_then(|()| self.disk.sync())?)
    }
}
