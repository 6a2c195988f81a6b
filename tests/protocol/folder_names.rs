//! Members of a served folder that WebDAV has no words for.

use crate::support::{Backend, Server, assert_contains, shell};

/// `men\xfc`, as an href and as the listing shows it.
const MENU: (&str, &str) = ("men%EE%BF%BC", "men\u{effc}");

/// The command, set up to reach the server as `:webdav:`.
pub(super) fn rclone(server: &Server) -> String {
    format!(
        "no_proxy='*' rclone --config /dev/null --retries 1 --webdav-vendor owncloud \
         --webdav-url {} --webdav-user ann --webdav-pass $(rclone obscure pass:one)",
        server.url("/")
    )
}

#[test]
fn a_name_that_is_not_utf8_works_with_every_method() {
    let server = Server::on(Backend::Local);
    let on_disk = |script| shell(&server.path("root"), script);
    on_disk(
        r#"mkdir $'men\xfc'; printf old >$'men\xfc/men\xfc'; ln -s $'men\xfc/men\xfc' relative
           ln -s "$(pwd -P)"/$'men\xfc/men\xfc' absolute"#,
    );
    let (dav, (href, shown)) = (server.ann(), MENU);
    let (folder, file) = (format!("/{href}/"), format!("/{href}/{href}"));
    let members = ["/absolute", &format!("/{shown}/"), &format!("/{shown}/{shown}"), "/relative"];
    assert_eq!(dav.list("/", "infinity"), members);
    for path in [&file, "/relative", "/absolute"] {
        dav.holds(path, "old");
    }

    dav.proppatch(&file, "<tag xmlns='urn:t'>red</tag>").expect(207);
    let token = dav.lock(&file, "exclusive").expect(200).token();
    dav.put("/relative", "new").expect(423);
    dav.put(&file, "new").token(&token).expect(204);
    dav.unlock(&file, &token).expect(204);
    assert_eq!(dav.propfind(&file, "0", "").expect(207).texts("tag"), ["red"]);
    dav.copy(&folder, "/copy/").expect(201);
    dav.rename(&file, &format!("{file}2")).expect(201);
    dav.make(&[&format!("{file}/")]);
    on_disk(r"grep new $'copy/men\xfc'; grep new $'men\xfc/men\xfc2'; test -d $'men\xfc/men\xfc'");
    dav.delete(&folder).expect(204);
    on_disk(r"test ! -e $'men\xfc'");
}

#[test]
fn a_name_that_looks_like_the_spelling_of_another_stays_its_own_file() {
    let server = Server::on(Backend::Local);
    shell(&server.path("root"), r"printf legacy >$'men\xfc'");
    server.write(&format!("root/{}", MENU.1), "literal");
    assert_eq!(server.ann().list("/", "1").len(), 2);
    // Often enough for the paths that answer from caches.
    for _ in 0..50 {
        server.ann().holds(&format!("/{}", MENU.0), "legacy");
        server.ann().holds("/men%EE%BF%AE%EE%BE%BF%EE%BE%BC", "literal");
    }
}

#[test]
fn names_and_link_targets_survive_a_stay_in_a_store() {
    let server = Server::prepare(&[]);
    shell(server.home(), r"mkdir back; printf x >$'root/men\xfc'; ln -s $'men\xfc' root/link");
    server.run(&["copy", "root", "db:store"]);
    server.run(&["copy", "db:store", "back"]);
    shell(server.home(), "diff -r --no-dereference -x .ourdav root back");
}

#[test]
fn what_a_listing_leaves_out_does_not_die_with_a_folder_that_looks_empty() {
    let server = Server::configured("store = 'root'\n[clients]\nhide_apple_files = true");
    let server = server.with_users().started();
    let dav = server.ann();
    dav.make(&["/other"]);
    for (name, make) in [
        ("fifo", "mkfifo"),
        ("dangling", "ln -s nowhere"),
        ("escaping", "ln -s ../../../log"),
        ("loop", "ln -s loop"),
        ("._fork", "touch"),
    ] {
        shell(server.home(), &format!("mkdir -p root/d/e; {make} root/d/e/{name}"));
        assert_eq!(dav.list("/d/", "infinity"), ["/d/e/"]);
        for request in [
            dav.delete("/d/e/"),
            dav.delete("/d/"),
            dav.copy("/other", "/d/"),
            dav.rename("/other", "/d/"),
        ] {
            request.refused(409, &format!("holds /d/e/{name}"));
        }
        dav.delete(&format!("/d/e/{name}")).expect(204);
        dav.delete("/d/").expect(204);
    }
    shell(&server.path("root"), "mkdir a b; touch a/.DS_Store b/seen; ln -s nowhere b/dangling");
    dav.delete("/a/").expect(204);
    dav.delete("/b/").expect(204);
}

#[test]
#[ignore = "needs rclone"]
fn rclone_loses_nothing_when_it_moves_a_tree_and_tidies_up() {
    let server = Server::on(Backend::Local);
    let script = format!(
        r"(cd root; mkdir -p $'tree/caf\xe9' tree/{{fifo,link}}; printf only >$'tree/caf\xe9/men\xfc'
           touch tree/fifo/plain; mkfifo tree/fifo/fifo; ln -s /not/mounted tree/link/link)
          {rclone} move --delete-empty-src-dirs :webdav:tree moved || true
          test -p root/tree/fifo/fifo -a -L root/tree/link/link -a ! -e $'root/tree/caf\xe9'
          {rclone} copy moved :webdav:back; test -f root/back/fifo/plain
          printf 'holds %s' $(cat $'root/back/caf\xe9/men\xfc')",
        rclone = rclone(&server)
    );
    assert_contains(&shell(server.home(), &script), "holds only");
}
