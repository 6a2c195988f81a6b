//! Requests by share link. They run with the maker's present rights, narrowed to what was shared.

use std::sync::Arc;
use std::time::SystemTime;

use axum::body::{Body, HttpBody};
use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use axum::http::request::Parts;
use axum::http::{HeaderName, StatusCode};
use axum::response::Response;
use vfs_core::{ErrorKind, Links, Vfs, VfsExt, VfsPath};

use super::Shares;
use super::inbox::{Delivery, Inbox};
use super::links::Mode;
use super::password::Knock;
use super::watch::{PathCheck, Watch};
use crate::access::{Rights, UserViews};
use crate::auth::{Accounts, Verifier};
use crate::config::Right;
use crate::dav::{Dav, upload_target};
use crate::http::{HttpError, HttpResult, empty};

const MTIME: HeaderName = HeaderName::from_static("x-oc-mtime");

/// What it takes to admit a guest.
pub(crate) struct GuestDesk<'a> {
    pub shares: &'a Arc<Shares>,
    pub allows_shares: bool,
    pub accounts: &'a Accounts,
    pub verifier: &'a Verifier,
    pub views: &'a UserViews,
}

/// A request that a link has admitted.
pub(crate) struct Guest {
    /// The maker's tree, of which only the shared part shows.
    pub fs: Arc<dyn Vfs>,
    pub maker: Arc<str>,
    /// The folder that the link's URL stands for.
    pub top: VfsPath,
    pub is_upload_only: bool,
    /// That of the shared file or folder.
    pub name: Arc<str>,
    pub expires: SystemTime,
    /// The requested path, from `top` on.
    rest: VfsPath,
    watch: Arc<Watch>,
    delivery: Option<Delivery>,
}

/// The one cause for every link that does not work, so that a guess learns nothing from it.
pub(crate) const GONE: &str = "this link has expired, was revoked, or leads to nothing";

pub(super) fn gone() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, GONE)
}

impl GuestDesk<'_> {
    /// Admits a request for `url_path`, which is `/.ourdav/s/TOKEN` or beneath it.
    pub async fn admit(&self, url_path: &VfsPath, knock: &Knock<'_>) -> HttpResult<Guest> {
        let (token, mut rest) = (url_path.take(3).name().to_owned(), url_path.skip(3));
        let revocations = self.shares.revocations();
        let is_history = rest.reserved_at().is_some() && upload_target(&rest).is_none();
        let share = self.shares.find(&token).await?;
        let share = share
            .filter(|share| {
                self.allows_shares
                    && !is_history
                    && (share.mode == Mode::Upload || rest.reserved_at().is_none())
            })
            .ok_or_else(gone)?;
        let maker = self.accounts.named(&share.maker).await?.ok_or_else(gone)?;
        self.check_password(knock, &token, &share).await?;

        let is_upload_only = share.mode == Mode::Upload;
        let failure = |error: vfs_core::Error| match error.kind() {
            ErrorKind::Unavailable | ErrorKind::Io | ErrorKind::Corrupt => {
                screen(error.into(), is_upload_only)
            }
            _ => gone(),
        };
        let (tree, link) = (self.views.tree.clone(), [(token.clone(), share)]);
        let share = self.shares.follow(&*tree, &link).await.remove(0);
        let share = share.map_err(failure)?.ok_or_else(gone)?;
        let right = if is_upload_only { Right::Write } else { Right::Read };
        let rights = Rights::only(&share.path, right, !share.is_folder);
        let fs = self.views.narrowed(maker, rights).await.map_err(failure)?;
        let entry = fs.find(&share.path, Links::Follow).await.map_err(failure)?;
        entry.filter(|entry| entry.is_dir() == share.is_folder).ok_or_else(gone)?;
        if rest.depth() == 1 && share.was_named(rest.name()) {
            rest = VfsPath::root().join(share.path.name())?;
        }
        let (shares, bookmark) = (self.shares.clone(), share.bookmark());
        let watch = Arc::new(Watch {
            shares,
            users: self.accounts.stored.clone(),
            token,
            tree,
            bookmark,
            revocations,
        });
        let (name, expires) = (share.path.name().into(), share.end());
        let top =
            if share.is_folder { share.path } else { share.path.parent().ok_or_else(gone)? };
        Ok(Guest {
            fs,
            maker: share.maker.into(),
            top,
            is_upload_only,
            name,
            expires,
            rest,
            watch,
            delivery: None,
        })
    }
}

