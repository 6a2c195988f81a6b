use std::hash::{DefaultHasher, Hash, Hasher};

use crate::backend::check_changeable;
use crate::{
    Detail, Entry, Error, ErrorKind, Existing, Extent, Kind, Links, Outcome, Precondition, Result,
    Update, Vfs, VfsExt, VfsPath, Walk, WriteOptions,
};

const PIECE_BYTES: usize = 1 << 20;
const SETGID: u32 = 0o2000;
const PERMISSIONS: u32 = 0o777;
/// The mode bits that let a folder's group and all others list and enter it.
const OPEN_TO_ALL: u32 = 0o055;

/// A callback that is given each amount of work done. The function that takes it names the unit.
pub type Progress<'a> = &'a (dyn Fn(u64) + Send + Sync);

/// The end of a transfer that decides the mode and owner of what arrives.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    /// For a move: they stay as they were.
    OfSource,
    /// For a copy: a replaced file keeps its own, and a setgid folder gives its `group`.
    OfDestination { group: Option<u32> },
}

impl Access {
    fn adapt(self, entry: &mut Entry) {
        if let Self::OfDestination { group: Some(group) } = self {
            entry.group = group;
            entry.mode |= if entry.is_dir() { SETGID } else { 0 };
        }
    }
}

/// A streamed copy or move from one filesystem to another, keeping times, links and properties.
pub struct Transfer<'a> {
    source: &'a dyn Vfs,
    destination: &'a dyn Vfs,
    progress: Progress<'a>,
}

impl<'a> Transfer<'a> {
    /// A transfer between two filesystems.
    pub fn new(source: &'a dyn Vfs, destination: &'a dyn Vfs) -> Self {
        Self { source, destination, progress: &|_| {} }
    }

    /// Reports the bytes as they are copied.
    pub fn with_progress(self, progress: Progress<'a>) -> Self {
        Self { progress, ..self }
    }

    /// A free path beside `to`, where what will take its place can be built.
    #[doc(hidden)]
    pub fn staging_path(to: &VfsPath) -> Result<VfsPath> {
        let folder = to.parent().unwrap_or_else(VfsPath::root);
        folder.join(&format!(".ourdav-partial-{:016x}", fastrand::u64(..)))
    }

    /// Like [`Vfs::copy`]. A tree is built beside the destination, then renamed into place.
    pub async fn copy(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
    ) -> Result<Outcome> {
        // As with `cp`, a setgid folder gives its group, and a file that is replaced keeps its access.
        let folder = to.parent().unwrap_or_else(VfsPath::root);
        let folder = self.destination.find(&folder, Links::Follow).await.ok().flatten();
        let group = folder.filter(|folder| folder.mode & SETGID != 0).map(|folder| folder.group);
        self.carry(from, to, existing, extent, Access::OfDestination { group }).await
    }

    /// Copies a file straight to `to`, or builds anything else beside it and renames that.
    async fn carry(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
        extent: Extent,
        access: Access,
    ) -> Result<Outcome> {
        let mut top = self.source.stat(from, Links::Keep, Detail::Properties).await?;
        check_changeable(to)?;
        let occupant = self.destination.find(to, Links::Keep).await?.map(|entry| entry.kind);
        if occupant.is_some() && existing == Existing::Keep {
            return Err(Error::new(ErrorKind::AlreadyExists, to));
        }
        if top.kind == Kind::File && matches!(occupant, None | Some(Kind::File)) {
            let precondition = occupant.map_or(Precondition::Absent, |_| Precondition::Any);
            access.adapt(&mut top);
            let mut update = self.metadata(from, &top, access).await?;
            if occupant.is_some() && access != Access::OfSource {
                (update.mode, update.owner, update.access_list) = (None, None, None);
            }
            return self.write_file(from, &top, to, precondition, update).await;
        }
        let staging = Self::staging_path(to)?;
        let staged = async {
            self.copy_tree(from, &staging, extent, access).await?;
            self.destination.rename(&staging, to, existing).await
        };
        match staged.await {
            Ok(outcome) => Ok(outcome),
            Err(error) => {
                let _ = self.destination.discard(&staging).await;
                Err(if error.path() == Some(&staging) { error.at(to) } else { error })
            }
        }
    }

    /// Like [`Vfs::rename`]. The source goes only once the destination is durable, and only if
    /// nothing in it changed meanwhile.
    pub async fn rename(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        existing: Existing,
    ) -> Result<Outcome> {
        self.rename_by(from, self.carry(from, to, existing, Extent::Tree, Access::OfSource)).await
    }

    /// Like [`rename`](Self::rename), with the caller's own way to `copy`.
    #[doc(hidden)]
    pub async fn rename_by<T>(
        &self,
        from: &VfsPath,
        copy: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let before = self.fingerprint(from).await?;
        check_changeable(from)?;
        let outcome = copy.await?;
        if self.fingerprint(from).await? != before {
            return Err(from.error(ErrorKind::Conflict, "the source was copied but not removed"));
        }
        self.source.remove(from).await?;
        Ok(outcome)
    }

    /// Runs a `rename` between two mounts of one filesystem, and tells the source's history where the
    /// entry went: the rights there apply to its past too.
    #[doc(hidden)]
    pub async fn between_mounts<T>(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        rename: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let is_link = |entry: Entry| entry.kind == Kind::Symlink;
        if !self.source.capabilities(from).history
            || self.source.find(from, Links::Keep).await?.is_none_or(is_link)
        {
            return rename.await;
        }
        let leaving =
            |path: &VfsPath| Update { leaves_for: Some(path.clone()), ..Update::default() };
        self.source.update(from, leaving(to)).await?;
        let renamed = rename.await;
        if renamed.is_err() {
            let _ = self.source.update(from, leaving(from)).await;
        }
        renamed
    }

