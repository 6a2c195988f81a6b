//! Who may use a file in a served folder after the server has replaced or copied it.

use std::process::Command;

use crate::support::{Mounted, Server, ourdav, shell};

/// The server is user 4240, and in the group 4300 with the users 4242 and 4243. The function `may`
/// tries a test as a user of that group.
const PRELUDE: &str = "cd root
    may() { setpriv --reuid=$1 --regid=$1 --groups=4300 test $2 $3; }
    may_not() { ! may $@; }";

fn on_disk(server: &Server, script: &str) -> String {
    shell(server.home(), &format!("{PRELUDE}\n{script}"))
}

/// Starts it as user 4240, who owns its folders.
pub fn unprivileged(mut server: Server) -> Server {
    std::fs::copy(ourdav(server.home()).get_program(), server.path("ourdav")).unwrap();
    shell(server.home(), "chown -R 4240:4240 .; chmod 755 .");
    let mut command = Command::new("setpriv");
    command.args(["--reuid=4240", "--regid=4240", "--groups=4300"]);
    command.args(["sh", "-c", r#"umask 002; exec ./ourdav "$@""#, "sh"]);
    command.current_dir(server.home()).env("XDG_STATE_HOME", server.path("state"));
    server.start_as(command);
    server
}

/// Serves `root`, and `other` as another mount.
fn two_mounts() -> Server {
    let server = Server::prepare(&["--mount", "/=root", "--mount", "/other=other"]).with_users();
    shell(server.home(), "mkdir other");
    server
}

/// Replaces the content of `path` in every way there is, and checks the disk after each.
fn overwrite(server: &Server, path: &str, check: &str) {
    let dav = server.ann();
    for source in ["/source", "/other/source"] {
        assert!(dav.put(source, "new").send().status < 300);
    }
    let staged = |range| dav.put(path, "s").with("Upload-Id", "a").with("Content-Range", range);
    assert!(staged("bytes 0-0/2").send().status < 300);
    for request in [
        staged("bytes 1-1/2"),
        dav.put(path, "new"),
        dav.put(path, vec![1; 1 << 20]),
        dav.put(path, "n").with("Content-Range", "bytes 1-1/*"),
        dav.copy("/source", path),
        dav.copy("/other/source", path),
    ] {
        request.expect(204);
        on_disk(server, check);
    }
}

#[test]
#[ignore = "needs acl, and root to change user"]
fn an_overwrite_keeps_owner_mode_and_list_whatever_its_folder_hands_down() {
    let server = two_mounts().started();
    on_disk(
        &server,
        "chmod 755 ..; echo old | tee plain listed; chown 4242:4242 *; chmod 640 *
         setfacl -m u:4244:rw listed; getfacl -n plain listed >../before; setfacl -dm u:4243:rwx .",
    );
    for path in ["/plain", "/listed"] {
        overwrite(&server, path, "getfacl -n plain listed | diff - ../before");
    }
    let mut upload = server.ann().put("/plain", vec![1; 2 << 20]).begin(0).unwrap();
    upload.send_more(1 << 20);
    on_disk(&server, "until ls .ourdav-*; do sleep 0.02; done; may_not 4243 -r .ourdav-*");
    assert_eq!(upload.finish().status, 204);
}

#[test]
#[ignore = "needs acl, and root to change user"]
fn an_unprivileged_server_keeps_everybodys_access_to_a_file_that_it_cannot_give_back() {
    let server = unprivileged(two_mounts());
    on_disk(
        &server,
        "echo old | tee listed shared; chown 4242:4243 listed; chmod 640 listed
         setfacl -m u:4240:rw listed; chown 4244:4300 shared; chmod 660 shared",
    );
    let listed = "may 4242 -w listed; may 4243 -r listed; may_not 4243 -w listed
        may_not 4244 -r listed; setpriv --reuid=4245 --regid=4240 --clear-groups test ! -r listed";
    overwrite(&server, "/listed", listed);
    let shared = "test $(stat -c %g:%a shared) = 4300:660; may 4243 -w shared
        setpriv --reuid=4244 --regid=4244 --clear-groups test -w shared";
    overwrite(&server, "/shared", shared);
}

#[test]
#[ignore = "needs root to mount and to change user"]
fn a_file_that_can_be_written_but_not_replaced_is_refused_in_those_words() {
    let server = unprivileged(Server::prepare(&["root"]).with_users());
    let _mounted = ["root/no-acls", "root/bound"].map(|point| Mounted(server.path(point)));
    on_disk(
        &server,
        "mkdir closed sticky no-acls; mount -t ramfs -o mode=777 ramfs no-acls; chmod 1777 sticky
         for f in {closed,sticky,no-acls}/f no-acls/open bound ../f unreadable; do printf old >$f
           chown 4242:4300 $f; chmod 664 $f
         done
         chmod 666 no-acls/open; chmod 620 unreadable; mount --bind ../f bound",
    );
    let dav = server.ann();
    for path in ["/closed/f", "/sticky/f", "/no-acls/f", "/bound"] {
        let piece = dav.put(path, "n").with("Content-Range", "bytes 1-1/*");
        for request in [dav.put(path, "new"), dav.put(path, vec![1; 100_000]), piece] {
            request.refused(403, "can be written but not replaced");
            dav.holds(path, "old");
        }
    }
    dav.put("/unreadable", "new").refused(403, "can be written but not replaced");
    dav.put("/no-acls/open", "anybody may").expect(204);
    on_disk(&server, "test -z \"$(find . -name '.ourdav-*')\"");
}

#[test]
#[ignore = "needs root to change user"]
fn a_copy_into_a_setgid_folder_takes_its_group_and_hands_it_on() {
    for server in [unprivileged(two_mounts()), two_mounts().started()] {
        on_disk(&server, "mkdir team; chown 4242:4300 team; chmod 2775 team");
        let dav = server.ann();
        for (index, top) in ["", "/other"].into_iter().enumerate() {
            let [folder, inner, file] = ["/d/", "/d/e/", "/d/e/f"].map(|it| format!("{top}{it}"));
            dav.make(&[&folder, &inner, &file]);
            dav.copy(&folder, &format!("/team/{index}/")).expect(201);
            dav.copy(&file, &format!("/team/{index}.file")).expect(201);
            dav.make(&[&format!("/team/{index}/e/later")]);
        }
        on_disk(&server, "test -z \"$(find team ! -gid 4300 -o -type d ! -perm -2000)\"");
    }
}

#[test]
#[ignore = "needs acl, and root to mount and to change user"]
fn a_move_to_another_filesystem_opens_a_file_to_nobody_and_keeps_its_owner_in() {
    let server = unprivileged(Server::prepare(&["root"]).with_users());
    let _mounted = ["root/acls", "root/no-acls"].map(|point| Mounted(server.path(point)));
    on_disk(
        &server,
        "mkdir acls no-acls; mount -t tmpfs tmpfs acls; mount -t ramfs -o mode=777 ramfs no-acls
         setfacl -dm u:4243:rwx acls; touch f g; chown 4242:4300 f g; chmod 600 f g
         setfacl -m u:4240:rw f g",
    );
    server.ann().rename("/f", "/acls/f").expect(201);
    server.ann().rename("/g", "/no-acls/g").expect(201);
    on_disk(&server, "may 4242 -w acls/f; may_not 4243 -r acls/f; may_not 4243 -r no-acls/g");
}

#[test]
#[ignore = "needs acl, and root to change user"]
fn what_goes_to_another_mount_takes_its_list_along_or_is_opened_to_nobody() {
    let mut server = two_mounts();
    server.arguments.extend(["--mount".into(), "/store=db:store".into()]);
    let server = server.started();
    on_disk(
        &server,
        "chmod 755 ..; mkdir -p d/sub; touch d/named d/denied d/plain; chown -R 4242:4300 d
         chmod 600 d/named; setfacl -m u:4244:rw d/named; setfacl -m u:4243:- d/denied
         chmod 640 d/plain; setfacl -dm u:4244:rw d; (cd d; getfacl -n . *) >../before",
    );
    let dav = server.ann();
    dav.copy("/d/", "/other/copied/").expect(201);
    dav.copy("/d/named", "/other/alone").expect(201);
    dav.copy("/d/", "/store/d/").expect(201);
    dav.copy("/store/d/", "/returned/").expect(201);
    on_disk(&server, "setfacl -dm u:4243:rwx ../other");
    dav.rename("/d/", "/other/moved/").expect(201);
    on_disk(
        &server,
        "(cd ../other/moved; getfacl -n . *) | diff - ../before
         (cd ../other/copied; getfacl -n . *) | diff - ../before
         may 4244 -w ../other/alone; may_not 4243 -r ../other/alone
         may_not 4243 -r returned/named; may_not 4243 -r returned/denied; may 4242 -w returned/named",
    );
}
