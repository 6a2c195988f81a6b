//! What storing costs, and getting the space back.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use vfs_core::conformance::noise;
use vfs_core::{Position, Precondition, Vfs, VfsExt};
use vfs_db::{DbFs, Options, Retention};

use crate::simulated_disk::SimulatedDisk;
use crate::{assert_clean, empty, files_in, manual, open, path, write_at};

const MIB: u64 = 1 << 20;

fn on_disk(folder: &Path) -> u64 {
    files_in(folder).filter_map(|file| file.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

#[tokio::test]
async fn five_edited_copies_of_64_mib_add_under_16_mib() {
    let (folder, fs) = empty().await;
    let original = noise(1, 64 << 20);
    fs.file_write("/original", &original).await.unwrap();
    let before = on_disk(folder.path());
    for n in 0..5 {
        let (start, end) = original.split_at(n * 13_000_001);
        let edited = [start, b"a few bytes", end].concat();
        fs.file_write(&format!("/copy{n}"), &edited).await.unwrap();
        assert!(fs.file_read(&format!("/copy{n}")).await.unwrap() == edited);
    }
    let added = on_disk(folder.path()) - before;
    println!("five copies added {added} bytes");
    assert!(added < 16 * MIB);
}

#[tokio::test]
async fn copies_store_nothing_and_appends_only_the_tail() {
    let (_folder, fs) = empty().await;
    // More than one index holds, so that the tree has two levels.
    let mut content = noise(2, 100 << 20);
    fs.dir_create("/d").await.and(fs.file_write("/d/f", &content).await).unwrap();
    let stored = async || fs.stats().await.unwrap().stored_bytes;
    let before = stored().await;
    fs.copy_to("/d", "/e").await.and(fs.move_to("/e", "/g").await).unwrap();
    assert_eq!(stored().await, before);
    let appended = fs.file_concatenate("/g/f", b"tail").await.unwrap();
    assert!(stored().await - before < MIB / 2);
    content.extend(b"tail");
    assert_eq!(fs.file_write("/whole", &content).await.unwrap().etag, appended.etag);

    write_at(&fs, "/g/f", 90 << 20, b"patch").await;
    content[90 << 20..][..5].copy_from_slice(b"patch");
    assert!(fs.file_read("/g/f").await.unwrap() == content);
    assert_clean(&fs).await;
}

/// Otherwise its ETag would differ, and a later upload of the same bytes would be stored again.
#[tokio::test]
async fn a_file_written_in_parts_has_the_chunks_of_a_whole_upload() {
    let ((_folder, fs), mut random) = (empty().await, fastrand::Rng::with_seed(1));
    let mut content = Vec::new();
    for round in 0..60 {
        let at = if round % 4 == 0 { content.len() } else { random.usize(..content.len()) };
        let part = noise(round, random.usize(1..150_000));
        content.splice(at..content.len().min(at + part.len()), part.iter().copied());
        let in_parts = write_at(&fs, "/f", at, &part).await;
        assert_eq!(fs.file_write("/whole", &content).await.unwrap().etag, in_parts, "{round}");
    }
}

#[tokio::test]
async fn space_comes_back_by_itself() {
    let folder = tempfile::tempdir().unwrap();
    let fs = DbFs::open(folder.path(), Options::default()).await.unwrap();
    fs.set_retention(Retention::OFF).await.unwrap();
    fs.dir_create("/d").await.and(fs.file_write("/d/f", &noise(3, 30 << 20)).await).unwrap();
    fs.file_write("/kept", &noise(4, 100_000)).await.unwrap();
    let mut aborted = fs.write(&path("/aborted"), Position::Whole.into()).await.unwrap();
    aborted.write(noise(5, 20 << 20).into()).await.unwrap();
    drop(aborted);
    fs.delete("/d").await.unwrap();
    for _ in 0..600 {
        if on_disk(folder.path()) < 5 * MIB {
            return assert!(fs.file_read("/kept").await.unwrap() == noise(4, 100_000));
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    panic!("{} bytes remain", on_disk(folder.path()));
}

#[tokio::test]
async fn an_upload_cut_off_by_a_stop_is_swept_at_the_next_start() {
    let (folder, fs) = empty().await;
    let mut unfinished = fs.write(&path("/f"), Position::Whole.into()).await.unwrap();
    unfinished.write(noise(6, 8 << 20).into()).await.unwrap();
    fs.file_write("/g", b"x").await.unwrap();
    unfinished.commit(Precondition::Matches(vfs_core::ETag(1)), None).await.unwrap_err();
    drop(fs);
    open(folder.path()).await.collect().await.unwrap();
    assert!(on_disk(folder.path()) < 2 * MIB);
}

#[tokio::test]
async fn collection_spares_what_transfers_under_way_rely_on() {
    let (_folder, fs) = empty().await;
    fs.set_retention(Retention::OFF).await.unwrap();
    let (shared, read) = (noise(7, 4 << 20), noise(8, 4 << 20));
    fs.file_write("/old", &shared).await.and(fs.file_write("/read", &read).await).unwrap();
    let mut upload = fs.write(&path("/new"), Position::Whole.into()).await.unwrap();
    // With more after them than an upload may have waiting, the shared chunks have been looked up.
    let uploaded = [shared, vec![0; 12 << 20]].concat();
    upload.write(uploaded.clone().into()).await.unwrap();
    let mut download = fs.open(&path("/read")).await.unwrap();
    fs.destroy().await.and(fs.collect().await).unwrap();

    upload.commit(Precondition::Any, None).await.unwrap();
    assert!(fs.file_read("/new").await.unwrap() == uploaded);
    assert!(read[3_000_000..].starts_with(&download.read(3_000_000, 1000).await.unwrap()));
    drop(download);
    fs.collect().await.unwrap();
    assert!(fs.stats().await.unwrap().stored_bytes < 5 * MIB);
    assert_clean(&fs).await;
}

#[tokio::test]
async fn a_download_goes_on_when_compaction_moves_its_chunks() {
    let (_folder, fs) = empty().await;
    let content = noise(9, 6 << 20);
    fs.file_write("/brief", &noise(10, 3 << 20))
        .await
        .and(fs.file_write("/f", &content).await)
        .unwrap();
    let (mut download, mut read) = (fs.open(&path("/f")).await.unwrap(), Vec::new());
    for end in [2 << 20, content.len()] {
        while read.len() < end {
            read.extend(download.read(read.len() as u64, 1 << 20).await.unwrap());
        }
        if end < content.len() {
            fs.delete("/brief").await.and(fs.purge(&path("/brief")).await).unwrap();
        }
    }
    assert!(read == content);
}

#[tokio::test(flavor = "multi_thread")]
async fn collection_racing_uploads_of_the_same_content_loses_nothing() {
    let (_folder, fs) = empty().await;
    fs.set_retention(Retention::OFF).await.unwrap();
    let writers = [0, 1, 2].map(|writer| {
        let (fs, name) = (fs.clone(), format!("/{writer}"));
        tokio::spawn(async move {
            for round in 0..40 {
                let content = noise(round % 3, [100, 5000, 700_000][round as usize / 3 % 3]);
                fs.file_write(&name, &content).await.unwrap();
                assert!(fs.file_read(&name).await.unwrap() == content);
                fs.delete(&name).await.unwrap();
            }
        })
    });
    while !writers.iter().all(|writer| writer.is_finished()) {
        fs.collect().await.unwrap();
    }
    futures_util::future::try_join_all(writers).await.unwrap();
    assert_clean(&fs).await;
}

/// Their syncs cover its bytes too, so it never takes a step of its own.
#[tokio::test]
async fn a_large_upload_leaves_the_page_cache_beside_other_writes() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    let mut upload = fs.write(&path("/large"), Position::Whole.into()).await.unwrap();
    let mut evictions_after = Vec::new();
    for number in 0..40 {
        upload.write(noise(number, 512 << 10).into()).await.unwrap();
        fs.file_write("/small", &noise(100 + number, 20 << 10)).await.unwrap();
        evictions_after.push(disk.0.lock().evictions);
    }
    assert_eq!(evictions_after[14], 0, "the first 8 MiB stay");
    upload.commit(Precondition::Any, None).await.unwrap();
    assert!(disk.0.lock().evictions >= 9, "{evictions_after:?}");
}

/// Here each batch fills a segment.
#[tokio::test]
async fn a_large_upload_leaves_no_full_segment_in_the_page_cache() {
    let disk = SimulatedDisk::default();
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.file_write("/large", &noise(1, 24 << 20)).await.unwrap();
    let is_cached = |segment: &u32| disk.0.lock().is_cached(&format!("{segment:08}.log"));
    assert!((1..6).all(|segment| is_cached(&segment)), "the first 8 MiB stay");
    assert_eq!((10..20).find(is_cached), None);
}
