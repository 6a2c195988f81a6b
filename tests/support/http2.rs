//! Just enough HTTP/2, without TLS, to hold a download back by flow control.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::server::USERS;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// A connection on which ann downloads.
pub struct Http2 {
    wire: TcpStream,
    streams: Vec<u32>,
}

impl Http2 {
    /// What the server may send before the client allows more.
    pub const WINDOW_BYTES: usize = 65_535;

    pub fn connect(port: u16) -> Self {
        let mut wire = TcpStream::connect(("127.0.0.1", port)).unwrap();
        wire.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        wire.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
        let mut client = Self { wire, streams: Vec::new() };
        client.send(SETTINGS, 0, 0, &[]);
        client
    }

    fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        let frame = [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat();
        self.wire.write_all(&frame).unwrap();
    }

    pub fn get(&mut self, path: &str) {
        let login = format!("Basic {}", STANDARD.encode([USERS[0].0, USERS[0].1].join(":")));
        let fields =
            [(":method", "GET"), (":scheme", "http"), (":path", path), ("authorization", &login)];
        let counted = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
        let literals =
            fields.map(|(name, value)| [vec![0], counted(name), counted(value)].concat());
        let stream = 2 * self.streams.len() as u32 + 1;
        self.streams.push(stream);
        self.send(HEADERS, END_STREAM | END_HEADERS, stream, &literals.concat());
    }

    pub fn open_windows(&mut self) {
        for stream in [&[0], &self.streams[..]].concat() {
            self.send(WINDOW_UPDATE, 0, stream, &(1u32 << 30).to_be_bytes());
        }
    }

    /// Reads that much content, of any streams. False if the connection ends first.
    pub fn receives(&mut self, mut bytes: usize) -> bool {
        let mut head = [0; 9];
        while bytes > 0 && self.wire.read_exact(&mut head).is_ok() {
            let length = u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize;
            if self.wire.read_exact(&mut vec![0; length]).is_ok() && head[3] == DATA {
                bytes -= length;
            }
        }
        bytes == 0
    }
}
