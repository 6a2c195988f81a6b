//! While requests queue up, their answers go out in bursts. A client or proxy on this machine then
//! wakes once for several, and not once for each.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// With fewer, holding an answer wakes another thread for nothing.
const LEAST_UNREAD: usize = 2;
/// More would go cold in the processor's cache.
const MOST_HELD: usize = 32;

/// Counts a server's connections that wait for a thread.
#[derive(Default)]
pub(super) struct Queue {
    /// With bytes to read.
    unread: AtomicUsize,
    /// With an answer that has let those go first.
    held: AtomicUsize,
}

/// Stands between a socket and its task, to count the connection as unread when it is woken.
struct Bell {
    queue: Arc<Queue>,
    has_rung: AtomicBool,
    task: AtomicWaker,
}

impl Bell {
    fn silence(&self) {
        if self.has_rung.swap(false, Relaxed) {
            self.queue.unread.fetch_sub(1, Relaxed);
        }
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        if !self.has_rung.swap(true, Relaxed) {
            self.queue.unread.fetch_add(1, Relaxed);
        }
        self.task.wake();
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        self.silence();
    }
}

#[derive(PartialEq)]
enum Step {
    /// Until the task gives its thread up.
    JustRead,
    Held,
    Other,
}

/// A stream whose answer, if it is ready at once, first goes to the back of the queue.
pub(super) struct Bursting<S> {
    stream: S,
    bell: Arc<Bell>,
    ring: Waker,
    step: Step,
}

impl<S> Bursting<S> {
    pub fn new(stream: S, queue: Arc<Queue>) -> Self {
        let bell = Arc::new(Bell { queue, has_rung: false.into(), task: AtomicWaker::new() });
        Self { stream, ring: bell.clone().into(), bell, step: Step::Other }
    }

    fn enter(&mut self, step: Step) {
        if std::mem::replace(&mut self.step, step) == Step::Held {
            self.bell.queue.held.fetch_sub(1, Relaxed);
        }
    }

    fn poll_turn(&mut self, cx: &mut Context) -> Poll<()> {
        let Queue { unread, held } = &*self.bell.queue;
        if self.step == Step::JustRead
            && unread.load(Relaxed) >= LEAST_UNREAD
            && held.load(Relaxed) < MOST_HELD
        {
            held.fetch_add(1, Relaxed);
            self.step = Step::Held;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.enter(Step::Other);
        Poll::Ready(())
    }
}

impl<S> Drop for Bursting<S> {
    fn drop(&mut self) {
        self.enter(Step::Other);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Bursting<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.bell.silence();
        this.bell.task.register(cx.waker());
        let read =
            Pin::new(&mut this.stream).poll_read(&mut Context::from_waker(&this.ring), buffer);
        if read.is_ready() && this.step != Step::Held {
            this.step = Step::JustRead;
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Bursting<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        std::task::ready!(self.poll_turn(cx));
        Pin::new(&mut self.stream).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        data: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        std::task::ready!(self.poll_turn(cx));
        Pin::new(&mut self.stream).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// A connection flushes before it gives its thread up.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.enter(Step::Other);
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use axum::http::request::Parts;
    use axum::response::Response;
    use futures_util::FutureExt;
    use prometheus_client::metrics::counter::Counter;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::sync::{Notify, watch};

    use super::*;
    use crate::net::http::{self, Answerer};
    use crate::net::watched::Watched;
    use crate::reply::Reply;

    /// The first is answered directly, and the second by hyper.
    const REQUESTS: [&[u8]; 2] = [b"GET / HTTP/1.1\r\n\r\n", b"GET / HTTP/1.0\r\n\r\n"];

    #[derive(Clone, Default)]
    struct Greeter {
        sent: Counter,
        /// Requests that were handled before anything was sent.
        early: Arc<AtomicUsize>,
        waits_for: Option<Arc<Notify>>,
    }

    impl Answerer for Greeter {
        async fn answer(&self, _: Box<Parts>, _: Body) -> Reply {
            self.early.fetch_add(usize::from(self.sent.get() == 0), Relaxed);
            if let Some(leave) = &self.waits_for {
                leave.notified().await;
            }
            Response::new(Body::from("hello")).into()
        }
    }

    impl Greeter {
        async fn serve(self, stream: tokio::io::DuplexStream, queue: Arc<Queue>) {
            let (_stop, stopping) = watch::channel(());
            let stream = Watched { stream, activity: Arc::default(), sent: self.sent.clone() };
            http::serve(Bursting::new(stream, queue), self, &stopping).await;
        }
    }

    /// How many of so many requests that come together are handled before anything is written.
    async fn first_burst(request: &[u8], count: usize, queue: &Arc<Queue>) -> usize {
        let (greeter, mut clients, mut tasks) =
            (Greeter::default(), Vec::new(), tokio::task::JoinSet::new());
        for _ in 0..count {
            let (client, stream) = tokio::io::duplex(1024);
            tasks.spawn(greeter.clone().serve(stream, queue.clone()));
            clients.push(client);
        }
        tokio::task::yield_now().await;
        for client in &mut clients {
            client.write_all(request).await.unwrap();
        }
        for mut client in clients {
            let mut answer = String::new();
            client.shutdown().await.unwrap();
            client.read_to_string(&mut answer).await.unwrap();
            assert!(answer.ends_with("\r\n\r\nhello"), "{answer}");
        }
        tasks.join_all().await;
        greeter.early.load(Relaxed)
    }

    #[tokio::test]
    async fn answers_wait_only_for_a_queue_and_only_so_many() {
        let queue = Arc::default();
        for request in REQUESTS {
            for (count, burst) in [(1, 1), (2, 1), (8, 7), (50, MOST_HELD + 1)] {
                assert_eq!(first_burst(request, count, &queue).await, burst, "of {count}");
            }
        }
    }

    #[tokio::test]
    async fn an_answer_that_has_waited_is_not_held() {
        for request in REQUESTS {
            let queue = Arc::new(Queue { unread: LEAST_UNREAD.into(), held: 0.into() });
            let ((mut client, stream), leave) = (tokio::io::duplex(1024), Arc::<Notify>::default());
            let greeter = Greeter { waits_for: Some(leave.clone()), ..Greeter::default() };
            let mut serving = Box::pin(greeter.clone().serve(stream, queue));
            client.write_all(request).await.unwrap();
            assert!(serving.as_mut().now_or_never().is_none());
            leave.notify_one();
            serving.as_mut().now_or_never();
            assert!(greeter.sent.get() > 0);
        }
    }

    #[tokio::test]
    async fn connections_that_end_leave_the_queue() {
        let (queue, mut cx) = (Arc::<Queue>::default(), Context::from_waker(Waker::noop()));
        let mut streams = Vec::new();
        for _ in 0..4 {
            let (mut client, stream) = tokio::io::duplex(8);
            let mut stream = Bursting::new(stream, queue.clone());
            assert!(std::pin::pin!(stream.read_u8()).poll(&mut cx).is_pending());
            client.write_u8(1).await.unwrap();
            streams.push(stream);
        }
        streams[0].read_u8().await.unwrap();
        assert!(Pin::new(&mut streams[0]).poll_write(&mut cx, b"answer").is_pending());
        let counts = || (queue.unread.load(Relaxed), queue.held.load(Relaxed));
        assert_eq!(counts(), (3, 1));
        drop(streams);
        assert_eq!(counts(), (0, 0));
    }
}
