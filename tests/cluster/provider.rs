//! A proxy before the S3 server that behaves as providers and networks do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::support::Server;

/// What becomes of a request.
#[derive(Clone, Copy)]
pub enum Treatment {
    Pass,
    /// Answered with this status and code.
    Refuse(u16, &'static str),
    /// Passed on, and then given a 403 if its object is missing.
    HideMissing,
    /// Never answered.
    Ignore,
    /// Its body, or else its answer, takes this long, with no pause of more than a tenth of that.
    Trickle(Duration),
    /// Answered as by a bucket that keeps versions.
    Version,
}

pub const DENY: Treatment = Treatment::Refuse(403, "AccessDenied");

/// Chooses by the request's first line.
type Rule = Box<dyn FnMut(&str) -> Treatment + Send>;

pub struct Provider {
    port: u16,
    rule: Arc<Mutex<Rule>>,
}

impl Provider {
    pub fn before(upstream: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule: Arc<Mutex<Rule>> = Arc::new(Mutex::new(Box::new(|_| Treatment::Pass)));
        let (port, shared) = (listener.local_addr().unwrap().port(), Arc::downgrade(&rule));
        std::thread::spawn(move || {
            while let (Ok((client, _)), Some(rule)) = (listener.accept(), shared.upgrade()) {
                std::thread::spawn(move || serve(&client, upstream, &rule));
            }
        });
        Self { port, rule }
    }

    pub fn follow(&self, rule: impl FnMut(&str) -> Treatment + Send + 'static) {
        *self.rule.lock().unwrap() = Box::new(rule);
    }

    /// Sends the requests of a node and of its commands this way.
    pub fn lead(&self, mut node: Server) -> Server {
        node.variables.extend(super::s3::variables(self.port));
        node
    }
}

fn trickle(mut to: &TcpStream, bytes: &[u8], time: Duration) -> io::Result<()> {
    bytes.chunks(bytes.len().div_ceil(10).max(1)).try_for_each(|piece| {
        std::thread::sleep(time / 10);
        to.write_all(piece)
    })
}

fn refuse(mut client: &TcpStream, status: u16, code: &str) -> io::Result<()> {
    let body = format!("<Error><Code>{code}</Code></Error>");
    let fields = format!("Connection: close\r\nContent-Length: {}", body.len());
    client.write_all(format!("HTTP/1.1 {status} {code}\r\n{fields}\r\n\r\n{body}").as_bytes())
}

/// One request for each connection.
fn serve(mut client: &TcpStream, upstream: u16, rule: &Mutex<Rule>) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(client), String::new());
    while reader.read_line(&mut head)? > 2 {}
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let Some((first, fields)) = head.split_once("\r\n") else { return Ok(()) };
    let treatment = rule.lock().unwrap()(first);
    let (sending, answering) = match treatment {
        Treatment::Refuse(status, code) => return refuse(client, status, code),
        Treatment::Ignore => return reader.read_to_end(&mut body).map(drop),
        Treatment::Trickle(time) if body.is_empty() => (Duration::ZERO, time),
        Treatment::Trickle(time) => (time, Duration::ZERO),
        _ => (Duration::ZERO, Duration::ZERO),
    };
    let (mut server, mut answer) = (TcpStream::connect(("127.0.0.1", upstream))?, Vec::new());
    server.write_all(format!("{first}\r\nconnection: close\r\n{fields}").as_bytes())?;
    trickle(&server, &body, sending)?;
    server.read_to_end(&mut answer)?;
    let status_line = answer.iter().position(|byte| *byte == b'\n').map_or(0, |at| at + 1);
    match treatment {
        Treatment::HideMissing if answer.starts_with(b"HTTP/1.1 404") => {
            refuse(client, 403, "AccessDenied")
        }
        Treatment::Version => {
            let (line, rest) = answer.split_at(status_line);
            client.write_all(&[line, b"x-amz-version-id: 4_z27c88f\r\n", rest].concat())
        }
        _ => trickle(client, &answer, answering),
    }
}
