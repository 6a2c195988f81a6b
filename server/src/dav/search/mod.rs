//! Finds entries by walking the caller's tree, for the page, for zips and for SEARCH. There is no
//! index, so a result is never stale, and never something that the caller could not list.

pub(super) mod basicsearch;
mod condition;
mod text;

use std::sync::Arc;

use vfs_core::{Detail, Entry, Error, ErrorKind, Result, VfsPath};

pub(crate) use self::condition::{Condition, Field, Spelling, Value};
pub(crate) use self::text::plain;
use super::members::{Folder, Members};
use super::{DavRequest, limits};

/// An entry that meets the condition.
pub(crate) struct Hit {
    pub entry: Entry,
    /// Relative to the folder that is searched.
    pub relative: VfsPath,
    pub resolved: VfsPath,
}

/// Gives the name by which a folder's member is matched and shown, if that is not its own.
pub(crate) type Naming = fn(&Folder, &Entry) -> Option<String>;

/// A search under way.
pub(crate) struct Search {
    members: Members,
    condition: Arc<Condition>,
    naming: Naming,
    is_deep: bool,
    visited: usize,
    /// It could not look everywhere.
    pub is_incomplete: bool,
}

impl Search {
    /// Among the members of the `resolved` folder; if `is_deep`, among theirs too.
    pub async fn of(
        request: &DavRequest,
        resolved: &VfsPath,
        condition: Condition,
        detail: Detail,
        is_deep: bool,
    ) -> Result<Self> {
        let members = Members::of(request, resolved, detail, is_deep).await?;
        let (condition, naming): (_, Naming) = (Arc::new(condition), |_, _| None);
        Ok(Self { members, condition, naming, is_deep, visited: 0, is_incomplete: false })
    }

    pub fn with_naming(self, naming: Naming) -> Self {
        Self { naming, ..self }
    }

    /// The hits in one more page of a listing, which may be none. A folder comes before its members.
    pub async fn next_hits(&mut self) -> Result<Option<Vec<Hit>>> {
        if self.is_deep && self.visited >= limits::SEARCHED_ENTRIES {
            self.is_incomplete = true;
            return Ok(None);
        }
        let (folder, page) = match self.members.next_page().await {
            Ok(Some(page)) => page,
            Ok(None) => return Ok(None),
            Err(error) if self.is_deep && is_about_one_folder(&error) => {
                (self.visited, self.is_incomplete) = (self.visited + 1, true);
                return Ok(Some(Vec::new()));
            }
            Err(error) => return Err(error),
        };
        self.visited += page.len();
        let (condition, naming) = (self.condition.clone(), self.naming);
        let hit = move |mut entry: Entry| {
            let own_name =
                naming(&folder, &entry).map(|name| std::mem::replace(&mut entry.name, name));
            if !condition.holds(&entry) {
                return None;
            }
            let name = own_name.as_ref().unwrap_or(&entry.name);
            let resolved = match &entry.target {
                Some(_) => folder.resolve(&entry),
                None => folder.resolved.join(name),
            };
            Some(Hit {
                relative: folder.relative.join(name).ok()?,
                resolved: resolved.ok()?,
                entry,
            })
        };
        // Patterns can take long, and a cached listing would never give way to other requests.
        let hits = tokio::task::spawn_blocking(|| page.into_iter().filter_map(hit).collect());
        Ok(Some(hits.await.map_err(std::io::Error::other)?))
    }
}

fn is_about_one_folder(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::Unavailable | ErrorKind::TooLong)
}
