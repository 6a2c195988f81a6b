//! The rows of chunks.

use bytes::Bytes;

use crate::catalog::codec::{fields, variants};

/// A chunk's name: the BLAKE3 hash of its bytes.
pub(crate) type Hash = [u8; 32];

/// The top of a tree of chunks: level 0 is the data itself, a higher level an index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Content {
    pub hash: Hash,
    pub level: u32,
}
fields!(Content { hash, level });

/// The place of a chunk in the chunk store: a record id, or a pack and an offset in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Address {
    pub container: u64,
    pub offset: u32,
}
fields!(Address { container, offset });

/// What a chunk holds: a file's bytes, a list of other chunks, or an entry's properties.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ChunkKind {
    Data,
    Index,
    Properties,
}
variants!(ChunkKind { Data = 1, Index = 2, Properties = 3 });

impl ChunkKind {
    /// Each kind has hashes of its own, so no uploaded file can pass for an index.
    pub fn hash(self, bytes: &[u8]) -> Hash {
        match self {
            Self::Data => blake3::hash(bytes),
            Self::Index => blake3::keyed_hash(b"ourdav 1 index of chunks........", bytes),
            Self::Properties => blake3::keyed_hash(b"ourdav 1 properties.............", bytes),
        }
        .into()
    }
}

/// A chunk's row, under its hash. The row of an index counts as one reference to each of its
/// children.
#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    pub references: u64,
    pub kind: ChunkKind,
    pub length: u32,
    /// None if the bytes are `inline`.
    pub address: Option<Address>,
    pub inline: Bytes,
}
fields!(Chunk { references, kind, length, address, inline });

impl Chunk {
    /// The row of a chunk whose bytes lie in the row itself. Nothing refers to it yet.
    pub fn inline(kind: ChunkKind, inline: Bytes) -> Self {
        Self { references: 0, kind, length: inline.len() as u32, address: None, inline }
    }
}

/// A chunk without references, under its hash.
#[derive(Clone)]
pub(crate) struct Garbage {
    pub since: u64,
}
fields!(Garbage { since });
