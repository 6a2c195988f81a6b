//! Takes the bytes of an upload in batches, and writes each while the next arrives.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use tokio::task::JoinHandle;
use vfs_core::history::Actor;
use vfs_core::io::{blocking, finished};
use vfs_core::{
    Detail, ErrorKind, Links, Position, Precondition, Result, VfsPath, WriteOptions, Writer,
    Written, async_trait,
};

use crate::archive::{Need, Recorder, Retries};
use crate::meta::describe;
use crate::root::Root;
use crate::sys::OffRuntime;
use crate::write::commit::commit;
use crate::write::stages;
use crate::write::temp_file::TempFile;
use crate::write::write_behind::WriteBehind;

/// How much is gathered before a thread is asked to write it, so that a small file needs a thread only
/// for its commit. Writes end at multiples of this, which lets the kernel cache them in large pages.
const BATCH_BYTES: usize = 256 << 10;
/// A smaller piece is copied, so that a few bytes do not keep a whole receive buffer alive.
const SHARED_PIECE_BYTES: usize = 32 << 10;
/// After this long a small write goes ahead without its permit, so that writes that hang, as on a dead
/// mount beneath the folder, do not stop the others.
const MAX_PERMIT_WAIT: Duration = Duration::from_secs(1);

/// A write under way, whose bytes collect in memory and then in a [`TempFile`].
pub(crate) struct LocalWriter {
    root: Arc<Root>,
    by: Recorder,
    path: VfsPath,
    options: Arc<WriteOptions>,
    batch: Vec<Bytes>,
    small_pieces: Vec<u8>,
    batch_bytes: usize,
    /// The previous batch, being written while the next arrives.
    writing: Option<JoinHandle<Result<OffRuntime<TempFile>>>>,
    has_failed: bool,
    behind: WriteBehind,
}

impl LocalWriter {
    pub fn new(mut by: Recorder, path: VfsPath, options: WriteOptions) -> Self {
        by.actor = by.actor.or_else(|| options.author.as_deref().map(Actor::user));
        let root = by.archives.root.clone();
        let (batch, small_pieces) = (Vec::new(), Vec::new());
        Self {
            behind: WriteBehind::new(root.syncs, options.position),
            root,
            by,
            path,
            options: Arc::new(options),
            batch,
            small_pieces,
            batch_bytes: 0,
            writing: None,
            has_failed: false,
        }
    }

    fn gather(&mut self, data: Bytes) {
        self.batch_bytes += data.len();
        if data.len() < SHARED_PIECE_BYTES {
            self.small_pieces.extend_from_slice(&data);
        } else {
            self.seal_small_pieces();
            self.batch.push(data);
        }
    }

    fn seal_small_pieces(&mut self) {
        if !self.small_pieces.is_empty() {
            self.batch.push(std::mem::take(&mut self.small_pieces).into());
        }
    }

    /// Waits for the previous batch, and gives it with the pieces of the present one.
    async fn next_batch(&mut self) -> Result<(Option<OffRuntime<TempFile>>, Vec<Bytes>)> {
        if std::mem::replace(&mut self.has_failed, true) {
            return Err(self.path.error(ErrorKind::Io, "an earlier write failed"));
        }
        let earlier = match self.writing.take() {
            Some(writing) => Some(finished(writing).await.map_err(|e| e.or_at(&self.path))?),
            None => None,
        };
        if let Some(temp_file) = &earlier {
            self.behind.follow(&self.root, temp_file).await.map_err(|e| e.or_at(&self.path))?;
        }
        self.seal_small_pieces();
        (self.has_failed, self.batch_bytes) = (false, 0);
        Ok((earlier, std::mem::take(&mut self.batch)))
    }

    async fn write_batch(&mut self) -> Result<()> {
        let (earlier, pieces) = self.next_batch().await?;
        let (by, path, options) = (self.by.clone(), self.path.clone(), self.options.clone());
        let work = move || {
            let written = earlier.as_ref().map_or(0, |earlier| earlier.length);
            let length = options.length.filter(|_| !options.is_sparse);
            let rest = length.and_then(|length| length.checked_sub(written));
            Ok(OffRuntime::new(written_out(&by, &path, earlier, (&pieces, rest), &options)?, true))
        };
        self.writing = Some(tokio::task::spawn_blocking(work));
        Ok(())
    }
}

