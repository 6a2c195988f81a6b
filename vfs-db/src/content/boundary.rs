//! Finds where FastCDC 2020 ends a chunk. It has the `fastcdc` crate's table and cuts, but goes on
//! where it stopped when more bytes arrive, and is about 1.4 times as fast.

use std::ops::Range;
use std::sync::LazyLock;

use fastcdc::v2020::{Normalization, get_gear_with_seed, select_masks};

pub(super) const MIN_CHUNK: usize = 16 << 10;
const AVERAGE_CHUNK: usize = 64 << 10;
pub(super) const MAX_CHUNK: usize = 256 << 10;

/// Earlier bytes have been shifted out of the bits that the masks look at.
const WINDOW: usize = 48;
/// Each step of the hash waits for the last, so several stretches are hashed side by side.
const LANES: usize = 4;
const LANE_BYTES: usize = 1024;
/// Divides the three chunk sizes.
const BLOCK_BYTES: usize = LANES * LANE_BYTES;

struct Gear {
    values: [u64; 256],
    /// With these, two bytes need only one shift.
    doubled: [u64; 256],
    /// Below the average size, and from there on.
    masks: (u64, u64),
}

static GEAR: LazyLock<Gear> = LazyLock::new(|| {
    let (values, doubled) = get_gear_with_seed(0);
    Gear {
        values: std::array::from_fn(|byte| values[byte]),
        doubled: std::array::from_fn(|byte| doubled[byte]),
        masks: select_masks(AVERAGE_CHUNK, Normalization::Level1),
    }
});

impl Gear {
    fn mask_at(&self, offset: usize) -> u64 {
        if offset < AVERAGE_CHUNK { self.masks.0 } else { self.masks.1 }
    }

    fn roll(&self, hash: u64, byte: u8) -> u64 {
        (hash << 1).wrapping_add(self.values[usize::from(byte)])
    }

    fn hash_before(&self, chunk: &[u8], offset: usize) -> u64 {
        let window = &chunk[(offset - WINDOW).max(MIN_CHUNK)..offset];
        window.iter().fold(0, |hash, &byte| self.roll(hash, byte))
    }

    /// `span` lies within one block.
    fn first_cut(&self, chunk: &[u8], mut span: Range<usize>) -> Option<usize> {
        let (mask, mut hash) = (self.mask_at(span.start), self.hash_before(chunk, span.start));
        span.find(|&offset| {
            hash = self.roll(hash, chunk[offset]);
            hash & mask == 0
        })
    }

    /// Not inlined, so that its speed does not depend on the caller.
    #[inline(never)]
    fn block_has_cut(&self, chunk: &[u8], start: usize) -> bool {
        let (block, mask) = (&chunk[start..][..BLOCK_BYTES], self.mask_at(start));
        let mut hashes: [u64; LANES] =
            std::array::from_fn(|lane| self.hash_before(chunk, start + lane * LANE_BYTES));
        for turn in 0..LANE_BYTES / 4 {
            for offset in [turn * 4, turn * 4 + 2] {
                for (lane, hash) in hashes.iter_mut().enumerate() {
                    let byte = |next| usize::from(block[lane * LANE_BYTES + offset + next]);
                    *hash = (*hash << 2).wrapping_add(self.doubled[byte(0)]);
                    if *hash & (mask << 1) == 0 {
                        return true;
                    }
                    *hash = hash.wrapping_add(self.values[byte(1)]);
                    if *hash & mask == 0 {
                        return true;
                    }
                }
            }
        }
        false
    }
}

/// The search for the end of one chunk after another.
#[derive(Default)]
pub(super) struct Search {
    /// Past the least size, so many bytes of the present chunk are known to hold no cut.
    passed: usize,
}

impl Search {
    /// The length of the chunk that `bytes` begin with, if no later bytes can change it.
    pub fn find(&mut self, bytes: &[u8]) -> Option<usize> {
        let length = loop {
            let start = MIN_CHUNK + self.passed;
            if start == MAX_CHUNK {
                break MAX_CHUNK;
            }
            if bytes.len() < start + BLOCK_BYTES {
                return None;
            }
            if GEAR.block_has_cut(bytes, start)
                && let Some(cut) = GEAR.first_cut(bytes, start..start + BLOCK_BYTES)
            {
                break cut;
            }
            self.passed += BLOCK_BYTES;
        };
        self.passed = 0;
        Some(length)
    }

    /// The length of the chunk that the last `bytes` of a file begin with.
    pub fn find_at_end(&mut self, bytes: &[u8]) -> usize {
        self.find(bytes).unwrap_or_else(|| {
            // FastCDC takes bytes in pairs, and does not look at an odd last one.
            let rest = MIN_CHUNK + std::mem::take(&mut self.passed)..bytes.len() & !1;
            let cut = (!rest.is_empty()).then(|| GEAR.first_cut(bytes, rest));
            cut.flatten().unwrap_or(bytes.len())
        })
    }
}

#[cfg(test)]
mod tests {
    use fastcdc::v2020::FastCDC;
    use vfs_core::conformance::noise;

    use super::*;

    fn by_the_crate(bytes: &[u8]) -> usize {
        FastCDC::new(bytes, 16_384, 65_536, 262_144).cut(0, bytes.len()).1
    }

    /// Random bytes would hardly ever have a cut where a lane, a block or a mask begins.
    #[test]
    fn cuts_at_every_seam_are_those_of_the_crate() {
        let noise = noise(1, 1 << 20);
        let seams = [0, WINDOW, LANE_BYTES, 3 * LANE_BYTES, BLOCK_BYTES].map(|at| MIN_CHUNK + at);
        let mut found = 0;
        for mask in [GEAR.masks.0, GEAR.masks.1] {
            let is_cut = |&at: &usize| GEAR.hash_before(&noise, at) & mask == 0;
            let end = (2 * MIN_CHUNK..noise.len()).find(is_cut).unwrap();
            for seam in seams.into_iter().chain([AVERAGE_CHUNK, MAX_CHUNK]) {
                for cut in seam - 3..seam + 3 {
                    // Zeros have no cuts.
                    let mut file = vec![0; MAX_CHUNK + 9];
                    file[cut + 1 - WINDOW..=cut].copy_from_slice(&noise[end - WINDOW..end]);
                    for length in [cut, cut + 1, cut + 2, file.len()] {
                        let expected = by_the_crate(&file[..length]);
                        let ours = Search::default().find_at_end(&file[..length]);
                        assert_eq!(ours, expected, "a cut at {cut} in {length} bytes");
                        found += usize::from(expected == cut && length > cut);
                    }
                }
            }
        }
        assert!(found > 80, "only {found} were cuts");
    }

    /// The hash starts from nothing at the least size, whatever came before.
    #[test]
    fn cuts_just_past_the_least_size_are_those_of_the_crate() {
        let noise = noise(1, 1 << 20);
        let is_early = |bytes: &&[u8]| by_the_crate(bytes) < bytes.len();
        let starts = noise.windows(MIN_CHUNK + 16).filter(is_early);
        let early: Vec<_> = starts.take(8).collect();
        assert_eq!(early.len(), 8);
        for start in early {
            let file = [start, &noise[..MAX_CHUNK]].concat();
            assert_eq!(Search::default().find(&file), Some(by_the_crate(&file)));
        }
    }
}
