//! The request sequences of clients, replayed from their documentation and source.

use crate::support::{Client, Server, assert_contains};

const QUOTA: &str = "<quota-available-bytes/><quota-used-bytes/>";
const WHEN: &str = "Tue, 05 Mar 2019 10:20:30 GMT";

fn each_as(agent: &str, replay: impl Fn(&Server, Client)) {
    Server::each().for_each(|server| replay(&server, server.ann().with("User-Agent", agent)));
}

fn modified(dav: &Client, path: &str) -> String {
    dav.request("HEAD", path).expect(200).header("Last-Modified")
}

fn win32_times() -> String {
    let values = [
        ("CreationTime", WHEN),
        ("LastAccessTime", WHEN),
        ("LastModifiedTime", WHEN),
        ("FileAttributes", "00000020"),
    ];
    values
        .map(|(k, v)| format!("<Z:Win32{k} xmlns:Z='urn:schemas-microsoft-com:'>{v}</Z:Win32{k}>"))
        .concat()
}

#[test]
fn finder() {
    each_as("WebDAVFS/3.0.0 (03008000) Darwin/24.4.0 (arm64)", |_, dav| {
        assert_contains(&dav.request("OPTIONS", "/").expect(200).header("DAV"), "1, 2, 3");
        assert_eq!(dav.propfind("/", "0", QUOTA).expect(207).statuses("quota-used-bytes"), [404]);
        for name in ["/._re%CC%81sume%CC%81", "/re%CC%81sume%CC%81", "/.DS_Store"] {
            dav.propfind(name, "0", "<appledoubleheader/>").expect(404);
            dav.put(name, "").expect(201);
            let token =
                format!("<{}>", dav.lock(name, "exclusive").expect(200).texts("locktoken")[0]);
            let upload = |pieces| {
                dav.request("PUT", name)
                    .token(&token)
                    .with("X-Expected-Entity-Length", 5)
                    .chunked(pieces)
            };
            upload(&["he", "llo"]).expect(204).header("Last-Modified");
            upload(&[]).refused(400, "0 of the 5 bytes");
            let refresh = dav.request("LOCK", name).token(&token).with("Content-Type", "text/xml");
            let refreshed = refresh.with("Timeout", "Second-600").expect(200);
            assert_eq!(refreshed.texts("timeout"), ["Second-600"]);
            assert_contains(&token, &refreshed.texts("locktoken")[0]);
            dav.propfind(name, "0", "<getlastmodified/>").expect(207);
            dav.unlock(name, &token).expect(204);
        }
        dav.holds("/r%C3%A9sum%C3%A9", "hello");
        dav.make(&["/doc", "/doc.sb-1/", "/doc.sb-1/doc"]);
        dav.rename("/doc.sb-1/doc", "/doc").expect(204);
        dav.delete("/doc.sb-1/").expect(204);
        let resumed =
            dav.get("/doc").with("Range", "bytes=10-").with("If-Range", modified(&dav, "/doc"));
        assert_eq!(resumed.expect(206).text(), "doc");
        let cached = dav.get("/doc").with("If-Modified-Since", modified(&dav, "/doc"));
        cached.expect(304);
        dav.put("/doc", "an older file").with("X-OC-Mtime", 1000).expect(204);
        cached.expect(200);
    });
}

#[test]
fn explorer() {
    each_as("Microsoft-WebDAV-MiniRedir/10.0.26100", |server, dav| {
        assert_contains(
            &server.anonymous().request("OPTIONS", "/").expect(401).header("WWW-Authenticate"),
            "Basic",
        );
        let dav = dav.login("WORKGROUP\\ann", "pass:one");
        assert_eq!(dav.request("OPTIONS", "/").expect(200).header("MS-Author-Via"), "DAV");
        dav.put("/f", "").expect(201);
        let token = dav.lock("/f", "exclusive").expect(200).token();
        dav.put("/f", "text").token(&token).expect(204);
        assert_eq!(
            dav.proppatch("/f", &win32_times()).token(&token).expect(207).texts("status"),
            ["HTTP/1.1 200 OK"]
        );
        dav.unlock("/f", token.trim_matches(['<', '>'])).expect(204);
        assert_eq!(modified(&dav, "/f"), WHEN);

        dav.request("MKCOL", "/New%20folder").expect(201);
        assert_eq!(
            dav.proppatch("/New%20folder", &win32_times())
                .expect(207)
                .statuses("Win32LastModifiedTime"),
            [200]
        );
        let token = dav.lock("/tmp", "exclusive").expect(201).token();
        dav.rename("/tmp", "/f").token(&token).expect(204);
        dav.put("/f", "unlocked").expect(204);

        server.ann().make(&["/what%3F./", "/what%3F./a:b"]);
        assert_eq!(dav.list("/what%EF%80%BF%EF%80%AE", "1"), ["/what\u{f03f}\u{f02e}/a\u{f03a}b"]);
        dav.rename("/what%EF%80%BF%EF%80%AE/a%EF%80%BAb", "/fine").expect(201);
        let listing = dav.propfind("/", "1", "").expect(207).text();
        assert!(
            !listing.lines().skip(1).collect::<String>().contains("> <")
                && listing.lines().count() == 2
        );
    });
}

