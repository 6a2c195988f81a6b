//! Downloads.
//!
//! Waking a thread costs more than reading what the kernel has cached. So a download looks up where
//! its next chunks lie, and reads the cached ones on the connection's own thread. Only after a miss
//! does a blocking thread read ahead.

mod chunks;
mod extent_list;
mod read_ahead;
mod source;

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;
use vfs_core::io::BufferPool;
use vfs_core::{Entry, Reader, Result, VfsPath, async_trait};

use self::extent_list::ExtentList;
use self::read_ahead::ReadAhead;
pub(crate) use self::source::{Source, Step};
use crate::store::cache::CachedEntry;
use crate::store::{Store, blocking, finished};

/// The most content whose extents are looked up at once.
const LOCATED_BYTES: usize = 16 << 20;

/// A reader of a file that is wholly in memory.
pub(crate) struct WholeReader(pub Arc<CachedEntry>, pub Bytes);

#[async_trait]
impl Reader for WholeReader {
    fn entry(&self) -> &Entry {
        &self.0.entry
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        let start = offset.min(self.1.len() as u64) as usize;
        Ok(self.1.slice(start..self.1.len().min(start.saturating_add(most))))
    }
}

/// A reader of a file of several chunks.
pub(crate) struct DbReader {
    entry: Entry,
    path: VfsPath,
    store: Arc<Store>,
    source: Arc<Mutex<Source>>,
    batch_bytes: usize,
    /// Consecutive pieces from `ready_at` on.
    ready: VecDeque<Bytes>,
    ready_at: u64,
    /// How much has been read without a seek. The extent list and the read-ahead grow with it.
    streak: usize,
    /// `None` if the chunks are not in local files.
    extents: Option<ExtentList>,
    buffers: BufferPool,
    read_ahead: ReadAhead,
    /// The pieces after `ready`, being read while those are sent.
    ahead: Option<JoinHandle<Result<Vec<Bytes>>>>,
    /// The room for `buffers` and `ahead`. Without it, only what is asked for is read.
    room: Option<OwnedSemaphorePermit>,
}

impl DbReader {
    pub fn new(entry: Entry, path: VfsPath, source: Source) -> Self {
        let chunks = &source.store.chunks;
        Self {
            entry,
            path,
            batch_bytes: chunks.batch_bytes(),
            extents: chunks.cache_bytes().is_none().then(ExtentList::default),
            store: source.store.clone(),
            source: Arc::new(Mutex::new(source)),
            ready: VecDeque::new(),
            ready_at: 0,
            streak: 0,
            buffers: BufferPool::default(),
            read_ahead: ReadAhead::default(),
            ahead: None,
            room: None,
        }
    }

    fn ready_end(&self) -> u64 {
        self.ready_at + self.ready.iter().map(|piece| piece.len() as u64).sum::<u64>()
    }

    fn start_reading(&self, offset: u64, wanted: usize) -> JoinHandle<Result<Vec<Bytes>>> {
        let (source, wanted) = (self.source.clone(), wanted.min(self.batch_bytes));
        tokio::task::spawn_blocking(move || source.lock().read(offset, wanted))
    }

    async fn read_cached(&mut self, offset: u64) -> Result<Option<Vec<Bytes>>> {
        let Some(extents) = &mut self.extents else { return Ok(None) };
        extents.skip_to(offset);
        if !extents.begins_at(offset) {
            let (source, wanted) = (self.source.clone(), (8 * self.streak).min(LOCATED_BYTES));
            *extents = blocking(move || source.lock().locate(offset, wanted)).await?;
        }
        let fingerprints = &self.store.caches.fingerprints;
        Ok(extents
            .begins_at(offset)
            .then(|| extents.read(&mut self.buffers, fingerprints))
            .flatten())
    }

    /// Replaces `ready` by the pieces from `offset` on. After a miss of the page cache, it may also
    /// start a read-ahead.
    async fn refill(&mut self, offset: u64, most: usize) -> Result<()> {
        let goes_on = !self.ready.is_empty() && offset == self.ready_end();
        if goes_on && self.room.is_none() {
            self.room = self.store.buffer_budget.try_reserve(self.batch_bytes, self.entry.size);
        }
        let is_sequential = goes_on && self.room.is_some();
        let task = self.ahead.take().filter(|_| is_sequential);
        let cached =
            if is_sequential && task.is_none() { self.read_cached(offset).await? } else { None };
        let had_to_wait = cached.is_none();
        let pieces = match cached {
            Some(pieces) => pieces,
            None => finished(task.unwrap_or_else(|| self.start_reading(offset, most))).await?,
        };
        (self.ready, self.ready_at) = (pieces.into(), offset);
        let (end, before) = (self.ready_end(), if is_sequential { self.streak } else { 0 });
        self.streak = (before + (end - offset) as usize).min(LOCATED_BYTES);
        if !is_sequential {
            self.read_ahead = ReadAhead::default();
        } else if !had_to_wait {
            self.read_ahead.count_cached(end - offset);
        } else if end < self.entry.size
            && (self.extents.is_none() || self.read_ahead.goes_on_after(end - offset))
        {
            self.ahead = Some(self.start_reading(end, 4 * self.streak));
        }
        Ok(())
    }
}

#[async_trait]
impl Reader for DbReader {
    fn entry(&self) -> &Entry {
        &self.entry
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        if offset >= self.entry.size {
            return Ok(Bytes::new());
        }
        if !(self.ready_at..self.ready_end()).contains(&offset) {
            self.refill(offset, most).await.map_err(|error| error.or_at(&self.path))?;
        }
        while let Some(passed) =
            self.ready.pop_front_if(|piece| self.ready_at + piece.len() as u64 <= offset)
        {
            self.ready_at += passed.len() as u64;
        }
        let piece = self
            .ready
            .front()
            .ok_or_else(|| crate::catalog::damaged("the content is too short").at(&self.path))?;
        let start = (offset - self.ready_at) as usize;
        Ok(piece.slice(start..piece.len().min(start.saturating_add(most))))
    }
}
