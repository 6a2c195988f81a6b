//! What a folder's page says when it shows a history view.

use vfs_core::history::{TrashItem, View, ViewPath};
use vfs_core::{Entry, Kind, VfsPath};

use super::naming::find_original_name;
use super::{check_is_past, exact, is_member};
use crate::dav::DavRequest;
use crate::http::{HttpResult, dates};

/// Whether `path` is the list of a folder's trash.
pub(crate) fn is_trash(path: &VfsPath) -> bool {
    path.reserved_at().is_some() && ViewPath::parse(path).is_ok_and(|it| it.view == View::Trash)
}

/// Whether the page of the resolved `folder` leads to its history.
pub(in crate::web) async fn is_offered(request: &DavRequest, folder: &VfsPath) -> bool {
    let kept = request.fs.capabilities(folder);
    // A folder that has no history of its own may hold mounts that do.
    is_member(request)
        && folder.reserved_at().is_none()
        && (kept.trash || (!kept.history && request.fs.history().trash(folder).await.is_ok()))
}

/// The history view that a page shows.
pub(in crate::web) struct Past {
    path: ViewPath,
    /// The original name of the deleted folder that it shows or lies in.
    deleted_folder: Option<String>,
    /// The href of the folder as it is now.
    pub present: String,
    /// In an earlier state of a folder, how to get it back.
    pub way_back: Option<WayBack>,
}

/// The arguments of the restore that brings back the state that a page shows.
pub(in crate::web) struct WayBack {
    pub folder: String,
    /// `at` or `snapshot`.
    pub key: &'static str,
    pub value: String,
}

impl Past {
    /// None for a page of the present.
    pub async fn of(request: &DavRequest) -> HttpResult<Option<Self>> {
        let Ok(path) = ViewPath::parse(&request.path) else { return Ok(None) };
        let when = match &path.view {
            View::Moment(time) => Some(("at", exact(check_is_past(*time)?))),
            View::Snapshot(name) => Some(("snapshot", name.clone())),
            _ => None,
        };
        let folder = request.href_of(&path.folder.concat(&path.within)?, true);
        let deleted_folder = match path.view {
            View::TrashItem(_) => {
                find_original_name(&*request.fs, &path.view.of(&path.folder)?).await
            }
            _ => None,
        };
        Ok(Some(Self {
            deleted_folder,
            present: request.href_of(&path.folder, true),
            way_back: when.map(|(key, value)| WayBack { folder, key, value }),
            path,
        }))
    }

    /// The folder whose trash it lists, if it is that list.
    pub fn trash_of(&self) -> Option<&VfsPath> {
        (self.path.view == View::Trash).then_some(&self.path.folder)
    }

    /// The banner's sentence. If there is a [`moment`](Self::moment), that ends it.
    pub fn description(&self) -> String {
        match &self.path.view {
            View::Trash => {
                "This is the trash: what was deleted in this folder and beneath it.".into()
            }
            View::TrashItem(_) => "This is in the trash.".into(),
            View::Moment(_) => "This is how it was at".into(),
            View::Snapshot(name) => format!("This is the snapshot {name}."),
            View::Versions(name) => format!("These are the earlier versions of {name}."),
            _ => "This is the folder's history.".into(),
        }
    }

    pub fn moment(&self) -> Option<String> {
        match self.path.view {
            View::Moment(time) => Some(dates::timestamp(time).to_string()),
            _ => None,
        }
    }

    /// What the way to the page says for the `name` that follows `depth` others; none to leave it out.
    pub fn crumb<'a>(&'a self, depth: usize, name: &'a str) -> Option<&'a str> {
        match (depth.checked_sub(self.path.folder.depth()), &self.path.view) {
            (Some(0), _) | (Some(1), View::Moments | View::Moment(_)) => None,
            (Some(1), View::Trash | View::TrashItem(_)) => Some("Trash"),
            (Some(1), View::AllVersions | View::Versions(_)) => Some("Versions"),
            (Some(1), _) => Some("Snapshots"),
            (Some(2), View::Moment(_)) => Some("Earlier state"),
            (Some(2), View::TrashItem(_)) => self.deleted_folder.as_deref(),
            _ => Some(name),
        }
    }
}

/// What a row says beyond the usual if it is in a history view.
#[derive(Default)]
pub(in crate::web) struct PastRow {
    /// The href to which it would be restored, if the caller may write there.
    pub destination: Option<String>,
    /// The folder that it belongs in, if it is in the trash.
    pub place: Option<VfsPath>,
    /// It is a whole item of the trash, and not a member of one.
    pub is_trash_item: bool,
    /// Who deleted it or saved it, as a phrase.
    pub by: Option<String>,
    pub expires: Option<String>,
    pub stays_forever: bool,
    /// It is a symbolic link, which in the trash leads nowhere.
    pub is_link: bool,
}

impl PastRow {
    pub fn of(
        request: &DavRequest,
        path: &VfsPath,
        entry: &Entry,
        item: Option<&TrashItem>,
    ) -> Self {
        let Ok(ViewPath { folder, view, within, .. }) = ViewPath::parse(path) else {
            return Self::default();
        };
        let mut row = Self::default();
        let destination = match view {
            View::TrashItem(_) => {
                let belongs_at = item.map(|item| &item.belongs_at);
                let belongs_at = belongs_at.or(entry.moved_to.as_ref()).or(entry.origin.as_ref());
                row.place = belongs_at.and_then(VfsPath::parent);
                row.is_trash_item = within.is_root();
                belongs_at.cloned()
            }
            View::Versions(name) if !within.is_root() => {
                row.by = entry.author.as_ref().map(|author| format!("saved by {author}"));
                folder.join(&name).ok()
            }
            View::Moment(_) | View::Snapshot(_) if !within.is_root() => folder.concat(&within).ok(),
            _ => None,
        };
        if let Some(item) = item {
            row.by = item.deleted_by.as_ref().map(|actor| format!("deleted by {actor}"));
            row.expires = item.expires.map(|time| dates::timestamp(time).to_string());
            row.stays_forever = item.expires.is_none();
            row.is_link = entry.kind == Kind::Symlink;
        }
        let destination = destination.filter(|path| request.fs.is_writable(path));
        Self { destination: destination.map(|path| request.href_of(&path, false)), ..row }
    }
}
