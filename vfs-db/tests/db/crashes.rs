//! Power loss at every sync, and a failure of every I/O operation, over log and catalog together.

use std::collections::BTreeMap;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use vfs_core::conformance::{Model, noise};
use vfs_core::{Durability, Precondition, Vfs, VfsExt, VfsPath};
use vfs_db::{DbFs, Retention};

use crate::simulated_disk::{FOLDER, Image, SimulatedDisk};
use crate::{manual, path};

/// All that a store promises to keep: the live tree, under the empty name, and each snapshot.
type Promised = BTreeMap<String, Model>;

async fn read(fs: &DbFs) -> vfs_core::Result<Promised> {
    let mut found = Promised::from([(String::new(), Model::read(fs, &VfsPath::root()).await?)]);
    for snapshot in fs.snapshots().await? {
        let model =
            Model::read(fs, &path(&format!("/.ourdav/snapshots/{}", snapshot.name))).await?;
        found.insert(snapshot.name, model);
    }
    Ok(found)
}

/// Does one step of the workload. Returns what holds if it took effect, and whether it failed.
async fn step(fs: &DbFs, number: u64, mut state: Promised) -> (Promised, bool) {
    let outcome = match number % 12 {
        0 => fs.set_retention(Retention::OFF).await,
        4 => {
            state.insert(format!("s{number}"), state[""].clone());
            fs.create_snapshot(Some(&format!("s{number}"))).await.map(drop)
        }
        9 if number > 12 && state.remove(&format!("s{}", number - 17)).is_some() => {
            fs.delete_snapshot(&format!("s{}", number - 17)).await
        }
        7 | 11 => fs.collect().await,
        _ => {
            let model = state.get_mut("").unwrap();
            let mut candidates = (number * 100..).map(|seed| model.random_operation(seed));
            let operation =
                candidates.find(|operation| model.clone().apply(operation).is_ok()).unwrap();
            model.apply(&operation).unwrap();
            operation.run(fs).await
        }
    };
    (state, outcome.is_err())
}

/// Opens what a crash left, and expects one of the `allowed` states, a clean check, and that
/// writing and collecting go on.
async fn examine(image: &Image, allowed: &[Promised]) -> Result<(), String> {
    let examine = async {
        let fs = DbFs::open_on(SimulatedDisk::from(image).shared(), manual()).await?;
        let (found, report) = (read(&fs).await?, fs.check(|_| {}).await?);
        fs.file_write("/after", &noise(9, 1000)).await.and(fs.delete("/after").await)?;
        fs.collect().await?;
        Ok::<_, vfs_core::Error>((read(&fs).await? == found, found, report))
    };
    match examine.await.map_err(|error| error.to_string())? {
        (true, found, report) if allowed.contains(&found) && report.is_clean() => Ok(()),
        (is_stable, found, report) => {
            Err(format!("stable: {is_stable}, {report:?}\n{found:?}\nallowed: {allowed:?}"))
        }
    }
}

fn nothing() -> Promised {
    Promised::from([(String::new(), Model::default())])
}

async fn power_loss_sweep(
    ignores_sync: Option<&'static str>,
    durability: Durability,
) -> Result<usize, String> {
    let disk = SimulatedDisk::default();
    disk.0.lock().images = Some(Vec::new());
    disk.0.lock().ignores_sync = ignores_sync;
    let (mut states, mut options) = (vec![nothing()], manual());
    options.durability = durability;
    for life in 0..2 {
        let fs = DbFs::open_on(disk.shared(), options).await.unwrap();
        for number in life * 36..(life + 1) * 36 {
            let (state, has_failed) = step(&fs, number, states[number as usize].clone()).await;
            assert!(!has_failed);
            states.push(state);
            disk.0.lock().acknowledged += 1;
        }
    }
    let images = disk.0.lock().images.take().unwrap();
    for (sync, (image, acknowledged)) in images.iter().enumerate() {
        let oldest = if durability == Durability::Synced { *acknowledged } else { 0 };
        let allowed = &states[oldest..states.len().min(acknowledged + 2)];
        examine(image, allowed)
            .await
            .map_err(|breach| format!("at sync {sync}, after {acknowledged} steps: {breach}"))?;
    }
    Ok(images.len())
}

/// Fails one operation, goes on as a server would, and then loses power.
async fn fault_sweep(ignores_sync: Option<&'static str>) -> Result<usize, String> {
    for failing in 1.. {
        let disk = SimulatedDisk::default();
        disk.0.lock().failing = Some(failing);
        disk.0.lock().ignores_sync = ignores_sync;
        let mut allowed = vec![nothing()];
        let opened = DbFs::open_on(disk.shared(), manual()).await;
        if let Ok(fs) = &opened {
            let mut current = nothing();
            for number in 0..12 {
                let (state, has_failed) = step(fs, number, current.clone()).await;
                if !has_failed {
                    // An upkeep step may succeed without writing, and so settles nothing.
                    allowed.retain(|_| state == current);
                    current = state.clone();
                }
                allowed.push(state);
                if has_failed {
                    current = read(fs)
                        .await
                        .map_err(|error| format!("failing {failing}: cannot read on: {error}"))?;
                    allowed
                        .contains(&current)
                        .then_some(())
                        .ok_or(format!("failing {failing}: half done"))?;
                }
            }
        }
        let (image, is_last) = {
            let mut state = disk.0.lock();
            state.failing = None;
            (state.power_loss(failing as u64), state.operations < failing)
        };
        examine(&image, &allowed).await.map_err(|breach| format!("failing {failing}: {breach}"))?;
        if is_last {
            return Ok(failing);
        }
    }
    unreachable!()
}

