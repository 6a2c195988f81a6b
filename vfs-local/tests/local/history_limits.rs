//! What goes when history meets a limit, and what stays.

use std::time::{Duration, UNIX_EPOCH};

use vfs_core::conformance::noise;
use vfs_core::history::{Actor, RestoreStep, Retention, names};
use vfs_core::{Vfs, VfsExt};

use crate::history::{
    keeping, keeping_in, kept, moment, path, restore, save, text, trash, versions,
};

fn with(change: impl FnOnce(&mut Retention)) -> Option<Retention> {
    let mut retention = Retention::default();
    change(&mut retention);
    Some(retention)
}

/// Makes a file count as having had its content for decades.
pub fn make_old(file: &std::path::Path) {
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(file, "user.ourdav.since", &1_u64.to_le_bytes(), flags).unwrap();
}

async fn flood(fs: &dyn Vfs, file: &str, count: u64) {
    for seed in 0..count {
        fs.file_write(file, &noise(seed, 100_000)).await.unwrap();
    }
}

#[tokio::test]
async fn a_file_whose_earlier_content_is_gone_stays() {
    let (_folder, fs) = keeping(with(|it| it.versions = Some(1))).await;
    for file in ["/f", "/g"] {
        save(&fs, file, &["one"]).await;
    }
    let then = moment();
    fs.dir_create("/new").await.unwrap();
    for file in ["/f", "/g"] {
        save(&fs, file, &["two", "three"]).await;
    }
    fs.move_to("/g", "/new/g").await.unwrap();
    fs.collect().await.unwrap();
    assert_eq!(versions(&fs, "/new/g").await, ["two"]);

    let report = restore(&fs, then).await;
    assert!(
        report.changes() == 0 && report.steps.contains(&(path("/f"), RestoreStep::Skip)),
        "{report:?}"
    );
    assert_eq!([text(&fs, "/f").await, text(&fs, "/new/g").await], ["three"; 2]);
}

#[tokio::test]
#[cfg_attr(ourdav_portable, ignore = "needs extended attributes")]
async fn what_lived_briefest_goes_first() {
    let (folder, fs) = keeping(with(|it| it.bytes = Some(1_000_000))).await;
    save(&fs, "/good", &["good"]).await;
    flood(&fs, "/f", 100).await;
    moment();
    // The same content again does not make it young.
    save(&fs, "/good", &["good", "ransomed"]).await;
    flood(&fs, "/f", 12).await;
    fs.collect().await.unwrap();
    let held: u64 = kept(folder.path()).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!((700_000..=1_000_000).contains(&held), "{held}");
    assert_eq!(versions(&fs, "/good").await, ["good"]);
}

#[tokio::test]
async fn saves_never_cost_another_user_any_trash() {
    let (_folder, fs) = keeping(with(|it| it.bytes = Some(1_000_000))).await;
    let [ann, bob] = ["ann", "bob"].map(|name| fs.acting_as(&Actor::user(name)).unwrap());
    bob.file_write("/bobs", &noise(1, 800_000)).await.and(bob.delete("/bobs").await).unwrap();
    flood(&*ann, "/f", 20).await;
    fs.collect().await.unwrap();
    assert_eq!(trash(&fs).await.len(), 1);
    assert!(fs.history().summary(&path("/")).await.unwrap().bytes <= 1_000_000);
}

#[tokio::test]
async fn what_is_too_large_to_keep_is_deleted_but_never_by_a_restore() {
    let (_folder, fs) = keeping(with(|it| it.bytes = Some(1_000_000))).await;
    save(&fs, "/small", &["old", "new"]).await;
    let then = moment();
    fs.file_write("/large", &noise(1, 950_000)).await.unwrap();
    for (name, is_kept) in [("/small", true), ("/large", false)] {
        assert_eq!(fs.history().would_keep(&path(name)).await.unwrap(), is_kept);
    }
    assert_eq!(restore(&fs, then).await.steps, [(path("/large"), RestoreStep::Skip)]);
    assert_eq!(fs.remove_to_trash(&path("/large")).await.unwrap(), None);
    assert!(!fs.exists("/large").await.unwrap());
    assert_eq!(versions(&fs, "/small").await, ["old"]);
}

#[tokio::test]
async fn a_restore_removes_nothing_that_it_then_fails_to_keep() {
    let (folder, fs) = keeping(None).await;
    let then = moment();
    save(&fs, "/new", &["only copy"]).await;
    // A file has the name of the day's folder, which no plan looks at.
    for time in [then, then + Duration::from_secs(24 * 3600)] {
        let day = folder.path().join(".ourdav/history").join(&names::moment(time)[..10]);
        std::fs::write(day, "").unwrap();
    }
    assert_eq!(restore(&fs, then).await.steps, [(path("/new"), RestoreStep::Refused)]);
    assert_eq!(text(&fs, "/new").await, "only copy");
}

