use futures_util::TryStreamExt;

use crate::{Detail, Entry, ErrorKind, Links, Listing, Result, Vfs, VfsPath};

/// A depth-first walk over a tree, parents before children, that holds one page per level.
/// Links are reported, not followed.
pub struct Walk<'a, F: ?Sized> {
    fs: &'a F,
    detail: Detail,
    top: Option<VfsPath>,
    to_enter: Option<VfsPath>,
    levels: Vec<Level>,
}

/// A directory that the walk is in, with the rest of its listing.
struct Level {
    directory: VfsPath,
    listing: Listing,
    page: std::vec::IntoIter<Entry>,
}

impl<'a, F: Vfs + ?Sized> Walk<'a, F> {
    /// A walk that starts with `top` itself.
    pub fn new(fs: &'a F, top: &VfsPath, detail: Detail) -> Self {
        Self { fs, detail, top: Some(top.clone()), to_enter: None, levels: Vec::new() }
    }

    /// The next path and its entry; none when all have been visited. After an error, the walk can go
    /// on without the rest of that directory.
    pub async fn next(&mut self) -> Result<Option<(VfsPath, Entry)>> {
        if let Some(top) = self.top.take() {
            let entry = self.fs.stat(&top, Links::Keep, self.detail).await?;
            return Ok(Some(self.visit(top, entry)));
        }
        if let Some(directory) = self.to_enter.take() {
            let listing = self.fs.list(&directory, self.detail).await?;
            self.levels.push(Level { directory, listing, page: Vec::new().into_iter() });
        }
        while let Some(level) = self.levels.last_mut() {
            if let Some(entry) = level.page.next() {
                let path = level.directory.join(&entry.name)?;
                return Ok(Some(self.visit(path, entry)));
            }
            let page = level.listing.try_next().await;
            if page.is_err() {
                level.listing = Box::pin(futures_util::stream::empty());
            }
            match page? {
                Some(page) => level.page = page.into_iter(),
                None => drop(self.levels.pop()),
            }
        }
        Ok(None)
    }

    /// The total size of the files in the tree, past directories that cannot be read.
    pub async fn total_size(mut self) -> Result<u64> {
        let mut total = self.next().await?.map_or(0, |(_, top)| top.size);
        loop {
            match self.next().await {
                Ok(Some((_, entry))) => total = total.saturating_add(entry.size),
                Ok(None) => return Ok(total),
                Err(error)
                    if matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::NotFound) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Leaves out the members of the directory just visited.
    pub fn prune(&mut self) {
        self.to_enter = None;
    }

    fn visit(&mut self, path: VfsPath, entry: Entry) -> (VfsPath, Entry) {
        self.to_enter = entry.is_dir().then(|| path.clone());
        (path, entry)
    }
}
