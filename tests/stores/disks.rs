//! A disk that is absent at the start, or a folder that is displaced while it is served.

use std::path::Path;

use crate::support::{Mounted, Server, assert_contains, eventually, ourdav, shell};

const HEALTH: &str = "/.ourdav/health";

/// Mounts the folder `disk` at `mnt`, as if it were a disk.
fn plug_in(server: &Server, disk: &str) -> Mounted {
    shell(server.home(), &format!("mkdir -p mnt {disk}/files; mount --bind {disk} mnt"));
    Mounted(server.path("mnt"))
}

/// The message with which the server refuses to start.
#[track_caller]
fn refusal(server: &Server) -> String {
    let mut arguments = vec!["10", env!("CARGO_BIN_EXE_ourdav"), "serve", "--port", "0"];
    arguments.extend(server.arguments.iter().map(String::as_str));
    let mut command = std::process::Command::new("timeout");
    command.args(arguments).current_dir(server.home()).env("XDG_STATE_HOME", server.path("state"));
    let (code, message) = crate::support::attempt(command.envs(server.variables.clone()), "");
    assert_eq!(code, Some(1), "{message}");
    assert_contains(&message, "is absent, or is another one");
    message
}

/// Runs the command that a message ends with, as another user would: with other records.
fn confirm(server: &Server, message: &str) {
    let line = message.rsplit_once(": ourdav confirm-move ").unwrap().1.lines().next().unwrap();
    let binary = env!("CARGO_BIN_EXE_ourdav");
    shell(server.home(), &format!("XDG_STATE_HOME=$PWD/other '{binary}' confirm-move {line}"));
}

