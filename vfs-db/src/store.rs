use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use vfs_core::io::BlockingQueue;
pub(crate) use vfs_core::io::{blocking, finished};
use vfs_core::{Error, ErrorKind, Result};

use crate::cache::Caches;
use crate::catalog::{Catalog, Job, Purpose, Transaction, View};
use crate::chunk_store::ChunkStore;
use crate::clock::Clock;
use crate::content::Buffers;
use crate::pins::Pins;
use crate::rows::{Address, Chunk, Hash, Policy};
use crate::tree::Edit;

/// Beyond this many, unused chunks are left for the sweep at the next start.
const MAX_SUSPECTS: usize = 500_000;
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
    /// A permit for each of [`BACKLOG_BYTES`].
    pub backlog: Arc<Semaphore>,
    /// Held by whoever deletes chunks, or needs that nobody does.
    collecting: Mutex<()>,
    pub is_closing: AtomicBool,
    /// As the rules were when they were last read.
    pub keeps_history: AtomicBool,
    /// None where every read waits for a network.
    queue: Option<BlockingQueue>,
}

/// Stored chunks that the catalog probably does not refer to. The collector makes sure.
#[derive(Clone, Default)]
pub(crate) struct Suspects(Arc<Mutex<Vec<(Hash, Address)>>>);

impl Suspects {
    pub fn add(&self, chunks: impl IntoIterator<Item = (Hash, Address)>) {
        let mut all = self.0.lock();
        let room = MAX_SUSPECTS.saturating_sub(all.len());
        all.extend(chunks.into_iter().take(room));
    }

    pub fn take(&self) -> Vec<(Hash, Address)> {
        std::mem::take(&mut self.0.lock())
    }
}

struct EditJob<T, F> {
    purpose: Purpose,
    work: F,
    result: Option<(T, Vec<(Hash, Address)>)>,
    suspects: Suspects,
    reply: oneshot::Sender<Result<T>>,
}

impl<T: Send, F: FnMut(&mut Edit) -> Result<T> + Send> Job for EditJob<T, F> {
    fn purpose(&self) -> Purpose {
        self.purpose
    }

    fn run(&mut self, transaction: &dyn Transaction) -> Result<()> {
        let mut edit = Edit::new(transaction);
        self.result = Some(((self.work)(&mut edit)?, edit.finish()?));
        Ok(())
    }

    fn finish(self: Box<Self>, outcome: Result<()>) {
        let Self { work, result, suspects, reply, .. } = *self;
        drop(work);
        let result = outcome.and_then(|()| result.ok_or_else(stopped));
        let _ = reply.send(result.map(|(value, released)| {
            suspects.add(released);
            value
        }));
    }
}

/// A transaction that goes on whether or not it is waited for.
pub(crate) struct Pending<T>(oneshot::Receiver<Result<T>>);

impl<T> Pending<T> {
    pub fn has_ended(&self) -> bool {
        !self.0.is_empty()
    }

    /// Blocks until it is durable.
    pub fn wait(self) -> Result<T> {
        self.0.blocking_recv().map_err(|_| stopped())?
    }
}

fn stopped() -> Error {
    Error::from(ErrorKind::Io).because("the transaction was abandoned")
}

pub(crate) fn damaged(cause: &str) -> Error {
    Error::from(ErrorKind::Corrupt).because(format!("{cause}; run `ourdav check`"))
}

impl Store {
    pub fn new(catalog: Box<dyn Catalog>, chunks: Arc<dyn ChunkStore>, pins: Pins) -> Self {
        let (suspects, collecting, is_closing) = Default::default();
        let caches = Caches::new(chunks.cache_bytes());
        let queue = catalog.generations().map(|_| BlockingQueue::default());
        Self {
            catalog,
            chunks,
            pins,
            clock: Clock::default(),
            suspects,
            caches,
            buffers: Buffers::default(),
            backlog: Arc::new(Semaphore::new(BACKLOG_BYTES)),
            collecting,
            is_closing,
            keeps_history: true.into(),
            queue,
        }
    }

    /// Runs blocking work that reads or writes only a little.
    pub async fn briefly<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        match &self.queue {
            Some(queue) => queue.run(work).await,
            None => blocking(work).await,
        }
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

