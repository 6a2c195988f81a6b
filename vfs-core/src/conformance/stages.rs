use super::{Fs, assert_fails, assert_same, noise, path};
use crate::{
    Bytes, ErrorKind, Outcome, Precondition, Result, StageId, StageOffset, Update, VfsExt,
    WriteOptions, Writer,
};

const ID: StageId = StageId(7);

async fn piece(fs: &Fs, name: &str, offset: usize, data: &[u8]) -> Result<Box<dyn Writer>> {
    let stage = Some(StageOffset { id: ID, offset: offset as u64 });
    let mut writer = fs.write(&path(name), WriteOptions { stage, ..Default::default() }).await?;
    writer.write(Bytes::copy_from_slice(data)).await.map(|()| writer)
}

async fn stage(fs: &Fs, name: &str, offset: usize, data: &[u8]) -> Result<()> {
    piece(fs, name, offset, data).await?.suspend().await
}

async fn sizes(fs: &Fs, within: &str) -> Vec<u64> {
    fs.stages(&path(within)).await.unwrap().iter().map(|stage| stage.size).collect()
}

/// A filesystem either has all of staging, or says that it has none.
pub(super) async fn staging_is_whole_or_absent(fs: &Fs) {
    match fs.stages(&path("/")).await {
        Ok(stages) => assert_eq!(stages, []),
        refused => return assert_fails(refused, ErrorKind::Unsupported),
    }
    pieces_show_only_together(fs).await;
    a_stage_outlives_its_folder_until_it_is_discarded(fs).await;
    an_open_stage_stays_readable(fs).await;
}

async fn pieces_show_only_together(fs: &Fs) {
    let new = noise(1, 900_000);
    fs.dir_create("/d").await.unwrap();
    fs.file_write("/d/f", b"old").await.unwrap();
    let update = Update { mode: Some(0o600), ..Update::property("colour", Some(b"blue")) };
    fs.update(&path("/d/f"), update).await.unwrap();
    let before = fs.tree("/").await.unwrap();

    stage(fs, "/d/f", 0, &new[..10]).await.unwrap();
    drop(piece(fs, "/d/f", 10, &noise(2, 600_000)).await.unwrap());
    let late = piece(fs, "/d/f", 10, b"from a connection that stalled").await.unwrap();
    stage(fs, "/d/f", 10, &new[10..400_000]).await.unwrap();
    assert!(late.suspend().await.is_err(), "two writers extended a stage from one offset");
    for wrong in [0, 10, 400_001] {
        assert_fails(stage(fs, "/d/f", wrong, b"x").await, ErrorKind::InvalidOffset);
    }
    for (within, expected) in [("/", &[400_000][..]), ("/d/f", &[400_000]), ("/d/g", &[])] {
        assert_eq!(sizes(fs, within).await, expected, "{within}");
    }
    assert_eq!(fs.tree("/").await.unwrap(), before);
    assert_eq!(fs.file_read("/d/f").await.unwrap(), b"old");

    let last = piece(fs, "/d/f", 400_000, &new[400_000..]).await.unwrap();
    let written = last.commit(Precondition::Any, None).await.unwrap();
    assert_eq!((written.outcome, written.entry.size), (Outcome::Replaced, 900_000));
    assert_same(&fs.file_read("/d/f").await.unwrap(), &new);
    let entry = fs.get("/d/f").await.unwrap();
    assert_eq!((entry.mode, &entry.properties["colour"][..]), (0o600, &b"blue"[..]));
    assert_eq!(sizes(fs, "/").await, [0; 0]);
}

async fn a_stage_outlives_its_folder_until_it_is_discarded(fs: &Fs) {
    stage(fs, "/d/new", 0, b"begun").await.unwrap();
    fs.move_to("/d", "/e").await.unwrap();
    assert_fails(stage(fs, "/d/new", 5, b"x").await, ErrorKind::ParentMissing);
    assert_eq!(sizes(fs, "/").await, [5]);
    for freed in [5, 0] {
        assert_eq!(fs.discard_stage(&path("/d/new"), ID).await.unwrap(), freed);
    }
    assert_eq!(sizes(fs, "/").await, [0; 0]);
}

/// A filesystem may stage uploads without being able to open them.
async fn an_open_stage_stays_readable(fs: &Fs) {
    let target = path("/e/read");
    match fs.open_stage(&target, ID).await.map(drop) {
        Err(error) if error.kind() == ErrorKind::Unsupported => return,
        absent => assert_fails(absent, ErrorKind::NotFound),
    }
    for content in [noise(3, 5), noise(4, 700_000)] {
        stage(fs, "/e/read", 0, &content).await.unwrap();
        assert_fails(fs.open_stage(&path("/e/other"), ID).await.map(drop), ErrorKind::NotFound);
        let (mut reader, mut read) = (fs.open_stage(&target, ID).await.unwrap(), Vec::new());
        fs.discard_stage(&target, ID).await.unwrap();
        while (read.len() as u64) < reader.entry().size {
            read.extend_from_slice(&reader.read(read.len() as u64, 100_000).await.unwrap());
        }
        assert_same(&read, &content);
    }
}
