//! COPY and MOVE of folders that hold symbolic links.

use crate::support::{Backend, Client, Server, assert_contains, shell};

/// Links that leave the album in every way, and some that stay in it.
const ALBUM: &str = "mkdir -p album/sub shelf/more deep/er; echo -n old > original; echo -n own > album/own
    echo -n book > shelf/book; ln -s ../original shelf/beyond; ln -s ../../album/own shelf/more/back
    ln -s ../original album/picture; ln -s ../../shelf album/sub/shelf; ln -s picture album/second
    ln -s ../own album/sub/alias; ln -s ../album/own album/around; ln -s sub/../../original album/odd
    ln -s ../none album/dangling; touch -d @1500000000 album/sub";

const FILES: [(&str, &str); 9] = [
    ("around", "own"),
    ("odd", "old"),
    ("own", "own"),
    ("picture", "old"),
    ("second", "old"),
    ("sub/alias", "own"),
    ("sub/shelf/beyond", "old"),
    ("sub/shelf/book", "book"),
    ("sub/shelf/more/back", "own"),
];

/// Each kind of storage, with the album in it. `ourdav copy` takes it into the stores.
fn with_album() -> impl Iterator<Item = Server> {
    [Backend::Local, Backend::Db, Backend::Nested].into_iter().map(|backend| {
        eprintln!("backend: {backend:?}");
        let server = Server::prepare(backend.arguments()).with_users();
        shell(&server.path("root"), ALBUM);
        server.run(&["copy", "root", "db:store"]);
        server.started()
    })
}

#[track_caller]
fn assert_album(dav: &Client, at: &str, files: &[(&str, &str)]) {
    let mut listed = dav.list(at, "infinity");
    listed.retain(|href| !href.ends_with('/'));
    assert_eq!(listed, Vec::from_iter(files.iter().map(|(name, _)| format!("{at}{name}"))));
    files.iter().for_each(|(name, content)| dav.holds(&format!("{at}{name}"), content));
    let times = dav.propfind(&format!("{at}sub/"), "0", "").expect(207).texts("getlastmodified");
    assert_eq!(times, ["Fri, 14 Jul 2017 02:40:00 GMT"]);
}

fn edit_all(dav: &Client, at: &str) {
    for name in FILES.map(|(name, _)| name).iter().chain(&["dangling"]) {
        assert!(dav.put(&format!("{at}{name}"), "edited").send().status < 300, "{name}");
    }
}

#[test]
fn a_copy_is_complete_and_independent_at_any_depth_and_on_another_mount() {
    for server in with_album() {
        let dav = server.ann();
        let other_mount = server.arguments.contains(&"--mount".into()).then_some("/~disk/copy/");
        for copy in ["/copy/", "/deep/er/copy/"].into_iter().chain(other_mount) {
            for status in [201, 204] {
                dav.copy("/album/", copy).expect(status);
                assert_album(&dav, copy, &FILES);
                edit_all(&dav, copy);
                assert_album(&dav, "/album/", &FILES);
            }
            dav.copy("/album/", copy).with("Overwrite", "F").expect(412);
        }
        dav.get("/none").expect(404);
        dav.copy("/album/", "/album/sub/copy/").expect(403);
        assert_eq!(dav.list("/deep/er/", "1"), ["/deep/er/copy/"]);
        if server.arguments[0] != "root" {
            let trash = dav.list("/.ourdav/trash/", "1");
            assert!(trash.iter().all(|name| name.contains("copy")), "{trash:?}");
            server.run(&["check", "db:store"]);
        }
    }
}

#[test]
fn a_move_retargets_links_and_copies_nothing() {
    for server in with_album() {
        let dav = server.ann();
        // The last one is a link from outside into the album, which no move of the album can see.
        let (mut files, mut at) = (FILES[..8].to_vec(), "/album/");
        for (to, content) in [("/deep/er/album/", "a"), ("/deep/er/renamed/", "b"), ("/top/", "c")]
        {
            dav.rename(at, to).expect(201);
            dav.put("/original", content).expect(204);
            for n in [1, 3, 4, 6] {
                files[n].1 = content;
            }
            assert_album(&dav, to, &files);
            at = to;
        }
        dav.rename("/top/picture", "/deep/er/picture").expect(201);
        dav.put("/deep/er/picture", "through").expect(204);
        dav.holds("/original", "through");
        dav.make(&["/none"]);
        dav.holds("/top/dangling", "/none");
    }
}

#[test]
fn a_move_to_another_mount_takes_the_content_that_no_link_could_reach() {
    let server = with_album().last().unwrap();
    let dav = server.ann();
    dav.rename("/album/", "/~disk/deep/moved/").expect(201);
    dav.get("/album/").expect(404);
    assert_album(&dav, "/~disk/deep/moved/", &FILES);
    dav.rename("/~disk/album/picture", "/picture").expect(201);
    dav.get("/~disk/album/picture").expect(404);
    dav.put("/picture", "edited").expect(204);
    dav.holds("/original", "old");
    dav.holds("/~disk/original", "old");
}

