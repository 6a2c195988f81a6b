//! The stored form of encrypted backups.

use super::*;
use crate::support::{assert_contains, shell};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Its one backup has carol, whose home has `diary` with one earlier version, and `/large`.
fn with_fixture() -> Server {
    let server = Server::prepare(&[]);
    shell(server.home(), &format!("cp -r {REPOSITORY}/tests/fixtures/backups-1/* ."));
    server
}

fn large() -> String {
    (1..=30_000).map(|number| format!("{number}\n")).collect()
}

#[test]
fn backups_of_format_1_are_restored_and_continued() {
    let mut server = with_fixture();
    server.run(&[&["backup", "restore", CONFIG], &FROM[..]].concat());
    server.arguments.push(CONFIG.into());
    server = server.with_users().started();
    let carol = server.anonymous().login("carol", "a fixture");
    carol.holds("/home/carol/diary", "second");
    carol.holds("/large", large());
    assert_eq!(carol.list("/home/carol/.ourdav/versions/diary/", "1").len(), 1);
    server.bob().get("/home/carol/diary").expect(403);
    wait_for_backup(&server);
    assert_eq!(back_up(&server)["number"], 3);
    assert_eq!(
        objects(&server, "packs")
            .iter()
            .filter(|it| it.metadata().unwrap().len() > 100_000)
            .count(),
        1
    );

    shell(server.home(), "rm backups/backups/*; echo 'ourdav backups, format 2' > backups/FORMAT");
    assert_contains(&server.command(&["backup", "run", CONFIG], "").1, "newer format 2");
}

#[test]
fn no_name_and_no_content_shows() {
    let server = backing_up(&format!("homes = '/secret-homes'\n{BACKUP}"));
    server.ann().make(&["/secret-homes/ann/secret-name"]);
    server.ann().put("/secret-homes/ann/long", "secret ".repeat(1000)).expect(201);
    back_up(&server);
    let found = shell(server.home(), "set +x; find backups; find backups -type f | xargs cat");
    assert!(found.contains("age-encryption.org/v1") && !found.contains("secret"));
}

#[test]
#[ignore = "needs age and Python"]
fn the_age_program_and_the_manuals_script_get_at_the_files() {
    let mut server = Server::configured(BACKUP).with_users();
    shell(server.home(), "age-keygen -o key");
    server.start();
    wait_for_backup(&server);
    server.ann().make(&["/d/", "/d/small"]);
    server.ann().put("/d/empty", "").expect(201);
    server.ann().put("/large", large()).expect(201);
    back_up(&server);
    let script = format!("{REPOSITORY}/docs/extract_backup.py");
    shell(server.home(), &format!("python3 {script} key backups/backups/000002-* got"));
    let found = ["got/d/small", "got/d/empty", "got/large"].map(|file| server.read(file));
    assert_eq!(found, ["/d/small", "", &large()]);
}
