//! A folder as a page. It works without script; the script fetches this same page to sort, filter
//! and refresh, so rows are rendered in one place.

use std::time::SystemTime;

use askama::Template;
use vfs_core::{Links, VfsPath};

use super::marks::{self, Mark, SharedFolder};
use super::query::{Column, Query};
use super::rows::{self, Found, Selection};
use super::{Layout, Visit, size_text};
use crate::access::Sharing;
use crate::dav::locks::LockSet;
use crate::dav::{Caller, DavRequest, media_type};
use crate::http::{HttpResult, LISTING_BYTES, dates, url};

/// The data of a folder's page.
#[derive(Template)]
#[template(path = "folder.html")]
struct Page {
    layout: Layout,
    href: String,
    crumbs: Vec<Link>,
    columns: Vec<Heading>,
    rows: Vec<Row>,
    count: usize,
    next: Option<String>,
    is_incomplete: bool,
    query: Query,
    is_guest: bool,
    is_upload_only: bool,
    may_write: bool,
    may_share: bool,
    may_copy: bool,
    has_history: bool,
    /// In a history view: what it shows, and the href of the folder as it is now.
    past: Option<Link>,
    space: Option<SpaceMeter>,
    /// The folder's resolved path, if the user may share it with colleagues.
    own_path: Option<String>,
    mark: Option<Mark>,
    shared_with_me: Vec<SharedFolder>,
}

/// A link on the page.
struct Link {
    text: String,
    href: String,
}

/// A column's heading, which sorts by it.
struct Heading {
    key: &'static str,
    link: Link,
    /// For `aria-sort`.
    order: &'static str,
}

/// The space used and free, for the meter.
struct SpaceMeter {
    used: u64,
    whole: Option<u64>,
    text: String,
}

/// One file or folder on the page.
struct Row {
    name: String,
    /// Where it is or was, if not simply in this folder.
    place: String,
    /// Its folder cannot be changed, as for a home.
    is_fixed: bool,
    /// In the trash, the name that it had, and when it was deleted.
    label: String,
    deleted: Option<String>,
    /// Relative to the folder, for the form that asks for a zip file.
    relative: String,
    href: String,
    is_folder: bool,
    icon: &'static str,
    media_type: &'static str,
    size: u64,
    size_text: String,
    modified: String,
    may_write: bool,
    has_history: bool,
    /// The href that it had, if the caller may put it back there.
    origin: Option<String>,
    locked_by: Option<String>,
    own_path: Option<String>,
    marks: Vec<Mark>,
}

/// The answer to GET or HEAD on a collection.
pub(crate) async fn folder_page(
    request: DavRequest,
    visit: &Visit,
    sharing: &Sharing,
) -> HttpResult {
    request.memory.reserve(LISTING_BYTES).await?;
    let page = Page::of(&request, visit, sharing).await?;
    page.layout.respond(&page)
}

impl Page {
    async fn of(request: &DavRequest, visit: &Visit, sharing: &Sharing) -> HttpResult<Self> {
        let (query, href) = (Query::of(request), request.href(true));
        let (top, is_guest, is_upload_only, may_share, may_copy) = match &request.caller {
            Caller::Member { may_share, may_write_somewhere } => {
                (VfsPath::root(), false, false, *may_share, *may_write_somewhere)
            }
            Caller::Guest { top, is_upload_only } => {
                (top.clone(), true, *is_upload_only, false, false)
            }
        };
        let folder = request.fs.resolve(&request.path, Links::Follow).await?;
        let selection = if is_upload_only {
            Selection::default()
        } else {
            rows::select(request, &folder, &query).await?
        };
        let locks = if is_guest {
            LockSet::default()
        } else {
            request.dav.locks.around(&folder.folded(), true, SystemTime::now()).await?
        };
        let past_at = request.path.reserved_at();
        let space =
            if is_guest || past_at.is_some() { None } else { request.fs.space(&folder).await.ok() };
        let heading = |(column, key, text): (Column, &'static str, &str)| {
            let is_current = column == query.column;
            let order = if !is_current {
                "none"
            } else if query.is_descending {
                "descending"
            } else {
                "ascending"
            };
            let is_descending =
                if is_current { !query.is_descending } else { column != Column::Name };
            Heading {
                key,
                link: Link { text: text.into(), href: query.link(column, is_descending, None) },
                order,
            }
        };
        let crumbs = crumbs(request, &top, &href);
        Ok(Self {
            layout: visit.layout(crumbs.last().map_or("Files", |last| &last.text)),
            crumbs,
            columns: Column::ALL.map(heading).into(),
            rows: selection
                .rows
                .into_iter()
                .map(|found| Row::of(request, &href, &locks, sharing, found))
                .collect(),
            count: selection.count,
            next: selection
                .next
                .map(|after| query.link(query.column, query.is_descending, Some(&after))),
            is_incomplete: selection.is_incomplete,
            may_write: request.fs.is_writable(&folder),
            may_share: may_share && past_at.is_none(),
            has_history: !is_guest && past_at.is_none() && request.fs.capabilities(&folder).trash,
            past: past_at.map(|depth| Link {
                text: describe_past(&request.path.skip(depth + 1)),
                href: request.href_of(&request.path.take(depth), true),
            }),
            space: space.map(SpaceMeter::of),
            own_path: marks::own_path(sharing, &folder),
            mark: marks::of_folder(sharing, &folder),
            shared_with_me: marks::shared_with_me(request, sharing, &folder),
            may_copy,
            href,
            query,
            is_guest,
            is_upload_only,
        })
    }
}

