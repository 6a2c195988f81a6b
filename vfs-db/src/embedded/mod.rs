//! A store in one folder: redb as the catalog, OurDB as the chunk store.

mod catalog;
mod chunk_log;
mod committer;
mod disk_space;
mod embedded_catalog;
mod engine;
mod folder;
mod format;
mod recovery;
pub(crate) mod wal;

use std::sync::Arc;

use vfs_core::{Durability, Error, ErrorKind, Result};

use self::chunk_log::ChunkLog;
use self::disk_space::DiskSpace;
use self::embedded_catalog::EmbeddedCatalog;
use self::engine::Engine;
pub(crate) use self::folder::{check_folder, open_folder, open_to_load};
pub(crate) use self::format::NEWEST as NEWEST_FORMAT;
use self::recovery::SALVAGE_MARK;
use crate::catalog::Catalog;
use crate::catalog::rows::Totals;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, segment_number};
use crate::store::Store;
use crate::store::pins::Pins;

/// What to do if the folder holds no store, or a damaged one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Opening {
    OrCreate,
    Existing,
    /// Puts an unreadable catalog or journal aside, and goes on without it.
    ToRepair,
}

/// An open embedded store, with what its opening found. Backup and repair need more than the
/// [`Store`].
pub(crate) struct Embedded {
    pub store: Store,
    pub engine: Arc<Engine>,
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
    let space = DiskSpace::new(&disk)?;
    space.prepare_removal();

    // The last two are written only by commits, so a folder with either has lost its store.
    let has_traces =
        [catalog::FILE, wal::journal::FILE, wal::last_commit::FILE].into_iter().any(has);
    let is_new = !has_traces && !names.iter().any(|name| segment_number(name).is_some());
    if is_new {
        Engine::create_file(&disk)?;
    }
    let log = Arc::new(ChunkLog::open(&disk, space.clone(), durability)?);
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

    // Without the ballast, only deleting on a full disk is at risk; the upkeep tries again.
    let _ = space.restore_ballast();
    let engine = Arc::new(Engine::new(disk, database, log.clone(), space));
    if is_new {
        engine.aliases.complete();
    }
    let catalog = EmbeddedCatalog::start(engine.clone(), durability)?;
    log.resume_after(catalog.view()?.single::<Totals>().map_or(0, |totals| totals.last_container));
    Ok(Embedded {
        store: Store::new(Box::new(catalog), log, Pins::default()),
        engine,
        is_new,
        has_lost_catalog,
        mended,
    })
}

impl Embedded {
    /// See [`ChunkLog::mend`].
    pub fn mend_log(&self) -> Result<()> {
        self.engine.log.mend(&self.store)
    }
}

impl Engine {
    pub fn end_salvage(&self) -> Result<()> {
        Ok(self.disk.remove(SALVAGE_MARK).and_then(|()| self.disk.sync())?)
    }
}
