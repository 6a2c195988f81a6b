//! Finds where a chunk ends, by MinCDC: of all lengths that the chunk may have, it gets the one
//! whose last 4 bytes (its *mark*) hash lowest. An edit then usually changes one or two chunks.
//!
//! Equal content must get equal cuts, and so one ETag, however it was written. Other cuts would
//! read just as well, but would not share the chunks that stores already have, so a test pins
//! these.

use memchr::memmem::Finder;
use mincdc::{Cdc, MinCdcHash4};
use twox_hash::XxHash3_64;

pub(super) const MIN_CHUNK: usize = 32 << 10;
pub(super) const MAX_CHUNK: usize = 128 << 10;

/// The length of a mark. The hash that finds the candidates sees only this much, which lets it use
/// the vector units.
const MARK_BYTES: usize = 4;
const MULTIPLIER: u32 = 0x915f_77f5;
const ADDEND: u32 = 0x3463_6463;
/// How many bytes before a candidate are hashed to choose among places with the same mark.
const CONTEXT_BYTES: usize = 64;
/// Candidates are at least this far apart, which bounds the work for any input.
const LEAST_STEP: usize = 32;

/// The length of the chunk that `bytes` begin with, once enough have come to tell.
/// Where a file ends before that, the rest of it is one chunk.
pub(super) fn chunk_length(bytes: &[u8]) -> Option<usize> {
    (bytes.len() > MAX_CHUNK).then(|| best_cut(&bytes[..MAX_CHUNK]))
}

/// In a log or a table the lowest mark recurs. To take the first would be to cut at
/// nearly fixed lengths, and an insertion would then change every later chunk.
fn best_cut(bytes: &[u8]) -> usize {
    let rank = |cut: usize| XxHash3_64::oneshot(&bytes[cut - CONTEXT_BYTES..cut]);
    let first = MIN_CHUNK + after_lowest_mark(&bytes[MIN_CHUNK..]);
    let mark = Finder::new(&bytes[first - MARK_BYTES..first]);
    let candidates = std::iter::successors(Some((rank(first), first)), |&(last_rank, last)| {
        // With an even step, a shifted copy of fixed records might never meet the same candidates.
        let from = last + LEAST_STEP + (last_rank % 128) as usize;
        let cut = from + mark.find(bytes.get(from..)?)? + MARK_BYTES;
        Some((rank(cut), cut))
    });
    // The last of equals, so that a run of zeros has long chunks.
    candidates.min_by_key(|&(rank, cut)| (rank, MAX_CHUNK - cut)).map_or(first, |(_, cut)| cut)
}

fn after_lowest_mark(bytes: &[u8]) -> usize {
    // Without SSE 4.1, mincdc 0.1.0 panics at a mark near the end. QEMU's default processor lacks
    // it.
    #[cfg(target_arch = "x86_64")]
    if !is_x86_feature_detected!("sse4.1") {
        return after_lowest_mark_without_vectors(bytes);
    }
    MinCdcHash4::with_params(MULTIPLIER, ADDEND).best_splitpoint(bytes)
}

