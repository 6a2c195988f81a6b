use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;

use crate::history::{Actor, History, NoHistory};
use crate::{
    AccessList, Assign, Bookmark, Capabilities, Changes, Detail, Entry, ErrorKind, Existing,
    Extent, FileId, Links, Outcome, Precondition, Reach, Result, Space, Stage, StageId, Subtree,
    Update, VfsPath, Walk, WriteOptions, Written,
};

/// The members of a directory, in pages of bounded size and in no promised order.
///
/// It either yields every member or ends with an error: it is never silently short.
pub type Listing = BoxStream<'static, Result<Vec<Entry>>>;

/// A filesystem.
///
/// These promises hold for every method:
///
/// - A change that returned `Ok` is durable, unless the backend was told not to sync.
/// - A change is validated first. If it is refused, nothing has changed. Only a move between two
///   mounts can fail after its copy is in place; then both exist.
/// - Composed and decomposed spellings of a name find the same entry, which keeps the spelling
///   it was created with.
/// - Links never lead out of the filesystem, and cycles end with [`ErrorKind::LinkLoop`].
/// - No link is followed on a [pinned](VfsPath::pinned) path, also not when its write commits.
/// - [`RESERVED_NAME`](crate::RESERVED_NAME) is never listed and cannot be created.
/// - `list`, `open`, `write` and `update` follow a link at the end of the path. `remove`, `rename`
///   and `copy` act on the link itself.
/// - The conformance suite shows which [`ErrorKind`] each refusal has.
/// - No method blocks the async runtime.
#[async_trait]
pub trait Vfs: Send + Sync + 'static {
    /// The path with its links resolved and its names spelled as stored. Segments that do not
    /// exist are kept as given. Two paths to one entry resolve alike.
    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath>;

    /// The metadata at `path`.
    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry>;

    /// The members of a directory. Links among them are not followed.
    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing>;

    /// Opens one version of a file. It stays readable whatever happens to the path.
    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>>;

    /// Begins a write. Nothing shows until [`Writer::commit`]; dropping the writer aborts.
    /// An overwritten file keeps its mode, owner and properties, and where the backend can set it,
    /// its creation time. A write that [is small](WriteOptions::is_small)
    /// may be refused as late as its commit.
    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>>;

    /// Makes one directory, in a parent that exists.
    async fn create_dir(&self, path: &VfsPath) -> Result<()>;

    /// Makes a link. The target is stored as given and need not exist.
    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()>;

    /// Changes times, mode, owner and properties: all of them or none. The ETag of a file stays.
    async fn update(&self, path: &VfsPath, update: Update) -> Result<()>;

    /// Removes a file, a link, or a directory with all beneath it. The root cannot be removed.
    async fn remove(&self, path: &VfsPath) -> Result<()>;

    /// Like [`remove`](Self::remove), for an unfinished copy that the caller made itself: it leaves
    /// no history, so its space comes back. A wrapper forwards this.
    async fn discard(&self, path: &VfsPath) -> Result<()> {
        self.remove(path).await
    }

    /// Like [`remove`](Self::remove), and gives the [path](crate::history::TrashItem::path) of the
    /// item that this has put in the trash, if it was kept. A wrapper forwards this.
    async fn remove_to_trash(&self, path: &VfsPath) -> Result<Option<VfsPath>> {
        self.remove(path).await.map(|()| None)
    }

    /// Moves a file, link or tree, with its times and properties.
    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome>;

    /// Copies a file, link or tree, with its modification times and properties. Links are copied
    /// as links. A destination that exists stays whole until the copy is complete.
    async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome>;

    /// The space used and free where `path` is stored. Cheap enough to ask for every directory.
    async fn space(&self, path: &VfsPath) -> Result<Space>;

    /// The total size of the files at and beneath `path`. The default walks the tree, past
    /// directories that cannot be read.
    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        Walk::new(self, path, Detail::Basic).total_size().await
    }

    /// The deep change marker and size of the directory at `path`, following links to it. Fails with
    /// [`ErrorKind::Unsupported`] where there is none. A wrapper forwards this and
    /// [`member_subtrees`](Self::member_subtrees), unless it hides something.
    ///
    /// The tag changes when anything beneath is made, removed, moved, written or dated, and it never
    /// stands for two different trees, also after a restart. A link counts as itself, not as its
    /// target. While nothing changes, the cost does not grow with the tree. If the directory cannot
    /// be read, that is an error; a part beneath it that fails counts as [unknown](Subtree::unknown).
    async fn subtree(&self, path: &VfsPath) -> Result<Subtree> {
        Err(path.error(ErrorKind::Unsupported, "this storage has no deep change markers"))
    }

    /// [`subtree`](Self::subtree) for some members of `folder`, in the order of their `names`.
    async fn member_subtrees(
        &self,
        folder: &VfsPath,
        names: &[String],
    ) -> Result<Vec<Result<Subtree>>> {
        let mut answers = Vec::new();
        for name in names {
            answers.push(async { self.subtree(&folder.join(name)?).await }.await);
        }
        Ok(answers)
    }

    /// Whether changes at a [resolved](Self::resolve) path are allowed at all: false in a history
    /// view, on a read-only mount, or without the right. A wrapper forwards this.
    fn is_writable(&self, path: &VfsPath) -> bool {
        path.reserved_at().is_none()
    }

    /// Where the filesystem that holds `path` is mounted. No link leads from one mount to another.
    /// A wrapper forwards this.
    fn mount_point(&self, _path: &VfsPath) -> VfsPath {
        VfsPath::root()
    }

    /// The optional capabilities at `path`. A wrapper forwards this.
    fn capabilities(&self, _path: &VfsPath) -> Capabilities {
        Capabilities::NONE
    }

    /// The versions, trash and activity of this filesystem. A wrapper that forwards this as it is
    /// lets restores bypass it, so one that limits changes implements [`History`] itself.
    fn history(&self) -> &dyn History {
        &NoHistory
    }

    /// The same filesystem, whose history names `actor` for every change made through it. None if it
    /// records nobody. It is cheap, but meant to be kept. A wrapper wraps what it gets.
    fn acting_as(&self, _actor: &Actor) -> Option<Arc<dyn Vfs>> {
        None
    }

    /// At most `limit` changes beneath the directory `path` since `token`; without a token,
    /// everything that exists. Following the tokens never skips a change. A limit of 0 gives
    /// only the token of the present state. A wrapper forwards this.
    async fn changes(
        &self,
        path: &VfsPath,
        _token: Option<&str>,
        _reach: Reach,
        _limit: usize,
    ) -> Result<Changes> {
        Err(path.error(ErrorKind::Unsupported, "this storage has no change feed"))
    }

    /// The staged uploads for files at or beneath a [resolved](Self::resolve) path, which need not
    /// exist. Fails with [`ErrorKind::Unsupported`] where there can be none. A wrapper forwards
    /// this, [`discard_stage`](Self::discard_stage) and [`Writer::suspend`]: all three or none.
    async fn stages(&self, path: &VfsPath) -> Result<Vec<Stage>> {
        Err(crate::stage::unsupported().at(path))
    }

    /// Opens the bytes that a staged upload holds now. They stay readable if it is discarded. Fails
    /// with [`ErrorKind::NotFound`] if there is no such stage. A wrapper forwards this.
    async fn open_stage(&self, target: &VfsPath, _id: StageId) -> Result<Box<dyn Reader>> {
        Err(crate::stage::unsupported().at(target))
    }

    /// Throws a staged upload away, and gives the bytes that it held: 0 if there was none.
    async fn discard_stage(&self, target: &VfsPath, _id: StageId) -> Result<u64> {
        Err(crate::stage::unsupported().at(target))
    }

    /// The access control lists of the file or directory at `path`; none where the storage has no such
    /// thing. A wrapper forwards this.
    async fn access_list(&self, _path: &VfsPath) -> Result<Option<AccessList>> {
        Ok(None)
    }

    /// The identity of the file or directory at `path`, following links. Fails with
    /// [`ErrorKind::Unsupported`] where there is none. A wrapper forwards this,
    /// [`whereabouts`](Self::whereabouts) and [`inherit`](Self::inherit): all three or none.
    async fn identify(&self, path: &VfsPath, _assign: Assign) -> Result<FileId> {
        Err(crate::identity::unsupported().at(path))
    }

    /// [`identify`](Self::identify) for some members of `folder`, in the order of their `names`. It is
    /// meant for a page of a listing. A wrapper forwards this.
    async fn member_ids(
        &self,
        folder: &VfsPath,
        names: &[String],
        assign: Assign,
    ) -> Result<Vec<Result<FileId>>> {
        let mut answers = Vec::new();
        for name in names {
            answers.push(async { self.identify(&folder.join(name)?, assign).await }.await);
        }
        Ok(answers)
    }

    /// The resolved path that each identity has now; none for one that has been removed. A backend
    /// may have to search for those that have moved, so ask for many at once, and keep the answers
    /// as the next bookmarks.
    async fn whereabouts(&self, _bookmarks: &[Bookmark]) -> Result<Vec<Option<VfsPath>>> {
        Err(crate::identity::unsupported())
    }

    /// Gives the file `heir` the identity of a file that has been removed from the same mount, in
    /// place of its own. The caller vouches that it is a later version of that file, and the only
    /// heir. Fails with [`ErrorKind::Conflict`] if another file has the heir's path by now.
    async fn inherit(&self, heir: &Bookmark, _ended: FileId) -> Result<()> {
        Err(crate::identity::unsupported().at(&heir.path))
    }
}

/// One version of a file.
#[async_trait]
pub trait Reader: Send {
    /// The metadata of this version, without properties.
    fn entry(&self) -> &Entry;

    /// The next bytes from `offset`: at most `most`, and at least one before the end of the file.
    /// If the storage holds less than the entry's size, that is an error.
    async fn read(&mut self, offset: u64, most: usize) -> Result<Bytes>;
}

/// A write under way.
#[async_trait]
pub trait Writer: Send {
    /// Adds bytes. After an error, or if the call is cancelled, the writer can only be dropped.
    async fn write(&mut self, data: Bytes) -> Result<()>;

    /// Checks `precondition` and publishes the file, as one atomic step. Without `modified`, the
    /// file is dated now. A commit ends the write's [stage](WriteOptions::stage), and may do so even
    /// if it fails.
    async fn commit(
        self: Box<Self>,
        precondition: Precondition,
        modified: Option<SystemTime>,
    ) -> Result<Written>;

    /// Adds what was written to the write's [stage](WriteOptions::stage), durably, and publishes
    /// nothing. If this fails, or the writer is dropped instead, the stage stays as it was.
    async fn suspend(self: Box<Self>) -> Result<()> {
        Err(crate::stage::unsupported())
    }
}
