//! The catalog's file: making it, opening it again after a failure, and writing it anew.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};
use vfs_core::{Error, ErrorKind, Result};

use super::catalog::FILE;
use super::catalog::aliases::Aliases;
use super::catalog::overlay::Overlay;
use super::catalog::redb_file::RedbFile;
use super::catalog::tables::contain;
use super::chunk_log::ChunkLog;
use super::disk_space::DiskSpace;
use super::format;
use super::wal::changed_rows::ChangedRows;
use super::wal::instance::Instance;
use super::wal::journal::{self, Start};
use super::wal::read_txn::ReadTxn;
use super::wal::replay::Replay;
use super::wal::write_txn::CommitContext;
use crate::catalog::{CatalogTable, Generations, Keys, Transaction, View};
use crate::ourdb::disk::remove_durably;
use crate::ourdb::guarded::GuardedDisk;
use crate::ourdb::{Disk, DiskFile};
use crate::tree::{Edit, operations};

/// The name of a new catalog file until it is complete.
const DRAFT: &str = "catalog.new";

/// The open files of an embedded store. It outlasts each [`Instance`], which it replaces after a
/// failure or when the catalog is written anew.
pub(crate) struct Engine {
    pub(super) disk: GuardedDisk,
    pub(super) log: Arc<ChunkLog>,
    pub(super) space: DiskSpace,
    pub(super) aliases: Aliases,
    instance: RwLock<Arc<Instance>>,
    /// The writer's lock. It is held for a batch of commits, and while the catalog's file is
    /// replaced.
    pub(super) writing: Mutex<()>,
    pub(super) generations: Generations,
    /// The lock on the draft's file. It is taken before `writing`.
    drafting: Mutex<()>,
    changed_rows: ChangedRows,
    /// Whether the store is known to be marked with the newest format.
    is_upgraded: AtomicBool,
}

/// Makes a catalog under a temporary name, in one transaction.
fn draft(
    disk: &dyn Disk,
    start: Option<Start>,
    fill: impl FnOnce(&dyn Transaction) -> Result<()>,
) -> Result<Instance> {
    let build = || Instance::open(disk.create(DRAFT)?, false)?.fill(start, fill);
    contain(build).inspect_err(|_| drop(disk.remove(DRAFT)))
}

/// Writes the rows of an empty store.
pub(super) fn initialize(transaction: &dyn Transaction) -> Result<()> {
    let mut edit = Edit::new(transaction);
    operations::initialize(&mut edit).and_then(|()| edit.finish()).map(drop)
}

impl Engine {
    pub(super) fn create_file(disk: &dyn Disk) -> Result<()> {
        Self::create_file_with(disk, None, initialize)
    }

    /// Atomically replaces any catalog by what `fill` writes, which the journal continues at `start`.
    pub(super) fn create_file_with(
        disk: &dyn Disk,
        start: Option<Start>,
        fill: impl FnOnce(&dyn Transaction) -> Result<()>,
    ) -> Result<()> {
        drop(draft(disk, start, fill)?);
        Ok(disk.rename(DRAFT, FILE).and_then(|()| disk.sync())?)
    }

    pub(super) fn open_file(
        disk: &GuardedDisk,
        log: &ChunkLog,
        replay: Replay,
    ) -> Result<Instance> {
        let file = disk.open(FILE)?;
        if file.size()? == 0 {
            return Err(Error::from(ErrorKind::Corrupt).because("the catalog is empty"));
        }
        let _ = disk.remove(DRAFT);
        let open = |file: Arc<dyn DiskFile>, is_read_only| {
            RedbFile::new(&*file)?.promote_last_commit()?;
            Instance::open(file, is_read_only)?.replay_journal(disk, log, replay)
        };
        match disk.check_writable().map_err(Error::from).and_then(|()| open(file.clone(), false)) {
            Err(error) if error.kind() != ErrorKind::Corrupt => {
                open(Arc::new(Overlay::new(file)?), true)
            }
            opened => opened,
        }
    }

    pub(super) fn new(
        disk: GuardedDisk,
        instance: Instance,
        log: Arc<ChunkLog>,
        space: DiskSpace,
    ) -> Self {
        Self {
            disk,
            log,
            space,
            aliases: Aliases::new(),
            instance: RwLock::new(instance.into()),
            writing: Mutex::new(()),
            generations: Generations::new(),
            drafting: Mutex::new(()),
            changed_rows: ChangedRows::default(),
            is_upgraded: false.into(),
        }
    }

