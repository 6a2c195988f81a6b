//! Answers the usual requests of HTTP/1.1 with less work than hyper needs: those that arrive whole
//! at once, and whose end is beyond doubt. From the first other one on, the connection is hyper's.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::CONNECTION;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method};
use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::poll_immediate;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::request::{self, Parsed};
use super::response::{self, Framing};
use super::{Answerer, Rest};
use crate::reply::{Reply, WholeFile};
use crate::waking::when_woken;

const READ_BYTES: usize = 16 << 10;
/// How long the rest of a request may take.
const PATIENCE: Duration = Duration::from_millis(20);

struct Direct<S> {
    stream: S,
    unread: Bytes,
    buffer: BytesMut,
    out: Vec<u8>,
    /// The last request's or answer's, for their room.
    headers: HeaderMap,
}

enum Next {
    Request(Box<Parts>, Body),
    Unusual,
    End,
}

/// None once the connection has ended.
pub(super) async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    answerer: &impl Answerer,
    stopping: &watch::Receiver<()>,
) -> Option<Rest<S>> {
    let (unread, buffer, out, headers) = Default::default();
    let (mut direct, mut has_answered) = (Direct { stream, unread, buffer, out, headers }, false);
    let mut told = stopping.clone();
    let mut stop = std::pin::pin!(when_woken(told.changed()));
    loop {
        let (head, body) = match direct.next(stop.as_mut()).await.ok()? {
            Next::Request(head, body) => (head, body),
            Next::Unusual => {
                let unread = direct.unread.to_vec();
                return Some(Rest { stream: direct.stream, unread, has_answered });
            }
            Next::End => break,
        };
        let answers_head = head.method == Method::HEAD;
        let mut answer = std::pin::pin!(answerer.answer(head, body));
        let reply = match poll_immediate(&mut answer).await {
            Some(reply) => reply,
            None => {
                // As hyper does, which tells the stream that this answer has waited.
                direct.stream.flush().await.ok()?;
                answer.await
            }
        };
        let is_stopping = stopping.has_changed().unwrap_or(true);
        let is_last = direct.send(reply, answers_head, is_stopping).await.ok()?;
        has_answered = true;
        if is_last {
            break;
        }
        if !direct.unread.is_empty() {
            // Other connections go before a pipelined request.
            tokio::task::yield_now().await;
        }
    }
    let _ = direct.stream.shutdown().await;
    None
}

impl<S: AsyncRead + AsyncWrite + Unpin> Direct<S> {
    /// Tells whether it was the last.
    async fn send(
        &mut self,
        reply: Reply,
        answers_head: bool,
        is_stopping: bool,
    ) -> io::Result<bool> {
        let (mut head, body) = match reply {
            Reply::File(WholeFile { description, content, spare })
                if !is_stopping && !answers_head =>
            {
                self.headers = spare;
                response::send_file(&mut self.stream, &mut self.out, &description, content).await?;
                return Ok(false);
            }
            reply => reply.into_response().into_parts(),
        };
        if is_stopping {
            head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let is_last = head.headers.get(CONNECTION).is_some_and(|value| value == "close");
        let (body, framing) = match response::push_head(&mut self.out, &head, &body, answers_head) {
            Some(framing) => (body, framing),
            None => (Body::empty(), Framing::Length(0)),
        };
        self.headers = head.headers;
        response::send(&mut self.stream, &mut self.out, body, framing).await.map(|()| is_last)
    }

    async fn next(&mut self, stop: Pin<&mut impl Future>) -> io::Result<Next> {
        if self.unread.is_empty() {
            // Lets go of the buffer, which can then be used again.
            self.unread = Bytes::new();
            if !self.buffer.try_reclaim(READ_BYTES) && self.buffer.capacity() < READ_BYTES / 2 {
                self.buffer.reserve(READ_BYTES);
            }
            let count = tokio::select! {
                biased;
                count = self.stream.read_buf(&mut self.buffer) => count?,
                _ = stop => 0,
            };
            if count == 0 {
                return Ok(Next::End);
            }
            self.unread = self.buffer.split().freeze();
        }
        let mut deadline = None;
        loop {
            let least_bytes = match request::parse(&self.unread, &mut self.headers) {
                Parsed::Whole(head, body, length) => {
                    self.unread.advance(length);
                    let body = if body.is_empty() { Body::empty() } else { body.into() };
                    return Ok(Next::Request(head, body));
                }
                Parsed::Partial(least_bytes) => least_bytes,
                Parsed::Unusual => return Ok(Next::Unusual),
            };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
            if !Box::pin(self.read_on(least_bytes, deadline)).await? {
                return Ok(Next::Unusual);
            }
        }
    }

    /// Tells whether there are so many unread bytes in time.
    async fn read_on(&mut self, least_bytes: usize, deadline: Instant) -> io::Result<bool> {
        self.buffer.reserve(least_bytes.max(READ_BYTES));
        self.buffer.extend_from_slice(&self.unread);
        while self.buffer.len() < least_bytes
            && let Ok(count) = timeout_at(deadline, self.stream.read_buf(&mut self.buffer)).await
            && count? > 0
        {}
        self.unread = self.buffer.split().freeze();
        Ok(self.unread.len() >= least_bytes)
    }
}
