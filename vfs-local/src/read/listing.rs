//! Lists a directory in pages, one page ahead of the caller.

use std::io;
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use vfs_core::backend::locate;
use vfs_core::history::Pages;
use vfs_core::io::finished;
use vfs_core::{Detail, Entry, Error, Kind, Links, Listing, RESERVED_NAME, Result, VfsPath};

use crate::meta::describe::describe;
use crate::root::Root;
use crate::sys::{Directory, Members, is_temporary};

/// A page ends at this many entries or bytes of properties, which bounds a listing's memory.
const PAGE_ENTRIES: usize = 1024;
const PAGE_PROPERTY_BYTES: usize = 256 << 10;

/// An open directory, and how far it has been listed.
struct ListingCursor {
    root: Arc<Root>,
    path: VfsPath,
    directory: Directory,
    members: Members,
    detail: Detail,
}

pub(crate) fn list(root: &Arc<Root>, path: &VfsPath, detail: Detail) -> Result<Listing> {
    let whole = root.without_gaps();
    let directory = locate(&**root, path, Links::Follow)?.directory()?.handle()?.clone();
    drop(whole);
    let members = directory.members()?;
    let cursor =
        ListingCursor { root: root.clone(), path: path.clone(), directory, members, detail };
    in_pages(cursor, ListingCursor::page)
}

/// A page of a long list, and the cursor unless it was the last.
pub(crate) type Page<T, C> = Result<(Vec<T>, Option<C>)>;

/// Reads the first page now, and each further one on a blocking thread while the one before is used.
pub(crate) fn in_pages<T: Send + 'static, C: Send + 'static>(
    cursor: C,
    page: fn(C) -> Page<T, C>,
) -> Result<Pages<T>> {
    let (first, rest) = page(cursor)?;
    let read = move |cursor: C| tokio::task::spawn_blocking(move || page(cursor));
    let later = stream::try_unfold(rest.map(read), move |reading| async move {
        let Some(reading) = reading else { return Ok(None) };
        finished(reading).await.map(|(page, rest)| Some((page, rest.map(read))))
    });
    Ok(stream::iter([Ok(first)]).chain(later).boxed())
}

impl ListingCursor {
    fn page(mut self) -> Page<Entry, Self> {
        let root = self.root.clone();
        let _whole = root.without_gaps();
        let (mut page, mut property_bytes) = (Vec::new(), 0);
        while page.len() < PAGE_ENTRIES && property_bytes < PAGE_PROPERTY_BYTES {
            let next = self.next_entry().map_err(|error| Error::from(error).at(&self.path))?;
            let Some(entry) = next else { return Ok((page, None)) };
            property_bytes +=
                entry.properties.iter().map(|(k, v)| k.len() + v.len()).sum::<usize>();
            page.push(entry);
        }
        Ok((page, Some(self)))
    }

    fn next_entry(&mut self) -> io::Result<Option<Entry>> {
        for member in &mut self.members {
            let (name, may_be_directory) = member?;
            if name == RESERVED_NAME || is_temporary(&name) {
                continue;
            }
            let place = self.directory.at(&name);
            let described = self.root.status(place).and_then(|status| {
                status
                    .map(|s| describe(&self.root, place, &s, name.clone(), self.detail))
                    .transpose()
            });
            match described {
                Ok(None) => {}
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                // A mount point that is dead, or another user's, must not hide its siblings.
                Err(_) if may_be_directory && self.directory.at(".").status().is_ok() => {
                    return Ok(Some(Entry::new(name, Kind::Directory)));
                }
                described => return described,
            }
        }
        Ok(None)
    }
}
