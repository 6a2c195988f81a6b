//! Reads one version of a file that other programs may change meanwhile.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::OFlags;
use vfs_core::backend::locate;
use vfs_core::io::{BufferPool, blocking};
use vfs_core::{Entry, Error, ErrorKind, Kind, Links, Reader, Result, VfsPath, async_trait};

use crate::meta::describe::readable;
use crate::meta::record_store;
use crate::root::{Root, place};
use crate::sys::{OffRuntime, Place, Status, fstat, os};

/// The largest piece of a download: small enough for its buffers to stay in the processor's cache.
const MAX_READ_BYTES: usize = 256 << 10;
/// The length of a [`Sample`].
const SAMPLE_BYTES: usize = 4096;
/// The last close of a deleted file frees its blocks, which takes a while above this size.
const LARGE_FILE_BYTES: u64 = 16 << 20;

/// Some bytes of the opened version, with their offset.
type Sample = (u64, Vec<u8>);

/// An open file, with what is needed to notice that another program has rewritten it.
pub(crate) struct LocalReader {
    root: Arc<Root>,
    path: VfsPath,
    file: Arc<OffRuntime<File>>,
    entry: Entry,
    /// The file's status when it was last seen to hold the opened version.
    checked: Status,
    /// The file's last bytes when it was opened, which tell a file that has only grown from one that
    /// was rewritten with more.
    tail: Option<Sample>,
    /// The beginnings of the first and the latest piece served.
    samples: Vec<Sample>,
    buffers: BufferPool,
    /// Whether calls on the file answer from memory, so that they may run on the async runtime.
    is_cached: bool,
}

pub(crate) fn open(root: &Arc<Root>, path: &VfsPath) -> Result<LocalReader> {
    let _whole = root.without_gaps();
    let at = locate(&**root, path, Links::Follow)?;
    at.file()?;
    open_at(root, place(&at)?, &at.path)
}

/// Opens the file at `place`, which clients know as `path`.
pub(crate) fn open_at(root: &Arc<Root>, place: Place, path: &VfsPath) -> Result<LocalReader> {
    let file = place.open(OFlags::RDONLY)?;
    let mut status = root.status_of(&file)?;
    if status.kind() != Kind::File {
        return Err(path.error(ErrorKind::Conflict, "it is no longer a regular file"));
    }
    let mut tail = None;
    // Status and tail must be of one version. The attempts are few, as a busy log never holds still.
    for attempts_left in (0..4).rev() {
        tail = read_tail(&status, |buffer, offset| file.read_exact_at(buffer, offset).is_ok());
        match root.status_of(&file)? {
            now if now.etag() != status.etag() && attempts_left > 0 => status = now,
            _ => break,
        }
    }
    let etag = readable(record_store::load(root, place, &file, &status))?.etag(&status);
    let is_cached = os::has_trusted_cache(std::os::fd::AsFd::as_fd(&file));
    let mut reader = LocalReader::new(root, path.clone(), file, status, is_cached);
    (reader.entry.etag, reader.tail) = (etag, tail);
    Ok(reader)
}

fn read_tail(status: &Status, read: impl FnOnce(&mut [u8], u64) -> bool) -> Option<Sample> {
    let offset = status.size.saturating_sub(SAMPLE_BYTES as u64);
    let mut bytes = vec![0; (status.size - offset) as usize];
    read(&mut bytes, offset).then_some((offset, bytes))
}

impl LocalReader {
    pub fn new(
        root: &Arc<Root>,
        path: VfsPath,
        file: File,
        status: Status,
        is_cached: bool,
    ) -> Self {
        let file = Arc::new(OffRuntime::new(file, !is_cached || status.size > LARGE_FILE_BYTES));
        let (root, entry) = (root.clone(), status.entry(path.name()));
        Self {
            root,
            path,
            file,
            entry,
            checked: status,
            tail: None,
            samples: Vec::new(),
            buffers: BufferPool::default(),
            is_cached,
        }
    }

    /// Presents the file as `entry`, which may be shorter.
    pub fn shown_as(self, entry: Entry) -> Self {
        Self { entry, ..self }
    }

    /// Takes the sample of the file's tail from the page cache. None if it is not there, or the file changed.
    pub fn with_cached_tail(mut self) -> Option<Self> {
        self.tail = Some(read_tail(&self.checked, |buffer, offset| {
            os::read_cached(&self.file, buffer, offset) == Ok(buffer.len())
        })?);
        (fstat(&**self.file).ok()?.etag() == self.checked.etag()).then_some(self)
    }

    async fn fill(&mut self, offset: u64, length: usize) -> Result<Bytes> {
        let mut buffer = self.buffers.buffer(length);
        let cached = self.is_cached.then(|| os::read_cached(&self.file, &mut buffer, offset));
        if let Some(Ok(count @ 1..)) = cached {
            buffer.truncate(count);
        } else {
            let file = self.file.clone();
            let read = move || match file.read_exact_at(&mut buffer, offset) {
                Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Err(rewritten()),
                read => Ok(read.map(|()| buffer)?),
            };
            buffer = blocking(read).await?;
        }
        let bytes = buffer.freeze();
        Box::pin(self.check_version()).await?;
        if (bytes.len() as u64) < self.entry.size {
            self.samples.truncate(1);
            self.samples.push((offset, bytes[..bytes.len().min(SAMPLE_BYTES)].to_vec()));
            self.buffers.recycle(&bytes);
        }
        Ok(bytes)
    }

    /// Fails rather than mix two versions when another program rewrites the file in place.
    /// A file that was renamed, or only grew like a log, still holds the version that was opened.
    async fn check_version(&mut self) -> Result<()> {
        let file = self.file.clone();
        let now = match self.is_cached {
            true => fstat(&**file)?,
            false => blocking(move || Ok(fstat(&**file)?)).await?,
        };
        if now.changed != self.checked.changed || now.content_hint() != self.checked.content_hint()
        {
            let (root, path, file) = (self.root.clone(), self.path.clone(), self.file.clone());
            let (etag, size) = (self.entry.etag, self.entry.size);
            let samples: Vec<_> = self.samples.iter().chain(&self.tail).cloned().collect();
            let is_unexplained =
                now.modified != self.checked.modified && now.size <= self.checked.size;
            blocking(move || {
                for (offset, served) in samples {
                    let mut stored = vec![0; served.len()];
                    if file.read_exact_at(&mut stored, offset).is_err() || stored != served {
                        return Err(rewritten());
                    }
                }
                if !is_unexplained {
                    return Ok(());
                }
                // The time moved but the file did not grow. That is harmless if one of our own updates did
                // it, which the record tells once that update has released the path.
                let (at, _lock) = root.lock_to_read(&path, Links::Follow)?;
                let now = fstat(&**file)?;
                let record = readable(record_store::load(&root, place(&at)?, &file, &now))?;
                if now.size > size || record.etag(&now) == etag { Ok(()) } else { Err(rewritten()) }
            })
            .await?;
        }
        self.checked = now;
        Ok(())
    }
}

fn rewritten() -> Error {
    Error::from(ErrorKind::Conflict).because("another program rewrote the file while it was read")
}

#[async_trait]
impl Reader for LocalReader {
    fn entry(&self) -> &Entry {
        &self.entry
    }

    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes> {
        match self.entry.size.saturating_sub(offset).min(most.min(MAX_READ_BYTES) as u64) {
            0 => Ok(Bytes::new()),
            length => self.fill(offset, length as usize).await.map_err(|e| e.at(&self.path)),
        }
    }
}