/// What is left to do for a request that its link allows.
pub(crate) enum Task {
    /// Nothing: this is the answer.
    Done(Response),
    /// The handlers are to answer it for this path.
    Handle(VfsPath),
}

impl Guest {
    /// Cuts a request down to what the link allows.
    pub async fn confine(&mut self, dav: &Dav, head: &mut Parts) -> HttpResult<Task> {
        let Self { fs, top, rest, watch, .. } = &*self;
        let inbox = Inbox { fs: &**fs, dav, token: &watch.token, top };
        let path = match (self.is_upload_only, head.method.as_str(), upload_target(rest)) {
            (false, "GET" | "HEAD" | "POST" | "PROPFIND" | "SEARCH" | "OPTIONS", _) => {
                top.concat(rest)?
            }
            (false, ..) => return Err(HttpError::forbidden("this link is for reading only")),
            (true, "GET" | "HEAD", _) if rest.is_root() => {
                // The bare page: a query could ask for a zip, and a condition could probe names.
                head.uri = head.uri.path().parse().map_err(HttpError::bad_request)?;
                head.headers.clear();
                top.clone()
            }
            (true, "GET" | "HEAD" | "DELETE", Some(file)) if !file.is_root() => {
                inbox.upload_of(head, &file).await.map_err(|error| self.screen(error))?
            }
            (true, "MKCOL", None) if !rest.is_root() => {
                inbox.make_folder(rest).await.map_err(|error| self.screen(error))?;
                return Ok(Task::Done(empty(StatusCode::CREATED)));
            }
            (true, "PUT", None) if !rest.is_root() => {
                // Without a name for each upload, the pieces of two guests could mix.
                if head.headers.contains_key(CONTENT_RANGE)
                    && !head.headers.contains_key("upload-id")
                {
                    return Err(HttpError::forbidden(
                        "this link takes pieces only with an Upload-Id",
                    ));
                }
                let delivery =
                    inbox.receive(head, rest).await.map_err(|error| self.screen(error))?;
                self.delivery.insert(delivery).interim.clone()
            }
            (true, ..) => return Err(HttpError::forbidden("this link is for uploading only")),
        };
        Ok(Task::Handle(path))
    }

    /// The request's body, which fails once the link has ended.
    pub fn watched(&self, body: Body) -> Body {
        self.watch.over(body, PathCheck::AtEnd)
    }

    /// The handlers' answer as the guest may have it.
    pub async fn conclude(&self, answer: HttpResult) -> HttpResult {
        let created = answer.as_ref().ok().filter(|it| it.status() == StatusCode::CREATED);
        let time = created.map(|response| response.headers().get(MTIME).cloned());
        if let Some((delivery, time)) = self.delivery.as_ref().zip(time) {
            delivery.finish(&*self.fs).await;
            // Without the validators, which were those of another name.
            let mut created = empty(StatusCode::CREATED);
            created.headers_mut().extend(time.map(|it| (MTIME, it)));
            return Ok(created);
        }
        // What the handlers have found by path may be a successor, if the shared thing has moved since.
        if self.delivery.is_none() {
            self.watch.check_path().await.map_err(|error| self.screen(error))?;
        }
        let response = answer.map_err(|error| self.screen(error))?;
        let is_settled = response.headers().contains_key(CONTENT_LENGTH)
            || response.body().size_hint().exact().is_some();
        let path_check = if is_settled { PathCheck::Never } else { PathCheck::Always };
        Ok(response.map(|body| self.watch.over(body, path_check)))
    }

    fn screen(&self, error: HttpError) -> HttpError {
        screen(error, self.is_upload_only)
    }
}

/// An error in words that name no owner, path or quota. Only those about the request's own form stay.
fn screen(error: HttpError, is_upload_only: bool) -> HttpError {
    let cause = match error.status.as_u16() {
        // An error of the storage begins with its path.
        400 | 408 | 413 | 415 | 501 if !error.cause.starts_with('/') => return error,
        404 => "there is nothing here, or the link has ended",
        403 => "this link does not allow that",
        409 if is_upload_only => "the upload cannot go on from there",
        414 => "a name or the path is too long",
        423 => "it is locked",
        503 => "the storage is away; try again later",
        507 => "there is no room for it",
        _ => error.status.canonical_reason().unwrap_or("it has failed"),
    };
    if error.status.is_server_error() {
        tracing::error!(cause = ?error.cause, "a request by share link has failed");
    }
    error.reworded(cause)
}
