//! Uploads of more chunks than one index holds, whose rows are committed while they go on.

use std::time::Duration;

use mincdc::{Cdc, MinCdcHash4};
use vfs_core::conformance::noise;
use vfs_core::{Position, Precondition, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::simulated_disk::{Image, SimulatedDisk};
use crate::{assert_clean, empty, manual, path, write_at};

const INDEXED_CHUNKS: usize = 1024;
const CHUNK_BYTES: usize = 65_537;
const OLD: &[u8] = b"the old content";

/// Content of `count` chunks, in which a new one comes up every `repeats`.
fn even_chunks(count: usize, repeats: usize) -> Vec<u8> {
    // It ends with its lowest bytes. Two of it are too long for a chunk, so each is cut there.
    let mut chunk = noise(1, CHUNK_BYTES);
    let cut = MinCdcHash4::new().best_splitpoint(&chunk);
    chunk.rotate_left(cut);
    let mut content = Vec::new();
    for number in 0..count {
        chunk[..8].copy_from_slice(&(number as u64 / repeats as u64).to_le_bytes());
        content.extend_from_slice(&chunk);
    }
    content
}

async fn with_old_file(disk: &SimulatedDisk) -> DbFs {
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.file_write("/f", OLD).await.unwrap();
    fs
}

/// Whether the file is the new one. Otherwise nothing of that is left once space is collected.
async fn has_survived(image: &Image, new: &[u8]) -> bool {
    let fs = DbFs::open_on(SimulatedDisk::from(image).shared(), manual()).await.unwrap();
    assert_clean(&fs).await;
    fs.collect().await.unwrap();
    let found = fs.file_read("/f").await.unwrap();
    assert!(found == new || (found == OLD && fs.stats().await.unwrap().chunks == 1));
    found == new
}

#[tokio::test]
async fn a_chunk_that_recurs_while_the_catalog_takes_it_is_written_once() {
    let (folder, fs) = empty().await;
    let content = even_chunks(INDEXED_CHUNKS + 600, usize::MAX);
    fs.file_write("/f", &content).await.unwrap();
    assert!(fs.file_read("/f").await.unwrap() == content);
    let stats = fs.stats().await.unwrap();
    assert_eq!(stats.chunks, 4, "the chunk, a full index, a short one, and their parent");
    let written = folder.path().join("00000001.log").metadata().unwrap().len();
    assert!(written < stats.stored_bytes + 16_384, "{written} bytes for {stats:?}");
}

#[tokio::test]
async fn collection_spares_what_an_upload_has_entered() {
    let ((_folder, fs), content) = (empty().await, even_chunks(INDEXED_CHUNKS + 600, 7));
    let mut upload = fs.write(&path("/f"), Position::Whole.into()).await.unwrap();
    for piece in content.chunks(1 << 20) {
        upload.write(piece.to_vec().into()).await.and(fs.collect().await).unwrap();
    }
    upload.commit(Precondition::Any, None).await.unwrap();
    assert!(fs.file_read("/f").await.unwrap() == content);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn an_upload_that_is_dropped_on_its_way_leaves_nothing() {
    let ((_folder, fs), content) = (empty().await, even_chunks(INDEXED_CHUNKS + 100, 7));
    let mut upload = fs.write(&path("/f"), Position::Whole.into()).await.unwrap();
    upload.write(content.into()).await.unwrap();
    drop(upload);
    let mut was_entered = false;
    for _ in 0..600 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        was_entered |= fs.stats().await.unwrap().chunks > 0;
        if was_entered && fs.collect().await.and(fs.stats().await).unwrap().chunks == 0 {
            return assert_clean(&fs).await;
        }
    }
    panic!("{:?}", fs.stats().await);
}

#[tokio::test]
async fn a_long_append_that_another_overtakes_is_laid_over_that() {
    let ((_folder, fs), content) = (empty().await, even_chunks(INDEXED_CHUNKS + 600, 7));
    fs.file_write("/f", OLD).await.unwrap();
    let mut append = fs.write(&path("/f"), Position::Append.into()).await.unwrap();
    append.write(content.clone().into()).await.unwrap();
    fs.file_concatenate("/f", b"first").await.unwrap();
    let appended = append.commit(Precondition::Any, None).await.unwrap().entry;
    fs.collect().await.unwrap();
    let whole = [OLD, b"first", &content].concat();
    assert!(fs.file_read("/f").await.unwrap() == whole);
    assert_eq!(fs.file_write("/whole", &whole).await.unwrap().etag, appended.etag);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn a_write_just_past_a_full_index_moves_the_cut_before_it() {
    let ((_folder, fs), mut content) = (empty().await, even_chunks(INDEXED_CHUNKS + 6, 100));
    fs.file_write("/f", &content).await.unwrap();
    // These bytes hold a lower mark than the one that ends the index.
    let (at, part) = (INDEXED_CHUNKS * CHUNK_BYTES + 9, noise(2, 16 << 20));
    let lowest = MinCdcHash4::new().best_splitpoint(&part);
    content[at..][..4].copy_from_slice(&part[lowest - 4..lowest]);
    let in_parts = write_at(&fs, "/f", at, &content[at..][..4]).await;
    assert_eq!(fs.file_write("/whole", &content).await.unwrap().etag, in_parts);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn power_loss_at_any_sync_leaves_the_old_file_or_the_new() {
    let (disk, content) = (SimulatedDisk::default(), even_chunks(2 * INDEXED_CHUNKS + 9, 100));
    let fs = with_old_file(&disk).await;
    disk.0.lock().images = Some(Vec::new());
    fs.file_write("/f", &content).await.unwrap();
    let (images, last) = {
        let mut state = disk.0.lock();
        (state.images.take().unwrap(), state.power_loss(1))
    };
    assert!(images.len() >= 6);
    for (image, _) in &images {
        has_survived(image, &content).await;
    }
    assert!(has_survived(&last, &content).await);
}

/// Fails each operation in turn, and counts the uploads that were refused.
async fn fault_sweep() -> usize {
    let (content, mut failures) = (even_chunks(INDEXED_CHUNKS + 9, 1000), 0);
    for skipped in 0.. {
        let disk = SimulatedDisk::default();
        let fs = with_old_file(&disk).await;
        let failing = disk.0.lock().operations + skipped + 1;
        disk.0.lock().failing = Some(failing);
        let is_acknowledged = fs.file_write("/f", &content).await.is_ok();
        let (image, is_last) = {
            let state = disk.0.lock();
            (state.power_loss(skipped as u64), state.operations < failing)
        };
        assert!(has_survived(&image, &content).await || !is_acknowledged, "operation {skipped}");
        failures += usize::from(!is_acknowledged);
        if is_last {
            assert!(is_acknowledged);
            break;
        }
    }
    failures
}

/// The last write races the first index's sync, so one sweep may miss an operation.
#[tokio::test]
async fn a_failure_of_any_operation_is_told_or_does_no_harm() {
    for _ in 0..10 {
        if fault_sweep().await >= 6 {
            return;
        }
    }
    panic!("no sweep had six failures");
}