#[tokio::test]
async fn a_command_above_two_served_folders_follows_the_rules_of_each() {
    let above = tempfile::TempDir::new().unwrap();
    for (name, rules) in [("a", with(|it| it.versions = Some(1))), ("b", Some(Retention::FOREVER))]
    {
        std::fs::create_dir(above.path().join(name)).unwrap();
        let fs = keeping_in(&above.path().join(name), rules).await;
        save(&fs, "/f", &["one", "two", "three"]).await;
    }
    crate::open(above.path()).collect().await.unwrap();
    assert_eq!(["a", "b"].map(|name| kept(&above.path().join(name)).len()), [1, 2]);
}

#[tokio::test]
async fn history_expires_by_itself() {
    let (folder, fs) = keeping(None).await;
    let then = moment();
    save(&fs, "/f", &["old", "new"]).await;
    assert_eq!(kept(folder.path()).len(), 1);
    fs.keep_history(with(|it| it.age = Some(Duration::from_secs(1)))).await.unwrap();
    let journal = folder.path().join(".ourdav/history/journal");
    crate::eventually(|| std::fs::read_to_string(&journal).unwrap().lines().count() == 1).await;
    assert!(kept(folder.path()).is_empty());
    let view = vfs_core::history::View::Moment(then).of(&path("/")).unwrap();
    assert!(fs.dir_list(view.as_str()).await.unwrap_err().to_string().contains("reaches back"));
}

#[tokio::test]
async fn the_latest_restore_can_be_undone_however_much_it_has_displaced() {
    let (folder, fs) = keeping(with(|it| it.bytes = Some(1_000_000))).await;
    save(&fs, "/other", &["one", "two"]).await;
    let then = moment();
    for seed in 0..20 {
        fs.file_write(&format!("/{seed}"), &noise(seed, 100_000)).await.unwrap();
    }
    let tree = fs.tree("/").await.unwrap();
    let undo = restore(&fs, then).await.undo.unwrap();
    fs.collect().await.unwrap();
    fs.thin_history(&path("/"), 500_000).await.unwrap();
    assert_eq!(restore(&fs, undo).await.left_alone, 0);
    assert_eq!(fs.tree("/").await.unwrap(), tree);
    assert_eq!(versions(&fs, "/other").await, ["one"]);

    // What the first restore displaced counts by now.
    fs.collect().await.unwrap();
    let held: u64 = kept(folder.path()).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!(held <= 1_000_000, "{held}");
}

#[tokio::test]
#[cfg_attr(ourdav_portable, ignore = "needs extended attributes")]
async fn an_allowance_never_takes_what_a_file_held_a_day_ago() {
    let (folder, fs) = keeping(None).await;
    let good = noise(99, 100_000);
    fs.file_write("/f", &good).await.unwrap();
    make_old(&folder.path().join("f"));
    flood(&fs, "/f", 5).await;
    let left = fs.thin_history(&path("/"), 10_000).await.unwrap();
    assert!((100_000..200_000).contains(&left.protected_bytes), "{left:?}");
    let versions = fs.history().versions(&path("/f")).await.unwrap();
    assert_eq!(versions.len(), 1);
    assert!(fs.file_read(versions[0].path.as_str()).await.unwrap() == good);
}

#[tokio::test]
async fn a_jump_of_the_clock_gains_expiry_only_a_day() {
    const DAY: u64 = 24 * 3600;
    // The folder was last looked after on the day of the change, or just now.
    for (days_since_look, expected) in [(100, 1), (0, 0)] {
        let (folder, fs) = keeping(None).await;
        save(&fs, "/f", &["old", "new"]).await;
        // A copy of the folder has no thread that looks after it.
        let (copy, now) =
            (tempfile::TempDir::new().unwrap(), UNIX_EPOCH.elapsed().unwrap().as_secs());
        let mut command = std::process::Command::new("cp");
        assert!(
            command
                .arg("-a")
                .arg(folder.path().join("."))
                .arg(copy.path())
                .status()
                .unwrap()
                .success()
        );
        // Replaces the ten digits of the time after each `key`.
        let backdate = |name: &str, key: &str, days: u64| {
            let file = copy.path().join(".ourdav/history").join(name);
            let mut text = std::fs::read_to_string(&file).unwrap();
            for (at, _) in text.clone().match_indices(key) {
                let at = at + key.len();
                text.replace_range(at..at + 10, &(now - days * DAY).to_string());
            }
            std::fs::write(file, text).unwrap();
        };
        backdate("journal", "\"time\":[", 100);
        backdate("settings.json", "\"clock\":", days_since_look);

        crate::open(copy.path()).collect().await.unwrap();
        assert_eq!(kept(copy.path()).len(), expected, "{days_since_look}");
    }
}
