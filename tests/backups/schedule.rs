//! The schedule, what it shows, and how old backups expire.

use super::*;
use crate::administration::{column, fails, page};
use crate::support::{assert_contains, shell};

fn gauge(server: &Server, name: &str) -> i64 {
    let metrics = server.ann().get("/.ourdav/metrics").expect(200).text();
    let start = format!("ourdav_backup_{name}{{of=\"schedule\"}} ");
    metrics.lines().find_map(|line| line.strip_prefix(&start)).expect(&metrics).parse().unwrap()
}

#[test]
fn it_runs_by_itself_and_shows_its_age_and_result() {
    let settings =
        "store = 'db:store'\nadmins = 'ann'\nmounts = [{ path = '/media', store = 'root' }]
        backup = { to = 'backups', key_file = 'key', every = '1s' }";
    let server = backing_up(settings);
    assert_contains(&server.read("out"), "They leave out /media, which is a plain folder");
    server.run(&["user", "promote", "ann", CONFIG]);
    eventually("a second backup", || server.log().matches("made a backup").count() > 1);
    assert!(gauge(&server, "age_seconds") < 3600 && gauge(&server, "failed") == 0);
    let overview = page(&server.ann(), "");
    assert!(overview.contains("Encrypted, to") && overview.contains("Backups leave it out"));
    assert_contains(&server.run(&["status", CONFIG]), "it leaves out /media");
    assert_contains(&server.json(&["backup", "list", CONFIG])[0]["left_out"].to_string(), "/media");

    server.reload(&settings.replace("'backups'", "'absent/backups'"));
    eventually("the failure", || gauge(&server, "failed") == 1);
    assert_contains(&page(&server.ann(), ""), "is its disk mounted?");
    fails(&server, &["status", CONFIG], 3, "absent/backups");
    server.anonymous().get("/.ourdav/health").expect(200);
    shell(server.home(), "mkdir absent");
    eventually("the next try", || gauge(&server, "failed") == 0);
}

#[test]
fn old_backups_expire_with_the_content_that_only_they_need() {
    let server = backing_up(&format!("store = 'db:store'\nhistory.keep = 'off'\n{BACKUP}"));
    server.ann().put("/stays", noise(1, 1000)).expect(201);
    server.ann().put("/goes", noise(2, 500_000)).expect(201);
    back_up(&server);
    let large = objects(&server, "packs").pop().unwrap();
    server.ann().delete("/goes").expect(204);
    server.run(&["gc", "db:store"]);
    // The third finds that it uses little of that pack, so the fourth stores that little again.
    assert_eq!([(); 3].map(|()| back_up(&server)["uploaded_bytes"].take()), [0, 1000, 0]);
    assert_eq!(objects(&server, "backups").len(), 5);

    shell(
        server.home(),
        "touch -d '31 days ago' backups/backups/00000[12]-*; echo > backups/packs/notes",
    );
    assert_eq!(back_up(&server)["expired"], 2);
    assert!(large.exists(), "the third backup needs it");
    shell(server.home(), "touch -d '31 days ago' backups/backups/*");
    back_up(&server);
    assert_eq!(column(&server.json(&["backup", "verify", CONFIG]), "number"), ["5", "6", "7"]);
    assert!(!large.exists() && server.path("backups/packs/notes").exists());
    restored(&server, "new", &["--number=5"]).ann().holds("/stays", noise(1, 1000));
}

#[test]
fn a_configuration_that_could_make_no_backup_stops_the_start() {
    let server = Server::configured("");
    server.run(&["backup", "key", "key"]);
    server.write("s3", "AWS_ACCESS_KEY_ID=id\n");
    for (settings, cause) in [
        ("backup.to = 'b'", "`ourdav backup key FILE` makes one"),
        ("backup = { to = 'b', key_file = 'none' }", "none"),
        ("backup = { to = 'b', key_file = 's3' }", "AGE-SECRET-KEY"),
        ("backup = { to = 'ann@host:/b', key_file = 'key' }", "another machine"),
        ("backup = { to = 'sftp://host/b', key_file = 'key' }", "sftp:// is not supported"),
        ("backup = { to = 's3://id:secret@b', key_file = 'key' }", "without credentials"),
        (
            "backup = { to = 's3://b', key_file = 'key', credentials_file = 's3' }",
            "lacks AWS_SECRET",
        ),
        ("backup = { to = 'ourdav-data/b', key_file = 'key' }", "lies inside the store"),
        ("store = 'db:new'\nbackup = { to = 'new/b', key_file = 'key' }", "lies inside the store"),
        ("backup = { to = 'b', key_file = 'key', every = '1h', at = '03:00' }", "whole days"),
        ("store = 'root'\nbackup = { to = 'b', key_file = 'key' }", "only plain folders"),
    ] {
        server.write("ourdav.toml", settings);
        fails(&server, &["config", "check", CONFIG, "--port=0"], 2, cause);
        fails(&server, &["serve", CONFIG, "--port=0"], 2, cause);
    }
    server.write("ourdav.toml", "backup = { to = 'absent/b', key_file = 'key' }");
    assert_contains(&server.run(&["config", "check", CONFIG, "--port=0"]), "backups will fail");
}