#[test]
fn office() {
    each_as("Microsoft Office Word 2014", |server, dav| {
        dav.clone().with("Authorization", "Bearer").request("OPTIONS", "/").expect(401);
        dav.request("HEAD", "/").expect(200);
        dav.make(&["/doc.docx", "/saved.tmp"]);
        let token =
            dav.lock("/doc.docx", "exclusive").with("Timeout", "Second-3600").expect(200).token();
        server.bob().put("/doc.docx", "theirs").with("Lock-Token", &token).expect(423);
        dav.put("/doc.docx", "new").with("Lock-Token", &token).expect(204);
        dav.proppatch("/doc.docx", &win32_times()).expect(207);
        server.bob().proppatch("/doc.docx", &win32_times()).expect(423);
        dav.rename("/saved.tmp", "/doc.docx").token(&token).expect(204);
        dav.unlock("/doc.docx", &token).expect(204);
        let old = dav.with("User-Agent", "Microsoft Data Access Internet Publishing Provider DAV");
        assert!(old.lock("/doc.docx", "exclusive").expect(200).texts("lockroot").is_empty());
    });
}

#[test]
fn davfs2() {
    each_as("davfs2/1.6.1 neon/0.32.5", |_, dav| {
        let locked = dav.lock("/new", "exclusive").with("If-None-Match", "*").expect(201);
        assert_contains(&locked.header("Content-Type"), "xml");
        let etag = dav.request("HEAD", "/new").expect(200).header("ETag");
        let tagged = format!("<https://behind.a.proxy/new> ({})", locked.token());
        dav.put("/new", "text").with("If-Match", etag).with("If", &tagged).expect(204);
        dav.rename("/new", "/moved").with("Overwrite", "T").with("If", &tagged).expect(201);
        dav.lock("/moved", "exclusive").expect(200);
    });
}

#[test]
fn gvfs() {
    each_as("gvfs/1.54.0", |_, dav| {
        dav.request("MKCOL", "/d").expect(201);
        dav.request("MKCOL", "/d").expect(405);
        dav.request("MKCOL", "/none/d").expect(409);
        let etag =
            dav.request("PUT", "/d/%c3%a9").with("Overwrite", "F").expect(201).header("ETag");
        assert_eq!(
            dav.propfind("/d", "1", "<displayname/>").expect(207).texts("href"),
            ["/d/", "/d/%C3%A9"]
        );
        dav.request("HEAD", "/d/%C3%A9").with("If-Match", &etag).expect(200);
        dav.rename("/d/%C3%A9", "/d").with("Overwrite", "F").expect(403);
        dav.make(&["/f"]);
        dav.rename("/d/%C3%A9", "/f").with("Overwrite", "F").expect(412);
    });
}

#[test]
fn kio() {
    each_as("KIO/6.10", |server, dav| {
        dav.make(&["/d/", "/f"]);
        let listing = dav
            .propfind("/", "1", &format!("<source/><supportedlock/><lockdiscovery/>{QUOTA}"))
            .expect(207);
        let mut quotas = listing.statuses("quota-used-bytes");
        quotas.sort();
        assert_eq!((quotas, listing.statuses("source")), (vec![200, 200, 404], vec![404; 3]));
        for (method, to) in [("COPY", "/g"), ("MOVE", "/h")] {
            let destination = server.url(to).replace("http://", "webdavs://ann@");
            dav.request(method, "/f")
                .with("Depth", "infinity")
                .with("Destination", destination)
                .expect(201);
        }
    });
}

