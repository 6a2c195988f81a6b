//! Each file of a store is damaged in turn, after a clean stop and after a kill. The store is then
//! whole or says that it is not, nothing panics, and a repair leaves what the damage did not touch.

use std::collections::BTreeMap;
use std::sync::Once;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use vfs_core::conformance::noise;
use vfs_core::{ErrorKind, VfsExt};
use vfs_db::DbFs;

use crate::manual;
use crate::simulated_disk::{Image, SimulatedDisk};

const CATALOG: &str = "catalog.redb";
const PAGE: usize = 4096;
const FILES: u64 = 60;
/// So many of the files are written last, and are only in the journal after the kill.
const LATE_FILES: u64 = 6;

/// Counts the panics in redb and in the store, also those that are caught.
static PANICS: AtomicUsize = AtomicUsize::new(0);

fn count_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            // Other tests of this process provoke some, on threads with other names.
            PANICS.fetch_add((std::thread::current().name() == Some("sweep")).into(), SeqCst);
            usual(panic);
        }));
    });
}

fn run(test: impl Future<Output = ()>) {
    count_panics();
    let runtime = tokio::runtime::Builder::new_current_thread().thread_name("sweep").build();
    runtime.unwrap().block_on(test);
}

/// Files that lie in the catalog, that travel in the journal, and that go to the log.
fn files() -> BTreeMap<String, Vec<u8>> {
    let file =
        |n: u64| (format!("/{n:02}"), noise(n, [100, 900, 100, 900, 17_000][n as usize % 5]));
    (0..FILES).map(file).collect()
}

/// The store after a clean stop, and after a kill.
async fn stores() -> [Image; 2] {
    loop {
        let (disk, mut files) = (SimulatedDisk::default(), files().into_iter());
        let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        for (name, content) in files.by_ref().take((FILES - LATE_FILES) as usize) {
            fs.file_write(&name, &content).await.unwrap();
        }
        drop(fs);
        let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        fs.dir_create("/begins-the-journal").await.unwrap();
        let catalog = disk.0.lock().kill().remove(CATALOG);
        for (name, content) in files {
            fs.file_write(&name, &content).await.unwrap();
        }
        let killed = disk.0.lock().kill();
        drop(fs);
        // Otherwise a checkpoint has come meanwhile.
        if killed.get(CATALOG) == catalog.as_ref() {
            return [disk.0.lock().kill(), killed];
        }
    }
}

/// How many files cannot be read under their names. None may give wrong bytes.
async fn count_lost(fs: &DbFs, case: &str) -> u64 {
    let mut lost = 0;
    for (name, content) in files() {
        match fs.file_read(&name).await {
            Ok(found) => assert!(found == content, "{case}: {name} has wrong bytes"),
            Err(_) => lost += 1,
        }
    }
    lost
}

/// Tells how many files the damage has cost after a repair.
async fn cost(mut image: Image, case: &str, damage: impl FnOnce(&mut Image)) -> u64 {
    damage(&mut image);
    let disk = SimulatedDisk::from(&image);
    let is_whole = match DbFs::open_on(disk.shared(), manual()).await {
        Ok(fs) => {
            let (lost, report) = (count_lost(&fs, case).await, fs.check(|_| {}).await.expect(case));
            assert!(lost == 0 || !report.is_clean(), "{case}: {lost} files are lost in silence");
            report.is_clean()
        }
        Err(refusal) if refusal.kind() == ErrorKind::Unsupported => {
            assert!(refusal.to_string().contains("delete the file FORMAT"), "{case}: {refusal}");
            disk.shared().remove("FORMAT").unwrap();
            false
        }
        Err(refusal) => {
            let is_said = refusal.kind() == ErrorKind::Corrupt;
            assert!(is_said && refusal.to_string().contains("--repair"), "{case}: {refusal}");
            false
        }
    };
    let mut lost = 0;
    if !is_whole {
        let report = DbFs::repair_on(disk.shared()).await.expect(case);
        assert!(!report.repaired.is_empty() || !report.is_clean(), "{case}");
        let fs = DbFs::open_on(disk.shared(), manual()).await.expect(case);
        fs.file_write("/after", &noise(99, 1000)).await.expect(case);
        lost = count_lost(&fs, case).await;
    }
    assert_eq!(PANICS.load(SeqCst), 0, "{case}");
    lost
}

async fn cost_of_flip(image: &Image, name: &str, at: usize, bit: u8) -> (u64, String) {
    let case = format!("{name}, bit {bit} of byte {at}, killed: {}", image.contains_key("journal"));
    let flip = |image: &mut Image| image.get_mut(name).unwrap()[at] ^= 1 << bit;
    (cost(image.clone(), &case, flip).await, case)
}

#[test]
fn a_flipped_bit_in_any_file_costs_one_file_at_most() {
    run(async {
        let mut rng = fastrand::Rng::with_seed(1);
        for image in stores().await {
            for (name, bytes) in &image {
                // Most zeros are padding.
                let used: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
                let random = (0..6).filter_map(|_| rng.choice(&used)).collect::<Vec<_>>();
                for &at in random.into_iter().chain(used.first()).chain(used.last()) {
                    let (lost, case) = cost_of_flip(&image, name, at, rng.u8(..8)).await;
                    assert!(lost <= 1, "{case}: {lost} files are lost");
                }
            }
        }
    });
}

