//! A request as WebDAV's handlers get it.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::FromRequestParts;
use axum::http::header::HOST;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use vfs_core::{Detail, Entry, ErrorKind, Links, Vfs, VfsPath};

use super::Dav;
use super::clients::{Client, PathFinder};
use crate::audit::{Action, Actor};
use crate::config::DavSettings;
use crate::http::memory::RequestMemory;
use crate::http::{ClientAddress, HttpError, HttpResult, Occupant, Seat, url};

/// The way in which somebody has come to the tree.
#[derive(Clone, Debug)]
pub(crate) enum Caller {
    /// With a login, or where none is needed.
    Member { may_share: bool, may_write_somewhere: bool },
    /// By a share link, whose URL stands for the folder `top`. `name` is that of what was shared.
    Guest { top: VfsPath, is_upload_only: bool, name: Arc<str>, expires: SystemTime },
}

/// What the login layer grants a request, as an extension. No [`DavRequest`] can be had without it.
#[derive(Clone)]
pub(crate) struct Admission {
    pub dav: Arc<Dav>,
    pub settings: DavSettings,
    pub fs: Arc<dyn Vfs>,
    pub user: Option<Arc<str>>,
    pub caller: Caller,
    pub prefix: VfsPath,
    pub path: VfsPath,
}

/// A request's method, URL and headers, as the client sent them.
pub(crate) struct Head {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
}

/// An admitted request, without its body. Handlers take it as an extractor.
pub(crate) struct DavRequest {
    pub dav: Arc<Dav>,
    pub settings: DavSettings,
    /// The tree as this caller may see and change it.
    pub fs: Arc<dyn Vfs>,
    /// None for an anonymous caller.
    pub user: Option<Arc<str>>,
    pub head: Head,
    pub client: Client,
    pub caller: Caller,
    /// The URL path under which the tree is served.
    pub prefix: VfsPath,
    pub path: VfsPath,
    pub memory: RequestMemory,
    /// Whether an answer waits for checksums that have not been worked out yet.
    pub awaits_checksums: bool,
    address: Option<IpAddr>,
}

impl<S: Sync> FromRequestParts<S> for DavRequest {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> HttpResult<Self> {
        let Admission { dav, settings, fs, user, caller, prefix, path } = parts
            .extensions
            .remove()
            .ok_or_else(|| HttpError::internal("the route has no login layer"))?;
        let memory = RequestMemory::of(&parts.extensions)?;
        // A link's guests must not use up the share of its maker.
        if let (Some(user), Caller::Member { .. }) = (&user, &caller) {
            Seat::claim(&parts.extensions, Occupant::User(user.clone()))?;
            memory.charge_to(user.clone());
        }
        let client = Client::of(&parts.headers);
        let (method, uri, headers) =
            (parts.method.clone(), parts.uri.clone(), parts.headers.clone());
        let head = Head { method, uri, headers };
        let address = parts.extensions.get().map(|&ClientAddress(address)| address);
        let mut request = Self {
            dav,
            settings,
            fs,
            user,
            head,
            client,
            caller,
            prefix,
            path,
            memory,
            awaits_checksums: true,
            address,
        };
        if client == Client::Explorer {
            request.path = Box::pin(request.path_finder().path_behind(&request.path)).await?;
        }
        Ok(request)
    }
}

impl DavRequest {
    /// The caller, as the audit trail names them.
    pub fn actor(&self) -> Actor {
        let actor = Actor { user: self.user.clone(), address: self.address, via: None };
        if matches!(self.caller, Caller::Guest { .. }) { actor.via("share link") } else { actor }
    }

    /// Adds what the caller has done to the audit trail.
    pub fn record(&self, action: Action, subject: impl Display, detail: impl Display) {
        self.dav.audit.record(&self.actor(), action, subject, detail);
    }

    /// A header that may appear once.
    pub fn header(&self, name: &str) -> HttpResult<Option<&str>> {
        let mut values = self.head.headers.get_all(name).into_iter();
        let Some(value) = values.next() else { return Ok(None) };
        if values.any(|other| other != value) {
            return Err(HttpError::bad_request(format!("the {name} header is given twice")));
        }
        let text = str::from_utf8(value.as_bytes());
        text.map(Some)
            .map_err(|_| HttpError::bad_request(format!("the {name} header is not UTF-8")))
    }

