//! Socket options that only Linux has.

pub(super) use platform::{acknowledge_now, limit_unsent, watch_stalls};

#[cfg(all(target_os = "linux", not(ourdav_portable)))]
mod platform {
    use std::os::fd::AsFd;
    use std::time::Duration;

    use socket2::SockRef;
    use tokio::net::TcpStream;

    const UNSENT_BYTES: u32 = 128 << 10;

    /// Otherwise the kernel takes megabytes ahead for each download. They go cold in the processor's
    /// cache, and over HTTP/2 every other answer waits behind them. Bytes in flight do not count.
    pub fn limit_unsent(stream: &TcpStream) {
        let _ = SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_BYTES);
    }

    /// Qt's clients hold a small body back until its head is acknowledged, which the kernel puts off
    /// for 40 ms. That would be most of the time of a first sync.
    pub fn acknowledge_now(stream: &impl AsFd) {
        let _ = SockRef::from(stream).set_tcp_quickack(true);
    }

    /// Has the kernel end a connection whose peer takes nothing. Only it can tell: a slow reader may
    /// need minutes to free enough of the socket's buffer for the next write.
    pub fn watch_stalls(stream: &TcpStream, timeout: Duration) -> bool {
        SockRef::from(stream).set_tcp_user_timeout(Some(timeout)).is_ok()
    }

    #[tokio::test]
    async fn a_client_that_takes_nothing_leaves_little_with_the_kernel() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = tokio::net::TcpSocket::new_v4().unwrap();
        client.set_recv_buffer_size(16 << 10).unwrap();
        let _client = client.connect(listener.local_addr().unwrap()).await.unwrap();
        let stream = listener.accept().await.unwrap().0;
        limit_unsent(&stream);
        stream.writable().await.unwrap();
        let taken: usize = std::iter::from_fn(|| stream.try_write(&[7; 16 << 10]).ok()).sum();
        assert!((128 << 10..256 << 10).contains(&taken), "{taken} bytes");
    }
}

#[cfg(not(all(target_os = "linux", not(ourdav_portable))))]
mod platform {
    use tokio::net::TcpStream;

    pub fn limit_unsent(_: &TcpStream) {}

    pub fn acknowledge_now(_: &impl std::os::fd::AsFd) {}

    pub fn watch_stalls(_: &TcpStream, _: std::time::Duration) -> bool {
        false
    }
}
