//! Packs, which hold blocks or chunks under their hashes, and the index that each has beside it.

use std::io::{Read, Seek, SeekFrom};

use bytes::Bytes;
use vfs_core::Result;

use super::objects::{INDEX, PACKS};
use super::{Repository, damage, random_id};

/// Large, since a bucket charges for each request; small enough to be held in memory twice.
const FULL_BYTES: usize = 16 << 20;
/// A hash and a length.
const ENTRY_BYTES: usize = 36;

pub(super) type Hash = [u8; 32];

/// A pack that is being filled.
#[derive(Default)]
pub(super) struct Draft {
    entries: Vec<u8>,
    blobs: Vec<u8>,
}

impl Draft {
    pub fn push(&mut self, hash: &Hash, blob: &[u8]) {
        self.entries.extend(hash.iter().chain(&(blob.len() as u32).to_le_bytes()));
        if self.blobs.is_empty() {
            // Or the last doubling would take twice the room.
            self.blobs.reserve(FULL_BYTES + FULL_BYTES / 8);
        }
        self.blobs.extend_from_slice(blob);
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.entries.len() + self.blobs.len() >= FULL_BYTES
    }
}

/// What a pack holds.
pub(super) struct Index {
    /// Of the pack as it is stored.
    pub size: u64,
    entries: Vec<u8>,
}

impl Index {
    pub fn parse(plaintext: &[u8]) -> Option<Self> {
        let (size, entries) = plaintext.split_first_chunk()?;
        Some(Self { size: u64::from_le_bytes(*size), entries: entries.to_vec() })
    }

    /// The hash and length of each blob.
    pub fn blobs(&self) -> impl Iterator<Item = (&Hash, u32)> {
        self.entries.as_chunks::<ENTRY_BYTES>().0.iter().filter_map(|entry| {
            Some((entry.first_chunk()?, u32::from_le_bytes(*entry.last_chunk()?)))
        })
    }
}

/// The name of the index of the pack with this name.
pub(super) fn index_of(pack: &str) -> String {
    pack.replacen(PACKS, INDEX, 1)
}

/// Whether a run can have given a pack or index this name. No other object is ever deleted.
pub(super) fn is_ours(name: &str) -> bool {
    let id = name.split_once('/').and_then(|(_, file)| file.strip_suffix(".age"));
    id.is_some_and(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

impl Repository {
    /// Stores a pack, reads it back, and gives its name.
    pub(super) fn write_pack(&self, draft: Draft) -> Result<String> {
        let name = format!("{PACKS}/{}.age", random_id());
        let count = ((draft.entries.len() / ENTRY_BYTES) as u32).to_le_bytes();
        let sealed = self.key.encrypt(&name, &[&count, &draft.entries, &draft.blobs])?;
        drop(draft);
        self.objects.put(&name, sealed)?;
        match self.vouch_for(&name)? {
            Some(_) => Ok(name),
            None => Err(damage(format!("{} came back changed", self.objects.place_of(&name)))),
        }
    }

    /// Reads a pack through, and if it is whole writes its index. So the date of an index is when
    /// its pack was last verified.
    pub(super) fn vouch_for(&self, pack: &str) -> Result<Option<Index>> {
        let Some(index) = self.read_pack(pack, |_, _| Ok(()))? else { return Ok(None) };
        let name = index_of(pack);
        let sealed = self.key.encrypt(&name, &[&index.size.to_le_bytes(), &index.entries])?;
        self.objects.put(&name, sealed).map(|()| Some(index))
    }

    /// Visits each blob that can be read. None if the pack is missing or damaged.
    pub(super) fn read_pack(
        &self,
        name: &str,
        mut visit: impl FnMut(&Hash, Bytes) -> Result<()>,
    ) -> Result<Option<Index>> {
        let Some(sealed) = self.objects.get(name)? else { return Ok(None) };
        let size = sealed.len() as u64;
        let start = self.key.decrypt(name, sealed).and_then(|mut plaintext| {
            let (mut count, mut entries) = ([0; 4], Vec::new());
            plaintext.read_exact(&mut count).ok()?;
            let length = u64::from(u32::from_le_bytes(count)) * ENTRY_BYTES as u64;
            plaintext.by_ref().take(length).read_to_end(&mut entries).ok()?;
            Some((plaintext.stream_position().ok()?, plaintext, Index { size, entries }))
        });
        let Some((mut offset, mut plaintext, index)) = start else { return Ok(None) };
        let mut is_whole = true;
        for (hash, length) in index.blobs() {
            let mut blob = vec![0; u64::from(length).min(size) as usize];
            // age authenticates each 64 KiB alone, so what lies beyond damage can still be read.
            let found = plaintext.seek(SeekFrom::Start(offset));
            match found.and_then(|_| plaintext.read_exact(&mut blob)) {
                Ok(()) => visit(hash, blob.into())?,
                Err(_) => is_whole = false,
            }
            offset += u64::from(length);
        }
        Ok((is_whole && plaintext.read(&mut [0]).is_ok_and(|count| count == 0)).then_some(index))
    }
}