#[tokio::test]
async fn power_loss_at_any_sync_loses_nothing_acknowledged() {
    assert!(power_loss_sweep(None, Durability::Synced).await.unwrap() > 100);
}

#[tokio::test]
async fn without_syncs_a_power_loss_leaves_an_earlier_whole_state() {
    assert!(power_loss_sweep(None, Durability::Unsynced).await.unwrap() > 30);
}

#[tokio::test]
async fn a_failure_of_any_operation_loses_nothing_acknowledged() {
    assert!(fault_sweep(None).await.unwrap() > 200);
}

#[tokio::test]
async fn the_sweeps_notice_a_missing_sync() {
    for file in [".log", "catalog.redb", "journal", "lookup", FOLDER] {
        assert!(power_loss_sweep(Some(file), Durability::Synced).await.is_err(), "{file}");
    }
    for file in [".log", "catalog.redb", "journal", FOLDER] {
        assert!(fault_sweep(Some(file)).await.is_err(), "{file}");
    }
}

#[tokio::test]
async fn power_loss_during_a_backup_leaves_the_previous_one() {
    let (source, target) = (
        DbFs::open_on(SimulatedDisk::default().shared(), manual()).await.unwrap(),
        SimulatedDisk::default(),
    );
    target.0.lock().images = Some(Vec::new());
    let (mut state, mut backups) = (nothing(), vec![nothing()]);
    for number in 0..72 {
        state = step(&source, number, state).await.0;
        if number % 18 == 17 {
            source.backup_to(target.shared(), |_| {}).await.unwrap();
            backups.push(state.clone());
            target.0.lock().acknowledged += 1;
        }
    }
    let images = target.0.lock().images.take().unwrap();
    for (image, done) in &images {
        examine(image, &backups[*done..backups.len().min(done + 2)]).await.unwrap();
        let resumed = SimulatedDisk::from(image);
        source.backup_to(resumed.shared(), |_| {}).await.unwrap();
        let image = resumed.0.lock().power_loss(0);
        examine(&image, &backups[4..]).await.unwrap();
    }
}

#[tokio::test]
async fn after_a_failed_sync_the_store_only_reads_until_it_is_reopened() {
    for content in [noise(1, 10), noise(1, 10_000)] {
        let disk = SimulatedDisk::default();
        let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        fs.file_write("/old", b"kept").await.unwrap();
        disk.0.lock().fails_syncs = true;
        fs.file_write("/new", &content).await.unwrap_err();
        disk.0.lock().fails_syncs = false;
        assert!(fs.dir_create("/d").await.unwrap_err().to_string().contains("a sync failed"));
        assert!(fs.check_health().await.is_err());
        assert_eq!(fs.file_read("/old").await.unwrap(), b"kept");
        drop(fs);
        DbFs::open_on(disk.shared(), manual()).await.unwrap().dir_create("/d").await.unwrap();
    }
}

/// The first commit's sync is held until all the others wait, so they make one batch.
#[tokio::test]
async fn concurrent_commits_share_their_syncs() {
    let (disk, mut writers) = (SimulatedDisk::default(), Vec::new());
    let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
    fs.dir_create("/begins-the-journal").await.unwrap();
    for number in 0..200 {
        let mut writer = fs.write(&path(&format!("/{number}")), Default::default()).await.unwrap();
        writer.write(noise(number, 500).into()).await.unwrap();
        writers.push(writer);
    }
    let before = disk.0.lock().syncs;
    disk.0.lock().holds_commits = true;
    let mut commits: Vec<_> =
        writers.into_iter().map(|writer| writer.commit(Precondition::Any, None)).collect();
    // A small file's commit is queued by its first poll.
    let waiting = commits
        .iter_mut()
        .filter_map(|commit| commit.now_or_never().is_none().then_some(()))
        .count();
    disk.0.lock().holds_commits = false;
    assert_eq!(waiting, 200, "a commit was acknowledged before its sync");
    try_join_all(commits).await.unwrap();
    let (syncs, image) = {
        let state = disk.0.lock();
        (state.syncs - before, state.power_loss(1))
    };
    // Two batches. On a slow machine, the catalog and the log may take each of them in as well.
    assert!(syncs <= 20, "{syncs} syncs for 200 commits");
    examine(&image, &[read(&fs).await.unwrap()]).await.unwrap();
}

#[tokio::test]
async fn without_syncs_closing_after_a_failed_sync_saves_no_half_file() {
    let (disk, mut options) = (SimulatedDisk::default(), manual());
    options.durability = Durability::Unsynced;
    let fs = DbFs::open_on(disk.shared(), options).await.unwrap();
    disk.0.lock().fails_syncs = true;
    fs.file_write("/f", &noise(1, 10_000)).await.unwrap();
    fs.collect().await.unwrap_err();
    disk.0.lock().fails_syncs = false;
    drop(fs);
    for seed in 0..8 {
        let image = disk.0.lock().power_loss(seed);
        examine(&image, &[nothing()]).await.unwrap();
    }
}
