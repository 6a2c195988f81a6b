//! A folder as a page. It works without script; the script fetches this same page to sort, filter
//! and refresh, so rows are rendered in one place.

mod streaming;

use std::sync::Arc;
use std::time::SystemTime;

use askama::Template;
use vfs_core::{Links, VfsPath};

use super::document::{self, Document};
use super::history::past::{self, Past, PastRow};
use super::marks::{self, Mark, SharedFolder};
use super::query::{Column, Query};
use super::results::Results;
use super::rows::{self, Found, Selection};
use super::space::SpaceMeter;
use super::{Agent, Layout, Visit, history, size_text};
use crate::access::Sharing;
use crate::dav::locks::{Lock, LockSet};
use crate::dav::{Caller, DavRequest, media_type};
use crate::http::{HttpResult, LISTING_BYTES, dates, url};
use crate::thumbnails::has_thumbnail;

/// The data of a folder's page.
#[derive(Template)]
#[template(path = "folder.html")]
struct Page {
    layout: Layout,
    href: String,
    /// The href at which the user begins, if that is not the root.
    start: Option<String>,
    crumbs: Vec<Crumb>,
    columns: Vec<Heading>,
    rows: Vec<Row>,
    count: usize,
    next: Option<String>,
    is_incomplete: bool,
    query: Query,
    is_guest: bool,
    invitation: Option<Invitation>,
    is_upload_only: bool,
    locked_by: Option<String>,
    may_write: bool,
    may_share: bool,
    may_copy: bool,
    has_history: bool,
    past: Option<Past>,
    is_trash: bool,
    /// Up to when emptying the trash erases. None under a filter, which hides some of what would go.
    newest: Option<String>,
    space: Option<SpaceMeter>,
    /// The folder's resolved path, if the user may share it with colleagues.
    own_path: Option<String>,
    /// The restricted folders that a link to this one would include.
    closed_within: Option<String>,
    mark: Option<Mark>,
    shared_with_me: Vec<SharedFolder>,
    readme: Option<Document>,
    /// For the rows that are still to come.
    locks: LockSet,
}

/// A link on the page.
struct Link {
    text: String,
    href: String,
}

/// A folder on the way to this one.
struct Crumb {
    text: String,
    href: String,
    may_write: bool,
}

/// A column's heading, which sorts by it.
struct Heading {
    key: &'static str,
    link: Link,
    /// For `aria-sort`.
    order: &'static str,
}

/// The link by which a guest has come.
struct Invitation {
    sender: String,
    expires: String,
}

/// One file or folder on the page.
struct Row {
    name: String,
    /// Where it is or was, if not simply in this folder.
    place: String,
    /// The href of the folder in which a search has found it.
    place_href: Option<String>,
    /// It cannot be taken out of its folder, as a home or a locked file cannot.
    is_fixed: bool,
    /// Relative to the folder, for the form that asks for a zip file.
    relative: String,
    href: String,
    is_folder: bool,
    icon: &'static str,
    media_type: &'static str,
    /// The version of its content, if it can have a thumbnail.
    thumbnail: Option<String>,
    size: u64,
    size_text: String,
    modified: String,
    may_write: bool,
    has_history: bool,
    past: PastRow,
    locked_by: Option<String>,
    own_path: Option<String>,
    closed_within: Option<String>,
    marks: Vec<Mark>,
}

/// The answer to GET or HEAD on a collection.
pub(crate) async fn folder_page(
    request: DavRequest,
    visit: &Visit,
    sharing: Sharing,
) -> HttpResult {
    // The root itself is at `?top`, or under any other query.
    if visit.agent == Agent::Navigation
        && request.path.is_root()
        && matches!(request.head.uri.query(), None | Some("" | "login"))
        && let Some(start) = start_of(&request, &sharing)
    {
        return Ok(visit.go_on(&start));
    }
    request.memory.reserve(LISTING_BYTES).await?;
    match Page::of(&request, visit, &sharing).await? {
        (page, None) => page.layout.respond(&page),
        (page, Some(results)) => streaming::respond(page, results, request, sharing),
    }
}

