//! The request headers of HTTP and WebDAV.

pub(crate) mod checksums;
pub(crate) mod conditions;
pub(crate) mod describe;
pub(crate) mod if_header;
pub(crate) mod range;

use std::time::{Duration, SystemTime};

use axum::http::HeaderName;
use vfs_core::ETag;

use super::{DavRequest, limits};
use crate::http::{HttpResult, dates};

pub(crate) const IF: HeaderName = HeaderName::from_static("if");
pub(crate) const OC_MTIME: HeaderName = HeaderName::from_static("x-oc-mtime");

/// The value of the `Depth` header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    Zero,
    One,
    Infinity,
}

/// Infinity when the header is absent (RFC 4918 §9.1, §9.6.1, §9.8.3, §9.10.3).
pub(crate) fn depth(request: &DavRequest) -> HttpResult<Depth> {
    let depth = request.parsed("Depth", "0, 1 or infinity", |text| match text {
        "0" => Some(Depth::Zero),
        "1" => Some(Depth::One),
        _ => text.eq_ignore_ascii_case("infinity").then_some(Depth::Infinity),
    });
    Ok(depth?.unwrap_or(Depth::Infinity))
}

/// The modification time that rclone and ownCloud clients want the file to have.
pub(crate) fn wanted_time(request: &DavRequest) -> HttpResult<Option<SystemTime>> {
    request.parsed("X-OC-Mtime", "a time in seconds since 1970", dates::parse_file_time)
}

/// Windows XP leaves the angle brackets off.
pub(crate) fn lock_token(request: &DavRequest) -> HttpResult<Option<&str>> {
    Ok(request.header("Lock-Token")?.map(|text| text.trim().trim_matches(['<', '>'])))
}

/// The first choice in a `Timeout` header that can be read, made finite.
pub(crate) fn parse_timeout(text: &str) -> Option<Duration> {
    text.split(',').find_map(|choice| match choice.trim().to_ascii_lowercase().as_str() {
        "infinite" => Some(limits::MAX_LOCK_TIMEOUT),
        choice => {
            let seconds = range::saturating_number(choice.strip_prefix("second-")?)?;
            Some(Duration::from_secs(seconds.max(1)).min(limits::MAX_LOCK_TIMEOUT))
        }
    })
}

/// Whether `quoted` is exactly the strong tag `etag`.
pub(crate) fn is_etag(quoted: &str, etag: ETag) -> bool {
    matches!(quoted.as_bytes(), [b'"', digits @ .., b'"'] if digits == etag.to_hex())
}

/// Like [`is_etag`], but also as a proxy that compresses passes the tag on: nginx makes it weak, and
/// Apache and Caddy add the coding. All our tags are strong, so these can mean no other content.
pub(crate) fn stands_for_etag(quoted: &str, etag: ETag) -> bool {
    match quoted.strip_prefix("W/").unwrap_or(quoted).as_bytes() {
        [b'"', tag @ .., b'"'] => {
            matches!(tag.strip_prefix(&etag.to_hex()), Some(b"" | b"-gzip" | b"-br" | b"-zstd"))
        }
        _ => false,
    }
}
