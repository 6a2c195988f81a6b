//! A folder's ETag and size tell of all that the caller may see beneath it, and of nothing else.

use std::collections::HashSet;

use super::{ask, file, property};
use crate::sharing::grant;
use crate::support::{Backend, Mounted, Server, shell};

#[test]
fn markers_follow_a_shared_folder_and_not_the_home_around_it() {
    for backend in [Backend::Local, Backend::Db] {
        let server = Server::with(&[backend.arguments(), &["--homes", "/home"]].concat());
        let (ann, bob) = (server.ann(), server.bob());
        let top = || ["getetag", "size"].map(|name| property(&ann, "/", name));
        let alone = top();
        bob.make(&["/home/bob/plans/", "/home/bob/plans/deep/"]);
        bob.put("/home/bob/plans/deep/f", "123").expect(201);
        assert_eq!(top(), alone);

        let mut seen = HashSet::from([alone[0].clone()]);
        let mut assert_new = |size: &str| {
            let now = top();
            assert!(seen.insert(now[0].clone()) && now[1] == size, "{now:?}");
            bob.put("/home/bob/diary", format!("secret {}", seen.len())).send();
            assert_eq!(top(), now);
        };
        grant(&bob, "/home/bob/plans/", "ann", "read");
        assert_new("3");
        bob.put("/home/bob/plans/deep/f", "456").expect(204);
        assert_new("3");
        let granted = grant(&bob, "/home/bob/plans/", "ann", "write");
        assert_new("3");
        ann.put("/home/ann/own", "7").expect(201);
        assert_new("4");
        bob.delete(&granted).expect(204);
        assert_new("1");
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn markers_never_take_an_absent_inner_disk_for_an_empty_folder() {
    let server = Server::prepare(&["root"]).with_users();
    shell(server.home(), "mkdir -p root/media/usb root/beside");
    let disk = Mounted::tmpfs(&server.path("root/media/usb"), "1m");
    let server = server.started();
    let ann = server.ann();
    server.write("root/media/usb/f", "by another program");
    assert_eq!(property(&ann, "/", "size"), "18");
    let (mut seen, beside) = (HashSet::new(), property(&ann, "/beside", "getetag"));
    seen.insert(property(&ann, "/", "getetag"));

    drop(disk);
    ask(&ann, &file("/media/usb"), "0", &[]).expect(503);
    for _ in 0..2 {
        assert!(seen.insert(property(&ann, "/", "getetag")));
        let members = ask(&ann, &file("/media"), "1", &["id"]).expect(207).texts("getetag");
        assert!(members.len() == 2 && members.into_iter().all(|etag| seen.insert(etag)));
    }
    assert_eq!(property(&ann, "/beside", "getetag"), beside);
}

#[test]
fn a_size_leaves_out_what_a_mount_covers() {
    let mounts = ["/=root", "/a/b=one", "/a/b/c=two", "/file/d=three", "/file/e=four"];
    let server = Server::prepare(&mounts.map(|mount| ["--mount", mount]).concat());
    shell(
        server.home(),
        "mkdir -p root/a/b/c one/c two three four
        truncate -s 1 root/a/f one/f two/f three/f
        truncate -s 100 root/file root/a/b/f root/a/b/c/f one/c/f",
    );
    let server = server.with_users().started();
    let listed = ask(&server.ann(), &file("/"), "1", &["size"]).expect(207);
    assert_eq!(listed.texts("size"), ["4", "3", "1"]);
    assert_eq!(property(&server.ann(), "/a/b", "size"), "2");
}

#[test]
fn a_plain_request_for_etags_alone_gets_markers_that_conditions_accept() {
    for backend in [Backend::Local, Backend::Db] {
        let server = Server::on(backend);
        let ann = server.ann();
        ann.make(&["/a/", "/a/b/", "/a/b/c/", "/other/"]);
        let tags = |more| {
            ann.propfind("/a/", "1", &format!("<getetag/>{more}")).expect(207).texts("getetag")
        };
        let both = || [tags("<resourcetype/>"), tags("<getlastmodified/>")];
        let [deep, usual] = both();
        ann.put("/a/b/c/f", "x").expect(201);
        let [deep_now, usual_now] = both();
        assert!(deep[0] != deep_now[0] && deep[1] != deep_now[1]);
        assert_eq!((usual, &deep_now[0]), (usual_now, &property(&ann, "/a", "getetag")));

        ann.delete("/a/").with("If-Match", &deep[0]).expect(412);
        let replace = |tag| ann.rename("/other/", "/a/b/").with("If", format!("</a/b/> ([{tag}])"));
        replace(&deep[1]).expect(412);
        replace(&deep_now[1]).expect(204);
        ann.delete("/a/").with("If-Match", &tags("")[0]).expect(204);
    }
}
