//! COPY and MOVE.

use std::fmt::Write;

use axum::http::StatusCode;
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use vfs_core::{
    Capabilities, Detail, ErrorKind, Existing, Extent, FileId, Links, Outcome, Update, Vfs, VfsExt,
    VfsPath, Walk, async_trait,
};

use super::delete::{check_nothing_unseen_dies, release_locks, removable};
use crate::audit::Action;
use crate::dav::DavRequest;
use crate::dav::headers::{Depth, depth, wanted_time};
use crate::dav::links::{self, Omission};
use crate::dav::preconditions::{Effect, Preconditions};
use crate::http::markup::{XML_DECLARATION, XML_TYPE, escaped};
use crate::http::{HttpError, HttpResult, typed, url};

/// What refers to files by their identity, as share links do. It has to be told of moves, because one to
/// another mount, or over another file, can change an identity.
#[async_trait]
pub(crate) trait Follower: Send + Sync {
    /// Runs the `rename` of the first resolved path to the second, which no other request can change
    /// meanwhile. Gives the identity by which it now follows a file that has replaced another within a
    /// mount, if it follows that file at all.
    async fn follow_move(
        &self,
        fs: &dyn Vfs,
        ends: [&VfsPath; 2],
        rename: BoxFuture<'_, vfs_core::Result<()>>,
    ) -> vfs_core::Result<Option<FileId>>;
}

pub(crate) async fn answer(request: DavRequest) -> HttpResult {
    let destination = destination(&request).await?;
    let existing = request.parsed("Overwrite", "T or F", |text| match text {
        "T" | "t" => Some(Existing::Replace),
        "F" | "f" => Some(Existing::Keep),
        _ => None,
    });
    let (existing, modified) = (existing?.unwrap_or(Existing::Replace), wanted_time(&request)?);
    let is_move = request.head.method == "MOVE";
    let effect = if is_move { Effect::Remove } else { Effect::Read };

    let mut preconditions =
        Preconditions::hold(&request, [(&request.path, effect), (&destination, Effect::Replace)])
            .await?;
    let [from, to] = preconditions.subjects.each_ref().map(|subject| &subject.path);
    if existing == Existing::Replace && !from.overlaps(to) {
        check_nothing_unseen_dies(&request, to).await?;
    }
    let (outcome, omissions) = if is_move {
        preconditions.check(removable(&request).await?.as_ref()).await?;
        check_links_survive(&request, from, to, existing).await?;
        let file = request.dav.saves.departure(&request, from).await;
        let (moved, followed) = rename(&request, from, to, existing).await?;
        let file = file.map(|file| file.known_as(followed));
        request.dav.saves.moved(&request, file, to, moved.0 == Outcome::Created).await;
        release_locks(&request, &preconditions.subjects[0]).await;
        moved
    } else {
        copy(&request, &preconditions, existing).await?
    };
    match (is_move, outcome) {
        (true, Outcome::Created) => request.record(Action::Moved, from, format!("to {to}")),
        (true, _) => request.record(Action::Moved, from, format!("over {to}")),
        (false, Outcome::Created) => {}
        (false, _) => request.record(Action::Replaced, to, format!("by a copy of {from}")),
    }
    // RFC 4918 §7.6: a lock on the destination takes in what arrives. Those beneath it end.
    let replaced = &mut preconditions.subjects[1];
    replaced.locks = replaced.locks.beneath(&replaced.key).cloned().collect();
    release_locks(&request, replaced).await;

    let has_time = match modified {
        Some(time) => request.fs.update(&destination, Update::modified(time)).await.is_ok(),
        None => false,
    };
    Ok(match omissions.is_empty() {
        true => super::stored(outcome, has_time),
        false => multistatus(&request, omissions),
    })
}

