//! Cuts bytes into chunks where their content says, in whatever pieces they arrive.

use bytes::Bytes;

use super::boundary::chunk_length;
use crate::store::buffers::Buffers;

/// A buffer of an upload's bytes, with the chunk boundaries found in it so far.
#[derive(Default)]
pub(super) struct Cutter {
    buffer: Vec<u8>,
    /// Where each complete chunk in the buffer ends.
    ends: Vec<usize>,
}

impl Cutter {
    /// Tells whether it found a cut.
    pub fn feed(&mut self, data: &[u8]) -> bool {
        let before = self.ends.len();
        self.buffer.extend_from_slice(data);
        while let Some(length) = chunk_length(&self.buffer[self.cut_bytes()..]) {
            self.ends.push(self.cut_bytes() + length);
        }
        self.ends.len() > before
    }

    pub fn held_bytes(&self) -> usize {
        self.buffer.len()
    }

    /// How much [`take`](Self::take) would give.
    pub fn cut_bytes(&self) -> usize {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The chunks that are complete.
    pub fn take(&mut self, buffers: &Buffers) -> Vec<Bytes> {
        let mut next = buffers.take(self.buffer.capacity());
        next.extend_from_slice(&self.buffer[self.cut_bytes()..]);
        let full = buffers.lend(std::mem::replace(&mut self.buffer, next));
        self.slices_of(&full)
    }

    fn slices_of(&mut self, buffer: &Bytes) -> Vec<Bytes> {
        let mut start = 0;
        let chunk = |end| buffer.slice(std::mem::replace(&mut start, end)..end);
        self.ends.drain(..).map(chunk).collect()
    }

    /// All that it holds, as the last chunks of a file.
    pub fn into_chunks(mut self) -> Vec<Bytes> {
        if self.cut_bytes() < self.held_bytes() {
            self.ends.push(self.held_bytes());
        }
        let buffer = std::mem::take(&mut self.buffer).into();
        self.slices_of(&buffer)
    }

    /// All that it holds, in one piece.
    pub fn into_bytes(self) -> Bytes {
        self.buffer.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::write::boundary::MAX_CHUNK;

    /// Otherwise a file would not share the chunks of its earlier copies.
    #[test]
    fn cuts_do_not_depend_on_how_the_bytes_arrive() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut file, buffers) = (vec![0; 3 << 20], Buffers::default());
        // The zeros at the end have the longest chunks.
        random.fill(&mut file[..2 << 20]);
        for length in [0, 1, MAX_CHUNK, MAX_CHUNK + 1, 1 << 20, (3 << 20) - 1] {
            let mut at_once = Cutter::default();
            at_once.feed(&file[..length]);
            let expected = at_once.into_chunks();
            assert!(expected.concat() == file[..length]);
            assert_eq!(expected.len() > 1, length > MAX_CHUNK);
            for piece_bytes in [999, 65_536, 700_001] {
                let (mut cutter, mut chunks) = (Cutter::default(), Vec::new());
                for piece in file[..length].chunks(piece_bytes) {
                    if cutter.feed(piece) && random.bool() {
                        chunks.extend(cutter.take(&buffers).iter().map(|chunk| chunk.to_vec()));
                    }
                }
                chunks.extend(cutter.into_chunks().iter().map(|chunk| chunk.to_vec()));
                assert!(expected == chunks, "{length} bytes in pieces of {piece_bytes}");
            }
        }
    }
}
