//! Answers the usual requests of HTTP/1.1 with less work than hyper needs: those that arrive whole
//! at once, and whose end is beyond doubt. From the first other one on, the connection is hyper's.

use std::io;
use std::pin::{Pin, pin};
use std::time::Duration;

use axum::body::Body;
use axum::http::header::CONNECTION;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::repeat::{Earlier, Meaning, Repeat};
use super::request::{self, Parsed};
use super::response::{self, Framing, Gathered};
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
    /// The last request's or answer's, for their room.
    headers: HeaderMap,
}

/// None once the connection has ended.
pub(super) async fn serve<S: AsyncRead + AsyncWrite + Unpin, A: Answerer>(
    stream: S,
    answerer: &A,
    stopping: &watch::Receiver<()>,
) -> Option<Rest<S>> {
    let (unread, buffer, headers) = Default::default();
    let (mut direct, mut has_answered) = (Direct { stream, unread, buffer, headers }, false);
    let (mut told, mut earlier) = (stopping.clone(), Earlier::new());
    let mut stop = pin!(when_woken(told.changed()));
    while direct.has_more(stop.as_mut()).await.ok()? {
        let Some((reply, answers_head)) = direct.answer(answerer, &mut earlier).await.ok()? else {
            let unread = direct.unread.to_vec();
            return Some(Rest { stream: direct.stream, unread, has_answered });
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
    /// Answers the next request if it is like an earlier one, and needs no more than that did.
    async fn follow<A: Answerer>(
        &mut self,
        answerer: &A,
        earlier: &mut Earlier<A::Precedent>,
    ) -> Option<Reply> {
        let Repeat { meaning, target, length } = earlier.find(&self.unread)?;
        if let Meaning::Unknown = meaning
            && let Parsed::Whole(head, body, _) = request::parse(&self.unread, &mut self.headers)
        {
            let precedent = Box::pin(answerer.precedent(&head, body)).await;
            *meaning = precedent.map_or(Meaning::NoPrecedent, Meaning::Precedent);
            self.headers = head.headers;
        }
        let Meaning::Precedent(precedent) = meaning else { return None };
        answerer.follow(precedent, target).await.inspect(|_| self.unread.advance(length))
    }

    /// Answers the next request unless it is unusual, and tells whether it was a HEAD.
    async fn answer<A: Answerer>(
        &mut self,
        answerer: &A,
        earlier: &mut Earlier<A::Precedent>,
    ) -> io::Result<Option<(Reply, bool)>> {
        let mut deadline = None;
        let (head, body, length) = loop {
            if let Some(reply) = self.follow(answerer, earlier).await {
                return Ok(Some((reply, false)));
            }
            let least_bytes = match request::parse(&self.unread, &mut self.headers) {
                Parsed::Whole(head, body, length) => break (head, body, length),
                Parsed::Partial(least_bytes) => least_bytes,
                Parsed::Unusual => return Ok(None),
            };
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
            if !Box::pin(self.read_on(least_bytes, deadline)).await? {
                return Ok(None);
            }
        };
        let answers_head = head.method == Method::HEAD;
        let body = if body.is_empty() { Body::empty() } else { body.into() };
        let reply = answerer.answer(head, body).await;
        if matches!(reply, Reply::File(_)) || reply.status() == StatusCode::MULTI_STATUS {
            earlier.keep(&self.unread[..length]);
        }
        self.unread.advance(length);
        Ok(Some((reply, answers_head)))
    }

    /// Tells whether it was the last.
    async fn send(
        &mut self,
        reply: Reply,
        answers_head: bool,
        is_stopping: bool,
    ) -> io::Result<bool> {
        let out = &mut Gathered::default().0;
        let (mut head, body) = match reply {
            Reply::File(WholeFile { description, content, spare })
                if !is_stopping && !answers_head =>
            {
                self.headers = spare;
                response::send_file(&mut self.stream, out, &description, content).await?;
                return Ok(false);
            }
            reply => reply.into_response().into_parts(),
        };
        if is_stopping {
            head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let is_last = head.headers.get(CONNECTION).is_some_and(|value| value == "close");
        let (body, framing) = match response::push_head(out, &head, &body, answers_head) {
            Some(framing) => (body, framing),
            None => (Body::empty(), Framing::Length(0)),
        };
        self.headers = head.headers;
        response::send(&mut self.stream, out, body, framing).await.map(|()| is_last)
    }

    /// Waits for the start of a request.
    async fn has_more(&mut self, stop: Pin<&mut impl Future>) -> io::Result<bool> {
        if self.unread.is_empty() {
            // Lets go of the buffer, which can then be used again.
            self.unread = Bytes::new();
            if !self.buffer.try_reclaim(READ_BYTES) && self.buffer.capacity() < READ_BYTES / 2 {
                self.buffer.reserve(READ_BYTES);
            }
            tokio::select! {
                biased;
                count = self.stream.read_buf(&mut self.buffer) => count?,
                _ = stop => 0,
            };
            self.unread = self.buffer.split().freeze();
        }
        Ok(!self.unread.is_empty())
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
