//! Takes uploads, doing only what a store of chunks cannot avoid: `bare-store PORT FOLDER`.
//! One thread receives and cuts, one hashes and writes, and one syncs. It has no login, no records
//! and no catalog, so nothing can be read back.

use std::fs::File;
use std::hint::black_box;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, Sender, channel, sync_channel};

use ourdav_bench::write_out;

/// ourdav's own, since a floor must not be slower for want of it.
#[path = "../../../vfs-db/src/content/boundary.rs"]
mod boundary;

const BATCH_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 256 << 10;
const BATCHES: usize = 8;

/// Bytes, and where their chunks end.
type Batch = (Vec<u8>, Vec<usize>);

fn receive(
    mut body: impl Read,
    empty: Receiver<Vec<u8>>,
    full: Sender<Batch>,
) -> anyhow::Result<()> {
    let mut buffer = empty.recv()?;
    let (mut ends, mut cut, mut filled) = (Vec::new(), 0, 0);
    while let count @ 1.. = body.read(&mut buffer[filled..][..READ_BYTES])? {
        filled += count;
        while let Some(length) = boundary::chunk_length(&buffer[cut..filled]) {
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

fn store(mut file: &File, full: Receiver<Batch>, empty: Sender<Vec<u8>>) -> io::Result<()> {
    std::thread::scope(|scope| {
        let (step, steps) = sync_channel(0);
        let syncing = scope.spawn(move || steps.iter().try_for_each(|()| write_out(file)));
        for (buffer, ends) in full {
            let mut start = 0;
            for end in ends {
                black_box(blake3::hash(&buffer[std::mem::replace(&mut start, end)..end]));
            }
            file.write_all(&buffer[..start])?;
            let _ = (step.try_send(()), empty.send(buffer));
        }
        drop(step);
        syncing.join().unwrap_or(Err(ErrorKind::Other.into()))
    })?;
    file.sync_data()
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

fn serve(mut stream: &TcpStream, file: &File, buffers: Vec<Vec<u8>>) -> anyhow::Result<()> {
    let mut request = BufReader::new(stream);
    let length = read_head(&mut request)?;
    let ((give_back, empty), (pass_on, full)) = (channel(), channel());
    buffers.into_iter().try_for_each(|buffer| give_back.send(buffer))?;
    std::thread::scope(|scope| {
        let storing = scope.spawn(|| store(file, full, give_back));
        receive(request.take(length), empty, pass_on)?;
        anyhow::Ok(storing.join().unwrap_or(Err(ErrorKind::Other.into()))?)
    })?;
    anyhow::ensure!(file.metadata()?.len() == length, "the upload is not whole");
    Ok(stream
        .write_all(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")?)
}

fn main() -> anyhow::Result<()> {
    let [_, port, folder] = &std::env::args().collect::<Vec<_>>()[..] else {
        anyhow::bail!("usage: bare-store PORT FOLDER");
    };
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?))?;
    for number in 0u64.. {
        // Both are made before the client is waiting.
        let file = File::create_new(format!("{folder}/{number}"))?;
        let buffers = vec![vec![1; BATCH_BYTES + boundary::MAX_CHUNK + READ_BYTES]; BATCHES];
        if let Err(error) = serve(&listener.accept()?.0, &file, buffers) {
            eprintln!("{error}");
        }
    }
    Ok(())
}
