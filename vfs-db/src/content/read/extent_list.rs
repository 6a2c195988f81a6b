//! Reads what the kernel has cached without leaving the async runtime's thread, so that the bytes
//! are read, verified and sent while they are in the processor's cache.

use std::collections::VecDeque;

use bytes::Bytes;
use vfs_core::io::BufferPool;

use crate::catalog::rows::ChunkKind;
use crate::content::chunk::decode;
use crate::content::index::Span;
use crate::store::chunk_store::Extent;
use crate::store::fingerprints::Fingerprints;

/// The most that is read at once: little enough to stay in the processor's cache.
const RUN_BYTES: u64 = 256 << 10;
/// Chunks this close are read together, with the headers between them.
const MAX_GAP_BYTES: u64 = 4096;

/// A file's next chunks, each with its place in a segment. Compaction may have moved a chunk since,
/// which its hash then shows.
#[derive(Default)]
pub(super) struct ExtentList {
    /// The offset of the first chunk in the user's file.
    pub start: u64,
    pub chunks: VecDeque<(Span, Extent)>,
}

impl ExtentList {
    pub fn begins_at(&self, offset: u64) -> bool {
        self.start == offset && !self.chunks.is_empty()
    }

    /// Drops the chunks that were read another way, or all if compaction has moved the next.
    pub fn skip_to(&mut self, offset: u64) {
        while let Some((span, _)) = self.chunks.pop_front_if(|_| self.start < offset) {
            self.start += span.size;
        }
        if self.chunks.front().is_some_and(|(_, extent)| extent.file.strong_count() == 0) {
            self.chunks.clear();
        }
    }

    /// The next chunks, verified. `None` if they are not in the page cache or fail their hash; a
    /// blocking read must then decide.
    pub fn read(
        &mut self,
        buffers: &mut BufferPool,
        fingerprints: &Fingerprints,
    ) -> Option<Vec<Bytes>> {
        let (_, first) = self.chunks.front()?;
        let (file, from) = (first.file.upgrade()?, first.offset);
        let (mut end, mut count) = (from, 0);
        for (span, extent) in &self.chunks {
            let is_next = extent.file.ptr_eq(&first.file)
                && (end..end + MAX_GAP_BYTES).contains(&extent.offset);
            if !is_next || (count > 0 && extent.offset + span.size > from + RUN_BYTES) {
                break;
            }
            (end, count) = (extent.offset + span.size, count + 1);
        }
        let mut buffer = buffers.buffer((end - from) as usize);
        let bytes = file.read_cached(from, &mut buffer).then(|| buffer.freeze())?;
        buffers.recycle(&bytes);
        let verified = self.chunks.drain(..count).map(|(span, extent)| {
            let at = (extent.offset - from) as usize;
            let piece = bytes.slice(at..at + span.size as usize);
            self.start += span.size;
            decode(ChunkKind::Data, &span.hash, piece, Some(fingerprints))
        });
        verified.collect::<Option<_>>().or_else(|| {
            self.chunks.clear();
            None
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::ourdb::DiskFile;

    #[test]
    fn the_list_outlasts_a_read_ahead_but_not_its_segment() {
        let segment: Arc<dyn DiskFile> = Arc::new(tempfile::tempfile().unwrap());
        let span = Span { hash: Default::default(), size: 10 };
        let chunk = |offset| (span, Extent { file: Arc::downgrade(&segment), offset });
        let mut extents = ExtentList { start: 100, chunks: [0, 50, 100, 150].map(chunk).into() };
        extents.skip_to(120);
        assert!(extents.begins_at(120));
        assert_eq!(extents.chunks[0].1.offset, 100);
        drop(segment);
        extents.skip_to(130);
        assert!(!extents.begins_at(130));
    }
}
