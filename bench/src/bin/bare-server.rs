//! Serves the files in a folder's subfolders, doing only what cannot be avoided:
//! `bare-server PORT FOLDER WORK`. It has no login, opens each file once, reads only a request's
//! first line, and makes its headers up.
//!
//! WORK is `memory`, `file` to look at the path and read anew, or `hashed` to fingerprint the bytes too.

use std::collections::HashMap;
use std::fs::File;
use std::hint::black_box;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileExt;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const READ_BYTES: usize = 256 << 10;
const CHUNK_BYTES: usize = 64 << 10;
const HEAD_BYTES: usize = 1024;
const MEMORY_FILE_BYTES: usize = 4096;
/// About as long as ourdav's answer to a PROPFIND of one file.
const PROPERTIES_BYTES: usize = 900;
const DATE: &str = "Date: Thu, 01 Jan 1970 00:00:00 GMT\r\n";
const FILE_HEADERS: &str = "Content-Type: application/octet-stream\r\nAccept-Ranges: bytes\r\n\
    X-Content-Type-Options: nosniff\r\nContent-Security-Policy: sandbox\r\n\
    Cache-Control: private, no-cache\r\nEtag: \"0123456789abcdef0123456789abcdef\"\r\n\
    Last-Modified: Thu, 01 Jan 1970 00:00:00 GMT\r\n";

struct Work {
    /// Empty if it answers from memory.
    files: HashMap<String, File>,
    hashes: bool,
}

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

/// Tells whether it is a GET, and its path.
async fn next_request<'a>(
    stream: &mut TcpStream,
    head: &'a mut Vec<u8>,
) -> io::Result<(bool, &'a str)> {
    head.clear();
    while !head.ends_with(b"\r\n\r\n") {
        if stream.read_buf(head).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    let mut words = head.split(|&byte| byte == b' ');
    let is_get = words.next() == Some(b"GET");
    let path = words.next().and_then(|target| str::from_utf8(target.strip_prefix(b"/")?).ok());
    Ok((is_get, path.ok_or(ErrorKind::InvalidData)?))
}

async fn serve(mut stream: TcpStream, work: &Work) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // As ourdav does, since a floor must not be slower for want of it.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&stream).set_tcp_notsent_lowat(128 << 10)?;
    let (mut head, mut out) = (Vec::with_capacity(HEAD_BYTES), vec![b' '; HEAD_BYTES + READ_BYTES]);
    loop {
        let (is_get, path) = next_request(&mut stream, &mut head).await?;
        let file = work.files.get(path);
        let size = match file {
            Some(_) => std::fs::symlink_metadata(path)?.len() as usize,
            None => MEMORY_FILE_BYTES,
        };
        let (headers, length) = if is_get { (FILE_HEADERS, size) } else { ("", PROPERTIES_BYTES) };
        let mut room = &mut out[..HEAD_BYTES];
        write!(room, "HTTP/1.1 200 OK\r\n{headers}{DATE}Content-Length: {length}\r\n\r\n")?;
        let mut start = HEAD_BYTES - room.len();
        for offset in (0..length).step_by(READ_BYTES) {
            let end = start + READ_BYTES.min(length - offset);
            if let Some(file) = file.filter(|_| is_get) {
                file.read_exact_at(&mut out[start..end], offset as u64)?;
            }
            for chunk in out[start..end].chunks(CHUNK_BYTES).filter(|_| work.hashes) {
                black_box(twox_hash::XxHash3_128::oneshot(chunk));
            }
            stream.write_all(&out[..end]).await?;
            start = 0;
        }
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let [_, port, folder, work] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: bare-server PORT FOLDER memory|file|hashed");
    };
    std::env::set_current_dir(folder)?;
    let files = if work == "memory" { HashMap::new() } else { open_all()? };
    let work = &*Box::leak(Box::new(Work { files, hashes: work == "hashed" }));
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?)).await?;
    loop {
        tokio::spawn(serve(listener.accept().await?.0, work));
    }
}
