//! Chunks that the journal holds and the log lacks: those of the latest commits, which need not
//! wait for the log, and those that a replay has found.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use crate::ourdb::OurDb;

/// How many chunks go into one write: at most 1 MiB, like an upload's batch. A segment ends only
/// between writes, and one that grew far too long could not be compacted on a full disk.
const WRITTEN_AT_ONCE: usize = 64;

/// The write buffer of the chunk log, for chunks that are durable only in the journal.
#[derive(Default)]
pub(super) struct Unwritten {
    kept: RwLock<Kept>,
    /// Held while any are written, so that none is written twice, or after it has been deleted.
    writing: Mutex<()>,
}

/// The chunks in the write buffer, and their total size.
#[derive(Default)]
struct Kept {
    /// By their ids in the log.
    chunks: BTreeMap<u64, Bytes>,
    bytes: usize,
}

pub(super) fn borrowed(chunks: &[(u64, Bytes)]) -> impl Iterator<Item = (u64, &[u8])> + Clone {
    chunks.iter().map(|(id, bytes)| (*id, &bytes[..]))
}

impl Unwritten {
    pub fn bytes(&self) -> u64 {
        self.kept.read().bytes as u64
    }

    /// Must be asked before the log is, since a chunk leaves the buffer only once the log has it.
    pub fn get(&self, id: u64) -> Option<Bytes> {
        self.kept.read().chunks.get(&id).cloned()
    }

    /// Buffers copies of the chunks, since each may be a slice of a far larger buffer.
    pub fn keep<'a>(&self, chunks: impl Iterator<Item = (u64, &'a [u8])> + Clone) {
        let mut copy = Bytes::from(chunks.clone().map(|(_, it)| it).collect::<Vec<_>>().concat());
        let mut kept = self.kept.write();
        for (id, bytes) in chunks {
            let old = kept.chunks.insert(id, copy.split_to(bytes.len()));
            kept.bytes = kept.bytes + bytes.len() - old.map_or(0, |old| old.len());
        }
    }

    /// Moves the buffered chunks to the log. After a failure, the rest stay in the buffer.
    pub fn write_to(&self, db: &OurDb) -> io::Result<()> {
        let _alone = self.writing.lock();
        let chunks: Vec<_> =
            self.kept.read().chunks.iter().map(|(id, bytes)| (*id, bytes.clone())).collect();
        for some in chunks.chunks(WRITTEN_AT_ONCE) {
            db.set_all(borrowed(some))?;
            let mut kept = self.kept.write();
            for (id, _) in some {
                kept.bytes -= kept.chunks.remove(id).map_or(0, |written| written.len());
            }
        }
        Ok(())
    }
}