#[test]
fn absolute_links_cycles_and_a_link_to_the_destinations_folder() {
    let server = Server::on(Backend::Local);
    shell(
        &server.path("root"),
        "mkdir -p d team a b; echo -n in > d/f; echo -n out > team/g; ln -s $PWD/d/f d/inner
         ln -s $PWD/team d/team; ln -s .. d/up; ln -s ../a d/a; ln -s ../b a/b; ln -s ../a b/a",
    );
    let dav = server.ann();
    let answer = dav.copy("/d/", "/team/copy/").expect(207);
    assert_eq!(answer.hrefs(), ["/d/up"]);
    assert_eq!(answer.texts("status"), ["HTTP/1.1 508 Loop Detected"]);
    assert_eq!(dav.list("/team/copy/team/", "1"), ["/team/copy/team/g"]);
    for name in ["inner", "team/g", "a/b/a/new"] {
        dav.put(&format!("/team/copy/{name}"), "edited").send();
    }
    assert_eq!(["d/f", "team/g"].map(|name| server.read(&format!("root/{name}"))), ["in", "out"]);
    dav.holds("/team/copy/f", "edited");
    dav.holds("/team/copy/a/new", "edited");
    dav.get("/a/new").expect(404);

    dav.rename("/d/", "/team/moved/").expect(201);
    dav.holds("/team/moved/inner", "in");
    dav.holds("/team/moved/up/team/g", "out");
    assert!(server.path("root/team/moved/team").read_link().unwrap().is_absolute());
}

#[test]
fn a_copy_takes_only_what_the_caller_may_read_and_a_move_loses_no_link() {
    let server = Server::configured(
        "store = 'root'
         mounts = [{ path = '/open/other', store = 'db:store' }]
         rules = [
           { path = '/', write = 'bob' }, { path = '/open', write = '*' },
           { path = '/public', read = '*' }, { path = '/public/private', write = 'bob' },
           { path = '/inbox', write = '*' },
         ]",
    );
    shell(
        &server.path("root"),
        "mkdir -p open/d open/deep public/private; echo -n secret | tee payroll public/private/f
         echo -n news > public/f; ln -s ../../payroll open/d/closed; ln -s ../../public open/d/public",
    );
    let server = server.with_users().started();
    let (ann, bob) = (server.ann(), server.bob());
    for copy in ["/open/copy/", "/inbox/"] {
        let answer = ann.copy("/open/d/", copy).expect(207);
        assert_eq!(answer.hrefs(), ["/open/d/closed"]);
        assert_contains(&answer.text(), "403 Forbidden");
        assert!(!answer.text().contains("payroll"));
        assert_eq!(
            bob.list(copy, "infinity"),
            ["public/", "public/f"].map(|n| format!("{copy}{n}"))
        );
    }
    ann.rename("/open/d/", "/open/other/d/").refused(403, "/open/d/closed");
    assert_eq!(ann.list("/open/other/", "1"), [""; 0]);
    ann.rename("/open/d/", "/open/deep/d/").expect(201);
    ann.get("/open/deep/d/closed").expect(403);
    bob.holds("/open/deep/d/closed", "secret");
}

#[test]
fn the_content_of_links_counts_against_the_quota() {
    for store in ["root", "db:store"] {
        let server = Server::configured(&format!("store = '{store}'\nquota = '1MB'")).with_users();
        shell(&server.path("root"), "mkdir d old; truncate -s 600K large; ln -s ../large d/link");
        server.run(&["copy", "root", "db:store"]);
        let server = server.started();
        let dav = server.ann();
        dav.make(&["/old/f"]);
        dav.copy("/d/", "/old/").refused(507, "quota");
        assert_eq!(dav.list("/", "infinity"), ["/d/", "/d/link", "/large", "/old/", "/old/f"]);
        dav.rename("/d/", "/old/d/").expect(201);
        dav.get("/old/d/link").expect(200);
    }
}

#[test]
fn the_copy_command_and_a_restore_keep_links_as_links() {
    let server = with_album().nth(1).unwrap();
    let dav = server.ann();
    dav.delete("/album/").expect(204);
    dav.copy(&dav.list("/.ourdav/trash/", "1")[0].replace(' ', "%20"), "/album/").expect(201);
    server.run(&["copy", "db:store", "export"]);
    assert_eq!(server.path("export/album/picture").read_link().unwrap().as_os_str(), "../original");
}

#[test]
fn the_copies_of_two_links_to_one_place_do_not_depend_on_each_other() {
    let server = Server::with(&["root"]);
    let script = "mkdir -p out a/1 a/2 a/3; echo -n text > out/f
        for n in 1 2 3; do ln -s ../../out a/$n/d; ln -s ../../out/f a/$n/f; done";
    shell(&server.path("root"), script);
    let dav = server.ann();
    dav.copy("/a/", "/c/").expect(201);
    for n in 1..=3 {
        dav.holds(&format!("/c/{n}/f"), "text");
        dav.put(&format!("/c/{n}/f"), "edited").expect(204);
        dav.holds(&format!("/c/{n}/d/f"), "text");
    }
    dav.delete("/c/3/").expect(204);
    dav.delete("/c/1/").expect(204);
    dav.holds("/c/2/d/f", "text");
}
