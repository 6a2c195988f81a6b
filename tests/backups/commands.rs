//! What `backup`, `copy` and `user add` refuse, and whose their files are when root runs them.

use std::process::Command;

use super::*;
use crate::administration::fails;
use crate::support::{assert_contains, attempt, shell};

#[test]
fn another_machine_is_not_taken_for_a_folder() {
    let server = Server::with(&["db:store"]);
    let before = shell(server.home(), "ls");
    for (place, cause) in [
        ("s3://bucket/files", "[backup] in the configuration"),
        ("db:s3://bucket", "[backup] in the configuration"),
        ("ann@host:/srv/backup", "another machine"),
        ("host:backup", "another machine"),
        ("https://host/backup", "https:// is not"),
    ] {
        fails(&server, &["backup", "db:store", place], 2, cause);
        assert_eq!(server.command(&["copy", "db:store", place], "").0, Some(2));
    }
    assert_eq!(shell(server.home(), "ls"), before);
    server.run(&["backup", "db:store", "./at-12:30"]);
}

#[test]
fn copy_fills_a_folder_and_makes_no_store_inside_another() {
    let server = Server::with(&["db:store"]);
    shell(server.home(), "mkdir root/d; printf one > root/d/f; ln -s d/f root/link");
    for place in ["db:store/share", "store/share", "db:store/a/b"] {
        fails(&server, &["copy", "root", place], 2, "--into /");
    }
    fails(&server, &["backup", "db:store", "store/share"], 2, "lies inside the store");
    fails(&server, &["serve", "db:store/share", "--port=0"], 1, "lies inside the store");
    fails(&server, &["config", "check", "db:store/share", "--port=0"], 2, "lies inside the store");
    assert!(!server.path("store/share").exists());

    let copy = ["copy", "root", "db:store", "--into=/a/share"];
    assert_eq!(server.json(&copy)["copied"], 2);
    server.ann().holds("/a/share/link", "one");
    assert_eq!(server.json(&copy)["unchanged"], 2);
    server.write("root/d/f", "other");
    fails(&server, &copy, 3, "/a/share/d/f: already exists");
    server.run(&[&copy[..], &["--overwrite"]].concat());
    server.ann().holds("/a/share/d/f", "other");
    assert_eq!(server.ann().list("/", "1"), ["/a/"]);
    fails(&server, &["copy", "root", "db:store", "--into=/a/share/d/f"], 1, "not a folder");
}

#[test]
fn user_add_begins_no_store_unasked() {
    let server = Server::prepare(&[]);
    let add = ["user", "add", "carol", "--generate"];
    fails(&server, &add, 2, "give the same --config, --store or --state");
    assert!(!server.path("ourdav-data").exists());
    let password = server.run(&[&add[..], &["--store=db:ourdav-data"]].concat());
    server.started().anonymous().login("carol", &password).make(&["/f"]);
}

fn as_service(server: &Server) -> Command {
    let mut command = Command::new("setpriv");
    command.args(["--reuid=4242", "--regid=4242", "--clear-groups", "./ourdav"]);
    command.current_dir(server.home()).env("XDG_STATE_HOME", server.path("service/xdg"));
    command
}

#[test]
#[ignore = "needs root"]
fn what_root_makes_beside_a_service_is_the_services() {
    let mut server = Server::configured(
        "store = 'db:service/store'\nbackup = { to = 'service/backups', key_file = 'service/key' }
        mounts = [{ path = '/plain', store = 'service/plain' }, { path = '/more', store = 'db:service/more' }]",
    );
    let binary = env!("CARGO_BIN_EXE_ourdav");
    shell(
        server.home(),
        &format!(
            "chmod 755 .; ln {binary} ourdav || cp {binary} ourdav; install -d -o 4242 -g 4242 service
            umask 077; mkdir root/d; printf one > root/d/f"
        ),
    );
    server.run(&["backup", "key", "service/key"]);
    let password = server.run(&["user", "add", "carol", "--generate", CONFIG]);
    for store in ["db:service/store", "db:service/more", "service/plain"] {
        server.run(&["copy", "root", store, "--into=/in"]);
    }
    server.run(&["backup", "db:service/store", "copy"]);
    server.run(&["backup", "run", CONFIG]);
    let (from, key) = ("--from=service/backups", "--key=service/key");
    server.run(&[
        "backup",
        "restore",
        from,
        key,
        "--config=etc/ourdav.toml",
        "--store=db:service/new",
        "--mount=/more=db:service/new-2",
    ]);
    assert_eq!(
        shell(
            server.home(),
            "set +x; find service copy etc/ourdav.toml etc/service/key ! -uid 4242"
        ),
        "+ set +x\n"
    );

    server.start_as(as_service(&server));
    let carol = server.anonymous().login("carol", &password);
    for path in ["/in/d/f", "/more/in/d/f", "/plain/in/d/f"] {
        carol.put(path, "two").expect(204);
    }
    back_up(&server);
    for copy in ["copy", "second-copy"] {
        server.run(&["backup", "db:service/store", copy]);
    }
    assert_eq!(shell(server.home(), "set +x; find service *copy ! -uid 4242"), "+ set +x\n");
    server.stop();

    for file in [
        "service/store/catalog.redb",
        "service/store/state/server.lock",
        "service/store/state/users.json",
    ] {
        shell(server.home(), &format!("chown 0 {file}; chmod 600 {file}"));
        let arguments: &[_] = if file.ends_with("json") { &["user", "list"] } else { &["space"] };
        let said = attempt(as_service(&server).args(arguments).arg(CONFIG), "").1;
        assert_contains(&said, &format!("{file}: Permission denied"));
        shell(server.home(), &format!("chown 4242 {file}"));
    }
}

#[test]
#[ignore = "needs root"]
fn the_service_can_read_what_root_restores_into_the_packages_folder() {
    let settings =
        format!("store = 'db:../service/store'\nmetrics_token_file = 'secrets/token'\n{BACKUP}");
    let server = Server::prepare(&[]);
    let binary = env!("CARGO_BIN_EXE_ourdav");
    shell(
        server.home(),
        &format!(
            "chmod 755 .; ln {binary} ourdav || cp {binary} ourdav; install -d -o 4242 -g 4242 service
            mkdir -p old/secrets; echo token > old/secrets/token; ./ourdav backup key old/key"
        ),
    );
    server.write("old/ourdav.toml", settings.replace("'backups'", "'../service/backups'"));
    server.run(&["copy", "root", "db:service/store"]);
    server.run(&["user", "add", "carol", "--generate", "--config=old/ourdav.toml"]);
    server.run(&["backup", "run", "--config=old/ourdav.toml"]);

    // The key is there already, and a first try fails after it has written the configuration.
    let restore = "XDG_STATE_HOME=$PWD/state ./ourdav backup restore --from service/backups --key etc/key --config etc/ourdav.toml";
    shell(
        server.home(),
        &format!(
            "install -d -m 750 -g 4242 etc; umask 077; cp old/key etc
            if {restore}; then exit 1; fi; rm -r service/store; {restore}"
        ),
    );
    let check = ["config", "check", "--port=0", "--config=etc/ourdav.toml"];
    let (code, said) = attempt(as_service(&server).args(check), "");
    assert_eq!(code, Some(0), "{said}");
    assert_eq!(
        shell(server.home(), "set +x; find etc -type f ! -perm 640 -o ! -uid 0"),
        "+ set +x\n"
    );
}
