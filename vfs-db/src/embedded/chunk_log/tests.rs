use std::sync::mpsc::Sender;
use std::time::Duration;

use super::syncs::UNSYNCED_CARRIED_BYTES;
use super::*;
use crate::ourdb::FolderDisk;

fn new_disk() -> (tempfile::TempDir, GuardedDisk) {
    let folder = tempfile::tempdir().unwrap();
    let disk = GuardedDisk::new(Arc::new(FolderDisk::open(folder.path()).unwrap()));
    (folder, disk)
}

fn new_log(durability: Durability) -> (tempfile::TempDir, ChunkLog) {
    let (folder, disk) = new_disk();
    (folder, ChunkLog::open(&disk, DiskSpace::new(&disk).unwrap(), durability).unwrap())
}

/// A message ends it.
fn begin_slow_sync(log: &ChunkLog) -> Sender<()> {
    let (end_sync, sync_ended) = std::sync::mpsc::channel();
    let slow_sync =
        move || sync_ended.recv_timeout(Duration::from_secs(60)).map_err(io::Error::other);
    *log.syncing.lock() = Some(std::thread::spawn(slow_sync));
    end_sync
}

/// Stores the next MiB of a large upload, and tells whether that began a sync.
fn upload_more(log: &ChunkLog) -> bool {
    log.put(&[(Hash::default(), vec![7; 1 << 20].into())]).unwrap();
    log.write_behind();
    log.unsynced.load(Relaxed) == 0
}

#[test]
fn a_large_upload_takes_smaller_steps_beside_commits() {
    let (_folder, log) = new_log(Durability::Synced);
    let next_step_in_mib = || {
        let step = (1..=20).find(|_| upload_more(&log));
        log.syncing.lock().take().unwrap().join().unwrap().unwrap();
        step.unwrap()
    };
    assert_eq!([(); 2].map(|()| next_step_in_mib()), [2, 2]);
    assert_eq!(log.pacer.urgently(|| [(); 4].map(|()| next_step_in_mib())), [2, 2, 2, 1]);
}

#[test]
fn a_large_upload_runs_one_step_ahead_of_a_slow_disk() {
    let (_folder, log) = new_log(Durability::Synced);
    let end_sync = begin_slow_sync(&log);
    assert!(!(0..7).any(|_| upload_more(&log)));
    std::thread::scope(|scope| {
        let eighth = scope.spawn(|| upload_more(&log));
        std::thread::sleep(Duration::from_millis(100));
        assert!(!eighth.is_finished(), "it ran away from the disk");
        end_sync.send(()).expect("it waited too early");
        assert!(eighth.join().unwrap());
    });
}

#[test]
fn without_syncs_a_large_upload_is_written_out_but_does_not_wait() {
    let (_folder, log) = new_log(Durability::Unsynced);
    let end_sync = begin_slow_sync(&log);
    assert!(!(0..20).any(|_| upload_more(&log)));
    end_sync.send(()).expect("the upload waited");
    log.syncing.lock().take().unwrap().join().unwrap().unwrap();
    assert!(upload_more(&log));
}

#[test]
fn only_a_large_upload_waits_for_the_step_before() {
    let (_folder, log) = new_log(Durability::Synced);
    let end_sync = begin_slow_sync(&log);
    for _ in 0..20 {
        log.put(&[(Hash::default(), vec![7; 1 << 20].into())]).unwrap();
    }
    std::thread::scope(|scope| {
        let large = scope.spawn(|| upload_more(&log));
        std::thread::sleep(Duration::from_millis(100));
        assert!(!large.is_finished(), "it ran away from the disk");
        end_sync.send(()).expect("a small one waited");
    });
}

/// Tells whether that began a sync.
fn journal_more(log: &ChunkLog, bytes: u64) -> bool {
    log.keep_journaled(&[(log.reserve_id(), vec![7; bytes as usize].into())]);
    log.catch_up_if_due();
    log.syncing.lock().take().is_some_and(|sync| sync.join().unwrap().is_ok())
}

#[test]
fn journaled_chunks_are_written_once_there_are_enough() {
    let (_folder, log) = new_log(Durability::Synced);
    assert_eq!((1..40).find(|_| journal_more(&log, 64 << 10)), Some(32));
    assert_eq!((log.unwritten.bytes(), log.db.ids(0..99).unwrap().len()), (0, 32));
}

#[test]
fn a_commit_does_not_wait_for_the_sync_of_a_large_upload() {
    let (_folder, log) = new_log(Durability::Synced);
    let end_sync = begin_slow_sync(&log);
    let chunk = Bytes::from(vec![7; UNSYNCED_CARRIED_BYTES as usize]);
    for _ in 0..2 {
        assert!(log.may_keep_more());
        log.keep_journaled(&[(log.reserve_id(), chunk.clone())]);
        log.catch_up_if_due();
    }
    assert!(!log.may_keep_more());
    log.put_carried(&[(log.reserve_id(), chunk)]).unwrap();
    end_sync.send(()).expect("the commit waited");

    log.syncing.lock().take().unwrap().join().unwrap().unwrap();
    assert!(journal_more(&log, 1) && log.may_keep_more(), "the next commit makes up for it");
}

#[test]
fn a_backlog_does_not_overfill_a_segment() {
    let (folder, disk) = new_disk();
    let mut space = DiskSpace::new(&disk).unwrap();
    space.segment_bytes = 1 << 20;
    let log = ChunkLog::open(&disk, space, Durability::Synced).unwrap();
    (0..256).for_each(|id| log.restore(id, &[7; 16 << 10]));
    log.sync().unwrap();
    assert_eq!(log.db.ids(0..256).unwrap().len(), 256);
    for file in folder.path().read_dir().unwrap() {
        assert!(file.unwrap().metadata().unwrap().len() < 2 << 20);
    }
}

#[test]
fn a_replay_trusts_the_log_only_until_a_sync_has_failed() {
    let (_folder, log) = new_log(Durability::Synced);
    log.put_carried(&[(1, "chunk".into())]).unwrap();
    log.restore(1, b"chunk");
    assert_eq!(log.unwritten.get(1), None);
    log.disk.vital::<()>(Err(io::Error::other("meant"))).unwrap_err();
    log.restore(1, b"chunk");
    assert_eq!(log.unwritten.get(1), Some("chunk".into()));
}

#[test]
fn a_kept_chunk_can_be_read_and_stays_deleted() {
    let (_folder, log) = new_log(Durability::Synced);
    let [one, other] = [(); 2].map(|()| Address { container: log.reserve_id(), offset: 0 });
    log.keep_journaled(&[(one.container, "one".into()), (other.container, "other".into())]);
    let both = || log.get(&[(one, 3), (other, 5)]).unwrap();
    assert_eq!(both(), [Some("one".into()), Some("other".into())]);
    log.free(&[one]).unwrap();
    log.sync().unwrap();
    assert_eq!(both(), [None, Some("other".into())]);
}
