//! Tells a request whose framing leaves no doubt from all others.

use std::mem::MaybeUninit;

use axum::http::header::{CONNECTION, CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING, UPGRADE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri};
use bytes::Bytes;
use constant_time_eq::constant_time_eq;
use httparse::Header;

pub(super) const MOST_HEAD_BYTES: usize = 16 << 10;
const MOST_HEADERS: usize = 32;
const MOST_BODY_BYTES: usize = 64 << 10;

pub(super) enum Parsed {
    /// With its body, which ends after so many bytes.
    Whole(Box<Parts>, Bytes, usize),
    /// It will have at least so many bytes.
    Partial(usize),
    Unusual,
}

/// The request that `bytes` begin with. Its headers are the `spare` ones, or take their room.
pub(super) fn parse(bytes: &Bytes, spare: &mut HeaderMap) -> Parsed {
    usual(bytes, spare).unwrap_or(Parsed::Unusual)
}

fn usual(bytes: &Bytes, spare: &mut HeaderMap) -> Option<Parsed> {
    let mut room = [const { MaybeUninit::uninit() }; MOST_HEADERS];
    let (mut request, start) =
        (httparse::Request::new(&mut []), &bytes[..bytes.len().min(MOST_HEAD_BYTES)]);
    let httparse::Status::Complete(head_bytes) =
        request.parse_with_uninit_headers(start, &mut room).ok()?
    else {
        return (bytes.len() < MOST_HEAD_BYTES).then_some(Parsed::Partial(bytes.len() + 1));
    };
    let (method, target) = (Method::from_bytes(request.method?.as_bytes()).ok()?, request.path?);
    if request.version != Some(1) || method == Method::CONNECT || !target.starts_with('/') {
        return None;
    }
    take_headers(request.headers, bytes, spare)?;
    let mut length = None;
    for (name, value) in &*spare {
        match *name {
            TRANSFER_ENCODING | EXPECT | UPGRADE => return None,
            CONNECTION if !value.as_bytes().eq_ignore_ascii_case(b"keep-alive") => return None,
            CONTENT_LENGTH if length.is_some() => return None,
            CONTENT_LENGTH => length = Some(body_length(value.as_bytes())?),
            _ => {}
        }
    }
    let end = head_bytes + length.unwrap_or(0);
    if bytes.len() < end {
        return Some(Parsed::Partial(end));
    }
    let mut head = Box::new(Request::new(()).into_parts().0);
    head.uri = Uri::from_maybe_shared(bytes.slice_ref(target.as_bytes())).ok()?;
    (head.method, head.headers) = (method, std::mem::take(spare));
    Some(Parsed::Whole(head, bytes.slice(head_bytes..end), end))
}

/// A client's requests often have the same ones. A proxy sends many callers over one connection, so
/// the comparison must not tell how much of another's password was guessed.
fn take_headers(lines: &[Header], bytes: &Bytes, headers: &mut HeaderMap) -> Option<()> {
    let is_same = |((name, value), line): ((&HeaderName, &HeaderValue), &Header)| {
        name.as_str().eq_ignore_ascii_case(line.name)
            && constant_time_eq(value.as_bytes(), line.value)
    };
    if headers.len() != lines.len() || !headers.iter().zip(lines).all(is_same) {
        headers.clear();
        for Header { name, value } in lines {
            let value = HeaderValue::from_maybe_shared(bytes.slice_ref(value)).ok()?;
            headers.append(HeaderName::from_bytes(name.as_bytes()).ok()?, value);
        }
    }
    Some(())
}

fn body_length(digits: &[u8]) -> Option<usize> {
    let text = str::from_utf8(digits).ok().filter(|_| digits.iter().all(u8::is_ascii_digit))?;
    text.parse().ok().filter(|&length| length <= MOST_BODY_BYTES)
}
