//! A pack: a header that lists its chunks, then their bytes. `docs/storage.md` gives the layout.

use bytes::Bytes;

use crate::catalog::rows::Hash;

const MARK: &[u8; 12] = b"ourdav pack\x01";
const ENTRY_BYTES: usize = 36;
/// The mark, the count and the checksum.
pub(super) const FIXED_BYTES: usize = MARK.len() + 8;

pub(super) fn header_for(chunks: &[(Hash, Bytes)]) -> Vec<u8> {
    let mut header = [&MARK[..], &(chunks.len() as u32).to_le_bytes()].concat();
    for (hash, bytes) in chunks {
        header.extend(hash);
        header.extend((bytes.len() as u32).to_le_bytes());
    }
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header
}

/// The length of the header, given at least its first [`FIXED_BYTES`].
pub(super) fn header_length(start: &[u8]) -> Option<usize> {
    let count = u32::from_le_bytes(*start.strip_prefix(MARK)?.first_chunk()?);
    (count as usize).checked_mul(ENTRY_BYTES)?.checked_add(FIXED_BYTES)
}

/// The hash, offset and length of each chunk; none if the header is damaged.
pub(crate) fn members(pack: &[u8]) -> Option<Vec<(Hash, u32, u32)>> {
    let header = pack.get(..header_length(pack)?)?;
    let (listed, sum) = header.split_last_chunk()?;
    (crc32fast::hash(listed).to_le_bytes() == *sum).then_some(())?;
    let mut end = u32::try_from(header.len()).ok()?;
    let member = |entry: &[u8; ENTRY_BYTES]| {
        let (offset, length) = (end, u32::from_le_bytes(*entry.last_chunk()?));
        end = end.checked_add(length)?;
        Some((*entry.first_chunk()?, offset, length))
    };
    listed[MARK.len() + 4..].as_chunks().0.iter().map(member).collect()
}
