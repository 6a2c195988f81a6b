//! Listings, read page by page so that a slow client holds no transaction open.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use vfs_core::history::Pages;
use vfs_core::{Detail, Entry, ErrorKind, Listing, Result, VfsPath};

use crate::catalog::rows::{Folder, Row};
use crate::catalog::{Keys, View};
use crate::store::{Store, blocking};
use crate::tree::{Describer, Finder, Moment, ResolvedRow, Tree, wanted_properties};

/// The most members that one view reads for a listing.
const PAGE_ROWS: usize = 1024;
/// How many rows' properties are read at once. Each row's may be a megabyte.
const PAGE_ROWS_WITH_PROPERTIES: usize = 32;

/// A cursor over a listing, which gives one page for each view of the catalog.
pub(crate) trait Pager: Send + 'static {
    /// The next entries, and whether more may follow.
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)>;
}

impl Pager for Vec<Entry> {
    fn page(&mut self, _: &dyn View) -> Result<(Vec<Entry>, bool)> {
        Ok((std::mem::take(self), false))
    }
}

/// The listing of a pager, in which entries of the past say where they have gone.
pub(crate) fn start(
    store: &Arc<Store>,
    view: &dyn View,
    path: &VfsPath,
    mut pager: Box<dyn Pager>,
) -> Result<Listing> {
    pages(store, view, path, move |view| {
        let ((mut page, has_more), mut finder) = (pager.page(view)?, Finder::new(view));
        finder.prefetch(page.iter().filter(|it| it.origin.is_some()).map(|it| it.id))?;
        page.iter_mut().try_for_each(|entry| finder.trace(entry)).map(|()| (page, has_more))
    })
}

/// The pages that `next` gives, each with whether more may follow. The first is read at once, from
/// `view`.
pub(crate) fn pages<T: Send + 'static>(
    store: &Arc<Store>,
    view: &dyn View,
    path: &VfsPath,
    mut next: impl FnMut(&dyn View) -> Result<(Vec<T>, bool)> + Send + 'static,
) -> Result<Pages<T>> {
    let (first, has_more) = next(view)?;
    let (store, path) = (store.clone(), path.clone());
    let later = stream::try_unfold(has_more.then_some(next), move |next| {
        let (store, path) = (store.clone(), path.clone());
        async move {
            let Some(mut next) = next else { return Ok(None) };
            let read = move || {
                let (page, has_more) = next(&*store.catalog.view()?)?;
                Ok(Some((page, has_more.then_some(next))))
            };
            blocking(read).await.map_err(|error| error.or_at(&path))
        }
    });
    Ok(stream::iter([Ok(first)]).chain(later).boxed())
}

/// A pager over the members of a directory, now or in the past.
pub(crate) struct FolderPager {
    folder: u64,
    moment: Moment,
    origin: Option<VfsPath>,
    detail: Detail,
    keys: Keys,
}

impl FolderPager {
    pub fn new(resolved: ResolvedRow, detail: Detail) -> Result<Self> {
        if !resolved.row.is_dir() {
            return Err(ErrorKind::NotADirectory.into());
        }
        let ResolvedRow { row, moment, origin, .. } = resolved;
        Ok(Self { folder: row.id, moment, origin, detail, keys: Tree::member_keys(row.id) })
    }
}

impl Pager for FolderPager {
    fn page(&mut self, view: &dyn View) -> Result<(Vec<Entry>, bool)> {
        let mut members = Tree::at(view, self.moment).members(&self.keys, PAGE_ROWS)?;
        if view
            .get::<Folder>(&self.folder.to_be_bytes())?
            .is_none_or(|folder| folder.references == 0)
        {
            return Err(vfs_core::Error::from(ErrorKind::Conflict)
                .because("the folder was erased while it was listed"));
        }
        members.rows.retain(|(_, is_whole)| *is_whole);
        let (mut rows, mut entries, mut bytes) = (members.rows.into_iter(), Vec::new(), 0);
        while rows.len() > 0 && bytes < 1 << 20 {
            let (waiting, start) = (rows.as_slice().iter().map(|(row, _)| row), entries.len());
            let mut heavy = (0..)
                .zip(waiting.clone())
                .filter(|(_, row)| wanted_properties(row, self.detail).is_some());
            let count = heavy.nth(PAGE_ROWS_WITH_PROPERTIES).map_or(rows.len(), |(at, _)| at);
            Describer::of(view, self.moment, waiting.take(count), self.detail)?
                .append(&mut entries, rows.by_ref().take(count).map(|(row, _)| row))?;
            let properties = entries[start..].iter().flat_map(|entry| entry.properties.values());
            bytes += properties.map(Vec::len).sum::<usize>();
        }
        if let Some(origin) = &self.origin {
            for entry in &mut entries {
                entry.origin = Some(origin.join(&entry.name)?);
            }
        }
        let rest = match rows.next() {
            Some((next, _)) => {
                Some(Keys { start: Row::key(self.folder, &next.name), ..self.keys.clone() })
            }
            None => members.rest,
        };
        Ok((entries, rest.map(|rest| self.keys = rest).is_some()))
    }
}
