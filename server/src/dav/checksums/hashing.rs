//! Hashes the files whose checksums have been asked for.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use md5::Md5;
use parking_lot::Mutex;
use sha1::{Digest, Sha1};
use tokio::sync::{OnceCell, Semaphore};
use vfs_core::{Detail, ETag, Entry, Error, ErrorKind, Links, Result, Vfs, VfsPath};

use super::Sums;
use crate::state::{Derived, FactKey};

/// The most files that wait to be hashed, and the most bytes of their paths. Another one is taken when
/// it is next listed.
const QUEUED_FILES: usize = 20_000;
const QUEUED_PATH_BYTES: usize = 4 << 20;
/// The files that are hashed at once in the background, and the cores that all hashing may take.
const WORKERS: usize = 2;
/// Files take turns after this many bytes, so that a small one never waits for a large one.
const STEP_BYTES: usize = 256 << 10;
/// A filesystem dates changes by a coarse clock. Within one tick, a second write may leave the ETag.
const CLOCK_TICK: Duration = Duration::from_millis(20);
/// The tick of filesystems that keep only whole seconds. That is too long to wait out.
const SLOW_CLOCK_TICK: Duration = Duration::from_secs(2);

/// One file to hash, as one caller reaches it.
#[derive(Clone)]
pub(super) struct Job {
    fs: Arc<dyn Vfs>,
    path: VfsPath,
    etag: ETag,
    modified: SystemTime,
    key: FactKey,
    /// Shared by the jobs for one content, so that it is read once.
    sums: Arc<OnceCell<Sums>>,
}

/// The jobs that the background has yet to finish.
#[derive(Default)]
struct Queue {
    /// The last is taken first: a listing that waits works from the other end.
    waiting: Vec<Job>,
    path_bytes: usize,
    unfinished: HashMap<FactKey, Arc<OnceCell<Sums>>>,
    workers: usize,
}

/// The hashing of one server. It has no task while nothing is queued.
pub(in crate::dav) struct Hashing {
    derived: Derived,
    queue: Mutex<Queue>,
    cores: Semaphore,
}

fn is_within_slow_tick(modified: SystemTime) -> bool {
    modified.duration_since(UNIX_EPOCH).is_ok_and(|time| time.subsec_nanos() == 0)
        && modified.elapsed().is_ok_and(|age| age < SLOW_CLOCK_TICK)
}

impl Sums {
    pub(super) fn decode(fact: Option<Bytes>) -> Option<Self> {
        fact?.as_ref().try_into().ok().map(Self)
    }
}

impl Hashing {
    pub fn new(derived: Derived) -> Arc<Self> {
        Arc::new(Self { derived, queue: Mutex::default(), cores: Semaphore::new(WORKERS) })
    }

    /// Has a file hashed in the background, if there is room. The job can be [run](Self::run) anyway.
    pub(super) fn enqueue(
        self: &Arc<Self>,
        fs: Arc<dyn Vfs>,
        path: VfsPath,
        entry: &Entry,
        key: FactKey,
    ) -> Job {
        let mut queue = self.queue.lock();
        let queued = queue.unfinished.get(&key).cloned();
        let has_room = queue.waiting.len() < QUEUED_FILES && queue.path_bytes < QUEUED_PATH_BYTES;
        let (is_new, sums) = (queued.is_none(), queued.unwrap_or_default());
        let job = Job { fs, path, etag: entry.etag, modified: entry.modified, key, sums };
        if is_new && has_room {
            queue.unfinished.insert(key, job.sums.clone());
            queue.path_bytes += job.path.as_str().len();
            queue.waiting.push(job.clone());
            if queue.workers < WORKERS {
                queue.workers += 1;
                tokio::spawn(self.clone().work());
            }
        }
        job
    }

    async fn work(self: Arc<Self>) {
        while let Some(job) = self.next_job() {
            if let Err(error) = self.run(&job).await {
                tracing::debug!(cause = ?error.to_string(), "a file gets no checksums");
            }
            self.queue.lock().unfinished.remove(&job.key);
        }
    }

    /// A worker that gets none has ended.
    fn next_job(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        let job = queue.waiting.pop();
        match &job {
            Some(job) => queue.path_bytes -= job.path.as_str().len(),
            None => queue.workers -= 1,
        }
        job
    }

    /// Hashes the file, or waits for whoever is hashing its content.
    pub(super) async fn run(&self, job: &Job) -> Result<Sums> {
        let hash_and_keep = || async {
            // Another job may have finished between the lookup and the making of this one.
            if let Some(sums) = Sums::decode(self.derived.get(job.key).await) {
                return Ok(sums);
            }
            let is_settled = !is_within_slow_tick(job.modified);
            let sums = self.hash(job).await?;
            if is_settled {
                self.derived.put(job.key, Bytes::copy_from_slice(&sums.0)).await;
            }
            Ok::<_, Error>(sums)
        };
        job.sums.get_or_try_init(hash_and_keep).await.copied()
    }

    async fn hash(&self, job: &Job) -> Result<Sums> {
        let check = |entry: &Entry| match entry.etag == job.etag {
            true => Ok(()),
            false => Err(Error::new(ErrorKind::Conflict, &job.path)),
        };
        if let Some(rest) = job.modified.elapsed().ok().and_then(|age| CLOCK_TICK.checked_sub(age))
        {
            tokio::time::sleep(rest).await;
        }
        let mut reader = job.fs.open(&job.path).await?;
        check(reader.entry())?;
        let (mut hashers, mut offset) = ((Sha1::new(), Md5::new()), 0);
        while offset < reader.entry().size {
            let bytes = reader.read(offset, STEP_BYTES).await?;
            offset += bytes.len() as u64;
            let _core = self.cores.acquire().await;
            let step = tokio::task::spawn_blocking(move || {
                hashers.0.update(&bytes);
                hashers.1.update(&bytes);
                hashers
            });
            hashers = step.await.map_err(std::io::Error::other)?;
        }
        // In a plain folder, another program may have written meanwhile.
        check(&job.fs.stat(&job.path, Links::Follow, Detail::Basic).await?)?;
        let mut sums = [0; 36];
        sums[..20].copy_from_slice(&hashers.0.finalize());
        sums[20..].copy_from_slice(&hashers.1.finalize());
        Ok(Sums(sums))
    }
}
