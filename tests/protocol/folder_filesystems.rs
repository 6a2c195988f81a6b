//! Served folders on filesystems and kernels that differ from the usual. Where the real one cannot
//! be had, strace gives its answers.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use super::folder_steps::step;
use super::folder_syncs::{IGNORING_CASE, trace, traced, traced_without_history};
use crate::support::{Backend, Mounted, Reply, Server, assert_contains, eventually, noise, shell};

#[test]
fn a_sparse_file_stays_sparse() {
    let server = Server::prepare(&["--mount", "/=root", "--mount", "/other=other"]).with_users();
    shell(server.home(), "mkdir root/d other exported");
    let mut content = vec![0; 24 << 20];
    let image = File::create(server.path("root/d/image")).unwrap();
    image.set_len(content.len() as u64).unwrap();
    for offset in [5000, (9 << 20) - 7] {
        content[offset..][..300_000].copy_from_slice(&noise(1, 300_000));
        image.write_all_at(&content[offset..][..300_000], offset as u64).unwrap();
    }
    server.run(&["copy", "root", "exported"]);
    let server = server.started();
    let check = |name: &str, content: &[u8]| {
        assert!(fs::read(server.path(name)).unwrap() == content, "{name} differs");
        let bytes = server.path(name).metadata().unwrap().blocks() * 512;
        assert!(bytes < 4 << 20, "{name} takes {bytes} bytes");
    };
    check("exported/d/image", &content);
    let dav = server.ann();
    dav.copy("/d/", "/e/").expect(201);
    check("root/e/image", &content);
    dav.rename("/e/image", "/other/image").expect(201);
    check("other/image", &content);
    content[20 << 20] = b'y';
    let range = format!("bytes {0}-{0}/*", 20 << 20);
    dav.put("/d/image", "y").with("Content-Range", range).expect(204);
    check("root/d/image", &content);
    content[0] = b'z';
    dav.put("/d/image", &content).expect(204);
    check("root/d/image", &content);
    content[1] = b'z';
    for (index, piece) in content.chunks(8 << 20).enumerate() {
        let range = format!("bytes {}-{}/{}", index << 23, ((index + 1) << 23) - 1, content.len());
        let put = dav.put("/d/image", piece).with("Upload-Id", "a").with("Content-Range", range);
        assert!(put.send().status < 300);
    }
    check("root/d/image", &content);
}