    /// A header read by `parse`; if that fails, the answer says what was `expected`.
    pub fn parsed<'a, T>(
        &'a self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> HttpResult<Option<T>> {
        let malformed = || HttpError::bad_request(format!("the {name} header must be {expected}"));
        self.header(name)?.map(|text| parse(text.trim()).ok_or_else(malformed)).transpose()
    }

    /// The href of the requested entry, which for a collection ends in a slash.
    pub fn href(&self, is_collection: bool) -> String {
        let mut href = url::echo(self.head.uri.path());
        if is_collection {
            href.push('/');
        }
        href
    }

    /// The href of any path.
    pub fn href_of(&self, path: &VfsPath, is_collection: bool) -> String {
        let slash = if is_collection { "/" } else { "" };
        format!("{}{}{slash}", url::href_of(&self.prefix), url::href_of(path))
    }

    pub fn has_trailing_slash(&self) -> bool {
        self.head.uri.path().ends_with('/')
    }

    fn path_finder(&self) -> PathFinder<'_> {
        // A guest's path has been confined as it was spelled.
        let names =
            matches!(self.caller, Caller::Member { .. }).then_some(&self.dav.caseless_names);
        PathFinder { fs: &*self.fs, user: &self.user, names }
    }

    /// The path that a URL in a header names; none if it lies outside the served tree.
    pub async fn path_of(&self, reference: &str) -> HttpResult<Option<VfsPath>> {
        let (path, true) = url::decode_beneath(url::split_reference(reference).1, &self.prefix)?
        else {
            return Ok(None);
        };
        Ok(Some(match self.client {
            Client::Explorer => Box::pin(self.path_finder().path_behind(&path)).await?,
            _ => path,
        }))
    }

    /// Like [`path_of`](Self::path_of), for where a MOVE or COPY goes.
    pub async fn destination_of(&self, reference: &str) -> HttpResult<Option<VfsPath>> {
        let found = self.path_of(reference).await?;
        if self.client != Client::Explorer
            || self.head.method != "MOVE"
            || found.as_ref() != Some(&self.path)
        {
            return Ok(found);
        }
        // The destination has found the source itself, so this is a rename of letter case alone.
        let shown = url::decode(url::split_reference(reference).1)?;
        let Some(folder) = self.path.parent() else { return Ok(found) };
        let exact = PathFinder { names: None, ..self.path_finder() };
        Ok(Some(Box::pin(exact.path_behind(&folder.join(shown.name())?)).await?))
    }

    /// Whether `authority` is a name under which this request reached the server.
    pub fn is_addressed_as(&self, authority: &str) -> bool {
        let headers = [HOST.as_str(), "x-forwarded-host"].map(|name| self.head.headers.get(name));
        let named = headers.into_iter().flatten().filter_map(|value| value.to_str().ok());
        let own = self.head.uri.authority().map(|authority| authority.as_str());
        let mut names = named.flat_map(|list| list.split(',')).chain(own).peekable();
        names.peek().is_none() || names.any(|name| url::is_same_server(name.trim(), authority))
    }

    /// The requested entry, which must be a file or a collection.
    pub async fn entry(&self, detail: Detail) -> HttpResult<Entry> {
        let entry =
            self.fs.stat(&self.path, Links::Follow, detail).await.map_err(|e| self.explain(e))?;
        match entry.kind {
            vfs_core::Kind::Other => {
                Err(self.path.error(ErrorKind::Forbidden, "not a regular file").into())
            }
            _ => Ok(entry),
        }
    }

    /// The entry that a DELETE or MOVE would take away: a link itself, not its target.
    pub async fn own_entry(&self) -> HttpResult<Entry> {
        let entry = self.fs.stat(&self.path, Links::Keep, Detail::Basic).await?;
        if entry.kind == vfs_core::Kind::File && self.has_trailing_slash() {
            return Err(self.path.error(ErrorKind::NotFound, "it is a file, not a folder").into());
        }
        Ok(entry)
    }

    /// Says why a history view is missing, where the storage keeps no history.
    pub fn explain(&self, error: vfs_core::Error) -> HttpError {
        if error.kind() == ErrorKind::NotFound
            && let Some(depth) = self.path.reserved_at()
            && !self.fs.capabilities(&self.path.take(depth)).history
        {
            let cause = "no history is kept here, so there are no versions and no trash";
            return HttpError::new(StatusCode::NOT_FOUND, cause);
        }
        error.into()
    }
}