/// The way from `top` down, with hrefs cut from the folder's own.
fn crumbs(request: &DavRequest, top: &VfsPath, href: &str) -> Vec<Link> {
    let names: Vec<_> = request.path.segments().skip(top.depth()).collect();
    let first = if matches!(request.caller, Caller::Guest { .. }) { "Shared" } else { "Files" };
    let ends: Vec<_> = href.match_indices('/').map(|(at, _)| at + 1).collect();
    let links = [first]
        .into_iter()
        .chain(names.iter().copied())
        .zip(&ends[ends.len().saturating_sub(names.len() + 1)..]);
    links
        .filter(|(text, _)| *text != vfs_core::RESERVED_NAME)
        .map(|(text, &end)| Link { text: text.into(), href: href[..end].into() })
        .collect()
}

fn describe_past(view: &VfsPath) -> String {
    match view.take(2).segments().collect::<Vec<_>>()[..] {
        ["trash", ..] => {
            "This is the trash: what was deleted in this folder and beneath it.".into()
        }
        ["at", moment] => format!("This is how it was at {moment}."),
        ["snapshots", name] => format!("This is the snapshot {name}."),
        ["versions", name] => format!("These are the earlier versions of {name}."),
        _ => "This is the folder's history.".into(),
    }
}

/// In RFC 3339, from a name in the trash.
fn time_of_deletion(name: &str) -> Option<String> {
    let (date, time) = name.rsplit_once(" (deleted ")?.1.split_once(' ')?.0.split_once('T')?;
    Some(format!("{date}T{}", time.replace('-', ":")))
}

impl SpaceMeter {
    fn of(vfs_core::Space { used, available, .. }: vfs_core::Space) -> Self {
        let free = available.map(|free| format!(", {} free", size_text(free))).unwrap_or_default();
        Self {
            used,
            whole: available.map(|free| free.saturating_add(used)),
            text: format!("{} used{free}", size_text(used)),
        }
    }
}

impl Row {
    fn of(
        request: &DavRequest,
        folder_href: &str,
        locks: &LockSet,
        sharing: &Sharing,
        Found { entry, relative, resolved, .. }: Found,
    ) -> Self {
        let (media_type, is_folder) = (media_type(&entry), entry.is_dir());
        let icon = ["image", "audio", "video"]
            .into_iter()
            .find(|kind| media_type.starts_with(kind))
            .unwrap_or("file");
        let trashed = entry
            .origin
            .as_ref()
            .filter(|_| request.path.name() == "trash" && relative.depth() == 1);
        let (was_elsewhere, deleted) = (
            trashed.and_then(VfsPath::parent),
            trashed.and_then(|_| time_of_deletion(&entry.name)),
        );
        let label =
            trashed.filter(|_| deleted.is_some()).map_or(&*entry.name, VfsPath::name).to_owned();
        let place = was_elsewhere.or_else(|| relative.parent().filter(|parent| !parent.is_root()));
        // The lists that lead to versions and snapshots cannot be restored themselves.
        let is_a_list = resolved.reserved_at().is_some_and(|depth| {
            let view = resolved.skip(depth + 1);
            view.depth() < 2 || (view.depth() == 2 && view.take(1).name() == "versions")
        });
        let origin = entry
            .origin
            .as_ref()
            .filter(|origin| !is_a_list && !origin.is_root() && request.fs.is_writable(origin));
        let holder = |lock: &std::sync::Arc<crate::dav::locks::Lock>| {
            lock.user.as_deref().unwrap_or("someone").to_owned()
        };
        Self {
            place: place.map(|place| place.to_string()).unwrap_or_default(),
            href: format!(
                "{folder_href}{}{}",
                &url::href_of(&relative)[1..],
                if is_folder { "/" } else { "" }
            ),
            relative: relative.as_str()[1..].to_owned(),
            label,
            deleted,
            is_folder,
            icon: if is_folder { "folder" } else { icon },
            media_type,
            size: entry.size,
            size_text: if is_folder { String::new() } else { size_text(entry.size) },
            modified: dates::timestamp(entry.modified).to_string(),
            may_write: request.fs.is_writable(&resolved),
            is_fixed: resolved.parent().is_none_or(|parent| !request.fs.is_writable(&parent)),
            has_history: matches!(request.caller, Caller::Member { .. })
                && entry.origin.is_none()
                && request.fs.capabilities(&resolved).trash,
            origin: origin.map(|origin| request.href_of(origin, false)),
            locked_by: locks.covering(&resolved.folded()).next().map(holder),
            own_path: marks::own_path(sharing, &resolved).filter(|_| is_folder),
            marks: marks::of_member(sharing, &resolved),
            name: entry.name,
        }
    }
}
