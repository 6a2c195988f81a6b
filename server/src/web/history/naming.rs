//! The names that people see for what is in a history view. A view's own names are unique, and so
//! carry times and numbers that mean nothing to them.

use axum::http::{HeaderValue, StatusCode};
use vfs_core::history::{View, ViewPath};
use vfs_core::{Detail, Entry, Links, Vfs, VfsPath};

use crate::dav::DavRequest;
use crate::http::HttpError;
use crate::web::disposition;

/// The name that the `entry` at `path` once had, if a view shows it under another.
pub(in crate::web) fn original_name<'a>(path: &VfsPath, entry: &'a Entry) -> Option<&'a str> {
    let origin = entry.origin.as_ref()?;
    is_renamed(path).then(|| origin.name())
}

fn is_renamed(path: &VfsPath) -> bool {
    ViewPath::parse(path).is_ok_and(|ViewPath { view, within, .. }| match view {
        View::TrashItem(_) | View::Moment(_) => within.is_root(),
        View::Versions(_) => within.depth() == 1,
        _ => false,
    })
}

/// The [`original_name`] of what is at `path`.
pub(in crate::web) async fn find_original_name(fs: &dyn Vfs, path: &VfsPath) -> Option<String> {
    if !is_renamed(path) {
        return None;
    }
    let entry = fs.stat(path, Links::Keep, Detail::Basic).await.ok()?;
    original_name(path, &entry).map(String::from)
}

/// The `Content-Disposition` of the requested file, if it is asked for as a download or the URL's last
/// name will not do.
pub(crate) async fn disposition_of(
    request: &DavRequest,
    wants_download: bool,
) -> Option<HeaderValue> {
    match (wants_download, find_original_name(&*request.fs, &request.path).await) {
        (true, None) => Some(disposition("attachment", request.path.name())),
        (true, Some(name)) => Some(disposition("attachment", &name)),
        (false, name) => name.map(|name| disposition("inline", &name)),
    }
}

/// The error of a request for `path`, with no path of a history view in its words.
pub(crate) fn without_view_path(path: &VfsPath, error: HttpError) -> HttpError {
    let Ok(ViewPath { folder, view, .. }) = ViewPath::parse(path) else { return error };
    let mut paths = (folder.depth() + 1..=path.depth()).rev().map(|depth| path.take(depth));
    let Some(cause) = paths.find_map(|path| error.cause.strip_prefix(&format!("{path}: "))) else {
        return error;
    };
    let cause = match (view, error.status) {
        (View::TrashItem(_), StatusCode::NOT_FOUND) => "it is no longer in the trash",
        (View::Versions(_), StatusCode::NOT_FOUND) => "that version is no longer kept",
        _ => cause,
    };
    error.clone().reworded(cause)
}
