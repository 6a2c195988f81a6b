//! Ends a guest's transfer when its link does.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use axum::BoxError;
use axum::body::{Body, HttpBody};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::body::{Frame, SizeHint};
use vfs_core::{Bookmark, Detail, Links, Vfs};

use super::Shares;
use super::guest::gone;
use crate::access::bookmarks::is_in_place;
use crate::auth::stored::{LEASE, StoredUsers};
use crate::http::HttpResult;
use crate::state::Document;

/// How long a transfer may go on after its link has expired, its maker has been disabled, or
/// another process has revoked it.
const INTERVAL: Duration = Duration::from_secs(1);

/// The link that admitted a request, to be checked again while that runs.
pub(super) struct Watch {
    pub shares: Arc<Shares>,
    pub users: Arc<Document<StoredUsers>>,
    pub token: String,
    pub tree: Arc<dyn Vfs>,
    /// The shared file or folder, at the path that the request uses.
    pub bookmark: Option<Bookmark>,
    /// The count of [revocations](Shares::revocations) before the link was looked up.
    pub revocations: u64,
}

/// When a body makes sure that no successor has taken the shared path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PathCheck {
    /// For the content of a file that is already open.
    Never,
    /// For an upload, which is committed by path.
    AtEnd,
    /// For a zip or a listing, which go on reading by path.
    Always,
}

impl Watch {
    /// Fails if the shared file or folder is no longer at the path that the request uses.
    pub async fn check_path(&self) -> HttpResult<()> {
        let Some(bookmark @ Bookmark { path, .. }) = &self.bookmark else { return Ok(()) };
        // Read anew, since a move over the file may have begun after the request was admitted.
        if let Some(etag) = self.shares.find(&self.token).await?.ok_or_else(gone)?.last_etag
            && self.tree.stat(path, Links::Keep, Detail::Basic).await?.etag.to_string() != etag
        {
            return Err(gone());
        }
        is_in_place(&*self.tree, bookmark).await?.then_some(()).ok_or_else(gone)
    }

    async fn check(self: Arc<Self>, with_path: bool) -> HttpResult<()> {
        let maker = self.shares.find(&self.token).await?.ok_or_else(gone)?.maker;
        let is_out = |users: Arc<StoredUsers>| users.is_disabled(&maker) || users.is_paused(&maker);
        if self.users.recent(LEASE).await.is_some_and(is_out) {
            return Err(gone());
        }
        if with_path { self.check_path().await } else { Ok(()) }
    }

    /// A body that fails once the link has ended.
    pub fn over(self: &Arc<Self>, inner: Body, path_check: PathCheck) -> Body {
        if inner.is_end_stream() {
            return inner;
        }
        let (watch, checked) = (self.clone(), (Instant::now(), self.revocations));
        Body::new(WatchedBody { inner, watch, path_check, checked, held: None })
    }
}

type Check = BoxFuture<'static, HttpResult<()>>;

/// A body that holds a frame back while it checks its link.
struct WatchedBody {
    inner: Body,
    watch: Arc<Watch>,
    path_check: PathCheck,
    /// The time of the last check, and the count of revocations then.
    checked: (Instant, u64),
    /// The check under way, and the frame that waits for it; none for the end.
    held: Option<(Check, Option<Frame<Bytes>>)>,
}

impl HttpBody for WatchedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        loop {
            if let Some((check, _)) = &mut self.held {
                let verdict = ready!(check.poll_unpin(cx));
                let frame = self.held.take().and_then(|(_, frame)| frame);
                return Poll::Ready(verdict.map(|()| frame).map_err(BoxError::from).transpose());
            }
            let frame = ready!(Pin::new(&mut self.inner).poll_frame(cx));
            let frame = frame.transpose().map_err(axum::Error::into_inner)?;
            let with_path = match self.path_check {
                PathCheck::Never => false,
                PathCheck::AtEnd => frame.is_none() || self.inner.is_end_stream(),
                PathCheck::Always => frame.is_some(),
            };
            let revocations = self.watch.shares.revocations();
            if !with_path && self.checked.0.elapsed() < INTERVAL && self.checked.1 == revocations {
                return Poll::Ready(frame.map(Ok));
            }
            self.checked = (Instant::now(), revocations);
            self.held = Some((self.watch.clone().check(with_path).boxed(), frame));
        }
    }

    fn is_end_stream(&self) -> bool {
        self.held.is_none() && self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let held = self.held.as_ref().and_then(|(_, frame)| frame.as_ref()?.data_ref());
        let length = self.inner.size_hint().exact();
        length.map_or_else(SizeHint::new, |length| {
            SizeHint::with_exact(length + held.map_or(0, |data| data.len() as u64))
        })
    }
}