/// The temporary file of a write, made if need be, with `pieces` added. `rest` is the length of those
/// and all later ones, if it is known. Blocks.
fn written_out(
    by: &Recorder,
    path: &VfsPath,
    earlier: Option<OffRuntime<TempFile>>,
    (pieces, rest): (&[Bytes], Option<u64>),
    options: &WriteOptions,
) -> Result<TempFile> {
    let (archives, user) = (&*by.archives, by.actor.as_ref().map(|actor| &*actor.user));
    let (need, mut retries) = (Need { bytes: length_of(pieces), rest, user }, Retries::default());
    let earlier = earlier.map(OffRuntime::into_inner);
    archives.admit(path, need)?;
    let temp_file = earlier.map_or_else(|| TempFile::create(&archives.root, path, options), Ok)?;
    let make_room = |kind| {
        let error = std::io::Error::from(kind).into();
        retries.allow(&error) && archives.give_way(path, &error, need)
    };
    Ok(temp_file.append(pieces, make_room)?)
}

fn length_of(pieces: &[Bytes]) -> u64 {
    pieces.iter().map(|piece| piece.len() as u64).sum()
}

/// Commits a write, for which history gives way if the disk lacks room. Blocks.
fn commit_with_room(
    by: &Recorder,
    path: &VfsPath,
    earlier: Option<OffRuntime<TempFile>>,
    last: &[Bytes],
    options: &WriteOptions,
    precondition: Precondition,
) -> Result<Written> {
    let (archives, root) = (&*by.archives, &*by.archives.root);
    let publish = |temp_file, last| commit(by, path, temp_file, last, options, precondition);
    // A partial write may copy the old file.
    let copied = || match options.position {
        Position::Whole => 0,
        _ => describe::stat(root, path, Links::Follow, Detail::Basic).map_or(0, |old| old.size),
    };
    if earlier.is_none() && options.stage.is_none() {
        // All of it is still in memory, so it can be tried again, and needs no look at the disk before.
        return archives.with_room(path, || length_of(last) + copied(), || publish(None, last));
    }
    let mut temp_file = written_out(by, path, earlier, (last, Some(length_of(last))), options)?;
    if options.stage.is_some() || options.position != Position::Whole {
        let may_copy = matches!(options.position, Position::At(at) if at < copied());
        archives.make_room(path, temp_file.length + if may_copy { copied() } else { 0 });
    }
    if let Some(stage) = options.stage {
        temp_file = stages::complete(root, path, stage, temp_file)?;
    }
    publish(Some(temp_file), &[]).inspect(|_| archives.after_change(path))
}

#[async_trait]
impl Writer for LocalWriter {
    async fn write(&mut self, mut data: Bytes) -> Result<()> {
        let total = self.batch_bytes + data.len();
        if total >= BATCH_BYTES {
            self.gather(data.split_to(data.len() - total % BATCH_BYTES));
            self.write_batch().await?;
        }
        self.gather(data);
        Ok(())
    }

    async fn commit(
        mut self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written> {
        let (earlier, last) = self.next_batch().await?;
        self.behind.settle().await.map_err(|e| e.or_at(&self.path))?;
        let Self { root, by, path, options, .. } = *self;
        let mut options = Arc::unwrap_or_clone(options);
        options.update.modified = modified.or(options.update.modified);
        let (shared, is_small) = (root, options.is_small);
        let work = move || {
            commit_with_room(&by, &path, earlier, &last, &options, precondition)
                .map_err(|e| e.or_at(&path))
        };
        let _permit = match is_small && shared.syncs {
            true => {
                Some(tokio::time::timeout(MAX_PERMIT_WAIT, shared.syncing_writes.acquire()).await)
            }
            false => None,
        };
        blocking(work).await
    }

    async fn suspend(mut self: Box<Self>) -> Result<()> {
        let (earlier, last) = self.next_batch().await?;
        self.behind.settle().await.map_err(|e| e.or_at(&self.path))?;
        let Self { root, by, path, options, .. } = *self;
        let stage = options.stage.ok_or(ErrorKind::Unsupported)?;
        blocking(move || {
            written_out(&by, &path, earlier, (&last, Some(length_of(&last))), &options)
                .inspect(|piece| _ = by.archives.make_room(&path, piece.length))
                .and_then(|piece| stages::extend(&root, &path, stage, &piece))
                .map_err(|e| e.or_at(&path))
        })
        .await
    }
}
