//! The ids, permissions, sizes and ETags that clients go by.

use super::{DESKTOP, ask, file, property};
use crate::sharing::grant;
use crate::support::{Backend, Server, shell};

#[test]
fn ids_follow_files_and_etags_follow_everything_beneath() {
    for server in Server::each() {
        let ann = server.ann();
        ann.make(&["/a/", "/beside/"]);
        let made = ann.request("MKCOL", &file("/a/b")).expect(201).header("OC-FileId");
        assert_eq!(made, property(&ann, "/a/b", "id"));
        let put = ann.put(&file("/a/b/f"), "12345").expect(201);
        let (id, etag) = (put.header("OC-FileId"), put.header("OC-ETag"));
        assert_eq!(ann.get(&file("/a/b/f")).expect(200).header("OC-ETag"), etag);
        let listed = ask(&ann, &file("/a/b"), "1", &["id", "size", "fileid"]).expect(207);
        assert_eq!(listed.texts("id"), [made, id.clone()]);
        assert_eq!(listed.texts("size"), ["5", "5"]);
        assert!(listed.texts("fileid")[1].parse::<u64>().unwrap() < 1 << 53);

        let etags = || ["/", "/a", "/beside"].map(|path| property(&ann, path, "getetag"));
        let before = etags();
        assert_eq!(etags(), before);
        assert!(ask(&ann, &file("/"), "1", &[]).send().texts("getetag").contains(&before[1]));
        let moved = ann.rename(&file("/a/b/f"), &file("/a/b/g")).expect(201);
        assert_eq!([moved.header("OC-FileId"), property(&ann, "/a/b/g", "getetag")], [&*id, &etag]);
        let after = etags();
        assert!(after[0] != before[0] && after[1] != before[1] && after[2] == before[2]);

        assert_eq!(ann.put(&file("/a/b/g"), "longer").expect(204).header("OC-FileId"), id);
        assert_eq!(property(&ann, "/", "size"), "6");
        assert_ne!(ann.copy(&file("/a/b/g"), &file("/copy")).expect(201).header("OC-FileId"), id);
        ann.proppatch("/copy", "<id xmlns='http://owncloud.org/ns'>forged</id>").expect(207);
        assert_ne!(property(&ann, "/copy", "id"), "forged");
    }
}

#[test]
fn permissions_are_those_that_hold() {
    let settings = |right: &str| {
        format!(
            "store = 'db:store'\nhomes = '/home'\n\
             mounts = [{{ path = '/on/disk', store = 'root' }}, \
                       {{ path = '/media', store = 'media', read_only = true }}]\n\
             rules = [{{ path = '/', write = '*' }}, {{ path = '/team/shelf', {right} }}]"
        )
    };
    let server = Server::configured(&settings("read = 'ann', write = 'bob'"));
    shell(server.home(), "mkdir media; touch media/film");
    let server = server.with_users().started();
    let (ann, bob) = (server.ann(), server.bob());
    bob.make(&["/team/", "/team/shelf/", "/team/shelf/f", "/free/", "/free/f", "/home/bob/plans/"]);
    bob.make(&["/home/bob/plans/f"]);
    grant(&bob, "/home/bob/plans/", "ann", "write");
    for (path, expected) in [
        ("/free", "GDNVCK"),
        ("/free/f", "GDNVW"),
        ("/", "GCK"),
        ("/team", "GCK"),
        ("/team/shelf", "G"),
        ("/team/shelf/f", "G"),
        ("/on", "GCK"),
        ("/on/disk", "GCK"),
        ("/media", "G"),
        ("/media/film", "G"),
        ("/home", "G"),
        ("/home/ann", "GCK"),
        ("/home/bob/plans", "GCK"),
        ("/home/bob/plans/f", "GDNVW"),
    ] {
        assert_eq!(property(&ann, path, "permissions"), expected, "{path}");
        if !expected.contains('D') {
            ann.delete(&file(path)).expect(403);
        }
        if !expected.contains(['C', 'W']) {
            ann.put(&file(&format!("{path}/new")), "").expect(403);
        }
    }
    let listed = ask(&ann, &file("/team"), "1", &["permissions"]).expect(207);
    assert_eq!(listed.texts("permissions"), ["GCK", "G"]);

    let before = property(&ann, "/", "getetag");
    server.reload(&settings("write = '*'"));
    assert_ne!(property(&ann, "/", "getetag"), before);
    assert_eq!(property(&ann, "/team/shelf/f", "permissions"), "GDNVW");
}

#[test]
fn a_desktop_client_overwrites_only_what_it_has_seen() {
    let server = Server::on(Backend::Local);
    let desktop = server.ann().with("User-Agent", DESKTOP);
    server.bob().make(&["/theirs", "/folder/"]);
    desktop.put(&file("/theirs"), "mine").expect(412);
    let etag = desktop.put(&file("/mine"), "mine").expect(201).header("ETag");
    desktop.rename(&file("/mine"), &file("/theirs")).expect(412);
    desktop.put(&file("/mine"), "again").with("If-Match", etag).expect(204);

    shell(server.home(), "cd root; ln -s theirs link; ln -s folder way; ln -s .. folder/up");
    let shown = [file("/folder/"), file("/mine"), file("/theirs")];
    assert_eq!(desktop.list(&file("/"), "infinity"), shown);
    for request in [
        server.ann().put(&file("/link"), "mine"),
        desktop.put(&file("/way/f"), "mine"),
        desktop.request("MKCOL", &file("/way")),
        desktop.rename(&file("/mine"), &file("/way/mine")),
    ] {
        request.refused(403, "symbolic link");
    }
    assert_eq!(server.read("root/theirs"), "/theirs");
}

#[test]
fn the_fingerprint_changes_only_when_the_storage_is_another() {
    let base = "store = 'db:store'\nhomes = '/home'\n";
    let with_disk = format!("{base}mounts = [{{ path = '/disk', store = 'root' }}]");
    let mut server = Server::configured(&with_disk).with_users().started();
    let fingerprint = |server: &Server| property(&server.ann(), "/", "data-fingerprint");
    let first = fingerprint(&server);
    server.ann().make(&["/f", "/disk/f", "/home/ann/f"]);
    server.ann().proppatch("/", "<colour xmlns='urn:x'>blue</colour>").expect(207);
    shell(server.home(), "mv root away");
    assert_eq!(fingerprint(&server), first);
    shell(server.home(), "mv away root");
    server.stop();
    server.start();
    assert_eq!(fingerprint(&server), first);

    server.reload(base);
    let without_disk = fingerprint(&server);
    assert_ne!(without_disk, first);
    server.stop();
    shell(server.home(), "cp -a store restored; rm -r store; mv restored store");
    server.start();
    let restored = fingerprint(&server);
    assert_ne!(restored, without_disk);
    server.reload(&format!("{base}data_fingerprint = 'rolled back'"));
    assert_ne!(fingerprint(&server), restored);

    // `cp` stands in for rsync, which passes over a file of the same size and time.
    server.stop();
    shell(server.home(), "touch -d yesterday store/lock; cp -a store kept");
    server.start();
    let used = fingerprint(&server);
    server.stop();
    shell(server.home(), "[ store/lock -nt kept/lock ]; cp -a --remove-destination kept/. store");
    server.start();
    assert_ne!(fingerprint(&server), used);
}
