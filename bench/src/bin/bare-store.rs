//! Takes uploads with the least work of one kind: `bare-store PORT FOLDER chunks|unsynced|nothing`.
//! To keep one, a thread receives, a second writes, and a third writes out. It has no login, no
//! records and no catalog, so nothing can be read back.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel, sync_channel};

use ourdav_bench::{write_behind, write_out};

/// ourdav's own, since a floor must not be slower for want of it.
#[path = "../../../vfs-db/src/content/boundary.rs"]
mod boundary;

const BATCH_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 256 << 10;
const BATCHES: usize = 8;
const UNSYNCED_STEP_BATCHES: usize = 2;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    /// Cuts, hashes, writes and syncs.
    Chunks,
    /// Writes, and starts writing out as a folder does with `--no-sync`.
    Unsynced,
    /// Throws the bytes away, which shows what the client can send.
    Nothing,
}

/// Bytes, and where their chunks end.
type Batch = (Vec<u8>, Vec<usize>);

fn receive(
    work: Work,
    mut body: impl Read,
    empty: Receiver<Vec<u8>>,
    full: Sender<Batch>,
) -> anyhow::Result<()> {
    let mut buffer = empty.recv()?;
    let (mut ends, mut cut, mut filled) = (Vec::new(), 0, 0);
    let room = if work == Work::Chunks { buffer.len() } else { BATCH_BYTES };
    while let count @ 1.. = body.read(&mut buffer[filled..room.min(filled + READ_BYTES)])? {
        filled += count;
        if work == Work::Unsynced && filled == room {
            cut = filled;
            ends.push(cut);
        }
        while work == Work::Chunks
            && let Some(length) = boundary::chunk_length(&buffer[cut..filled])
        {
            cut += length;
            ends.push(cut);
        }
        if cut >= BATCH_BYTES {
            let mut next = empty.recv()?;
            next[..filled - cut].copy_from_slice(&buffer[cut..filled]);
            full.send((std::mem::replace(&mut buffer, next), std::mem::take(&mut ends)))?;
            (cut, filled) = (0, filled - cut);
        }
    }
    ends.push(filled);
    Ok(full.send((buffer, ends))?)
}

fn store(
    work: Work,
    mut file: &File,
    full: Receiver<Batch>,
    empty: Sender<Vec<u8>>,
) -> io::Result<()> {
    let is_synced = work == Work::Chunks;
    let follow = if is_synced { write_out } else { write_behind };
    let ((step, steps), written) = (sync_channel(0), file.try_clone()?);
    let following = std::thread::spawn(move || steps.iter().try_for_each(|()| follow(&written)));
    for (number, (buffer, ends)) in (1..).zip(full) {
        let mut start = 0;
        for end in ends {
            let chunk = &buffer[std::mem::replace(&mut start, end)..end];
            black_box(is_synced.then(|| blake3::hash(chunk)));
        }
        file.write_all(&buffer[..start])?;
        let is_due = is_synced || number % UNSYNCED_STEP_BATCHES == 0;
        let _ = (is_due.then(|| step.try_send(())), empty.send(buffer));
    }
    drop(step);
    if !is_synced {
        return Ok(());
    }
    following.join().unwrap_or(Err(ErrorKind::Other.into())).and_then(|()| file.sync_data())
}

/// Gives the length that it kept.
fn keep(work: Work, body: impl Read, file: &File, buffers: Vec<Vec<u8>>) -> anyhow::Result<u64> {
    let ((give_back, empty), (pass_on, full)) = (channel(), channel());
    buffers.into_iter().try_for_each(|buffer| give_back.send(buffer))?;
    std::thread::scope(|scope| {
        let storing = scope.spawn(|| store(work, file, full, give_back));
        receive(work, body, empty, pass_on)?;
        anyhow::Ok(storing.join().unwrap_or(Err(ErrorKind::Other.into()))?)
    })?;
    Ok(file.metadata()?.len())
}

/// The length of the body, which it asks for.
fn read_head(request: &mut BufReader<&TcpStream>) -> anyhow::Result<u64> {
    let (mut line, mut length) = (String::new(), 0);
    while request.read_line(&mut line)? > "\r\n".len() {
        if let Some(digits) = line.strip_prefix("Content-Length: ") {
            length = digits.trim().parse()?;
        } else if line.starts_with("Expect: ") {
            request.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        line.clear();
    }
    Ok(length)
}

fn serve(
    work: Work,
    mut stream: &TcpStream,
    file: &File,
    buffers: Vec<Vec<u8>>,
) -> anyhow::Result<()> {
    let mut request = BufReader::new(stream);
    let length = read_head(&mut request)?;
    let body = request.take(length);
    let taken = match work {
        Work::Nothing => {
            io::copy(&mut BufReader::with_capacity(READ_BYTES, body), &mut io::sink())?
        }
        _ => keep(work, body, file, buffers)?,
    };
    anyhow::ensure!(taken == length, "the upload is not whole");
    Ok(stream
        .write_all(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")?)
}

fn main() -> anyhow::Result<()> {
    let [_, port, folder, work] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: bare-store PORT FOLDER chunks|unsynced|nothing");
    };
    let work = match work.as_str() {
        "chunks" => Work::Chunks,
        "unsynced" => Work::Unsynced,
        "nothing" => Work::Nothing,
        other => anyhow::bail!("unknown work: {other}"),
    };
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?))?;
    for number in 0u64.. {
        // Both are made before the client is waiting.
        let file = File::create_new(format!("{folder}/{number}"))?;
        let buffers = vec![vec![1; BATCH_BYTES + boundary::MAX_CHUNK + READ_BYTES]; BATCHES];
        if let Err(error) = serve(work, &listener.accept()?.0, &file, buffers) {
            eprintln!("{error}");
        }
    }
    Ok(())
}