impl Page {
    /// Also gives the search, if that has more to find for this page.
    async fn of(
        request: &DavRequest,
        visit: &Visit,
        sharing: &Sharing,
    ) -> HttpResult<(Self, Option<Results>)> {
        let (mut query, href) = (Query::of(request), request.href(true));
        let (top, is_guest, is_upload_only, may_share, may_copy) = match &request.caller {
            Caller::Member { may_share, may_write_somewhere } => {
                (VfsPath::root(), false, false, *may_share, *may_write_somewhere)
            }
            Caller::Guest { top, is_upload_only, .. } => {
                (top.clone(), true, *is_upload_only, false, false)
            }
        };
        let folder = request.fs.resolve(&request.path, Links::Follow).await?;
        let past = Past::of(request).await?;
        let trash_of = past.as_ref().and_then(Past::trash_of).cloned();
        if let Some(owner) = &trash_of {
            query = query.for_trash();
            // A search goes through the view, which a folder that only holds mounts lacks.
            query.is_search &= request.fs.capabilities(owner).history;
        }
        let is_by_deletion = trash_of.is_some() && !query.is_search;
        let mut results = None;
        let selection = match &trash_of {
            _ if is_upload_only => Selection::default(),
            Some(owner) if is_by_deletion => rows::select_deleted(request, owner, &query).await?,
            _ if query.is_unsorted() => {
                results.insert(Results::of(request, &folder, &query).await?).next_batch().await?
            }
            _ => rows::select(request, &folder, &query).await?,
        };
        let readme = match selection.readme {
            Some(name) => document::readme(request, name).await,
            None => None,
        };
        let locks = if is_guest {
            LockSet::default()
        } else {
            request.dav.locks.around(&folder.folded(), true, SystemTime::now()).await?
        };
        let past_at = request.path.reserved_at();
        let locked_by = locks.covering(&folder.folded()).next().map(holder);
        let heading = |(column, key, text): (Column, &'static str, &str)| {
            let is_current = column == query.column && !query.is_unsorted();
            let order = if !is_current {
                "none"
            } else if query.is_descending {
                "descending"
            } else {
                "ascending"
            };
            let is_descending =
                if is_current { !query.is_descending } else { column != Column::Name };
            let text = if is_by_deletion && column == Column::Modified { "Deleted" } else { text };
            Heading {
                key,
                link: Link { text: text.into(), href: query.sorted_link(column, is_descending) },
                order,
            }
        };
        let invitation = match (&request.caller, &request.user) {
            (Caller::Guest { expires, .. }, Some(sender)) => Some(Invitation {
                sender: sender.to_string(),
                expires: dates::timestamp(*expires).to_string(),
            }),
            _ => None,
        };
        let crumbs = crumbs(request, &top, &href, past.as_ref());
        let page = Self {
            layout: visit.layout(crumbs.last().map_or("Files", |last| &last.text)),
            start: start_of(request, sharing),
            crumbs,
            invitation,
            columns: Column::ALL.map(heading).into(),
            rows: selection
                .rows
                .into_iter()
                .map(|found| Row::of(request, &href, &locks, sharing, found))
                .collect(),
            count: selection.count,
            next: selection.next.map(|after| query.next_link(&after)),
            is_incomplete: selection.is_incomplete,
            may_write: request.fs.is_writable(&folder) && locked_by.is_none(),
            locked_by,
            may_share: may_share && past_at.is_none(),
            has_history: past::is_offered(request, &folder).await,
            is_trash: trash_of.is_some(),
            newest: selection.newest.filter(|_| query.filter.is_empty()).map(history::exact),
            past,
            space: SpaceMeter::of(request, sharing, &folder).await,
            closed_within: marks::closed_within(sharing, &folder),
            own_path: marks::own_path(sharing, &folder),
            mark: marks::of_folder(sharing, &folder),
            shared_with_me: marks::shared_with_me(request, sharing, &folder),
            may_copy,
            href,
            query,
            is_guest,
            is_upload_only,
            readme,
            locks,
        };
        Ok((page, results.filter(|results| !results.has_ended)))
    }
}

