//! An open store of either kind: a catalog, a chunk store, and the state that work on them shares.

pub(crate) mod buffers;
pub(crate) mod cache;
pub(crate) mod chunk_store;
mod edits;
pub(crate) mod fingerprints;
pub(crate) mod pins;
mod suspects;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
pub(crate) use vfs_core::io::{blocking, finished};
use vfs_core::{Error, ErrorKind, Result, VfsPath};

use self::buffers::{BufferBudget, Buffers};
use self::cache::Caches;
use self::chunk_store::ChunkStore;
pub(crate) use self::edits::{Editor, Pending};
use self::pins::Pins;
pub(crate) use self::suspects::Suspects;
use crate::catalog::rows::{Hash, Policy};
use crate::catalog::{Catalog, Purpose, View};
use crate::clock::Clock;

/// How many lookups and small writes run at once. Without a limit, each of many connections gets a
/// thread, and every thread keeps memory of its own.
const SHORT_WORK_THREADS: usize = 8;

/// What all uploads together may have waiting to be stored, beyond one batch each.
const BACKLOG_BYTES: usize = 8 << 20;

/// A catalog and a chunk store, and what the work on them shares. Its methods block, unless async.
pub(crate) struct Store {
    pub catalog: Box<dyn Catalog>,
    pub chunks: Arc<dyn ChunkStore>,
    pub pins: Pins,
    pub clock: Clock,
    pub suspects: Suspects,
    pub caches: Caches,
    pub buffers: Buffers,
    pub buffer_budget: BufferBudget,
    /// The budget of [`BACKLOG_BYTES`], with one permit for each byte.
    pub backlog: Arc<Semaphore>,
    /// The collector's lock. It is held to delete chunks, and by a check or backup to prevent that.
    collecting: Mutex<()>,
    pub is_closing: AtomicBool,
    /// Whether the retention rules kept any history when they were last read.
    pub keeps_history: AtomicBool,
    /// Admits short blocking work. `None` for PostgreSQL, whose pool of connections is the limit.
    short_work: Option<Semaphore>,
    /// When the limit on the size of history may be checked again, and the counts at the last check.
    pub size_check: Mutex<Option<(Instant, [u64; 3])>>,
}

impl Store {
    pub fn new(catalog: Box<dyn Catalog>, chunks: Arc<dyn ChunkStore>, pins: Pins) -> Self {
        let (suspects, collecting, is_closing) = Default::default();
        let caches = Caches::new(chunks.cache_bytes());
        let short_work = catalog.generations().map(|_| Semaphore::new(SHORT_WORK_THREADS));
        Self {
            catalog,
            short_work,
            chunks,
            pins,
            clock: Clock::default(),
            suspects,
            caches,
            buffers: Buffers::default(),
            buffer_budget: BufferBudget::new(),
            backlog: Arc::new(Semaphore::new(BACKLOG_BYTES)),
            collecting,
            is_closing,
            keeps_history: true.into(),
            size_check: Mutex::default(),
        }
    }

    /// Runs blocking work that reads or writes only a little, and waits for no other.
    pub async fn briefly<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let _permit = match &self.short_work {
            Some(permits) => permits.acquire().await.ok(),
            None => None,
        };
        blocking(work).await
    }

    /// Like [`Catalog::read_along`], with a result.
    pub fn read_along<T>(
        &self,
        path: &VfsPath,
        read: impl Fn(&dyn View) -> Result<T>,
    ) -> Result<T> {
        let mut found = None;
        self.catalog.read_along(path, &mut |view| read(view).map(|value| found = Some(value)))?;
        found.ok_or_else(|| Error::from(ErrorKind::Io).because("the catalog was not read"))
    }

    pub fn read_policy(&self) -> Result<()> {
        let policy = self.catalog.view()?.single::<Policy>()?;
        self.keeps_history.store(policy.keeps_history(), Ordering::Relaxed);
        Ok(())
    }

    pub fn is_clock_set_anew(&self) -> bool {
        self.catalog.view().and_then(|view| self.clock.is_set_anew(&*view)).unwrap_or(false)
    }

    /// Notes in the catalog what the clock has done, if that is worth a commit.
    pub fn follow_clock(&self) -> Result<()> {
        if self.clock.has_news(&*self.catalog.view()?)? {
            let clock = self.clock.clone();
            let news =
                self.edit_blocking(Purpose::Upkeep, move |edit| clock.note(edit.transaction))?;
            news.inspect(|news| tracing::warn!("{news}"));
        }
        Ok(())
    }

    pub fn is_open(&self) -> bool {
        !self.is_closing.load(Ordering::Relaxed)
    }

    /// Ends long work when the store is being closed.
    pub fn check_open(&self) -> Result<()> {
        match self.is_open() {
            true => Ok(()),
            false => Err(Error::from(ErrorKind::Unavailable).because("the store is closing")),
        }
    }

    /// Runs `work` while no chunk can be deleted by anyone else.
    pub fn as_collector<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let _alone = self.collecting.lock();
        loop {
            if let Some(_everywhere) = self.catalog.try_to_collect()? {
                return work();
            }
            self.check_open()?;
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
    }

    /// Like [`as_collector`](Self::as_collector), but does nothing while another collects.
    pub fn unless_collecting(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let Some(_alone) = self.collecting.try_lock() else { return Ok(()) };
        self.catalog.try_to_collect()?.map_or(Ok(()), |_everywhere| work())
    }

    /// The chunks in use by uploads and downloads of every process, as of some moment from now on.
    pub fn pinned_anywhere(&self) -> Result<HashSet<Hash>> {
        let mut pinned = self.catalog.pinned_elsewhere(&|| self.check_open())?;
        pinned.extend(self.pins.snapshot());
        Ok(pinned)
    }
}