fn is_empty(folder: &Path) -> bool {
    folder.read_dir().unwrap().next().is_none()
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_start_without_the_disk_is_refused_until_the_move_is_confirmed() {
    for (arguments, file) in [
        (&["mnt"][..], "/f"),
        (&["db:mnt/it's a store"], "/f"),
        (&["db:mnt/files"], "/f"),
        (&["--mount", "/=db:store", "--mount", "/disk=mnt"], "/disk/f"),
        (&["--mount", "/=root", "--mount", "/disk=db:mnt/store"], "/disk/f"),
    ] {
        let mut server = Server::prepare(arguments).with_users();
        let disk = plug_in(&server, "disk");
        server.start();
        server.ann().make(&[file]);
        server.stop();
        drop(disk);
        refusal(&server);
        assert!(is_empty(&server.path("mnt")), "{arguments:?}");

        let disk = plug_in(&server, "disk");
        server.start();
        server.ann().holds(file, file);
        server.stop();
        drop(disk);
        shell(server.home(), "cp -a disk/. mnt");
        confirm(&server, &refusal(&server));
        server.start();
        server.ann().holds(file, file);
    }
}

#[test]
#[ignore = "needs xfsprogs, and root to mount"]
fn a_disk_is_known_under_another_device_number_and_another_disk_is_not() {
    for format in ["mkfs.ext4 -q -E lazy_journal_init=1", "mkfs.xfs -q"] {
        let mut server = Server::prepare(&["root"]).with_users();
        let script = format!(
            "mkdir aside; for disk in a b; do truncate -s 320M $disk; {format} $disk; done"
        );
        shell(server.home(), &script);
        let (root, aside) = (server.path("root"), server.path("aside"));
        let mount = |image: &str, point: &Path| {
            shell(point.parent().unwrap(), &format!("mount -o loop {image} {}", point.display()));
            Mounted(point.to_owned())
        };
        let first = mount("a", &root);
        server.start();
        server.ann().make(&["/f"]);
        server.stop();
        drop(first);
        // The other disk takes the loop device that the first one had.
        let (other, again) = (mount("b", &aside), mount("a", &root));
        server.start();
        server.ann().holds("/f", "/f");
        server.stop();
        drop((other, again));
        let _other = mount("b", &root);
        refusal(&server);
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_new_overlay_is_no_other_disk() {
    let mut server = Server::prepare(&["db:root/store"]).with_users();
    for run in ["a", "b"] {
        let script = format!(
            "mkdir -p image {run}; mount -t tmpfs tmpfs {run}; mkdir {run}/upper {run}/work
             mount -t overlay -o lowerdir=image,upperdir={run}/upper,workdir={run}/work none root"
        );
        shell(server.home(), &script);
        let _mounts = [Mounted(server.path("root")), Mounted(server.path(run))];
        server.start();
        server.ann().make(&["/f"]);
        server.stop();
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn without_a_home_the_records_lie_in_the_state_or_the_services_folder() {
    let nowhere = ("XDG_STATE_HOME", "/proc/nowhere".to_owned());
    for (arguments, is_service) in [
        (&["db:mnt/store"][..], true),
        (&["mnt", "--state", "kept"], false),
        (&["root", "--state", "mnt/state"], true),
        (&["--mount", "/=db:store", "--mount", "/disk=mnt"], false),
    ] {
        let mut server = Server::prepare(arguments).with_users();
        let of_service = ("STATE_DIRECTORY", server.path("lib").display().to_string());
        server.variables =
            [nowhere.clone()].into_iter().chain(is_service.then_some(of_service)).collect();
        let disk = plug_in(&server, "disk");
        server.start();
        server.stop();
        drop(disk);
        refusal(&server);
    }
    let mut server = Server::prepare(&["db:store"]).with_users();
    server.variables = vec![nowhere];
    server.start();
    server.stop();
    assert_contains(&server.log(), "set STATE_DIRECTORY");
}

#[test]
#[ignore = "mounts a filesystem"]
fn no_command_makes_a_store_in_place_of_an_absent_disk() {
    let mut server = Server::prepare(&["db:mnt/store"]).with_users();
    let disk = plug_in(&server, "disk");
    server.start();
    server.stop();
    let commands = [
        &["copy", "root", "db:source"][..],
        &["backup", "db:source", "mnt/backup"],
        &["copy", "db:source", "mnt/export"],
        &["copy", "root", "db:mnt/store"],
        &["user", "add", "carol", "--generate", "--store", "db:mnt/store"],
    ];
    commands.iter().for_each(|command| drop(server.run(command)));
    drop(disk);
    for command in &commands[1..] {
        assert_contains(&server.command(command, "").1, "ourdav confirm-move");
    }
    assert!(is_empty(&server.path("mnt")));

    shell(server.home(), "mkdir second; cp -a disk/backup second");
    let _second = plug_in(&server, "second");
    server.run(commands[1]);
}

#[test]
fn a_user_is_not_stored_under_missing_parents() {
    let server = Server::prepare(&[]);
    let add = ["user", "add", "carol", "--generate", "--store", "db:root/disk/store"];
    assert_contains(&server.command(&add, "").1, "is its disk mounted?");
    assert!(is_empty(&server.path("root")));
}

#[test]
fn deleting_the_store_starts_afresh() {
    let mut server = Server::with(&[]);
    server.ann().make(&["/f"]);
    server.stop();
    std::fs::remove_dir_all(server.path("ourdav-data")).unwrap();
    server.start();
    assert_eq!(server.ann().list("/", "1"), [""; 0]);
}

#[track_caller]
fn assert_unavailable(server: &Server, folder: &str) {
    let (dav, at) = (server.ann(), |name: &str| format!("{folder}{name}"));
    for request in [
        dav.put(&at("new"), "x"),
        dav.propfind(folder, "1", ""),
        dav.get(&at("f")),
        dav.get(&at("missing")),
        dav.get(&at("?zip")),
        dav.request("MKCOL", &at("d/")),
        dav.delete(&at("f")),
        dav.rename(&at("f"), &at("g")),
        dav.lock(&at("f"), "exclusive"),
        server.anonymous().get(HEALTH),
    ] {
        request.expect(503);
    }
}

#[test]
fn a_folder_that_is_swapped_or_deleted_takes_no_writes() {
    for (store, script) in [
        ("data", "mv data old; mkdir data"),
        ("data", "rm -r data; mkdir data"),
        ("db:data", "mv data old; cp -a old data"),
        ("db:data", "rm -r data"),
        ("db:data", "mkdir old; mv data/* old; cp -a old/* data"),
        ("db:data", "rm data/catalog.redb"),
    ] {
        let server = Server::prepare(&[store]).with_users();
        std::fs::create_dir(server.path("data")).unwrap();
        let server = server.started();
        server.ann().make(&["/f"]);
        let under_way = server.ann().put("/late", "x").admitted();
        shell(server.home(), script);
        assert_eq!(under_way.finish().status, 503, "{store}: {script}");
        assert_unavailable(&server, "/");
    }
}

#[test]
fn a_stored_user_hears_that_the_store_is_gone_and_not_that_the_password_is_wrong() {
    let server = Server::on(crate::support::Backend::Db);
    let password = server.run(&["user", "add", "carol", "--generate", "--store", "db:store"]);
    shell(server.home(), "mv store away");
    server.anonymous().login("carol", &password).get("/").expect(503);
    shell(server.home(), "mv away store");
    server.anonymous().login("carol", &password).make(&["/f"]);
}

#[test]
fn a_reload_follows_a_swap_and_makes_no_store_in_place_of_a_deleted_one() {
    let settings =
        "state = 'kept'\nstore = 'root'\nmounts = [{ path = '/db', store = 'db:store' }]";
    let server = Server::configured(settings).with_users().started();
    server.ann().make(&["/db/f"]);
    shell(server.home(), "mv root old; mkdir root; echo -n new > root/f; mv store away");
    server.reload(settings);
    server.ann().holds("/f", "new");
    assert_unavailable(&server, "/db/");
    assert!(!server.path("store").exists());

    shell(server.home(), "cp -a away store");
    server.reload(settings);
    server.ann().holds("/db/f", "/db/f");
    server.anonymous().get(HEALTH).expect(200);
    eventually("commands reach the new store", || {
        ourdav(server.home()).args(["stats", "db:store"]).output().unwrap().status.success()
    });
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_disk_that_comes_or_goes_while_serving_is_503_and_a_reload_does_not_hide_it() {
    for store in ["mnt", "db:mnt/files"] {
        let alone = "state = 'kept'\nstore = 'root'";
        let settings = format!("{alone}\nmounts = [{{ path = '/m', store = '{store}' }}]");
        let server = Server::configured(&settings).with_users();
        let disk = plug_in(&server, "disk");
        let server = server.started();
        server.ann().make(&["/m/f"]);
        let cover = plug_in(&server, "cover");
        assert_unavailable(&server, "/m/");
        drop(cover);
        server.ann().holds("/m/f", "/m/f");
        server.anonymous().get(HEALTH).expect(200);

        drop(disk);
        server.reload(&settings);
        assert_unavailable(&server, "/m/");
        server.ann().make(&["/elsewhere"]);
        server.reload(alone);
        server.reload(&settings);
        eventually("the refusal", || server.log().contains("the reload failed"));
        assert!(is_empty(&server.path("mnt")));
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn an_absent_disk_inside_a_served_folder_is_not_an_empty_folder() {
    let settings = "store = 'root'";
    let mut server = Server::configured(settings).with_users();
    shell(server.home(), "mkdir -p root/media/usb; ln -s media/usb root/link");
    let disk = Mounted::tmpfs(&server.path("root/media/usb"), "1m");
    server.start();
    server.ann().make(&["/media/usb/f"]);
    let under_way = server.ann().put("/media/usb/late", "x").admitted();
    drop(disk);
    assert_eq!(under_way.finish().status, 503);
    assert_unavailable(&server, "/media/usb/");
    server.stop();
    server.start();
    assert_unavailable(&server, "/link/");
    server.ann().delete("/media/").expect(503);
    server.ann().make(&["/media/other"]);
    assert_eq!(server.ann().list("/media/", "1"), ["/media/other", "/media/usb/"]);
    assert_eq!(server.ann().list("/", "1"), ["/link/", "/media/"]);

    eventually("the advice", || server.log().contains("ourdav confirm-move /"));
    confirm(&server, &server.log());
    server.reload(settings);
    server.ann().make(&["/media/usb/f"]);
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_disk_that_comes_after_the_start_is_known_from_then_on_and_no_other_passes_for_it() {
    let server = Server::with(&["root"]);
    shell(server.home(), "mkdir root/usb");
    let disk = Mounted::tmpfs(&server.path("root/usb"), "1m");
    server.ann().make(&["/usb/f"]);
    let records = || shell(server.home(), "cat state/ourdav/disks/*.json");
    eventually("the record", || records().contains("\"/usb\""));
    drop(disk);
    assert_unavailable(&server, "/usb/");
    let (code, said) = server.command(&["copy", "root", "db:copy"], "");
    assert!(code == Some(1) && said.contains("/usb"), "{said}");
    let _another = Mounted::tmpfs(&server.path("root/usb"), "1m");
    assert_unavailable(&server, "/usb/");
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_transfer_between_mounts_that_does_not_fit_gives_its_room_back() {
    for store in ["/b=db:small/store", "/b=small"] {
        let server = Server::prepare(&["--mount", "/a=root", "--mount", store]).with_users();
        shell(server.home(), "mkdir -p small root/t/sub root/links; ln -s ../t root/links/t");
        for n in 0..12 {
            server.write(&format!("root/t/sub/{n}"), crate::support::noise(n, 1 << 20));
        }
        let _small = Mounted::tmpfs(&server.path("small"), "10m");
        let (server, large) = (server.started(), crate::support::noise(99, 5 << 20));
        let dav = server.ann();
        for request in [
            dav.rename("/a/t/", "/b/t/"),
            dav.copy("/a/t/", "/b/t/"),
            dav.copy("/a/links/", "/b/t/"),
        ] {
            request.expect(507);
            assert!(dav.list("/b/", "1").is_empty() && dav.list("/a/t/sub/", "1").len() == 12);
        }
        eventually("the room", || dav.put("/b/large", &large).send().status == 201);
        if store.contains("db:") {
            assert_eq!(dav.list("/b/.ourdav/trash/", "1"), [""; 0]);
            server.run(&["check", "db:small/store"]);
        }
    }
}