#[test]
#[ignore = "needs strace"]
fn the_old_file_is_closed_before_the_new_is_renamed_over_it() {
    let mut server = traced(&["trace=close,renameat,renameat2", "status=successful"]);
    server.write("root/f", "old");
    server.ann().put("/f", "new").expect(204);
    server.write("root/source", "copied");
    server.ann().copy("/source", "/f").expect(204);
    server.stop();
    let trace = server.read("trace");
    assert_eq!(trace.matches(r#"/root>, "f")"#).count(), 2, "{trace}");
    assert!(
        !trace.contains("/root/f>(deleted)") && !trace.contains("/root/f (deleted)"),
        "{trace}"
    );
}

/// Overwrites `/f` under these `faults`, and removes it during the first rename, as SMB can. Checks
/// what is synced, and gives the answer and the one file that is listed after a restart.
fn overwrite_on_smb(faults: &[&str], syncs: &[&str]) -> (Reply, String) {
    let mut server =
        traced_without_history(&[&["trace=renameat,renameat2,fsync"], faults].concat());
    server.write("root/f", "old");
    let reply = std::thread::scope(|scope| {
        let put = scope.spawn(|| server.ann().put("/f", "new").send());
        eventually("the rename", || server.read("trace").contains(r#"/root>, "f""#));
        fs::remove_file(server.path("root/f")).unwrap();
        put.join().unwrap()
    });
    server.stop();
    let trace = server.read("trace");
    let synced = trace.lines().filter(|line| line.contains("fsync(")).filter_map(step);
    assert_eq!(synced.collect::<Vec<_>>(), syncs);
    server.start();
    let [name] = server.ann().list("/", "1").try_into().unwrap();
    server.ann().holds(&name, "new");
    (reply, name)
}

#[test]
#[ignore = "needs strace"]
fn a_rename_that_fails_and_removes_its_target_never_costs_the_last_copy() {
    const FAULT: &str = "error=EACCES:delay_exit=1s";
    let once = format!("inject=renameat:{FAULT}:when=1");
    let (reply, name) = overwrite_on_smb(&[&once], &["fsync TMP", "fsync ."]);
    assert_eq!((reply.status, &*name), (204, "/f"));
    for (calls, syncs) in [
        ("renameat", &["fsync TMP", "fsync ."][..]),
        ("renameat,renameat2", &["fsync TMP", "fsync ourdav-rescued-*", "fsync ."]),
    ] {
        let (reply, name) = overwrite_on_smb(&[&format!("inject={calls}:{FAULT}")], syncs);
        assert_eq!(reply.status, 500);
        assert_contains(&reply.text(), &format!("kept beside it as {}", &name[1..]));
    }
}

#[test]
#[ignore = "needs strace"]
fn a_rename_that_only_fails_leaves_the_old_file_alone() {
    let mut server = Server::on(Backend::Local);
    server.ann().put("/f", "old").expect(201);
    server.stop();
    let server = trace(server, &["trace=renameat", "inject=renameat:error=EACCES"]);
    server.ann().put("/f", "new").refused(403, "can be written but not replaced");
    server.ann().holds("/f", "old");
    assert_eq!(server.path("root").read_dir().unwrap().count(), 2, "only it and the history");
    assert_eq!(server.path("root/f").metadata().unwrap().nlink(), 1);
    assert_eq!(server.ann().list("/.ourdav/versions/f/", "1").len(), 0);
}

#[test]
#[ignore = "needs strace"]
fn where_the_server_owns_no_file_it_stores_all_the_same_and_claims_no_time() {
    for sync in [&[][..], &["--no-sync"]] {
        let arguments = [&["--mount", "/=root", "--mount", "/other=other"], sync].concat();
        let server = Server::prepare(&arguments).with_users();
        shell(server.home(), "mkdir other");
        let calls = "utimensat,fchmod,fchown";
        let server =
            trace(server, &[&format!("trace={calls}"), &format!("inject={calls}:error=EPERM")]);
        let dav = server.ann();
        dav.make(&["/d/", "/d/f"]);
        let first = dav.put("/d/f", "one").expect(204).header("ETag");
        assert_ne!(dav.put("/d/f", "two").expect(204).header("ETag"), first);
        dav.put("/d/f", "!").with("Content-Range", "bytes 3-3/*").expect(204);
        dav.lock("/locked", "exclusive").expect(201);
        dav.copy("/d/", "/e/").expect(201);
        dav.rename("/e/", "/other/e/").expect(201);
        dav.holds("/other/e/f", "two!");
        server.write("root/large", noise(1, 2 << 20));
        let inode = || server.path("root/large").metadata().unwrap().ino();
        let (before, range) = (inode(), format!("bytes {0}-{0}/*", 2 << 20));
        let append = dav.put("/large", "x").with("Content-Range", range);
        for put in [append, dav.put("/d/f", "x"), dav.put("/d/new", "x")] {
            let reply = put.with("X-OC-Mtime", 86_400).send();
            assert!(reply.status < 300, "{}", reply.text());
            assert_eq!(reply.find_header("X-OC-Mtime"), None);
        }
        dav.holds("/d/f", "x");
        dav.holds("/d/new", "x");
        dav.holds("/large", [noise(1, 2 << 20), b"x".into()].concat());
        assert_eq!(inode(), before, "the append was not made in place");
    }
}

#[test]
#[ignore = "needs strace, and root to mount"]
fn a_kernel_as_old_as_4_4_serves_a_folder_and_spares_what_is_mounted_in_it() {
    let calls = "statx,openat2,preadv2,copy_file_range,faccessat2";
    let server = traced(&[&format!("trace={calls}"), &format!("inject={calls}:error=ENOSYS")]);
    let dav = server.ann();
    dav.make(&["/d/", "/d/f"]);
    dav.put("/d/f", "new").with("X-OC-Mtime", 86_400).expect(204);
    dav.copy("/d/", "/e/").expect(201);
    dav.rename("/e/f", "/g").expect(201);
    dav.delete("/e/").expect(204);
    assert_eq!(dav.list("/", "infinity"), ["/d/", "/d/f", "/g"]);
    dav.holds("/g", "new");
    assert_eq!(dav.get("/g").expect(200).header("Last-Modified"), "Fri, 02 Jan 1970 00:00:00 GMT");

    shell(server.home(), "mkdir kept root/d/bound; touch kept/f; mount --bind kept root/d/bound");
    let _mounted = Mounted(server.path("root/d/bound"));
    dav.delete("/d/").refused(403, "mounted");
    assert!(server.path("kept/f").exists());
}

#[test]
#[ignore = "needs exfat-fuse, exfatprogs, and root to mount"]
fn case_alone_can_be_changed_where_the_filesystem_ignores_it() {
    let server = Server::configured("store = 'root'\nquota = '1000B'").with_users();
    shell(server.home(), &format!("{IGNORING_CASE} root"));
    let _mounted = Mounted(server.path("root"));
    let server = server.started();
    let dav = server.ann();
    dav.make(&["/photos/", "/photos/%C3%A9t%C3%A9.jpg"]);
    dav.proppatch("/photos/%C3%A9t%C3%A9.jpg", "<tag xmlns='urn:t'>red</tag>").expect(207);
    let file = "/Photos/%C3%89t%C3%A9.JPG";
    dav.rename("/photos/", "/Photos/").with("Overwrite", "F").expect(201);
    dav.rename("/Photos/%C3%A9t%C3%A9.jpg", file).expect(201);
    assert_eq!(dav.list("/", "infinity"), ["/Photos/", "/Photos/Été.JPG"]);
    assert_eq!(dav.propfind(file, "0", "").expect(207).texts("tag"), ["red"]);
    dav.put(file, "replaced").expect(204);
    dav.holds(file, "replaced");
    dav.put("/large", [0; 600]).expect(201);
    dav.rename("/large", "/LARGE").expect(201);
    dav.put("/more", [0; 600]).expect(507);
}

#[test]
#[ignore = "needs exfat-fuse, exfatprogs, and root to mount"]
fn no_spelling_leads_into_the_private_folder_where_the_filesystem_ignores_case() {
    let server = Server::prepare(&["root"]).with_users();
    shell(server.home(), &format!("mkdir -p root; {IGNORING_CASE} root"));
    let _mounted = Mounted(server.path("root"));
    let server = server.started();
    let piece = server.ann().put("/f", "x").with("Upload-Id", "a");
    piece.with("Content-Range", "bytes 0-0/2").expect(202);
    let dav = server.bob();
    dav.propfind("/.OURDAV/uploads/", "1", "").refused(403, "reserved");
    dav.put("/.Ourdav/append-1", "forged").refused(403, "reserved");
    dav.delete("/.OURDAV/").refused(403, "reserved");
    assert_eq!(server.path("root/.ourdav/uploads").read_dir().unwrap().count(), 2);
}

#[test]
#[ignore = "needs exfat-fuse, exfatprogs, and root to mount"]
fn rules_hold_under_any_spelling_where_the_filesystem_ignores_case() {
    let server = Server::configured(
        "store = 'root'
         homes = '/home'
         users.Ann.password = 'other'
         rules = [
           { path = '/', write = '*' },
           { path = '/open/imp\u{f4}ts', write = 'ann' },
           { path = '/open/later', write = 'ann' },
         ]",
    );
    shell(server.home(), &format!("{IGNORING_CASE} root"));
    let _mounted = Mounted(server.path("root"));
    shell(&server.path("root"), "mkdir -p Open/Imp\u{f4}ts; touch Open/f Open/Imp\u{f4}ts/SECRET");
    let server = server.with_users().started();
    let (ann, bob) = (server.ann(), server.bob());
    ann.make(&["/home/ann/SECRET"]);
    for folder in ["/open/imp%C3%B4ts", "/OPEN/IMP%C3%94TS", "/Open/Imp%C3%B4ts", "/HOME/ann"] {
        bob.get(&format!("{folder}/SECRET")).expect(403);
        bob.put(&format!("{folder}/new"), "x").expect(403);
    }
    bob.request("MKCOL", "/open/LATER/").expect(403);
    bob.delete("/OPEN/").expect(403);
    bob.copy("/OPEN/", "/copy/").expect(201);
    let seen = bob.list("/", "infinity");
    assert!(seen.contains(&"/copy/f".into()) && !seen.concat().contains("Imp"), "{seen:?}");
    ann.rename("/OPEN/IMP%C3%94TS/", "/elsewhere/").refused(403, "the rule for /open/imp");
    ann.get("/Open/Imp%C3%B4ts/SECRET").expect(200);
    server.anonymous().login("Ann", "other").get("/home/Ann/SECRET").expect(403);
}

#[test]
#[ignore = "needs ntfs-3g, and root to mount"]
fn a_short_name_leads_nobody_past_a_rule() {
    let server = Server::configured(
        "store = 'root'
         rules = [{ path = '/', write = '*' }, { path = '/Tax returns', write = 'ann' }]",
    );
    shell(server.home(), "truncate -s 8M disk; mkntfs -qFf disk; ntfs-3g disk root");
    let _mounted = Mounted(server.path("root"));
    shell(&server.path("root"), "mkdir .ourdav 'Tax returns'; touch 'Tax returns/SECRET'");
    for (folder, short) in [("root/Tax returns", "TAXRET~1"), ("root/.ourdav", "OURDAV~1")] {
        let (name, flags) = ("system.ntfs_dos_name", rustix::fs::XattrFlags::empty());
        rustix::fs::setxattr(server.path(folder), name, short.as_bytes(), flags).unwrap();
    }
    assert!(server.path("root/TAXRET~1/SECRET").exists());
    let server = server.with_users().started();
    let bob = server.bob();
    bob.get("/TAXRET~1/SECRET").expect(403);
    bob.put("/TAXRET~1/new", "x").expect(403);
    bob.copy("/TAXRET~1/", "/copy/").expect(403);
    bob.rename("/TAXRET~1/", "/moved/").expect(403);
    server.ann().rename("/TAXRET~1/", "/moved/").refused(403, "short name");
    bob.get("/OURDAV~1/").refused(403, "short name");
    bob.make(&["/NOTES~1/", "/NOTES~1/f"]);
    bob.holds("/NOTES~1/f", "/NOTES~1/f");
}

#[test]
#[ignore = "needs strace"]
fn a_file_that_is_rewritten_while_it_is_copied_is_not_published() {
    let server = traced(&["trace=copy_file_range", "inject=copy_file_range:delay_exit=700ms"]);
    server.write("root/f", "old content");
    std::thread::scope(|scope| {
        scope.spawn(|| server.ann().copy("/f", "/copy").refused(409, "rewrote"));
        eventually("the copy", || server.read("trace").contains("copy_file_range("));
        server.write("root/f", "new");
    });
    assert_eq!(server.ann().list("/", "1"), ["/f"]);
}

#[test]
fn names_that_differ_in_case_stay_apart_where_the_filesystem_heeds_it() {
    let server = Server::with(&["root"]);
    let dav = server.ann();
    dav.make(&["/a", "/A", "/b"]);
    dav.rename("/a", "/A").with("Overwrite", "F").expect(412);
    fs::hard_link(server.path("root/b"), server.path("root/B")).unwrap();
    dav.rename("/b", "/B").expect(403);
    dav.rename("/a", "/A").expect(204);
    assert_eq!(dav.list("/", "1"), ["/A", "/B", "/b"]);
    dav.holds("/A", "/a");
    shell(server.home(), "mkdir -p root/.ourdav");
    dav.make(&["/.OURDAV/", "/.OURDAV/f"]);
    dav.holds("/.OURDAV/f", "/.OURDAV/f");
}