async fn rename(
    request: &DavRequest,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> vfs_core::Result<((Outcome, Vec<Omission>), Option<FileId>)> {
    let fs = &*request.fs;
    let rename = links::rename(fs, from, to, existing);
    let mut moved = (Outcome::Created, Vec::new());
    let rename = rename.map(|renamed| renamed.map(|renamed| moved = renamed));
    let followed = request.dav.follower.follow_move(fs, [from, to], rename.boxed()).await?;
    Ok((moved, followed))
}

/// RFC 4918 §9.8.8: names the members that did not arrive.
fn multistatus(request: &DavRequest, omissions: Vec<Omission>) -> Response {
    let mut out = format!("{XML_DECLARATION}<D:multistatus xmlns:D=\"DAV:\">");
    for Omission { link, cause } in omissions {
        let HttpError { status, cause, .. } = match cause.kind() {
            ErrorKind::LinkLoop => HttpError::new(StatusCode::LOOP_DETECTED, cause),
            _ => cause.into(),
        };
        let _ = write!(
            out,
            "<D:response><D:href>{}</D:href><D:status>HTTP/1.1 {status}</D:status>\
             <D:responsedescription>{}</D:responsedescription></D:response>",
            escaped(&request.href_of(&link, false)),
            escaped(&cause),
        );
    }
    typed(StatusCode::MULTI_STATUS, XML_TYPE, out + "</D:multistatus>")
}

/// Refuses to replace what links in the source point to: their content would be gone from both.
/// A store's history can give it back, and the walk is spared. A plain folder's may have no room for it.
async fn check_links_survive(
    request: &DavRequest,
    from: &VfsPath,
    to: &VfsPath,
    existing: Existing,
) -> HttpResult<()> {
    let fs = &*request.fs;
    if existing == Existing::Keep
        || fs.capabilities(to) == Capabilities::HISTORY_AND_CHANGES
        || from.overlaps(to)
        || fs.find(to, Links::Keep).await?.is_none()
    {
        return Ok(());
    }
    let mut walk = Walk::new(fs, from, Detail::Basic);
    while let Some((path, entry)) = walk.next().await? {
        if entry.target.is_some()
            && fs.resolve(&path, Links::Follow).await.is_ok_and(|target| target.starts_with(to))
        {
            return Err(HttpError::forbidden(format!(
                "{path} is a link into the destination, which would be destroyed"
            )));
        }
    }
    Ok(())
}

async fn copy(
    request: &DavRequest,
    preconditions: &Preconditions<'_, 2>,
    existing: Existing,
) -> HttpResult<(Outcome, Vec<Omission>)> {
    let entry = request.entry(Detail::Basic).await?;
    let extent = match depth(request)? {
        Depth::Infinity => Extent::Tree,
        Depth::One if entry.is_dir() => {
            return Err(HttpError::bad_request("a folder is copied with Depth 0 or infinity"));
        }
        _ => Extent::Alone,
    };
    preconditions.check(Some(&entry)).await?;
    // The resolved source: to a client a link is its target, and so must the copy be.
    let [from, to] = preconditions.subjects.each_ref().map(|subject| &subject.path);
    check_links_survive(request, from, to, existing).await?;
    // What returns from history to its own place gets its links back as they were.
    if !entry.is_dir() || extent == Extent::Alone || entry.origin.as_ref() == Some(to) {
        return Ok((request.fs.copy(from, to, existing, extent).await?, Vec::new()));
    }
    Ok(links::copy(&*request.fs, from, to, existing).await?)
}

/// Any scheme will do: KIO sends `webdav://`, and a proxy may have taken TLS off.
pub(crate) async fn destination(request: &DavRequest) -> HttpResult<VfsPath> {
    let reference = request.header("Destination")?.map(str::trim);
    let reference =
        reference.ok_or_else(|| HttpError::bad_request("the Destination header is missing"))?;
    if let (Some(authority), _) = url::split_reference(reference)
        && !request.is_addressed_as(authority)
    {
        let cause =
            format!("the Destination is on {authority}; a proxy must pass the Host header on");
        return Err(HttpError::new(StatusCode::BAD_GATEWAY, cause));
    }
    if reference.contains(['#', '?']) {
        // Dropping the rest, as for any URL, could overwrite a file that was not meant.
        return Err(HttpError::bad_request("in the Destination, write '#' as %23 and '?' as %3F"));
    }
    let path = request.destination_of(reference).await.map_err(|mut error| {
        error.cause.insert_str(0, "the Destination is refused: ");
        error
    })?;
    path.ok_or_else(|| HttpError::forbidden("the Destination lies outside the served tree"))
}
