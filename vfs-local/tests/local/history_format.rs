//! What an archive looks like on the disk, whole and damaged.

use std::io::Write;
use std::process::Command;

use futures_util::TryStreamExt;
use tempfile::TempDir;
use vfs_core::history::{Actor, View, put_back};
use vfs_core::{ErrorKind, Vfs, VfsExt};

use crate::history::{keeping, path, restore, save, text, trash, versions};
use crate::open;

#[tokio::test]
async fn the_first_format_opens() {
    let (folder, fixture) = (
        TempDir::new().unwrap(),
        env!("CARGO_MANIFEST_DIR").to_owned() + "/tests/fixtures/history-1.tar",
    );
    // It is an archive of tar because times and empty folders matter.
    assert!(
        Command::new("tar")
            .arg("-xf")
            .arg(fixture)
            .current_dir(&folder)
            .status()
            .unwrap()
            .success()
    );
    let fs = open(folder.path());
    assert_eq!(fs.retention().unwrap().age, None);
    assert_eq!(versions(&fs, "/Work/r.txt").await, ["two", "one"]);
    let items = trash(&fs).await;
    let told: Vec<_> =
        items.iter().map(|it| (it.belongs_at.as_str(), it.deleted_by.clone())).collect();
    assert_eq!(
        told,
        [("/Work/Invoices", Some(Actor::user("bob"))), ("/Work/old.txt", Some(Actor::user("ann")))]
    );

    let activity =
        fs.history().activity(&path("/"), None).await.unwrap().try_concat().await.unwrap();
    let tagged =
        activity.iter().rfind(|it| it.action == vfs_core::history::Action::Updated).unwrap().time;
    let view = View::Moment(tagged).of(&path("/")).unwrap();
    let properties = fs.get(&format!("{view}/Projects/r.txt")).await.unwrap().properties;
    assert!(
        properties.values().any(|value| String::from_utf8_lossy(value).contains("red")),
        "{properties:?}"
    );
    assert_eq!(put_back(&fs, &items[0].path).await.unwrap(), path("/Work/Invoices"));
    assert_eq!(text(&fs, "/Work/Invoices/1.txt").await, "invoice");
    assert_eq!(restore(&fs, tagged).await.left_alone, 0);
    assert_eq!(
        [text(&fs, "/Projects/r.txt").await, text(&fs, "/Projects/old.txt").await],
        ["two", "old"]
    );
}

#[tokio::test]
async fn a_torn_line_costs_only_itself() {
    let (folder, fs) = keeping(None).await;
    save(&fs, "/f", &["one", "two"]).await;
    let journal =
        std::fs::File::options().append(true).open(folder.path().join(".ourdav/history/journal"));
    journal.unwrap().write_all(&[&b"+. {\"n\":3,\"ti"[..], &[0; 5000]].concat()).unwrap();
    save(&fs, "/f", &["three"]).await;
    assert_eq!(versions(&fs, "/f").await, ["two", "one"]);
}

#[tokio::test]
async fn a_newer_format_is_refused_and_nothing_is_lost() {
    let (folder, fs) = keeping(None).await;
    save(&fs, "/f", &["one"]).await;
    let journal = folder.path().join(".ourdav/history/journal");
    let newer = std::fs::read_to_string(&journal).unwrap().replace("\"format\":1", "\"format\":2");
    std::fs::write(&journal, &newer).unwrap();
    for error in
        [fs.delete("/f").await.unwrap_err(), fs.file_write("/f", b"two").await.unwrap_err()]
    {
        assert!(
            error.kind() == ErrorKind::Corrupt && error.to_string().contains("newer format"),
            "{error}"
        );
    }
    assert_eq!(
        (text(&fs, "/f").await, std::fs::read_to_string(&journal).unwrap()),
        ("one".into(), newer)
    );
}
