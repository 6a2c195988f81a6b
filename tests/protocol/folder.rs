//! What only a served folder can hold.

use std::os::unix::fs::symlink;
use std::process::Command;

use crate::support::{Backend, Server, noise, ourdav, shell};

#[test]
fn links_stand_for_their_targets_and_oddities_are_left_out() {
    let server = Server::on(Backend::Local);
    server.write("secret", "outside");
    shell(
        &server.path("root"),
        "mkdir d; echo -n in > d/f; ln -s d/f file; ln -s .. d/up; ln -s loop loop; ln -s none dangling
         ln -s ../secret escape; mkfifo fifo",
    );
    let dav = server.ann();
    assert_eq!(dav.list("/", "infinity"), ["/d/", "/d/f", "/d/up/", "/file"]);
    dav.holds("/d/up/file", "in");
    for (path, status) in [("/escape", 403), ("/fifo", 403), ("/loop", 404), ("/dangling", 404)] {
        dav.get(path).expect(status);
        dav.copy(path, "/copy").expect(status);
    }
    dav.put("/escape", "x").expect(403);
    dav.rename("/file", "/d/f").expect(403);
    let token = dav.lock("/d/f", "exclusive").expect(200).token();
    dav.put("/file", "x").expect(423);
    dav.put("/file", "new").token(&token).expect(204);
    dav.delete("/file").expect(204);
    assert_eq!([server.read("root/d/f"), server.read("secret")], ["new", "outside"]);
    assert_eq!(dav.list("/d/.ourdav/versions/f/", "1").len(), 1);
}

#[test]
fn a_new_file_heeds_links_locks_and_spellings_with_syncs_or_without() {
    let mounted = ["--mount", "/=other", "--mount", "/m=root", "--no-sync"];
    for (arguments, top) in [(&["root"][..], ""), (&["root", "--no-sync"], ""), (&mounted, "/m")] {
        let server = Server::prepare(arguments).with_users();
        shell(
            server.home(),
            "mkdir -p other root/{d,locked,e\u{301}}; cd root; ln -s locked way; ln -s .. out
             ln -s locked/new dangling; ln -s d/target free",
        );
        let server = server.started();
        let (dav, at) = (server.bob(), |path| format!("{top}{path}"));
        let token = server.ann().lock(&at("/locked/"), "exclusive").expect(200).token();
        for (path, status) in [
            ("/locked/new", 423),
            ("/way/new", 423),
            ("/dangling", 423),
            ("/out/new", 403),
            ("/missing/new", 409),
            ("/d/.ourdav", 403),
            ("/d/.ourdav-0123456789abcdef0123456789abcdef.tmp", 403),
            ("/d", 405),
            ("/free", 201),
            ("/%C3%A9/new", 201),
            ("/d/new", 201),
            ("/d/new", 204),
            ("/d/new/beneath", 409),
        ] {
            dav.put(&at(path), path).expect(status);
        }
        dav.put(&at("/d/if"), "x").token(&token).expect(412);
        dav.put(&at("/d/if"), "x").with("If-Match", "*").expect(412);
        let made = dav.put(&at("/dated"), "x").with("X-OC-Mtime", 86_400).expect(201);
        let found = dav.get(&at("/dated")).expect(200);
        assert_eq!(made.header("ETag"), found.header("ETag"));
        assert_eq!(found.header("Last-Modified"), "Fri, 02 Jan 1970 00:00:00 GMT");
        assert_eq!(dav.list(&at("/d/"), "1"), [at("/d/new"), at("/d/target")]);
        assert_eq!(dav.list(&at("/locked/"), "1"), [""; 0]);
        let contents =
            ["d/new", "d/target", "e\u{301}/new"].map(|f| server.read(&format!("root/{f}")));
        assert_eq!(contents, ["/d/new", "/free", "/%C3%A9/new"]);
    }
}

#[test]
fn moving_a_link_never_loses_the_content_it_stands_for() {
    let server = Server::on(Backend::Local);
    shell(
        &server.path("root"),
        "mkdir src dst; echo -n only > dst/f; ln -s ../dst/f src/link; touch other",
    );
    let dav = server.ann();
    dav.copy("/src/", "/dst/").refused(403, "link into the destination");
    dav.rename("/src/", "/dst/").expect(403);
    let token = dav.lock("/src/link", "exclusive").expect(200).token();
    server.bob().delete("/src/link").expect(423);
    dav.unlock("/src/link", &token).expect(204);
    dav.rename("/src/link", "/other").expect(204);
    dav.holds("/other", "only");
    let long = dav.put(&format!("/{}", "x".repeat(300)), "x").with("Expect", "100-continue");
    assert_eq!(long.begin(0).unwrap().reply().unwrap().status, 414);
}

#[test]
fn a_deep_listing_beyond_the_limit_is_refused_whole() {
    let server = Server::on(Backend::Local);
    std::fs::create_dir_all(server.path("root/top")).unwrap();
    std::fs::create_dir_all(server.path("root/files")).unwrap();
    for n in 0..501 {
        server.write(&format!("root/files/{n}"), "");
        symlink("../files", server.path(&format!("root/top/{n}"))).unwrap();
    }
    server.ann().propfind("/top/", "infinity", "").refused(403, "propfind-finite-depth");
    assert_eq!(server.ann().list("/top/7/", "infinity").len(), 501);
}

#[test]
#[ignore = "changes user, which needs root"]
fn what_the_server_may_not_read_or_remove_stays_whole() {
    let mut server = Server::prepare(&["root"]).with_users();
    std::fs::copy(ourdav(server.home()).get_program(), server.path("ourdav")).unwrap();
    shell(
        server.home(),
        "mkdir -p root/d/closed; touch root/d/{mine,closed/f,theirs,protected}; chown -R nobody .
         chown root root/d/{closed,theirs}; chmod 700 root/d/{closed,theirs}; chmod 444 root/d/protected",
    );
    let mut command = Command::new("setpriv");
    command.args(["--reuid=nobody", "--regid=nogroup", "--clear-groups", "./ourdav"]);
    command.current_dir(server.home()).env("XDG_STATE_HOME", server.path("state"));
    server.start_as(command);
    let dav = server.ann();
    let members = ["/d/closed/", "/d/mine", "/d/protected", "/d/theirs"];
    assert_eq!(dav.list("/d/", "1"), members);
    for request in [
        dav.get("/d/theirs"),
        dav.put("/d/protected", "x"),
        dav.delete("/d/"),
        dav.copy("/d/", "/e/"),
        dav.propfind("/", "infinity", ""),
    ] {
        request.expect(403);
    }
    assert_eq!(
        (dav.list("/", "1"), dav.list("/d/", "1")),
        (vec!["/d/".into()], members.map(String::from).into())
    );
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_full_disk_is_507_with_the_old_file_intact() {
    let server = Server::prepare(&["root"]).with_users();
    let _mounted = crate::support::Mounted::tmpfs(&server.path("root"), "4m");
    let server = server.started();
    server.ann().make(&["/f"]);
    server.ann().put("/f", noise(1, 6 << 20)).refused(507, "space");
    server.ann().holds("/f", "/f");
    drop(_mounted);
}
