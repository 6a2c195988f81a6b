//! What browsers, proxies and older clients need beyond the standards.

use crate::support::{Backend, Client, Server, eventually};

#[test]
fn plain_text_names_its_charset_and_markup_keeps_its_own() {
    let server = Server::on(Backend::Db);
    for (path, media_type) in [
        ("/a.txt", "text/plain; charset=utf-8"),
        ("/a.md", "text/markdown; charset=utf-8"),
        ("/a.csv", "text/csv; charset=utf-8"),
        ("/a.html", "text/html"),
    ] {
        server.ann().put(path, "Grüße").expect(201);
        assert_eq!(server.ann().get(path).expect(200).header("Content-Type"), media_type);
    }
}

#[test]
fn a_tag_that_a_compressing_proxy_has_respelled_saves_once() {
    let server = Server::on(Backend::Db);
    let dav = server.ann();
    dav.make(&["/f"]);
    for spelling in [r#"W/"TAG""#, r#""TAG-gzip""#, r#""TAG-br""#, r#"W/"TAG-gzip""#] {
        for (header, form) in [("If-Match", "TAG"), ("If", "([TAG])")] {
            let etag = dav.get("/f").expect(200).header("ETag");
            let etag = spelling.replace("TAG", etag.trim_matches('"'));
            dav.get("/f").with("If-None-Match", &etag).expect(304);
            dav.get("/f").with("Range", "bytes=1-").with("If-Range", &etag).expect(200);
            let save = |text: &str| dav.put("/f", text).with(header, form.replace("TAG", &etag));
            save(&format!("{header} {spelling}")).expect(204);
            save("stale").expect(412);
        }
    }
}

#[test]
fn owncloud_s_old_chunks_are_not_stored_as_files() {
    let server = Server::on(Backend::Db);
    let chunk = server.ann().put("/film-chunking-77-2-0", "abc").with("OC-Chunked", "1");
    chunk.refused(501, "OC-Chunked");
    assert!(server.ann().list("/", "1").is_empty());
}

#[test]
fn a_mirror_is_shown_every_member_on_one_page_but_no_way_back_up() {
    let server = Server::on(Backend::Local);
    (0..1500).for_each(|number| server.write(&format!("root/{number}"), ""));
    std::os::unix::fs::symlink(".", server.path("root/up")).unwrap();
    let index = server.ann().get("/").with("User-Agent", "Wget/1.21.3").expect(200).text();
    assert_eq!(index.matches("href=").count(), 1500);
}

#[test]
fn webdavclient3_names_a_file_s_lock_when_it_asks_about_the_folder() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/d/", "/d/f", "/other/"]);
        let token = dav.lock("/d/f", "exclusive").expect(200).token();
        dav.request("HEAD", "/d/").token(&token).expect(200);
        dav.propfind("/d/", "1", "<getetag/>").token(&token).expect(207);
        dav.request("HEAD", "/other/").token(&token).expect(412);
        dav.put("/d/f", "saved").token(&token).expect(204);
    }
}

#[test]
fn libreoffice_s_first_options_needs_no_login_and_learns_nothing() {
    let server = Server::on(Backend::Db);
    server.ann().make(&["/there.odt"]);
    server.anonymous().request("OPTIONS", "/there.odt").expect(401);
    let office = server.anonymous().with("User-Agent", "LibreOffice 7.4.7.2 curl/7.88.1");
    let [there, absent, link] = ["/there.odt", "/absent.odt", "/.ourdav/s/unknown/a.odt"]
        .map(|path| office.request("OPTIONS", path).expect(200))
        .map(|reply| ["DAV", "Allow", "Content-Length"].map(|name| reply.header(name)));
    assert_eq!([&there, &there], [&absent, &link]);
    for method in ["HEAD", "GET", "PROPFIND", "UNLOCK"] {
        office.request(method, "/there.odt").expect(401);
    }
}

fn explorer(client: Client) -> Client {
    client.with("User-Agent", "Microsoft-WebDAV-MiniRedir/10.0.26100")
}

