use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::time::Instant;

use super::line::Line;
use super::watched::{Activity, Watched};
use super::{Peer, Tls, http, tcp};
use crate::auth::LastLogin;
use crate::service::Service;
use crate::waking::when_woken;

const TICK: Duration = Duration::from_secs(1);
/// While others wait to connect, a connection may be idle for only this long.
const CROWDED_IDLE_TIME: Duration = Duration::from_secs(1);
const TLS_HANDSHAKE: u8 = 0x16;

/// What one connection needs of the server.
#[derive(Clone)]
pub(super) struct Connection {
    pub service: Arc<Service>,
    pub tls: Option<Tls>,
    pub stopping: watch::Receiver<()>,
    pub is_crowded: Arc<AtomicBool>,
}

impl Connection {
    pub async fn serve_tcp(self, stream: TcpStream, peer: Peer) {
        let (activity, stall_timeout) =
            (Arc::<Activity>::default(), self.service.live().policy.stall_timeout);
        let _ = stream.set_nodelay(true);
        tcp::limit_unsent(&stream);
        let blocked_limit = (!tcp::watch_stalls(&stream, stall_timeout)).then_some(stall_timeout);
        let serve = async {
            let (mut first, mut stopping) = ([TLS_HANDSHAKE], self.stopping.clone());
            tokio::select! {
                _ = stream.peek(&mut first) => {}
                _ = stopping.changed() => return,
            }
            match self.tls.as_ref().filter(|_| first == [TLS_HANDSHAKE]) {
                None => {
                    self.serve_http(
                        self.watched(stream, &activity),
                        peer,
                        &activity,
                        self.tls.is_some(),
                    )
                    .await
                }
                Some(tls) => {
                    if let Ok(stream) =
                        Box::pin(tls.acceptor().accept(self.watched(stream, &activity))).await
                    {
                        Box::pin(self.serve_http(stream, peer, &activity, false)).await;
                    }
                }
            }
        };
        tokio::select! { biased; () = serve => {}, () = when_woken(self.until_idle(&activity, blocked_limit)) => {} }
    }

    pub async fn serve_unix(self, stream: UnixStream) {
        let (activity, stall_timeout) = (Arc::default(), self.service.live().policy.stall_timeout);
        let serve = self.serve_http(self.watched(stream, &activity), Peer::Local, &activity, false);
        tokio::select! { biased; () = serve => {}, () = when_woken(self.until_idle(&activity, Some(stall_timeout))) => {} }
    }

    fn watched<S>(&self, stream: S, activity: &Arc<Activity>) -> Watched<S> {
        Watched {
            stream,
            activity: activity.clone(),
            sent: self.service.metrics.sent_bytes.clone(),
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
        peer: Peer,
        activity: &Arc<Activity>,
        lacks_tls: bool,
    ) {
        let (service, activity) = (self.service.clone(), activity.clone());
        let line = Line { service, last_login: LastLogin::default(), activity, peer, lacks_tls };
        http::serve(stream, line, &self.stopping).await;
    }

    /// Ends once nothing has been handled or written for too long.
    async fn until_idle(&self, activity: &Activity, blocked_limit: Option<Duration>) {
        let (idle_timeout, mut since) = (self.service.live().policy.idle_timeout, Instant::now());
        loop {
            tokio::time::sleep(TICK).await;
            if activity.has_written.swap(false, Relaxed) || activity.handling.load(Relaxed) > 0 {
                since = Instant::now();
            }
            let limit = match activity.is_write_blocked.load(Relaxed) {
                true => blocked_limit,
                false if self.is_crowded.load(Relaxed) => Some(CROWDED_IDLE_TIME),
                false => Some(idle_timeout),
            };
            if limit.is_some_and(|limit| since.elapsed() >= limit) {
                return;
            }
        }
    }
}
