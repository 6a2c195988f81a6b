//! The conditional headers of RFC 9110 §13.

use axum::http::header::{
    IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
};
use axum::http::{HeaderMap, HeaderName, Method};
use vfs_core::Entry;

use super::{is_etag, stands_for_etag};
use crate::dav::clients::Client;
use crate::dav::request::Head;
use crate::http::dates::{parse_http_date, seconds};

/// What the conditional headers say about a request.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Proceed,
    NotModified,
    /// With the name of the header.
    Failed(&'static str),
}

/// The functions on conditional headers.
pub(crate) struct Conditions;

impl Conditions {
    pub fn are_in(headers: &HeaderMap) -> bool {
        headers.keys().any(|name| matches!(*name, IF_MATCH | IF_NONE_MATCH | IF_UNMODIFIED_SINCE))
    }

    /// In the order of §13.2.2.
    pub fn evaluate(head: &Head, current: Option<&Entry>) -> Verdict {
        let (headers, is_read) = (&head.headers, matches!(head.method, Method::GET | Method::HEAD));
        let is_newer_than = |name| Some(seconds(current?.modified) > date(headers, name)?);
        match lists_entry(headers, IF_MATCH, current) {
            Some(false) => return Verdict::Failed("If-Match"),
            None if is_newer_than(IF_UNMODIFIED_SINCE) == Some(true) => {
                return Verdict::Failed("If-Unmodified-Since");
            }
            _ => {}
        }
        // Finder and Windows revalidate by the date they were given, and a replacement may be older.
        let is_unchanged = || match Client::of(headers) {
            Client::Other | Client::LibreOffice | Client::Mirror => {
                is_newer_than(IF_MODIFIED_SINCE) == Some(false)
            }
            _ => current.is_some_and(|entry| {
                date(headers, IF_MODIFIED_SINCE) == Some(seconds(entry.modified))
            }),
        };
        match lists_entry(headers, IF_NONE_MATCH, current) {
            Some(true) if is_read => Verdict::NotModified,
            Some(true) => Verdict::Failed("If-None-Match"),
            None if is_read && is_unchanged() => Verdict::NotModified,
            _ => Verdict::Proceed,
        }
    }

    /// §13.1.5: whether a `Range` still refers to this version. A proxy's spelling of the tag does
    /// not do, since the client may hold compressed bytes.
    pub fn allow_range(headers: &HeaderMap, entry: &Entry) -> bool {
        headers.get(IF_RANGE).is_none_or(|value| {
            value.to_str().is_ok_and(|text| is_etag(text.trim(), entry.etag))
                || date(headers, IF_RANGE) == Some(seconds(entry.modified))
        })
    }
}

/// Whether the client that reads already has this version.
pub(crate) fn is_current(head: &Head, entry: &Entry) -> bool {
    Conditions::evaluate(head, Some(entry)) == Verdict::NotModified
}

/// A date that cannot be read counts as absent (§13.1.3, §13.1.4).
fn date(headers: &HeaderMap, name: HeaderName) -> Option<i64> {
    parse_http_date(headers.get(name)?.to_str().ok()?).map(seconds)
}

/// Whether the header lists the entry's tag; none without the header.
/// A tag that cannot be read matches nothing, for Joplin sends one with every write.
fn lists_entry(headers: &HeaderMap, name: HeaderName, entry: Option<&Entry>) -> Option<bool> {
    let mut values = headers.get_all(name).into_iter().peekable();
    values.peek()?;
    let mut tags = values.filter_map(|value| value.to_str().ok()).flat_map(|list| list.split(','));
    Some(entry.is_some_and(|entry| {
        tags.any(|tag| {
            let tag = tag.trim();
            tag == "*" || stands_for_etag(tag, entry.etag)
        })
    }))
}
