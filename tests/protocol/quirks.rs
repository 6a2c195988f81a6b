//! What browsers, proxies and older clients need beyond the standards.

use crate::support::{Backend, Server};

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
