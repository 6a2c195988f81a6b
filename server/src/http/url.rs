//! Between URL paths and filesystem paths.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use vfs_core::VfsPath;

use crate::http::{HttpError, HttpResult};

/// Finder needs all but the unreserved characters escaped.
const IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub(crate) fn push_name(href: &mut String, name: &str) {
    href.extend(utf8_percent_encode(name, IN_NAMES));
}

/// The href of a path, without a trailing slash: empty for the root.
pub(crate) fn href_of(path: &VfsPath) -> String {
    let mut href = String::new();
    for name in path.segments() {
        href.push('/');
        push_name(&mut href, name);
    }
    href
}

/// A URL path as the client spelled it, for Joplin compares hrefs with it literally, but made a
/// legal URI and without a trailing slash.
pub(crate) fn echo(raw: &str) -> String {
    let mut href = String::with_capacity(raw.len() + 1);
    for segment in raw.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
        href.push('/');
        let is_legal =
            |byte: u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=:@".contains(&byte);
        match segment.bytes().all(is_legal) && has_whole_escapes(segment) {
            true => href.push_str(segment),
            false => push_name(&mut href, &percent_decode_str(segment).decode_utf8_lossy()),
        }
    }
    href
}

/// The path beneath `prefix` and true, or else the whole path and false.
pub(crate) fn decode_beneath(raw: &str, prefix: &VfsPath) -> HttpResult<(VfsPath, bool)> {
    let whole = decode(raw)?;
    let is_inside = whole.starts_with(prefix);
    Ok((if is_inside && !prefix.is_root() { whole.skip(prefix.depth()) } else { whole }, is_inside))
}

fn has_whole_escapes(segment: &str) -> bool {
    let is_hex = |pair: &[u8]| pair.iter().all(u8::is_ascii_hexdigit);
    segment.split('%').skip(1).all(|rest| rest.as_bytes().get(..2).is_some_and(is_hex))
}

/// Decodes a URL path. `..` and encoded separators are refused, not interpreted.
pub(crate) fn decode(raw: &str) -> HttpResult<VfsPath> {
    if !raw.starts_with('/') {
        return Err(HttpError::bad_request("a path must start with '/'"));
    }
    let mut path = VfsPath::root();
    for segment in raw.split('/').filter(|segment| !matches!(*segment, "" | ".")) {
        if !has_whole_escapes(segment) {
            return Err(HttpError::bad_request("a '%' in a path must be written as %25"));
        }
        let name = percent_decode_str(segment).decode_utf8();
        path.push(&name.map_err(|_| HttpError::bad_request("the path is not UTF-8"))?)?;
    }
    Ok(path)
}

/// The authority, if any, and the path of a URL that came in a header.
pub(crate) fn split_reference(reference: &str) -> (Option<&str>, &str) {
    let reference = reference.split('?').next().unwrap_or_default();
    match reference.split_once("://") {
        Some((scheme, rest)) if !scheme.contains('/') => {
            let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            (authority.rsplit('@').next(), if path.is_empty() { "/" } else { path })
        }
        _ => (None, reference),
    }
}

/// Whether two authorities name one server. Proxies often drop the port, so one left out agrees.
pub(crate) fn is_same_server(one: &str, other: &str) -> bool {
    fn split(authority: &str) -> (&str, Option<&str>) {
        match authority.rsplit_once(':') {
            Some((host, port)) if !port.contains(']') => (host, Some(port)),
            _ => (authority, None),
        }
    }
    let ((host, port), (other_host, other_port)) = (split(one), split(other));
    host.eq_ignore_ascii_case(other_host) && port.zip(other_port).is_none_or(|(a, b)| a == b)
}
