//! The parsers, as `fuzz/` calls them. Each panics if a result breaks its promise.

use crate::dav::headers::{if_header, parse_timeout, range};
use crate::dav::{limits, xml};
use crate::http::url;

/// Each child of a body's root, as it would be stored and reported.
pub fn properties(body: &[u8]) -> Vec<String> {
    let Ok(root) = xml::parse_body(body, None) else { return Vec::new() };
    let report = |element: &xml::Element| {
        let mut stored = element.detached(&[&root]);
        let again = xml::parse(&stored).unwrap_or_else(|error| panic!("{error:?}: {stored}"));
        assert_eq!((&again.name, again.text()), (&element.name, element.text()));
        element.name.write_empty(&mut stored);
        stored
    };
    root.elements().map(report).collect()
}

/// `If`, `Range`, `Content-Range`, `Timeout` and `Destination`.
pub fn headers(bytes: &[u8]) {
    let Ok(text) = str::from_utf8(bytes) else { return };
    let lists = if_header::parse(text).unwrap_or_default();
    assert!(lists.iter().all(|list| !list.tests.is_empty()));
    for size in [0, 1, 1000, u64::MAX] {
        let ranges = range::parse(text, size).ok().flatten().unwrap_or_default();
        assert!(ranges.iter().all(|range| range.start < range.end && range.end <= size));
    }
    if let Some((range, total)) = range::parse_content_range(text) {
        assert!(range.start < range.end && total.is_none_or(|total| range.end <= total));
    }
    assert!(parse_timeout(text).is_none_or(|time| time <= limits::MAX_LOCK_TIMEOUT));
    let (authority, path) = url::split_reference(text);
    assert!(authority.is_none_or(|authority| url::is_same_server(authority, authority)));
    paths(path.as_bytes());
}

/// A URL's path.
pub fn paths(bytes: &[u8]) {
    let Some((raw, path)) =
        str::from_utf8(bytes).ok().and_then(|raw| Some((raw, url::decode(raw).ok()?)))
    else {
        return;
    };
    assert!(path.segments().all(|name| !matches!(name, "" | "." | "..") && !name.contains('\0')));
    assert_eq!(path.folded().depth(), path.depth());
    for href in [url::href_of(&path), url::echo(raw)] {
        assert!(href.bytes().all(|byte| byte.is_ascii_graphic()));
        assert_eq!(url::decode(&(href + "/")).ok().as_ref(), Some(&path));
    }
}
