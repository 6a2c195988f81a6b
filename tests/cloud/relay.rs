//! A relay on loopback that counts what a client sends and gets, and can hold its upload at a set point.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU16, AtomicU64};

#[derive(Default)]
struct Shared {
    /// 0 once the relay has ended.
    server_port: AtomicU16,
    /// To the server, and from it.
    bytes: [AtomicU64; 2],
    /// What the client sends beyond this many bytes is dropped.
    limit: AtomicU64,
}

pub struct Relay {
    pub port: u16,
    shared: Arc<Shared>,
}

fn pass(shared: &Shared, direction: usize, mut from: TcpStream, mut to: TcpStream) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let before = shared.bytes[direction].fetch_add(count as u64, SeqCst);
        let is_dropped = direction == 0 && before >= shared.limit.load(SeqCst);
        if !is_dropped && to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}

impl Relay {
    pub fn to(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        relay.reset(server_port, u64::MAX);
        let shared = relay.shared.clone();
        std::thread::spawn(move || {
            while let Ok((client, _)) = listener.accept()
                && let port @ 1.. = shared.server_port.load(SeqCst)
            {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                for (direction, [from, to]) in [(0, [&client, &server]), (1, [&server, &client])] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let (shared, _) = (shared.clone(), to.set_nodelay(true));
                    std::thread::spawn(move || pass(&shared, direction, from, to));
                }
            }
        });
        relay
    }

    /// Counts from zero again.
    pub fn reset(&self, server_port: u16, limit: u64) {
        self.shared.server_port.store(server_port, SeqCst);
        self.shared.limit.store(limit, SeqCst);
        self.shared.bytes.iter().for_each(|count| count.store(0, SeqCst));
    }

    /// What the client has sent, and what it has got.
    pub fn bytes(&self) -> [u64; 2] {
        self.shared.bytes.each_ref().map(|count| count.load(SeqCst))
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.server_port.store(0, SeqCst);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
