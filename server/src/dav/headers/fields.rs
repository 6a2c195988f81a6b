//! The response headers that describe a file.

use std::time::SystemTime;

use axum::http::header::*;
use axum::response::Response;
use vfs_core::{ETag, Entry};

use crate::http::dates;

/// Takes headers that it does not have yet.
pub(crate) trait Fields {
    fn fixed(&mut self, name: HeaderName, value: &'static str);
    /// `value` is printable ASCII.
    fn made(&mut self, name: HeaderName, value: &[u8]);
}

impl Fields for HeaderMap {
    #[inline]
    fn fixed(&mut self, name: HeaderName, value: &'static str) {
        self.insert(name, HeaderValue::from_static(value));
    }

    fn made(&mut self, name: HeaderName, value: &[u8]) {
        if let Ok(value) = HeaderValue::from_bytes(value) {
            self.insert(name, value);
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Validators {
    etag: ETag,
    modified: SystemTime,
}

impl Validators {
    pub fn of(entry: &Entry) -> Self {
        // RFC 9110 §8.8.2.1: a date in the future would make later changes look old.
        Self { etag: entry.etag, modified: entry.modified.min(SystemTime::now()) }
    }

    pub fn add_to(&self, fields: &mut impl Fields) {
        let mut quoted = [b'"'; 34];
        quoted[1..33].copy_from_slice(&self.etag.to_hex());
        fields.made(ETAG, &quoted);
        dates::with_http_date(self.modified, |date| fields.made(LAST_MODIFIED, date.as_bytes()));
    }

    /// Has a cache ask with them before each use.
    pub fn add_for_caches(&self, fields: &mut impl Fields) {
        fields.fixed(CACHE_CONTROL, "private, no-cache");
        self.add_to(fields);
    }
}

/// All but a file's length.
pub(crate) struct Description {
    pub media_type: &'static str,
    pub validators: Validators,
}

impl Description {
    pub fn add_to(&self, fields: &mut impl Fields) {
        fields.fixed(CONTENT_TYPE, self.media_type);
        fields.fixed(ACCEPT_RANGES, "bytes");
        fields.fixed(X_CONTENT_TYPE_OPTIONS, "nosniff");
        if may_run_script(self.media_type) {
            fields.fixed(CONTENT_SECURITY_POLICY, "sandbox");
        }
        self.validators.add_for_caches(fields);
    }

    /// It has no body yet. Its headers take the room of the `spare` ones.
    pub fn response(&self, mut spare: HeaderMap) -> Response {
        spare.clear();
        self.add_to(&mut spare);
        let mut response = Response::default();
        *response.headers_mut() = spare;
        response
    }
}

/// All but the types known to be inert. Browsers refuse to show PDF and media in a sandbox.
fn may_run_script(media_type: &str) -> bool {
    let is_media = ["image/", "audio/", "video/"].iter().any(|kind| media_type.starts_with(kind));
    media_type.ends_with("xml")
        || !(is_media || matches!(media_type, "application/pdf" | "application/octet-stream"))
}
