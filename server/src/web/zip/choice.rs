//! What a zip is to hold: the members that are named, those that a filter lets pass, or all.

use std::collections::{HashSet, VecDeque};

use futures_util::TryStreamExt;
use vfs_core::history::ViewPath;
use vfs_core::{Detail, Error, ErrorKind, Links, Result, VfsPath};

use super::START_BYTES;
use crate::dav::DavRequest;
use crate::dav::search::Search;
use crate::http::{HttpResult, LISTING_BYTES};
use crate::web::history::{self, is_trash};
use crate::web::{Query, rows};

/// The chosen members, as paths relative to the folder. A folder stands for all that it holds, so
/// none of them lies within another.
pub(super) struct Choice {
    ahead: VecDeque<VfsPath>,
    search: Option<Search>,
    /// The folders that the search has found.
    folders: HashSet<VfsPath>,
}

impl Choice {
    pub async fn of(request: &DavRequest, folder: &VfsPath, query: &Query) -> HttpResult<Self> {
        // As on the page, a folder that only holds mounts has no view of its trash to search.
        let has_view = || request.fs.capabilities(&owner_of(folder)).history;
        let (ahead, search) = if !query.names.is_empty() || query.filter.is_empty() {
            (named(request, folder, &query.names).await?, None)
        } else if is_trash(folder) && !(query.is_search && has_view()) {
            (deleted(request, folder, query).await?, None)
        } else {
            (Vec::new(), Some(rows::search(request, folder, query).await?))
        };
        Ok(Self { ahead: ahead.into(), search, folders: HashSet::new() })
    }

    pub async fn next(&mut self) -> Result<Option<VfsPath>> {
        while self.ahead.is_empty()
            && let Some(search) = &mut self.search
            && let Some(hits) = search.next_hits().await?
        {
            for hit in hits {
                if !is_within(&hit.relative, &self.folders) {
                    self.folders.extend(hit.entry.is_dir().then(|| hit.relative.clone()));
                    self.ahead.push_back(hit.relative);
                }
            }
        }
        Ok(self.ahead.pop_front())
    }

    pub fn is_incomplete(&self) -> bool {
        self.search.as_ref().is_some_and(|search| search.is_incomplete)
    }
}

/// Some of them may be gone by now, which the zip will note, but not all.
async fn named(
    request: &DavRequest,
    folder: &VfsPath,
    names: &[String],
) -> HttpResult<Vec<VfsPath>> {
    let mut chosen: Vec<VfsPath> = names.iter().map(|name| name.parse()).collect::<Result<_>>()?;
    chosen.extend(chosen.is_empty().then(VfsPath::root));
    let all: HashSet<_> = chosen.iter().cloned().collect();
    chosen.sort();
    chosen.dedup();
    chosen.retain(|path| !is_within(path, &all));
    let mut gone = 0;
    for relative in &chosen {
        let path = locate(folder, relative)?;
        if let Err(error) = request.fs.stat(&path, Links::Follow, Detail::Basic).await {
            gone += 1;
            if !is_gone(&error) || gone == chosen.len() {
                return Err(error.into());
            }
        }
    }
    Ok(chosen)
}

/// The items of the `trash` that the filter lets pass.
async fn deleted(request: &DavRequest, trash: &VfsPath, query: &Query) -> HttpResult<Vec<VfsPath>> {
    history::admit(request).await?;
    let (condition, owner) = (query.filter.condition()?, owner_of(trash));
    let mut pages = request.fs.history().trash(&owner).await.map_err(history::explain)?;
    let (mut chosen, mut bytes) = (Vec::new(), 0);
    while let Some(page) = pages.try_next().await? {
        for item in page.into_iter().filter(|item| condition.holds(&rows::as_shown(item))) {
            bytes += size_of::<VfsPath>() + item.path.as_str().len();
            chosen.push(item.path);
        }
        request.memory.reserve(START_BYTES + bytes / LISTING_BYTES * LISTING_BYTES).await?;
    }
    Ok(chosen)
}

/// The folder whose history `view` belongs to.
fn owner_of(view: &VfsPath) -> VfsPath {
    view.take(view.reserved_at().unwrap_or(view.depth()))
}

fn is_within(path: &VfsPath, folders: &HashSet<VfsPath>) -> bool {
    (0..path.depth()).any(|depth| folders.contains(&path.take(depth)))
}

pub(super) fn is_gone(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ParentMissing)
}

/// The path of a chosen member. A trash holds items of other mounts too, so it takes whole paths.
pub(super) fn locate(folder: &VfsPath, chosen: &VfsPath) -> Result<VfsPath> {
    match chosen.reserved_at() {
        None => folder.concat(chosen),
        Some(_) if is_trash(folder) && ViewPath::parse(chosen).is_ok() => Ok(chosen.clone()),
        Some(_) => Err(chosen.error(ErrorKind::Forbidden, "'.ourdav' is reserved")),
    }
}