#[test]
fn a_truncated_or_removed_file_is_noticed_or_not_needed() {
    run(async {
        let mut rng = fastrand::Rng::with_seed(2);
        for image in stores().await {
            for (name, bytes) in &image {
                let (size, last_block) = (bytes.len(), (bytes.len() - 1) / PAGE * PAGE);
                for kept in
                    [None, Some(0), Some(rng.usize(..size)), Some(last_block), Some(size - 1)]
                {
                    let case = format!("{name} cut to {kept:?} of {size}");
                    let cut = |image: &mut Image| match kept {
                        Some(kept) => image.get_mut(name).unwrap().truncate(kept),
                        None => drop(image.remove(name)),
                    };
                    let most = match name.as_str() {
                        "journal" => LATE_FILES,
                        _ if name == CATALOG || name.ends_with(".log") => FILES,
                        _ => 0,
                    };
                    assert!(cost(image.clone(), &case, cut).await <= most, "{case}");
                }
            }
        }
    });
}

/// Where the leaves and branches of the catalog begin, whether or not they are still in use.
fn pages(image: &Image) -> impl Iterator<Item = usize> {
    (PAGE..image[CATALOG].len()).step_by(PAGE).filter(|&at| matches!(image[CATALOG][at], 1 | 2))
}

#[test]
fn a_flipped_bit_in_the_structure_of_the_catalog_costs_nothing() {
    run(async {
        let mut rng = fastrand::Rng::with_seed(3);
        for image in stores().await {
            // The flags that choose between the last two commits, the geometry, and both commits.
            let mut flips: Vec<_> = (0..4).map(|bit| (9, bit)).collect();
            flips.extend([13, 16, 22, 24, 28, 64, 72, 192, 200].map(|at| (at, rng.u8(..8))));
            flips.extend(pages(&image).map(|page| (page + rng.usize(..24), rng.u8(..8))));
            for (at, bit) in flips {
                let (lost, case) = cost_of_flip(&image, CATALOG, at, bit).await;
                assert_eq!(lost, 0, "{case}");
            }
        }
    });
}

#[test]
fn a_wiped_page_is_repaired_and_a_leaf_of_names_costs_only_those() {
    run(async {
        for image in stores().await {
            // A row has its name behind its kind and the name's length.
            let rows_in = |page: usize| {
                let is_row = |bytes: &&[u8]| matches!(bytes, [1, 2, b'0'..=b'9', b'0'..=b'9']);
                image[CATALOG][page..][..PAGE].windows(4).filter(is_row).count() as u64
            };
            let mut costs = Vec::new();
            for page in pages(&image).chain([0]) {
                let case = format!("the page at {page}");
                let wipe =
                    |image: &mut Image| image.get_mut(CATALOG).unwrap()[page..][..PAGE].fill(0);
                let lost = cost(image.clone(), &case, wipe).await;
                // The header has no rows, and costs none.
                if rows_in(page) > 0 || page == 0 {
                    assert!(lost <= rows_in(page), "{case}: {lost} files are lost");
                    costs.push(lost);
                }
            }
            assert!(costs.iter().any(|lost| (1..FILES).contains(lost)), "{costs:?}");
        }
    });
}

#[test]
fn a_catalog_that_has_gone_back_is_noticed() {
    run(async {
        let [stopped, _] = stores().await;
        let disk = SimulatedDisk::from(&stopped);
        let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        // A change that makes no event.
        fs.set_retention(vfs_db::Retention::FOREVER).await.unwrap();
        drop(fs);
        let mut image = disk.0.lock().kill();
        image.insert(CATALOG.into(), stopped[CATALOG].clone());
        let refusal = DbFs::open_on(SimulatedDisk::from(&image).shared(), manual()).await.err();
        assert!(refusal.unwrap().to_string().contains("commits that were acknowledged"));
        assert_eq!(cost(image, "an older catalog", |_| {}).await, 0);
    });
}

#[test]
fn a_check_finds_a_page_that_was_damaged_while_the_store_is_open() {
    // redb may panic here, which is caught.
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let [stopped, _] = stores().await;
        let disk = SimulatedDisk::from(&stopped);
        let fs = DbFs::open_on(disk.shared(), manual()).await.unwrap();
        let (file, backup) = (disk.shared().open(CATALOG).unwrap(), SimulatedDisk::default());
        for page in pages(&stopped).filter(|&page| stopped[CATALOG][page] == 1) {
            // The count of its rows.
            file.write_at(page as u64 + 2, &[stopped[CATALOG][page + 2] ^ 1]).unwrap();
        }
        assert!(fs.check(|_| {}).await.unwrap().problems[0].contains("damaged pages"));
        assert!(!fs.repair(|_| {}).await.unwrap().is_clean());
        let refusal = fs.backup_to(backup.shared(), |_| {}).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Corrupt);
    });
}
