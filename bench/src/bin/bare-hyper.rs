//! Serves the files in a folder's subfolders, doing only what cannot be avoided:
//! `bare-hyper PORT FOLDER WORK`. It has no login, opens each file once, and makes its headers up.
//!
//! WORK is `memory`, `file` to look at the path and read anew, or `hashed` to fingerprint the bytes too.

use std::collections::HashMap;
use std::convert::Infallible;
use std::fs::File;
use std::hint::black_box;
use std::io;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{Either, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::header::*;
use hyper::{Method, Request, Response};
use vfs_core::lender::Lender;

const READ_BYTES: u64 = 256 << 10;
const CHUNK_BYTES: usize = 64 << 10;
static CONTENT: [u8; 4096] = [7; 4096];
/// About as long as ourdav's answer to a PROPFIND of one file.
static PROPERTIES: [u8; 900] = [b' '; 900];
static FILE_HEADERS: [(HeaderName, HeaderValue); 7] = [
    (CONTENT_TYPE, HeaderValue::from_static("application/octet-stream")),
    (ACCEPT_RANGES, HeaderValue::from_static("bytes")),
    (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    (CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox")),
    (CACHE_CONTROL, HeaderValue::from_static("private, no-cache")),
    (ETAG, HeaderValue::from_static("\"0123456789abcdef0123456789abcdef\"")),
    (LAST_MODIFIED, HeaderValue::from_static("Thu, 01 Jan 1970 00:00:00 GMT")),
];

fn open_all() -> io::Result<HashMap<String, File>> {
    let mut files = HashMap::new();
    for folder in std::fs::read_dir(".")? {
        for member in folder?.path().read_dir()? {
            let path = member?.path();
            files.insert(path.display().to_string()[2..].to_owned(), File::open(path)?);
        }
    }
    Ok(files)
}

fn pieces(file: &File, size: u64, hashes: bool) -> impl Iterator<Item = io::Result<Frame<Bytes>>> {
    let mut lender = Lender::default();
    (0..size).step_by(READ_BYTES as usize).map(move |offset| {
        let mut buffer = lender.buffer((size - offset).min(READ_BYTES) as usize);
        file.read_exact_at(&mut buffer, offset)?;
        for chunk in buffer.chunks(CHUNK_BYTES).filter(|_| hashes) {
            black_box(twox_hash::XxHash3_128::oneshot(chunk));
        }
        let bytes = buffer.freeze();
        lender.lend(&bytes);
        Ok(Frame::data(bytes))
    })
}

/// As ourdav does, since a floor must not be slower for want of it.
fn limit_unsent(_stream: &tokio::net::TcpStream) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(_stream).set_tcp_notsent_lowat(128 << 10)?;
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [_, port, folder, work] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: bare-hyper PORT FOLDER memory|file|hashed");
    };
    std::env::set_current_dir(folder)?;
    let files = &*Box::leak(Box::new(open_all()?));
    let (reads, hashes) = (work != "memory", work == "hashed");
    let answer = move |request: Request<Incoming>| async move {
        let path = &request.uri().path()[1..];
        let size = reads.then(|| std::fs::symlink_metadata(path).map_or(0, |file| file.len()));
        if request.method() != Method::GET {
            return Ok(Response::new(Either::Left(Full::new(Bytes::from_static(&PROPERTIES)))));
        }
        let mut response = Response::new(match size.zip(files.get(path)) {
            Some((size, file)) => {
                Either::Right(StreamBody::new(stream::iter(pieces(file, size, hashes))))
            }
            None => Either::Left(Full::new(Bytes::from_static(&CONTENT))),
        });
        response.headers_mut().extend(FILE_HEADERS.iter().cloned());
        response.headers_mut().extend(size.map(|size| (CONTENT_LENGTH, size.into())));
        Ok::<_, Infallible>(response)
    };
    ourdav_bench::serve(port, limit_unsent, answer).await
}