#[cfg(any(target_arch = "x86_64", test))]
fn after_lowest_mark_without_vectors(bytes: &[u8]) -> usize {
    let hash = |mark| u32::from_le_bytes(mark).wrapping_mul(MULTIPLIER).wrapping_add(ADDEND);
    let ends = bytes.array_windows().zip(MARK_BYTES..);
    ends.min_by_key(|&(mark, _)| hash(*mark)).map_or(bytes.len(), |(_, end)| end)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use vfs_core::conformance::noise;

    use super::*;

    fn chunks(mut file: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || {
            let length = chunk_length(file).unwrap_or(file.len());
            file.split_off(..length).filter(|chunk| !chunk.is_empty())
        })
    }

    fn lengths(file: &[u8]) -> Vec<usize> {
        chunks(file).map(<[u8]>::len).collect()
    }

    /// Files of 4 MiB. In all but the first, each group of 4 bytes recurs many times in a chunk.
    fn kinds() -> [(&'static str, Vec<u8>); 5] {
        let noise = noise(1, 4 << 20);
        let of = |part: fn(u8) -> Vec<u8>| {
            noise.iter().flat_map(|&byte| part(byte)).take(noise.len()).collect()
        };
        [
            ("noise", noise.clone()),
            ("log", of(|byte| format!("GET /{byte} answered with 200\n").into())),
            ("table", of(|byte| format!("{:03},{}\n", byte / 2, byte % 2).into())),
            ("genome", of(|byte| vec![b"ACGT"[usize::from(byte % 4)]])),
            ("bits", of(|byte| vec![b'0' + byte % 2])),
        ]
    }

    /// Stores hold chunks with these cuts, and their machines have other vector units.
    #[test]
    fn cuts_stay_as_they_are() {
        let found = kinds().map(|(_, file)| lengths(&file)[..3].to_vec());
        let stored = [
            [35_852, 56_150, 111_728],
            [77_371, 38_068, 116_216],
            [43_060, 82_914, 45_018],
            [85_541, 46_883, 48_556],
            [69_043, 101_707, 35_297],
        ];
        assert_eq!(found, stored);
    }

    #[test]
    fn the_same_mark_is_found_without_vector_units() {
        for (kind, file) in kinds() {
            for length in (0..300).chain([MAX_CHUNK - MIN_CHUNK]) {
                let bytes = &file[length..][..length];
                let plainly = after_lowest_mark_without_vectors(bytes);
                assert_eq!(after_lowest_mark(bytes), plainly, "{length} bytes of {kind}");
            }
        }
    }

    #[test]
    fn chunks_of_any_content_have_about_the_same_lengths() {
        for (kind, file) in kinds() {
            let lengths = lengths(&file);
            let (_last, others) = lengths.split_last().unwrap();
            assert!(others.iter().all(|length| (MIN_CHUNK..=MAX_CHUNK).contains(length)), "{kind}");
            assert!((70 << 10..95 << 10).contains(&(file.len() / lengths.len())), "{kind}");
        }
    }

    #[test]
    fn an_edit_changes_only_the_chunks_near_it() {
        for (kind, file) in kinds() {
            let known: HashSet<_> = chunks(&file).collect();
            for (inserted, removed) in [(&b"x"[..], 0), (b"", 1), (b"", 20_000), (b"x", 300_000)] {
                for at in [0, 1_000_003] {
                    let edited = [&file[..at], inserted, &file[at + removed..]].concat();
                    let new = chunks(&edited).filter(|chunk| !known.contains(chunk)).count();
                    assert!(new <= 4, "{kind}: {new} chunks for {removed} bytes less at {at}");
                }
            }
        }
    }

    #[test]
    fn runs_have_long_chunks() {
        for unit in [&b"\0"[..], b"\xff", b"ab", b"a line\n"] {
            let length = chunk_length(&unit.repeat(MAX_CHUNK + 1)).unwrap();
            assert!((MAX_CHUNK - 256..=MAX_CHUNK).contains(&length), "{unit:?}: {length}");
        }
    }

    #[test]
    fn a_cut_is_found_at_either_end_of_its_range() {
        let source = noise(2, MAX_CHUNK + 1);
        let mark = &source[chunk_length(&source).unwrap() - 4..][..4];
        for cut in (MIN_CHUNK + 4..MIN_CHUNK + 80).chain(MAX_CHUNK - 80..=MAX_CHUNK) {
            let mut file = vec![0; MAX_CHUNK + 1];
            file[cut - 4..cut].copy_from_slice(mark);
            assert_eq!(chunk_length(&file), Some(cut));
            assert_eq!(chunk_length(&file[..MAX_CHUNK]), None);
        }
    }
}
