//! A store in one folder: redb as the catalog, OurDB as the chunk store.

mod aliases;
mod backend;
mod bloom;
mod committer;
mod folder;
mod format;
mod instance;
pub(crate) mod journal;
mod last_commit;
mod log;
mod lulls;
mod reading;
mod recent;
mod recovery;
mod redb;
mod redb_file;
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
use self::log::Log;
use self::recovery::SALVAGE_MARK;
pub(crate) use self::redb::Redb;
use self::room::Room;
use crate::catalog::Catalog;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, segment_number};
use crate::pins::Pins;
use crate::rows::Totals;
use crate::store::Store;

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
    let opened = match has(SALVAGE_MARK) {
        true => Err(Error::from(ErrorKind::Corrupt).because("a repair was interrupted")),
        false => recovery::open_whole(&disk, &log, &mut mended),
    };
    let has_lost_catalog = opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::Corrupt);
    let database = match opened {
        Err(_) if has_lost_catalog && opening == Opening::ToRepair => {
            recovery::open_remains(&disk, &log)?
        }
        Err(error) if has_lost_catalog => {
            let kind = format!("{}: ", error.kind());
            let remedy = "restore a backup, or run `ourdav check --repair` to salvage the rest";
            let cause = format!("{}; {remedy}", error.to_string().trim_start_matches(&kind));
            return Err(error.because(cause));
        }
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

impl Embedded {
    /// See [`Log::mend`].
    pub fn mend_log(&self) -> Result<()> {
        self.redb.log.mend(&self.store)
    }
}

impl Redb {
    pub fn end_salvage(&self) -> Result<()> {
        Ok(self.disk.remove(SALVAGE_MARK).and_then(|()| self.disk.sync())?)
    }
}