#[test]
fn rclone() {
    each_as("rclone/v1.69.0", |_, dav| {
        let timed = dav.clone().with("X-OC-Mtime", "1551781230.5");
        for (request, path) in [
            (timed.put("/f", "x"), "/f"),
            (timed.copy("/f", "/g"), "/g"),
            (timed.rename("/g", "/h"), "/h"),
        ] {
            assert_eq!(request.expect(201).header("X-OC-Mtime"), "accepted");
            assert_eq!(modified(&dav, path), WHEN);
        }
        let checksums =
            "<checksums xmlns='http://owncloud.org/ns'><checksum>SHA1:0</checksum></checksums>";
        dav.proppatch("/f", &format!("<D:lastmodified>1500000000</D:lastmodified>{checksums}"))
            .expect(207);
        let found = dav.propfind("/f", "1", &format!("{checksums}<getlastmodified/>")).expect(207);
        let content = dav.get("/f").expect(200).body;
        assert_eq!(found.texts("checksum"), [crate::protocol::checksums::sums(&content)]);
        assert_eq!(found.texts("getlastmodified"), ["Fri, 14 Jul 2017 02:40:00 GMT"]);
        dav.get("/f").with("Depth", 0).expect(200);
    });
}

#[test]
fn cyberduck() {
    each_as("Cyberduck/9.1", |_, dav| {
        dav.request("HEAD", "/").expect(200);
        assert_eq!(dav.put("/f", "abc").admitted().finish().status, 201);
        dav.put("/f", "def").with("Content-Range", "bytes 3-5/6").expect(204);
        let times = "<propertyupdate xmlns='DAV:'><set><prop><s:lastmodified xmlns:s='SAR:'>then</s:lastmodified>\
                     </prop></set><remove><prop/></remove></propertyupdate>";
        dav.request("PROPPATCH", "/f").body(times).expect(207);
        assert_eq!(
            dav.propfind("/f", "0", "<lastmodified xmlns='SAR:'/>")
                .expect(207)
                .texts("lastmodified"),
            ["then"]
        );
        dav.holds("/f", "abcdef");
        dav.make(&["/b[1]|"]);
        assert_eq!(
            dav.propfind("/b[1]|", "0", "<getetag/>").expect(207).texts("href"),
            ["/b%5B1%5D%7C"]
        );
    });
}

#[test]
fn winscp() {
    each_as("WinSCP/6.3 neon/0.33", |_, dav| {
        dav.make(&["/f"]);
        dav.proppatch("/f", "<D:getlastmodified>Tue, 5 Mar 2019 10:20:30 GMT</D:getlastmodified>")
            .expect(207);
        assert_eq!(dav.get("/f").with("Translate", "f").expect(200).header("Last-Modified"), WHEN);
        assert_eq!(dav.propfind("/f/", "0", "").expect(207).hrefs(), ["/f"]);
        dav.delete("/f").token(&dav.lock("/f", "exclusive").expect(200).token()).expect(204);
        dav.make(&["/f"]);
    });
}

#[test]
fn cadaver_and_curl() {
    each_as("curl/8.5.0", |_, dav| {
        dav.make(&["/d/", "/d/f"]);
        let body = "<propfind xmlns='DAV:'><prop><checked-in/><resourcetype/></prop></propfind>";
        let form =
            dav.request("PROPFIND", "/").with("Content-Type", "application/x-www-form-urlencoded");
        assert_eq!(form.body(body).expect(207).statuses("checked-in"), [404; 3]);
    });
}

#[test]
fn joplin() {
    each_as("Joplin/3.3", |_, dav| {
        let dav = dav.basic(b"zo\xeb:m\xf6tley").with("If-None-Match", "JoplinIgnore-12345");
        dav.make(&["/me@home(1)/", "/me@home(1)/note.md"]);
        dav.put("/me@home(1)/note.md", "new").expect(204);
        let listing =
            dav.propfind("/me@home(1)/", "1", "<getlastmodified/><resourcetype/>").expect(207);
        assert_eq!(listing.texts("href"), ["/me@home(1)/", "/me@home(1)/note.md"]);
        dav.login("zoe\u{308}", "mötley").delete("/me@home(1)/note.md").expect(204);
    });
}

