use std::sync::Arc;

use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use vfs_core::{Detail, Entry, ErrorKind, Links, Vfs, VfsPath};

use super::clients::{Client, path_behind};
use super::{Dav, Settings};
use crate::http::{HttpError, HttpResult, empty, url};
use crate::web::Caller;

/// One authenticated request, without its body.
pub(crate) struct DavRequest {
    pub dav: Arc<Dav>,
    pub settings: Settings,
    /// The tree as this caller may see and change it.
    pub fs: Arc<dyn Vfs>,
    /// None for an anonymous caller.
    pub user: Option<Arc<str>>,
    pub head: Box<Parts>,
    pub client: Client,
    pub caller: Caller,
    /// The URL path under which the tree is served.
    pub prefix: VfsPath,
    pub path: VfsPath,
}

impl DavRequest {
    /// Turns the path as the client was shown it into the real one.
    pub async fn with_real_path(mut self) -> HttpResult<Self> {
        if self.client == Client::Explorer {
            self.path = Box::pin(path_behind(&*self.fs, &self.path)).await?;
        }
        Ok(self)
    }

    /// A header that may appear once.
    pub fn header(&self, name: &str) -> HttpResult<Option<&str>> {
        // Most are absent, and the map would first have to parse and hash the name.
        let headers = &self.head.headers;
        let Some(key) = headers.keys().find(|key| key.as_str().eq_ignore_ascii_case(name)) else {
            return Ok(None);
        };
        let mut values = headers.get_all(key).into_iter();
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

    /// A response without a body yet. Its headers take the room of the request's, which are gone then.
    pub fn response(&mut self, status: StatusCode, media_type: &'static str) -> Response {
        let mut response = empty(status);
        let headers = response.headers_mut();
        std::mem::swap(headers, &mut self.head.headers);
        headers.clear();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
        response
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

    /// The path that a URL in a header names; none if it lies outside the served tree.
    pub async fn path_of(&self, reference: &str) -> HttpResult<Option<VfsPath>> {
        let (path, true) = url::decode_beneath(url::split_reference(reference).1, &self.prefix)?
        else {
            return Ok(None);
        };
        Ok(Some(match self.client {
            Client::Explorer => path_behind(&*self.fs, &path).await?,
            _ => path,
        }))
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
            let cause = "no history is kept here: versions, trash and snapshots need a db: store";
            return HttpError::new(StatusCode::NOT_FOUND, cause);
        }
        error.into()
    }
}