    /// Waits until all that has been committed is durable, even in a store that does not sync.
    pub fn make_durable(&self) -> Result<()> {
        self.edit_blocking(Purpose::Upkeep, |_| Ok(()))
    }

    /// Like [`edit`](Self::edit), but does not wait.
    pub fn begin_edit<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (suspects, (reply, answer)) = (self.suspects.clone(), oneshot::channel());
        self.catalog.submit(Box::new(EditJob { purpose, work, result: None, suspects, reply }));
        Pending(answer)
    }

    /// Runs `work` as one transaction, perhaps more than once, and waits until it is durable.
    pub async fn edit<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.begin_edit(purpose, work).0.await.map_err(|_| stopped())?
    }

    pub fn edit_blocking<T: Send + 'static>(
        &self,
        purpose: Purpose,
        work: impl FnMut(&mut Edit) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.begin_edit(purpose, work).wait()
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

    /// The bytes of chunks at the places their rows give; none for one that fails its hash.
    pub fn read_at(&self, chunks: &[(Hash, Chunk)]) -> Result<Vec<Option<Bytes>>> {
        let addresses: Vec<_> =
            chunks.iter().filter_map(|(_, c)| Some((c.address?, c.length))).collect();
        let mut stored = self.chunks.get(&addresses)?.into_iter();
        let verified = chunks.iter().map(|(hash, chunk)| {
            let bytes =
                if chunk.address.is_some() { stored.next()?? } else { chunk.inline.clone() };
            (chunk.kind.hash(&bytes) == *hash).then_some(bytes)
        });
        Ok(verified.collect())
    }

    /// Like [`read_at`](Self::read_at), but looks again for a chunk that it misses. That may have
    /// moved meanwhile, or the new view may have brought it back from the journal.
    pub fn read_anywhere(&self, chunks: &[(Hash, Chunk)]) -> Result<Vec<Option<Bytes>>> {
        let mut found = self.read_at(chunks)?;
        for ((hash, _), bytes) in chunks.iter().zip(&mut found) {
            let mut tried = None;
            while bytes.is_none()
                && let Some(chunk) =
                    self.catalog.view()?.get::<Chunk>(hash)?.filter(|c| c.address != tried)
            {
                tried = chunk.address;
                *bytes = self.read_at(&[(*hash, chunk)])?.remove(0);
            }
        }
        Ok(found)
    }

    /// The verified bytes of chunks that are pinned or referenced.
    pub fn read(&self, hashes: &[Hash]) -> Result<Vec<Bytes>> {
        if self.chunks.cache_bytes().is_none() {
            return self.read_stored(hashes);
        }
        let cached: Vec<_> = hashes.iter().map(|hash| self.caches.content(hash)).collect();
        let lacking: Vec<_> = hashes
            .iter()
            .zip(&cached)
            .filter_map(|(hash, hit)| hit.is_none().then_some(*hash))
            .collect();
        let read = if lacking.is_empty() { Vec::new() } else { self.read_stored(&lacking)? };
        lacking.iter().zip(&read).for_each(|(hash, bytes)| self.caches.keep_content(*hash, bytes));
        let mut read = read.into_iter();
        Ok(cached.into_iter().filter_map(|hit| hit.or_else(|| read.next())).collect())
    }

    fn read_stored(&self, hashes: &[Hash]) -> Result<Vec<Bytes>> {
        let rows = self.catalog.view()?.get_all::<Chunk>(hashes)?;
        let chunks: Option<Vec<_>> =
            hashes.iter().zip(rows).map(|(hash, row)| Some((*hash, row?))).collect();
        let bytes =
            self.read_anywhere(&chunks.ok_or_else(|| damaged("a chunk is not in the catalog"))?)?;
        bytes
            .into_iter()
            .map(|bytes| bytes.ok_or_else(|| damaged("a chunk is missing or fails its hash")))
            .collect()
    }
}

/// For callers that hold only a view.
pub(crate) fn inline_bytes(view: &dyn View, hashes: &[Hash]) -> Result<Vec<Bytes>> {
    let rows = view.get_all::<Chunk>(hashes)?.into_iter();
    rows.map(|row| Ok(row.ok_or_else(|| damaged("properties are not in the catalog"))?.inline))
        .collect()
}