    /// Copies one entry, read with its properties, to a path that is free. A directory is made
    /// empty: give it its metadata once it is filled.
    #[doc(hidden)]
    pub async fn copy_entry(&self, from: &VfsPath, entry: &Entry, to: &VfsPath) -> Result<()> {
        self.create(from, entry, to, self.metadata_for_copy(from, entry).await?).await
    }

    /// The update that makes a copy like the entry at `from`, which was read with its properties.
    #[doc(hidden)]
    pub async fn metadata_for_copy(&self, from: &VfsPath, entry: &Entry) -> Result<Update> {
        self.metadata(from, entry, Access::OfDestination { group: None }).await
    }

    async fn metadata(&self, from: &VfsPath, entry: &Entry, access: Access) -> Result<Update> {
        let mut update = Update::like(entry);
        if matches!(entry.kind, Kind::File | Kind::Directory) {
            // A copy of what has only a mode takes the list that its new folder hands down.
            let list = self.source.access_list(from).await?;
            update.access_list = list.filter(|it| it.is_extended() || access == Access::OfSource);
        }
        // In the mode of an entry with a list, the group's place shows the most that anyone listed has.
        if let Some(list) = &update.access_list {
            update.mode = Some(entry.mode & !PERMISSIONS | list.mode_alone & PERMISSIONS);
        }
        Ok(update)
    }

    async fn create(
        &self,
        from: &VfsPath,
        entry: &Entry,
        to: &VfsPath,
        metadata: Update,
    ) -> Result<()> {
        match (entry.kind, &entry.target) {
            (Kind::File, _) => {
                self.write_file(from, entry, to, Precondition::Absent, metadata).await.map(drop)
            }
            (Kind::Directory, _) => {
                self.destination.create_dir(to).await?;
                if metadata.mode.is_some_and(|mode| mode & OPEN_TO_ALL == OPEN_TO_ALL) {
                    return Ok(());
                }
                // Members are often readable by all, and rely on their folder to keep others out.
                let mode = Some(entry.mode & SETGID | 0o700);
                self.destination.update(to, Update { mode, ..Update::default() }).await
            }
            (_, Some(target)) => self.destination.symlink(to, target).await,
            _ => Err(from.error(
                ErrorKind::Forbidden,
                "a device, FIFO or socket cannot go to other storage",
            )),
        }
    }

    /// Copies the content and metadata of one file, read with its properties, in one commit.
    #[doc(hidden)]
    pub async fn copy_file(
        &self,
        from: &VfsPath,
        entry: &Entry,
        to: &VfsPath,
        precondition: Precondition,
    ) -> Result<Outcome> {
        let metadata = self.metadata_for_copy(from, entry).await?;
        self.write_file(from, entry, to, precondition, metadata).await
    }

    async fn write_file(
        &self,
        from: &VfsPath,
        entry: &Entry,
        to: &VfsPath,
        precondition: Precondition,
        update: Update,
    ) -> Result<Outcome> {
        let mut reader = self.source.open(from).await?;
        let (size, modified) = (reader.entry().size, reader.entry().modified);
        let options = WriteOptions {
            length: Some(size),
            is_sparse: entry.is_sparse,
            author: entry.author.clone(),
            update,
            ..WriteOptions::default()
        };
        let mut writer = self.destination.write(to, options).await?;
        let mut copied = 0;
        while copied < size {
            let piece = reader.read(copied, PIECE_BYTES).await?;
            copied += piece.len() as u64;
            (self.progress)(piece.len() as u64);
            writer.write(piece).await?;
        }
        Ok(writer.commit(precondition, Some(modified)).await?.outcome)
    }

    async fn copy_tree(
        &self,
        from: &VfsPath,
        to: &VfsPath,
        extent: Extent,
        access: Access,
    ) -> Result<()> {
        let mut walk = Walk::new(self.source, from, Detail::Properties);
        // Filling a directory changes its time, so each gets its metadata when the walk leaves it.
        let mut open: Vec<(VfsPath, Update)> = Vec::new();
        while let Some((path, mut entry)) = walk.next().await? {
            access.adapt(&mut entry);
            let copy = to.concat(&path.skip(from.depth()))?;
            while let Some((done, update)) = open.pop_if(|(dir, _)| !copy.starts_with(dir)) {
                self.destination.update(&done, update).await?;
            }
            let metadata = self.metadata(&path, &entry, access).await?;
            self.create(&path, &entry, &copy, metadata.clone()).await?;
            if entry.is_dir() {
                open.push((copy, metadata));
            }
            if extent == Extent::Alone {
                walk.prune();
            }
        }
        while let Some((done, update)) = open.pop() {
            self.destination.update(&done, update).await?;
        }
        Ok(())
    }

    /// A hash that changes when anything in the tree does, whatever the order of its listings.
    async fn fingerprint(&self, top: &VfsPath) -> Result<u64> {
        let mut walk = Walk::new(self.source, top, Detail::Properties);
        let mut sum = 0u64;
        while let Some((path, entry)) = walk.next().await? {
            let mut hasher = DefaultHasher::new();
            (path, entry.etag, entry.target, entry.properties).hash(&mut hasher);
            sum = sum.wrapping_add(hasher.finish());
        }
        Ok(sum)
    }
}
