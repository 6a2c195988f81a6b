use crate::support::{Backend, Mounted, Server, assert_contains, eventually, noise, shell};

/// Runs `test` while a server has the store open, and again after it has stopped.
fn served_and_not(server: &mut Server, mut test: impl FnMut(&Server, &str)) {
    test(server, "served");
    server.stop();
    test(server, "stopped");
}

#[test]
fn check_gc_stats_and_tree() {
    let mut server = Server::with(&["db:store", "--history", "off"]);
    server.ann().make(&["/d/", "/bell%07"]);
    for name in ["/d/a", "/d/b"] {
        server.ann().put(name, noise(1, 1_000_000)).expect(201);
    }
    served_and_not(&mut server, |server, _| {
        let stats = server.json(&["stats", "db:store"]);
        assert_eq!([&stats["files"], &stats["logical_bytes"]], [3, 2_000_008]);
        assert!(
            (0.49..0.5).contains(&stats["saving"].as_f64().unwrap()) && stats["retention"] == "off"
        );
        assert_eq!(
            server.run(&["tree", "db:store"]),
            "/\n  bell\\u{7} (8 bytes)\n  d/\n    a (1000000 bytes)\n    b (1000000 bytes)"
        );
        assert_eq!(server.json(&["tree", "db:store", "/d"])[2]["path"], "/d/b");
        assert!(server.json(&["gc", "db:store"])["freed_bytes"].is_u64());
        assert_eq!(server.json(&["check", "db:store"])["clean"], true);
    });
    shell(
        server.home(),
        "printf damage | dd of=$(ls -S store/*.log | head -1) bs=1 seek=500000 conv=notrunc",
    );
    server.start();
    assert!(server.ann().get("/d/a").try_send().is_err(), "damaged bytes were served whole");
    served_and_not(&mut server, |server, _| {
        let (code, output) = server.command(&["check", "db:store", "--repair"], "");
        assert_eq!(code, Some(3));
        assert_contains(&output, "damaged: /d/a\ndamaged: /d/b");
    });
    for (arguments, code, cause) in [
        (["check", "db:none"], 1, "no such folder"),
        (["check", "root"], 1, "plain folder"),
        (["tree", "store"], 1, "write db:"),
        (["gc", "ftp://x"], 2, "kind of store"),
    ] {
        let (found, output) = server.command(&arguments, "");
        assert_eq!(found, Some(code), "{output}");
        assert_contains(&output, cause);
    }
}

#[test]
fn copy_imports_and_exports_everything() {
    let (mut server, other) = (Server::on(Backend::Db), Server::on(Backend::Db));
    server.write("root/large", noise(1, 3_000_000));
    shell(
        &server.path("root"),
        "mkdir -p d/empty; ln -s ../large d/link; chmod 640 large; touch -d 1960-01-02 large d",
    );
    assert_eq!(server.json(&["copy", "root", "db:store"])["copied"], 2);
    server.ann().proppatch("/large", "<p xmlns='urn:x'>kept</p>").expect(207);
    served_and_not(&mut server, |server, export| {
        server.run(&["copy", "db:store", export]);
        let listing = |folder| {
            format!(
                "<(cd {folder}; find * -type l -printf '%p %l\\n' -o -printf '%p %m %T@\\n' | sort)"
            )
        };
        shell(
            server.home(),
            &format!(
                "diff -r -x .ourdav root {export}; diff {} {}",
                listing("root"),
                listing(export)
            ),
        );
        server.run(&["copy", export, &format!("db:{}", other.path("store").display())]);
        assert_eq!(other.ann().propfind("/d/link", "0", "").expect(207).texts("p"), ["kept"]);
    });
    assert_eq!(server.json(&["copy", "root", "db:store"])["unchanged"], 2);
    shell(
        &server.path("root"),
        "echo new > large; mkfifo fifo; echo 1 > $'\\xc3\\xa9'; echo 22 > $'e\\xcc\\x81'",
    );
    let (code, output) = server.command(&["copy", "root", "db:store"], "");
    assert_eq!((code, output.matches("left out: ").count()), (Some(3), 3), "{output}");
    assert_contains(
        &server.command(&["copy", "root", "db:store", "--overwrite"], "").1,
        "Copied 1 files",
    );
    assert_eq!(server.command(&["copy", "root", "root/d/inner"], "").0, Some(2));
}