/// The way from `top` down, with hrefs cut from the folder's own.
fn crumbs(request: &DavRequest, top: &VfsPath, href: &str, past: Option<&Past>) -> Vec<Crumb> {
    let names: Vec<_> = request.path.segments().skip(top.depth()).collect();
    let first = match &request.caller {
        Caller::Guest { name, .. } if !name.is_empty() => name,
        _ => "Files",
    };
    let ends: Vec<_> = href.match_indices('/').map(|(at, _)| at + 1).collect();
    let texts = names.iter().zip(top.depth()..).map(|(&name, depth)| match past {
        Some(past) => past.crumb(depth, name),
        None => Some(name),
    });
    let links = [Some(first)]
        .into_iter()
        .chain(texts)
        .zip(&ends[ends.len().saturating_sub(names.len() + 1)..]);
    let crumb = |((text, &end), depth): ((Option<&str>, &usize), usize)| {
        let may_write = request.fs.is_writable(&request.path.take(depth));
        Some(Crumb { text: text?.into(), href: href[..end].into(), may_write })
    };
    links.zip(top.depth()..).filter_map(crumb).collect()
}

/// The href at which a user begins, if that is not the root.
fn start_of(request: &DavRequest, sharing: &Sharing) -> Option<String> {
    let home = sharing.home.as_ref().filter(|_| !request.fs.is_writable(&VfsPath::root()))?;
    Some(request.href_of(home, true))
}

fn holder(lock: &Arc<Lock>) -> String {
    lock.user.as_deref().unwrap_or("someone").to_owned()
}

impl Row {
    fn of(
        request: &DavRequest,
        folder_href: &str,
        locks: &LockSet,
        sharing: &Sharing,
        Found { entry, relative, resolved, item, .. }: Found,
    ) -> Self {
        let (media_type, is_folder) = (media_type(&entry), entry.is_dir());
        let icon = ["image", "audio", "video"]
            .into_iter()
            .find(|kind| media_type.starts_with(kind))
            .unwrap_or("file");
        let past = PastRow::of(request, &resolved, &entry, item.as_deref());
        let place = past.place.clone().or(relative.parent().filter(|parent| !parent.is_root()));
        let key = resolved.folded();
        // Neither a home nor a mount can be taken away, and no folder that holds a home.
        let is_anchored = sharing.home.as_ref().is_some_and(|home| home.folded().starts_with(&key))
            || request.fs.mount_point(&resolved) == resolved;
        Self {
            place_href: (place.as_ref().filter(|_| past.place.is_none() && item.is_none()))
                .map(|place| format!("{folder_href}{}/", &url::href_of(place)[1..])),
            place: place.map(|place| place.to_string()).unwrap_or_default(),
            href: match item {
                Some(_) => request.href_of(&resolved, is_folder),
                None => format!(
                    "{folder_href}{}{}",
                    &url::href_of(&relative)[1..],
                    if is_folder { "/" } else { "" }
                ),
            },
            relative: relative.as_str()[1..].to_owned(),
            is_folder,
            icon: if is_folder { "folder" } else { icon },
            media_type,
            thumbnail: (!is_folder && has_thumbnail(&entry.name)).then(|| entry.etag.to_string()),
            size: entry.size,
            size_text: if is_folder && entry.size == 0 {
                String::new()
            } else {
                size_text(entry.size)
            },
            modified: dates::timestamp(entry.modified).to_string(),
            may_write: request.fs.is_writable(&resolved),
            is_fixed: is_anchored
                || locks.concerning(&key).next().is_some()
                || resolved.parent().is_none_or(|parent| !request.fs.is_writable(&parent)),
            has_history: matches!(request.caller, Caller::Member { .. })
                && entry.origin.is_none()
                && request.fs.capabilities(&resolved).trash,
            past,
            locked_by: locks.covering(&key).next().map(holder),
            own_path: marks::own_path(sharing, &resolved).filter(|_| is_folder),
            closed_within: marks::closed_within(sharing, &resolved),
            marks: marks::of_member(sharing, &resolved),
            name: entry.name,
        }
    }
}