    /// Marks the store with the newest format. This comes before any row is written, under the
    /// writer's lock, so that a store which is only read stays as it is.
    pub(super) fn upgrade(&self) -> Result<()> {
        if !self.is_upgraded.load(Ordering::Relaxed) {
            format::upgrade(&self.disk)?;
            self.is_upgraded.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub(super) fn commit_context(&self) -> CommitContext<'_> {
        let Self { aliases, generations, log, changed_rows, .. } = self;
        CommitContext { aliases, generations, log, changed_rows }
    }

    pub(super) fn current(&self) -> Arc<Instance> {
        self.instance.read().clone()
    }

    pub(super) fn is_writable(&self) -> bool {
        self.current().is_usable(true) && self.check_health().is_ok()
    }

    pub(super) fn check_health(&self) -> Result<()> {
        self.disk.check_writable()?;
        self.current().check_sound()
    }

    /// Whether the instance can go on serving. A failed sync may have cost the chunk log the small
    /// chunks that the memtable refers to. Those must then be replayed from the journal, into a
    /// read-only instance.
    fn may_use(&self, instance: &Instance, to_write: bool) -> bool {
        let needs_replay = self.disk.check_writable().is_err()
            && instance.is_usable(true)
            && instance.view().has_memtable_rows();
        instance.is_usable(to_write) && !needs_replay
    }

    /// The instance, opened again if a failure has broken it.
    pub(super) fn usable(&self, to_write: bool) -> Result<Arc<Instance>> {
        if to_write {
            self.disk.check_writable()?;
        }
        let current = self.current();
        if self.may_use(&current, to_write) {
            return Ok(current);
        }
        let mut instance = self.instance.write();
        if !self.may_use(&instance, to_write) {
            instance.retire();
            self.space.redeem();
            self.space.prepare_removal();
            *instance = Self::open_file(&self.disk, &self.log, Replay::Whole)?.into();
            self.generations.forget_all();
        }
        match instance.is_usable(to_write) {
            true => Ok(instance.clone()),
            false => self
                .space
                .check_change()
                .and(Err(Error::from(ErrorKind::Io).because("the catalog cannot be written"))),
        }
    }

    pub(super) fn view(&self) -> Result<Arc<ReadTxn>> {
        Ok(self.usable(false)?.view())
    }

    pub(super) fn size(&self) -> Result<u64> {
        Ok(self.disk.open(FILE)?.size()?)
    }

    /// Replaces the whole catalog, atomically, by what `fill` writes.
    pub fn replace(&self, fill: impl FnOnce(&dyn Transaction) -> Result<()>) -> Result<()> {
        let (_drafting, _alone) = (self.drafting.lock(), self.writing.lock());
        self.disk.check_writable()?;
        self.space.redeem();
        self.install(draft(&self.disk, None, fill)?)
    }

    /// Makes a complete draft the catalog. The caller holds the writer's lock.
    fn install(&self, draft: Instance) -> Result<()> {
        self.log.sync()?;
        self.upgrade()?;
        // Held so that nobody opens the file by name between the rename and the swap.
        let mut instance = self.instance.write();
        self.disk.rename(DRAFT, FILE)?;
        *instance = draft.into();
        self.generations.forget_all();
        // Until the rename is durable, a crash may bring back the catalog that needs the journal.
        Ok(self.disk.sync().and_then(|()| remove_durably(&self.disk, journal::FILE))?)
    }

    /// Writes the rows into a new file, which has neither free pages nor traces of deleted rows.
    pub(super) fn rewrite(&self) -> Result<()> {
        let drafting = self.drafting.lock();
        let rewritten = contain(|| self.rewrite_beside_commits());
        self.changed_rows.stop();
        if !matches!(rewritten, Ok(true)) {
            let _ = self.disk.remove(DRAFT);
        }
        drop(drafting);
        match rewritten? {
            true => Ok(()),
            false => self.replace(|draft| copy_rows(&self.view()?, draft)),
        }
    }

    /// Copies the rows while commits go on, and then those that have changed meanwhile. Commits wait
    /// only for the last such round. False if it has lost track of them.
    fn rewrite_beside_commits(&self) -> Result<bool> {
        self.disk.check_writable()?;
        let (instance, view) = {
            let _between_commits = self.writing.lock();
            self.changed_rows.start();
            let instance = self.usable(false)?;
            (instance.clone(), instance.view())
        };
        let mut draft = draft(&self.disk, None, move |draft| copy_rows(&view, draft))?;
        for is_last in [false, false, true] {
            let mut alone = Some(self.writing.lock());
            // After a failed commit, the reopened catalog may lack rows that the draft has.
            let is_same = Arc::ptr_eq(&self.usable(false)?, &instance);
            let Some(changed) = self.changed_rows.take().filter(|_| is_same) else { break };
            let view = instance.view();
            alone.take_if(|_| !is_last);
            if !changed.is_empty() {
                draft = draft.fill(None, |draft| {
                    changed.iter().try_for_each(|(table, key)| {
                        draft.set_raw(*table, key, None)?;
                        view.get(*table, key, &mut |key, row| draft.set_raw(*table, key, Some(row)))
                    })
                })?;
            }
            if is_last {
                self.disk.check_writable()?;
                self.space.redeem();
                return self.install(draft).map(|()| true);
            }
        }
        Ok(false)
    }
}

fn copy_rows(from: &dyn View, to: &dyn Transaction) -> Result<()> {
    CatalogTable::ALL.iter().try_for_each(|&(table, _)| {
        from.each_raw(table, Keys::all(), |key, row| {
            to.set_raw(table, key, Some(row)).map(|()| true)
        })
    })
}
