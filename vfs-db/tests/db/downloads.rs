//! Downloads of a file that the page cache holds only in part.

use vfs_core::conformance::noise;
use vfs_core::{Durability, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::checkpoints::open_on;
use crate::path;
use crate::simulated_disk::SimulatedDisk;

const FILE_BYTES: usize = 12 << 20;
/// More than a download takes.
const LOOKS: usize = 1000;

async fn with_file() -> (SimulatedDisk, DbFs, Vec<u8>) {
    let (disk, content) = (SimulatedDisk::default(), noise(1, FILE_BYTES));
    let fs = open_on(&disk, Durability::Synced).await;
    fs.file_write("/f", &content).await.unwrap();
    (disk, fs, content)
}

async fn percent_from_cache(is_hit: impl Fn(usize) -> bool) -> usize {
    let (disk, fs, content) = with_file().await;
    disk.0.lock().cache_hits = (0..LOOKS).map(is_hit).collect();
    assert!(fs.file_read("/f").await.unwrap() == content);
    100 * disk.0.lock().bytes_from_cache / FILE_BYTES
}

#[tokio::test]
async fn a_download_returns_to_the_page_cache_after_a_detour() {
    let percent = percent_from_cache(|look| look >= 2).await;
    assert!((50..90).contains(&percent), "{percent}%");
}

#[tokio::test]
async fn misses_among_many_hits_begin_no_detour() {
    let percent = percent_from_cache(|look| look % 12 != 0).await;
    assert!(percent > 50, "{percent}%");
}

#[tokio::test]
async fn a_cold_download_seldom_tries_the_page_cache() {
    let (disk, fs, content) = with_file().await;
    disk.0.lock().cache_hits = [false; LOOKS].into();
    assert!(fs.file_read("/f").await.unwrap() == content);
    let looks = LOOKS - disk.0.lock().cache_hits.len();
    assert!((3..7).contains(&looks), "{looks} looks");
}

#[tokio::test]
async fn reads_give_the_right_bytes_whatever_is_cached_and_wherever_they_jump() {
    let (disk, fs, content) = with_file().await;
    let mut random = fastrand::Rng::with_seed(1);
    for hit_percent in [20, 50, 80, 100] {
        disk.0.lock().cache_hits = (0..LOOKS).map(|_| random.u8(..100) < hit_percent).collect();
        let (mut reader, mut offset) = (fs.open(&path("/f")).await.unwrap(), 0);
        for _ in 0..500 {
            if offset == FILE_BYTES || random.u8(..40) == 0 {
                offset = random.usize(..FILE_BYTES);
            }
            let piece = reader.read(offset as u64, random.usize(1..300_000)).await.unwrap();
            assert!(!piece.is_empty() && content[offset..].starts_with(&piece), "at {offset}");
            offset += piece.len();
        }
        assert!(std::mem::take(&mut disk.0.lock().bytes_from_cache) > 0);
    }
}