#[test]
fn zotero() {
    each_as("Mozilla/5.0 Gecko/20100101 Firefox/115.0", |server, dav| {
        server
            .anonymous()
            .with("User-Agent", "Mozilla/5.0")
            .with("Accept", "text/html")
            .get("/")
            .expect(401);
        assert!(
            dav.request("OPTIONS", "/zotero/")
                .expect(200)
                .headers
                .iter()
                .any(|(name, _)| name == "DAV")
        );
        dav.make(&["/zotero/"]);
        dav.propfind("/zotero/", "0", "<getcontentlength/>").expect(207);
        dav.get("/zotero/nonexistent.prop").expect(404);
        dav.put("/zotero/zotero-test-file.prop", " ").expect(201);
        dav.holds("/zotero/zotero-test-file.prop", " ");
        dav.delete("/zotero/zotero-test-file.prop").expect(204);
    });
}

#[test]
fn keepass() {
    each_as("KeePass", |_, dav| {
        dav.put("/db.kdbx", vec![1; 3_000_000]).expect(201);
        assert_eq!(dav.put("/.db.kdbx.tmp", "saved").admitted().finish().status, 201);
        let mut probe = dav.get("/db.kdbx").begin(0).unwrap();
        std::io::Read::read_exact(&mut probe.wire, &mut [0]).unwrap();
        dav.delete("/db.kdbx").expect(204);
        dav.rename("/.db.kdbx.tmp", "/db.kdbx").expect(201);
        dav.holds("/db.kdbx", "saved");
    });
}

#[test]
fn remotely_save() {
    each_as("obsidian/1.8", |_, dav| {
        assert_contains(
            &dav.request("OPTIONS", "/").expect(200).header("DAV"),
            "sabredav-partialupdate",
        );
        dav.put("/big", "").expect(201);
        for piece in ["one", "two"] {
            let patch = dav
                .request("PATCH", "/big")
                .with("Content-Type", "application/x-sabredav-partialupdate");
            patch.with("X-Update-Range", "append").body(piece).expect(204);
        }
        dav.holds("/big", "onetwo");
    });
}

#[test]
fn kodi_and_infuse() {
    each_as("Kodi/21.2", |_, dav| {
        dav.make(&["/films/", "/films/a.mp4"]);
        let listing = dav.propfind("/films", "1", "").expect(207).text();
        for literal in [
            "<D:href>/films/</D:href>",
            "<D:resourcetype><D:collection/></D:resourcetype>",
            "200 OK",
        ] {
            assert_contains(&listing, literal);
        }
        assert_eq!(
            dav.get("/films/a.mp4").with("Range", "bytes=0-").expect(206).header("Accept-Ranges"),
            "bytes"
        );
    });
}

#[test]
fn seedvault() {
    each_as("okhttp/4.12.0", |_, dav| {
        dav.request("HEAD", "/.SeedVaultAndroidBackup/").expect(404);
        dav.make(&["/.SeedVaultAndroidBackup/", "/.SeedVaultAndroidBackup/a/", "/other/"]);
        dav.request("PUT", "/.SeedVaultAndroidBackup/a/blob").chunked(&["ab", "c"]).expect(201);
        let listing = dav
            .propfind("/.SeedVaultAndroidBackup/", "infinity", "<getcontentlength/>")
            .expect(207);
        assert_eq!(listing.texts("getcontentlength"), ["", "", "3"]);
        dav.rename("/other/", "/.SeedVaultAndroidBackup/a/").with("Overwrite", "F").expect(412);
    });
}

#[test]
fn davx5() {
    each_as("DAVx5/4.4", |_, dav| {
        dav.put("/f", "").with("If-None-Match", "*").expect(201);
        dav.request("PUT", "/f").chunked(&["0123", "456"]).expect(204);
        assert_eq!(
            dav.propfind("/f", "0", "<current-user-privilege-set/>")
                .expect(207)
                .texts("write")
                .len(),
            1
        );
        let head = dav.request("HEAD", "/f").expect(200);
        assert_eq!([head.header("Content-Length"), head.header("Accept-Ranges")], ["7", "bytes"]);
        for (condition, validator) in
            [("If-Match", "ETag"), ("If-Unmodified-Since", "Last-Modified")]
        {
            dav.get("/f")
                .with("Range", "bytes=2-3")
                .with(condition, head.header(validator))
                .expect(206);
        }
    });
}
