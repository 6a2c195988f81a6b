//! Writes a response as hyper would.

use std::cell::Cell;
use std::io::{self, Write};

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use axum::http::header::*;
use axum::http::response::Parts;
use bytes::{Buf, Bytes};
use futures_util::future::poll_immediate;
use http_body_util::BodyExt;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::dav::clients::EXACT_SPELLINGS;
use crate::dav::headers::fields::{Description, Fields};
use crate::http::dates;

/// Pieces are copied and sent together up to this size.
const GATHERED_BYTES: usize = 16 << 10;

thread_local!(static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

/// What is yet to be sent. Answers use their thread's buffer in turn, so that it stays in the
/// processor's cache, and an idle connection has none.
pub(super) struct Gathered(pub Vec<u8>);

impl Default for Gathered {
    fn default() -> Self {
        Self(SPARE.take())
    }
}

impl Drop for Gathered {
    fn drop(&mut self) {
        self.0.clear();
        let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.0)));
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Framing {
    /// How much is still owed.
    Length(u64),
    Chunked,
}

/// Tells how the body follows, if one does.
pub(super) fn push_head(
    out: &mut Vec<u8>,
    head: &Parts,
    body: &Body,
    answers_head: bool,
) -> Option<Framing> {
    out.extend_from_slice(b"HTTP/1.1 ");
    out.extend_from_slice(head.status.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(head.status.canonical_reason().unwrap_or("<none>").as_bytes());
    out.extend_from_slice(b"\r\n");
    let mut announced = None;
    for (name, value) in &head.headers {
        if matches!(*name, CONTENT_LENGTH) {
            announced = value.to_str().ok().and_then(|digits| digits.parse().ok());
        }
        push_field(out, name, value.as_bytes());
    }
    let framing = match (announced, body.size_hint().exact()) {
        _ if matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) => None,
        (Some(length), _) => Some(Framing::Length(length)),
        (None, None | Some(0)) if answers_head => None,
        (None, Some(length)) => {
            push_length(out, length);
            Some(Framing::Length(length))
        }
        (None, None) => {
            out.extend_from_slice(b"Transfer-Encoding: chunked\r\n");
            Some(Framing::Chunked)
        }
    };
    end_head(out);
    framing.filter(|_| !answers_head)
}

fn push_length(out: &mut Vec<u8>, length: u64) {
    out.made(CONTENT_LENGTH, itoa::Buffer::new().format(length).as_bytes());
}

fn end_head(out: &mut Vec<u8>) {
    out.extend_from_slice(b"Date: ");
    dates::push_present_date(out);
    out.extend_from_slice(b"\r\n\r\n");
}

impl Fields for Vec<u8> {
    #[inline(always)]
    fn fixed(&mut self, name: HeaderName, value: &'static str) {
        push_field(self, &name, value.as_bytes());
    }

    #[inline(always)]
    fn made(&mut self, name: HeaderName, value: &[u8]) {
        push_field(self, &name, value);
    }
}

/// Inlined, a known name takes no search.
#[inline(always)]
fn push_field(out: &mut Vec<u8>, name: &HeaderName, value: &[u8]) {
    match *name {
        ACCEPT_RANGES => out.extend_from_slice(b"Accept-Ranges: "),
        CACHE_CONTROL => out.extend_from_slice(b"Cache-Control: "),
        CONTENT_LENGTH => out.extend_from_slice(b"Content-Length: "),
        CONTENT_SECURITY_POLICY => out.extend_from_slice(b"Content-Security-Policy: "),
        CONTENT_TYPE => out.extend_from_slice(b"Content-Type: "),
        ETAG => out.extend_from_slice(b"Etag: "),
        LAST_MODIFIED => out.extend_from_slice(b"Last-Modified: "),
        X_CONTENT_TYPE_OPTIONS => out.extend_from_slice(b"X-Content-Type-Options: "),
        _ => {
            push_name(out, name.as_str());
            out.extend_from_slice(b": ");
        }
    }
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

fn push_name(out: &mut Vec<u8>, name: &str) {
    if let Some(exact) = EXACT_SPELLINGS.iter().find(|exact| exact.eq_ignore_ascii_case(name)) {
        return out.extend_from_slice(exact.as_bytes());
    }
    let start = out.len();
    out.extend_from_slice(name.as_bytes());
    for word in out[start..].split_mut(|&byte| byte == b'-') {
        word.first_mut().map(u8::make_ascii_uppercase);
    }
}

pub(super) async fn send_file(
    stream: &mut (impl AsyncWrite + Unpin),
    out: &mut Vec<u8>,
    description: &Description,
    content: Bytes,
) -> io::Result<()> {
    out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    description.add_to(out);
    push_length(out, content.len() as u64);
    end_head(out);
    push_piece(stream, out, &content, b"").await?;
    drop(content);
    flush(stream, out).await
}

/// Sends what is in `out`, and then the body. After an error the connection must end, so that the
/// client cannot take the part for the whole.
pub(super) async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    out: &mut Vec<u8>,
    body: Body,
    framing: Framing,
) -> io::Result<()> {
    let ended = push_body(stream, out, body, framing).await;
    flush(stream, out).await.and(ended)
}

/// Leaves in `out` only what it has not tried to send.
async fn push_body(
    stream: &mut (impl AsyncWrite + Unpin),
    out: &mut Vec<u8>,
    mut body: Body,
    mut framing: Framing,
) -> io::Result<()> {
    while !body.is_end_stream() {
        let frame = match poll_immediate(body.frame()).await {
            Some(frame) => frame,
            None => {
                flush(stream, out).await?;
                body.frame().await
            }
        };
        let Some(frame) = frame else { break };
        let piece = frame.map_err(io::Error::other)?.into_data().unwrap_or_default();
        let end: &[u8] = match &mut framing {
            _ if piece.is_empty() => continue,
            Framing::Length(owed) => {
                *owed = owed.checked_sub(piece.len() as u64).ok_or_else(wrong_length)?;
                b""
            }
            Framing::Chunked => {
                write!(out, "{:X}\r\n", piece.len())?;
                b"\r\n"
            }
        };
        push_piece(stream, out, &piece, end).await?;
    }
    match framing {
        Framing::Length(0) => {}
        Framing::Length(_) => return Err(wrong_length()),
        Framing::Chunked => out.extend_from_slice(b"0\r\n\r\n"),
    }
    Ok(())
}

async fn push_piece(
    stream: &mut (impl AsyncWrite + Unpin),
    out: &mut Vec<u8>,
    piece: &[u8],
    end: &[u8],
) -> io::Result<()> {
    if out.len() + piece.len() <= GATHERED_BYTES {
        out.extend_from_slice(piece);
        out.extend_from_slice(end);
        return Ok(());
    }
    let written = stream.write_all_buf(&mut Buf::chain(&out[..], piece).chain(end)).await;
    out.clear();
    written
}

async fn flush(stream: &mut (impl AsyncWrite + Unpin), out: &mut Vec<u8>) -> io::Result<()> {
    let written = stream.write_all(out).await;
    out.clear();
    written?;
    stream.flush().await
}

fn wrong_length() -> io::Error {
    io::Error::other("the body is not as long as announced")
}
