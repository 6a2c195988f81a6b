//! Commits that go on during a background checkpoint.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use vfs_core::conformance::noise;
use vfs_core::{Durability, Result, Update, Vfs, VfsExt};
use vfs_db::DbFs;

use crate::simulated_disk::{Image, SimulatedDisk};
use crate::{assert_clean, manual, names, path};

/// A little over half of the rows that the file may lack.
const MANY_BYTES: usize = 540_000;
const TEST_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn open_on(disk: &SimulatedDisk, durability: Durability) -> DbFs {
    let mut options = manual();
    options.durability = durability;
    DbFs::open_on(disk.shared(), options).await.unwrap()
}

async fn restarted(image: &Image) -> DbFs {
    let fs = open_on(&SimulatedDisk::from(image), Durability::Synced).await;
    assert_clean(&fs).await;
    fs
}

pub async fn set_property(fs: &DbFs, at: &str, bytes: usize) -> Result<()> {
    fs.update(&path(at), Update::property("p", Some(&noise(bytes as u64, bytes)))).await
}

async fn property_bytes(fs: &DbFs, at: &str) -> usize {
    fs.get(at).await.unwrap().properties.get("p").map_or(0, Vec::len)
}

/// Lets the file's sync go on, also if the test fails.
struct Holding(SimulatedDisk);

impl Holding {
    fn of(disk: &SimulatedDisk) -> Self {
        disk.0.lock().holds_checkpoint = true;
        Self(disk.clone())
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.0.0.lock().holds_checkpoint = false;
    }
}

