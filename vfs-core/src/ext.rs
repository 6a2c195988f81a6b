use std::fmt::Write;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;

use crate::{
    Detail, Entry, Error, ErrorKind, Existing, Extent, Kind, Links, Position, Precondition, Result,
    Vfs, VfsPath, Walk,
};

/// Short forms for every [`Vfs`]. They take paths as text and hold whole files in memory.
///
/// `rename` and `copy` are methods of [`Vfs`] itself; [`move_to`](Self::move_to) and
/// [`copy_to`](Self::copy_to) are their forms for text.
#[async_trait]
pub trait VfsExt: Vfs {
    /// The root directory.
    async fn root_get(&self) -> Result<Entry> {
        self.get("/").await
    }

    /// The entry at `path` with its properties, following links.
    async fn get(&self, path: &str) -> Result<Entry> {
        self.stat(&path.parse()?, Links::Follow, Detail::Properties).await
    }

    /// Whether anything is at `path`. A dangling link counts.
    async fn exists(&self, path: &str) -> Result<bool> {
        Ok(self.find(&path.parse()?, Links::Keep).await?.is_some())
    }

    /// Like [`Vfs::stat`], with none for a missing entry.
    async fn find(&self, path: &VfsPath, links: Links) -> Result<Option<Entry>> {
        match self.stat(path, links, Detail::Basic).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    /// Makes an empty file where there is none.
    async fn file_create(&self, path: &str) -> Result<Entry> {
        let path = path.parse()?;
        match put(self, &path, b"", Position::Whole, Precondition::Absent).await {
            Err(error) if error.kind() == ErrorKind::PreconditionFailed => {
                Err(Error::new(ErrorKind::AlreadyExists, &path))
            }
            made => made,
        }
    }

    /// The whole content of a file.
    async fn file_read(&self, path: &str) -> Result<Vec<u8>> {
        let mut reader = self.open(&path.parse()?).await?;
        let mut content = Vec::new();
        while (content.len() as u64) < reader.entry().size {
            content.extend_from_slice(&reader.read(content.len() as u64, 1 << 20).await?);
        }
        Ok(content)
    }

    /// Makes or replaces a file.
    async fn file_write(&self, path: &str, content: &[u8]) -> Result<Entry> {
        put(self, &path.parse()?, content, Position::Whole, Precondition::Any).await
    }

    /// Appends to a file, making it if need be.
    async fn file_concatenate(&self, path: &str, content: &[u8]) -> Result<Entry> {
        put(self, &path.parse()?, content, Position::Append, Precondition::Any).await
    }

    /// Removes a file, and nothing else.
    async fn file_delete(&self, path: &str) -> Result<()> {
        self.remove(&of_kind(self, path, Kind::File).await?.0).await
    }

    /// Makes a directory in a parent that exists.
    async fn dir_create(&self, path: &str) -> Result<Entry> {
        self.create_dir(&path.parse()?).await?;
        self.get(path).await
    }

    /// Every member of a directory, sorted by name.
    async fn dir_list(&self, path: &str) -> Result<Vec<Entry>> {
        let mut members = self.list(&path.parse()?, Detail::Basic).await?.try_concat().await?;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(members)
    }

    /// Removes a directory with all beneath it.
    async fn dir_delete(&self, path: &str) -> Result<()> {
        self.remove(&of_kind(self, path, Kind::Directory).await?.0).await
    }

    /// Makes a link at `path` that points to `target`.
    async fn link_create(&self, path: &str, target: &str) -> Result<()> {
        self.symlink(&path.parse()?, target).await
    }

    /// Where a link points.
    async fn link_read(&self, path: &str) -> Result<String> {
        Ok(of_kind(self, path, Kind::Symlink).await?.1.target.unwrap_or_default())
    }

    /// Removes a link, never its target.
    async fn link_delete(&self, path: &str) -> Result<()> {
        self.remove(&of_kind(self, path, Kind::Symlink).await?.0).await
    }

    /// Moves anything to a path that is free.
    async fn move_to(&self, from: &str, to: &str) -> Result<()> {
        self.rename(&from.parse()?, &to.parse()?, Existing::Keep).await.map(drop)
    }

    /// Copies anything to a path that is free.
    async fn copy_to(&self, from: &str, to: &str) -> Result<()> {
        self.copy(&from.parse()?, &to.parse()?, Existing::Keep, Extent::Tree).await.map(drop)
    }

    /// Removes whatever is at `path`.
    async fn delete(&self, path: &str) -> Result<()> {
        self.remove(&path.parse()?).await
    }

    /// The tree at `path`, sorted, one indented line per entry.
    async fn tree(&self, path: &str) -> Result<String> {
        let top: VfsPath = path.parse()?;
        let mut walk = Walk::new(self, &top, Detail::Basic);
        let mut found = Vec::new();
        while let Some(visited) = walk.next().await? {
            found.push(visited);
        }
        found.sort_by(|(a, _), (b, _)| a.segments().cmp(b.segments()));
        let mut text = String::new();
        for (path, entry) in found {
            let indent = 2 * (path.depth() - top.depth());
            let _ = writeln!(text, "{:indent$}{entry}", "");
        }
        Ok(text)
    }

    /// Removes everything, leaving an empty root.
    async fn destroy(&self) -> Result<()> {
        for member in self.dir_list("/").await? {
            self.remove(&VfsPath::root().join(&member.name)?).await?;
        }
        Ok(())
    }
}

impl<F: Vfs + ?Sized> VfsExt for F {}

async fn put<F: Vfs + ?Sized>(
    fs: &F,
    path: &VfsPath,
    content: &[u8],
    position: Position,
    precondition: Precondition,
) -> Result<Entry> {
    let mut writer = fs.write(path, position.into()).await?;
    writer.write(Bytes::copy_from_slice(content)).await?;
    Ok(writer.commit(precondition, None).await?.entry)
}

async fn of_kind<F: Vfs + ?Sized>(fs: &F, path: &str, kind: Kind) -> Result<(VfsPath, Entry)> {
    let path = path.parse()?;
    let entry = fs.stat(&path, Links::Keep, Detail::Basic).await?;
    match (kind, entry.kind) {
        _ if kind == entry.kind => Ok((path, entry)),
        (Kind::Directory, _) => Err(Error::new(ErrorKind::NotADirectory, &path)),
        (_, Kind::Directory) => Err(Error::new(ErrorKind::IsADirectory, &path)),
        _ => Err(path.error(ErrorKind::Forbidden, format!("a {:?}, not a {kind:?}", entry.kind))),
    }
}