#[test]
fn moves_cross_mounts_and_read_only_mounts_refuse() {
    let server = Server::with(&["--mount", "/a/db=db:store", "--mount", "/disk=root"]);
    let dav = server.ann();
    dav.make(&["/a/db/d/", "/a/db/d/f"]);
    dav.rename("/a/db/d/", "/disk/d/").expect(201);
    assert_eq!(dav.list("/", "infinity"), ["/a/", "/a/db/", "/disk/", "/disk/d/", "/disk/d/f"]);
    assert_eq!(dav.propfind("/disk/", "0", "").expect(207).texts("displayname"), ["disk"]);
    for (request, status) in [
        (dav.delete("/disk/"), 403),
        (dav.rename("/a/", "/b/"), 403),
        (dav.put("/f", ""), 403),
        (dav.request("MKCOL", "/a/"), 405),
    ] {
        request.expect(status);
    }
    let reading = Server::with(&[server.path("root").to_str().unwrap(), "--read-only"]);
    let dav = reading.ann();
    for request in [
        dav.request("MKCOL", "/d/"),
        dav.lock("/d/f", "shared"),
        dav.put("/d/f", ""),
        dav.delete("/d/f"),
        dav.proppatch("/d/f", "<p/>"),
    ] {
        request.refused(403, "read-only");
    }
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_full_store_reads_deletes_and_takes_writes_again() {
    let mut server = Server::prepare(&["db:root", "--history", "off"]).with_users();
    let _mounted = Mounted::tmpfs(&server.path("root"), "48m");
    server.start();
    let dav = server.ann();
    let fill = |first: u64| {
        (first..)
            .find(|n| dav.put(&format!("/{n}"), noise(*n, 3 << 20)).send().status != 201)
            .unwrap()
    };
    let refused = fill(0);
    dav.put("/0", noise(refused, 3 << 20)).refused(507, "full");
    // Another program takes the last byte as well, and what the refused uploads give back meanwhile.
    let mut folders = 0..;
    eventually("a folder to be refused", || {
        shell(server.home(), "cat /dev/zero >> root/.filler || true");
        dav.request("MKCOL", &format!("/d{}/", folders.next().unwrap())).send().status == 507
    });
    dav.holds("/0", noise(0, 3 << 20));
    (1..refused).for_each(|n| drop(dav.delete(&format!("/{n}")).expect(204)));
    let again = dav.put("/again", noise(99, 9 << 20));
    eventually("room", || again.send().status == 201);
    dav.holds("/0", noise(0, 3 << 20));
    server.run(&["check", "db:root"]);
    server.stop();
}

#[test]
#[ignore = "mounts a filesystem"]
fn a_disk_that_fills_up_behind_the_journal_still_allows_deleting() {
    let mut server = Server::prepare(&["db:root"]).with_users();
    let _mounted = Mounted::tmpfs(&server.path("root"), "72m");
    server.start();
    let (dav, long) = (server.ann(), "x".repeat(270_000));
    dav.make(&["/0", "/1", "/2", "/gone"]);
    for n in 0..3 {
        dav.proppatch(&format!("/{n}"), &format!("<p xmlns='urn:x'>{n}{long}</p>")).expect(207);
    }
    shell(server.home(), "cat /dev/zero > root/.filler || true");
    dav.delete("/gone").expect(204);
    server.kill();
    server.start();
    let answer = server.ann().propfind("/2", "0", "<p xmlns='urn:x'/>").expect(207);
    assert!(answer.text().contains(&format!("2{long}")));
}