/// `/d` has `a` and `b` in the file, and `c` and `d` in commits that it is kept from syncing.
/// Later ones have removed `a` and `c`, and added `e`.
async fn during_a_checkpoint() -> (SimulatedDisk, DbFs, Holding) {
    let write = async |fs: &DbFs, name: &str| {
        fs.file_write(&format!("/d/{name}"), name.repeat(1000).as_bytes()).await.unwrap();
    };
    let disk = SimulatedDisk::default();
    let fs = open_on(&disk, Durability::Synced).await;
    fs.dir_create("/d").await.unwrap();
    write(&fs, "a").await;
    drop(fs);
    // The first commit goes straight into the file.
    let fs = open_on(&disk, Durability::Synced).await;
    for name in ["b", "c", "d"] {
        write(&fs, name).await;
    }
    let holding = Holding::of(&disk);
    let go_on = async {
        set_property(&fs, "/d", MANY_BYTES).await.unwrap();
        fs.delete("/d/a").await.and(fs.delete("/d/c").await).unwrap();
        write(&fs, "e").await;
        while disk.0.lock().checkpoint_syncs == 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(TEST_TIMEOUT, go_on).await.expect("they waited for the file");
    (disk, fs, holding)
}

async fn assert_has_all(fs: &DbFs) {
    assert_eq!(names(fs, "/d").await, ["b", "d", "e"]);
    for name in ["b", "d", "e"] {
        assert_eq!(
            fs.file_read(&format!("/d/{name}")).await.unwrap(),
            name.repeat(1000).as_bytes()
        );
    }
    assert_eq!(property_bytes(fs, "/d").await, MANY_BYTES);
}

#[tokio::test]
async fn later_commits_show_and_are_durable_meanwhile() {
    let (disk, fs, _holding) = during_a_checkpoint().await;
    assert_has_all(&fs).await;
    for seed in 0..12 {
        let image = disk.0.lock().power_loss(seed);
        assert_has_all(&restarted(&image).await).await;
    }
}

#[tokio::test]
async fn commits_go_on_though_it_takes_more_than_a_second() {
    let (_disk, fs, _holding) = during_a_checkpoint().await;
    tokio::time::sleep(Duration::from_millis(1200)).await;
    tokio::time::timeout(TEST_TIMEOUT, fs.dir_create("/later")).await.expect("it waited").unwrap();
}

#[tokio::test]
async fn a_commit_waits_for_it_rather_than_fill_the_memory() {
    // The second is too large for the journal in any case.
    for bytes in [MANY_BYTES + 1, 1_048_500] {
        let (disk, fs, holding) = during_a_checkpoint().await;
        let mut next = Box::pin(set_property(&fs, "/d/b", bytes));
        assert!(tokio::time::timeout(Duration::from_millis(200), &mut next).await.is_err());
        assert_eq!(property_bytes(&fs, "/d/b").await, 0);
        drop(holding);
        next.await.unwrap();
        let image = disk.0.lock().power_loss(1);
        for fs in [&fs, &restarted(&image).await] {
            assert_has_all(fs).await;
            assert_eq!(property_bytes(fs, "/d/b").await, bytes);
        }
    }
}

#[tokio::test]
async fn a_full_journal_keeps_the_records_of_the_checkpoint() {
    let (disk, fs, holding) = during_a_checkpoint().await;
    let file = |number: u64| (format!("/{number}"), noise(number, 16 << 10));
    let writes = (0..1100).map(|number| {
        let (fs, (name, content)) = (&fs, file(number));
        async move { fs.file_write(&name, &content).await.map(|_| number) }
    });
    let (mut writes, mut acknowledged) = (stream::iter(writes).buffered(20), Vec::new());
    let is_nearly_full = || disk.shared().open("journal").unwrap().size().unwrap() > 15 << 20;
    loop {
        match tokio::time::timeout(Duration::from_secs(1), writes.next()).await {
            Ok(written) => acknowledged.push(written.expect("none waited").unwrap()),
            Err(_) if is_nearly_full() => break,
            Err(_) => {}
        }
    }
    let image = disk.0.lock().power_loss(0);
    drop(holding);
    let all: Vec<_> = writes.try_collect().await.unwrap();
    let last_image = disk.0.lock().power_loss(0);
    for (image, numbers) in
        [(image, acknowledged.clone()), (last_image, [acknowledged, all].concat())]
    {
        let after = restarted(&image).await;
        assert_has_all(&after).await;
        for (name, content) in numbers.into_iter().map(file) {
            assert!(after.file_read(&name).await.unwrap() == content, "{name}");
        }
    }
}

#[tokio::test]
async fn its_failed_sync_loses_nothing() {
    let (disk, fs, holding) = during_a_checkpoint().await;
    disk.0.lock().fails_syncs = true;
    drop(holding);
    set_property(&fs, "/d/b", MANY_BYTES + 1).await.unwrap_err();
    assert_has_all(&fs).await;
    drop(fs);
    let image = disk.0.lock().power_loss(1);
    assert_has_all(&restarted(&image).await).await;
}

#[tokio::test]
async fn closing_or_purging_meanwhile_loses_nothing() {
    for is_purged in [false, true] {
        let (disk, fs, holding) = during_a_checkpoint().await;
        let release = std::thread::spawn(|| {
            std::thread::sleep(Duration::from_millis(100));
            drop(holding);
        });
        if is_purged {
            fs.purge(&path("/d/a")).await.unwrap();
            assert_has_all(&fs).await;
        }
        drop(fs);
        release.join().unwrap();
        let image = disk.0.lock().power_loss(1);
        assert!(!image.contains_key("journal"));
        assert_has_all(&restarted(&image).await).await;
    }
}

const STEPS: usize = 14;

/// A small file, or a property of which three start a checkpoint.
async fn step(fs: &DbFs, number: usize) -> Result<()> {
    match number % 2 {
        0 => fs.file_write(&format!("/{number}"), &noise(number as u64, 1000)).await.map(drop),
        _ => set_property(fs, &format!("/{}", number - 1), MANY_BYTES / 3 + number).await,
    }
}

/// How many steps a restart finds, which must be the first ones.
async fn steps_in(image: &Image) -> usize {
    let (fs, mut steps) = (restarted(image).await, 0);
    for number in (0..names(&fs, "/").await.len()).map(|file| 2 * file) {
        assert_eq!(steps, number, "a step is missing");
        let at = format!("/{number}");
        assert_eq!(fs.file_read(&at).await.unwrap(), noise(number as u64, 1000));
        let bytes = property_bytes(&fs, &at).await;
        assert!([0, MANY_BYTES / 3 + number + 1].contains(&bytes));
        steps += 1 + usize::from(bytes > 0);
    }
    steps
}

#[tokio::test]
async fn power_loss_at_any_sync_leaves_the_first_steps() {
    for durability in [Durability::Synced, Durability::Unsynced] {
        let disk = SimulatedDisk::default();
        let fs = open_on(&disk, durability).await;
        disk.0.lock().images = Some(Vec::new());
        for number in 0..STEPS {
            step(&fs, number).await.unwrap();
            disk.0.lock().acknowledged += 1;
        }
        drop(fs);
        let (images, mut found) = (disk.0.lock().images.take().unwrap(), Vec::new());
        for (image, acknowledged) in images {
            let steps = steps_in(&image).await;
            assert!(steps >= acknowledged || durability == Durability::Unsynced);
            found.push(steps);
        }
        assert!(disk.0.lock().checkpoint_syncs > 0);
        assert!(found.iter().any(|steps| (1..STEPS).contains(steps)), "{found:?}");
    }
}

#[tokio::test]
async fn a_failure_of_any_operation_loses_no_acknowledged_step() {
    for skipped in 0.. {
        let disk = SimulatedDisk::default();
        let fs = open_on(&disk, Durability::Synced).await;
        let failing = disk.0.lock().operations + skipped + 1;
        disk.0.lock().failing = Some(failing);
        // As a client would, it tries again. After a failed sync that is of no use.
        let mut acknowledged = 0;
        while acknowledged < STEPS
            && (step(&fs, acknowledged).await.is_ok() || step(&fs, acknowledged).await.is_ok())
        {
            acknowledged += 1;
        }
        let (image, is_last, checkpoint_syncs) = {
            let mut state = disk.0.lock();
            state.failing = None;
            (state.power_loss(skipped as u64), state.operations < failing, state.checkpoint_syncs)
        };
        assert!(steps_in(&image).await >= acknowledged, "operation {skipped}");
        assert!(names(&fs, "/").await.len() >= acknowledged.div_ceil(2), "operation {skipped}");
        if is_last {
            return assert!(checkpoint_syncs > 0 && acknowledged == STEPS);
        }
    }
}