#[test]
fn explorer_finds_a_name_s_one_match_in_another_case() {
    for server in Server::each() {
        let (dav, windows) = (server.ann(), explorer(server.ann()));
        dav.make(&["/D/", "/D/%C3%89t%C3%A9/", "/D/%C3%89t%C3%A9/Report.txt"]);
        let (typed, stored) = ("/d/%C3%A9T%C3%89/report.TXT", "/D/%C3%89t%C3%A9/Report.txt");
        dav.get(typed).expect(404);
        let token = windows.lock(typed, "exclusive").expect(200).token();
        dav.put(stored, "").expect(423);
        windows.put(typed, "saved").token(&token).expect(204);
        windows.unlock(typed, &token).expect(204);
        dav.holds(stored, "saved");
        windows.request("MKCOL", "/d").expect(405);

        windows.rename(typed, "/d/REPORT.txt").with("Overwrite", "F").expect(201);
        windows.rename("/D/REPORT.txt", "/d/report.txt").with("Overwrite", "F").expect(201);
        windows.put("/d/~tmp", "again").expect(201);
        windows.rename("/d/~tmp", "/D/Report.txt").expect(204);
        dav.holds("/D/report.txt", "again");
        assert_eq!(dav.list("/D/", "1").len(), 2);

        // Between twins, only the exact name decides.
        dav.put("/D/Report.txt", "twin").expect(201);
        windows.holds("/D/Report.txt", "twin");
        windows.holds("/d/report.txt", "again");
        windows.get("/D/REPORT.TXT").expect(404);
    }
}

#[test]
fn explorer_saves_one_twin_and_spares_the_other() {
    for server in Server::each() {
        let (dav, windows) = (server.ann(), explorer(server.ann()));
        dav.put("/report.txt", "the twin").expect(201);
        dav.put("/Report.txt", "first").expect(201);
        // As Word saves.
        windows.put("/~new", "second").expect(201);
        windows.rename("/Report.txt", "/~old").expect(201);
        windows.get("/Report.txt").expect(404);
        windows.rename("/~new", "/Report.txt").expect(201);
        dav.holds("/Report.txt", "second");
        // As simpler programs do, and with a request that is repeated.
        windows.delete("/Report.txt").expect(204);
        windows.delete("/Report.txt").expect(404);
        windows.put("/Report.txt", "third").expect(201);
        dav.holds("/report.txt", "the twin");

        // Without a twin, the name finds what has taken its place.
        windows.delete("/~old").expect(204);
        windows.put("/~OLD", "new").expect(201);
        windows.holds("/~old", "new");
    }
}

#[test]
fn explorer_keeps_apart_the_names_that_windows_does() {
    let server = Server::on(Backend::Db);
    server.ann().make(&["/Ma%C3%9Fe.txt", "/s%C4%B1ra.txt"]);
    let windows = explorer(server.ann());
    windows.put("/Masse.txt", "").expect(201);
    windows.put("/sira.txt", "").expect(201);
    windows.get("/MA%C3%9FE.TXT").expect(200);
}

#[test]
fn another_case_gives_explorer_the_rights_of_the_stored_name() {
    let server = Server::configured(
        "store = 'db:store'\n\
         [[rules]]\npath = '/'\nwrite = ['ann', 'bob']\n\
         [[rules]]\npath = '/Notes'\nwrite = ['ann']\nread = ['bob']\n\
         [[rules]]\npath = '/Private'\nwrite = ['ann']\n",
    );
    let server = server.with_users().started();
    server.ann().make(&["/Notes/", "/Notes/Plan", "/Private/", "/Private/Secret"]);
    let bob = explorer(server.bob());
    bob.get("/notes/plan").expect(200);
    bob.put("/notes/plan", "").expect(403);
    bob.put("/notes/new", "").expect(403);
    assert!(!bob.get("/private/secret").expect(404).text().contains("Private"));
    assert!(!bob.get("/Private/secret").expect(403).text().contains("Secret"));
}

#[test]
fn explorer_finds_what_has_just_come_into_a_large_folder() {
    let server = Server::on(Backend::Local);
    (0..1500).for_each(|number| server.write(&format!("root/File{number}"), ""));
    let windows = explorer(server.ann());
    windows.get("/desktop.ini").expect(404);
    windows.get("/file1499").expect(200);
    server.bob().put("/Sent", "").expect(201);
    windows.get("/sent").expect(200);
    server.write("root/Outside", "");
    eventually("the other program's file", || windows.get("/outside").send().status == 200);
}
