use crate::support::{Server, assert_contains, noise};

const PAST: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

#[test]
fn ranges() {
    for server in Server::each() {
        let dav = server.ann();
        let stored = dav.put("/f.txt", "0123456789").expect(201);
        let get = |range: &str| dav.get("/f.txt").with("Range", range);
        for (range, content, span) in [
            ("bytes=2-4", "234", "2-4"),
            ("bytes=7-", "789", "7-9"),
            ("bytes=-2", "89", "8-9"),
            ("bytes=8-99999999999999999999999", "89", "8-9"),
            ("bytes=0-3, 2-5,40-50", "012345", "0-5"),
        ] {
            let reply = get(range).expect(206);
            assert_eq!(
                (reply.text(), reply.header("Content-Range")),
                (content.into(), format!("bytes {span}/10"))
            );
        }
        let several = get("bytes=8-,0-1").expect(206);
        let boundary =
            several.header("Content-Type").replace("multipart/byteranges; boundary=", "--");
        let part = |span, content| {
            format!(
                "\r\n{boundary}\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Range: bytes {span}/10\r\n\r\n{content}"
            )
        };
        assert_eq!(
            several.text(),
            format!("{}{}\r\n{boundary}--\r\n", part("8-9", "89"), part("0-1", "01"))
        );

        for range in [
            "bytes=10-",
            "bytes=-0",
            "bytes=5-2",
            "bytes=a-b",
            &format!("bytes={}", "0-0,".repeat(257)),
        ] {
            assert_eq!(get(range).expect(416).header("Content-Range"), "bytes */10");
        }
        get("lines=1-2").expect(200);
        let (etag, date) = (stored.header("ETag"), stored.header("Last-Modified"));
        for (validator, status) in
            [(&*etag, 206), (&date, 206), (&format!("W/{etag}"), 200), (PAST, 200)]
        {
            get("bytes=0-0").with("If-Range", validator).expect(status);
        }
    }
}

#[test]
fn conditional_requests() {
    for server in Server::each() {
        let dav = server.ann();
        let stored = dav.put("/f", "old").expect(201);
        let (etag, date) = (stored.header("ETag"), stored.header("Last-Modified"));
        for (header, value, read, write) in [
            ("If-Match", "\"other\"", 412, 412),
            ("If-Match", "W/\"other\"", 412, 412),
            ("If-Match", &format!("{}-other\"", etag.trim_end_matches('"')), 412, 412),
            ("If-None-Match", &format!("\"other\", W/{etag}"), 304, 412),
            ("If-None-Match", "*", 304, 412),
            ("If-Unmodified-Since", PAST, 412, 412),
            ("If", "([\"other\"])", 412, 412),
            ("If", &format!("(Not [{etag}]) (<urn:x>)"), 412, 412),
            ("If", &format!("</missing> ([{etag}])"), 412, 412),
        ] {
            let dav = dav.clone().with(header, value);
            dav.get("/f").expect(read);
            for request in [
                dav.put("/f", "new"),
                dav.delete("/f"),
                dav.rename("/f", "/g"),
                dav.copy("/f", "/g"),
                dav.proppatch("/f", "<p/>"),
                dav.lock("/f", "shared"),
            ] {
                request.expect(write);
            }
        }
        assert_eq!(dav.get("/f").with("If-Modified-Since", &date).expect(304).header("ETag"), etag);
        dav.get("/f").with("If-Modified-Since", &date).with("If-None-Match", "\"x\"").expect(200);
        dav.get("/f").with("If-Modified-Since", "soon").expect(200);
        dav.put("/new", "x").with("If-Match", "*").expect(412);
        dav.put("/new", "x").with("If", format!("</f> ([{etag}])")).expect(201);
        dav.put("/f", "new")
            .with("If-Match", format!("\"a\", {etag}"))
            .with("If-Unmodified-Since", PAST)
            .expect(204);
    }
}

#[test]
fn racing_conditional_uploads_have_one_winner() {
    for server in Server::each() {
        let dav = server.ann();
        let etag = dav.put("/f", "old").expect(201).header("ETag");
        let uploads =
            [1, 2, 3].map(|n| dav.put("/f", format!("new {n}")).with("If-Match", &etag).admitted());
        let mut statuses = uploads
            .map(|upload| std::thread::spawn(|| upload.finish().status))
            .map(|t| t.join().unwrap());
        statuses.sort();
        assert_eq!(statuses, [204, 412, 412]);
    }
}

#[test]
fn a_refusal_comes_before_the_body_is_asked_for() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/f"]);
        for (request, status) in [
            (dav.put("/missing/f", "x"), 409),
            (dav.put("/f", "x").with("If-None-Match", "*"), 412),
            (server.anonymous().put("/f", "x"), 401),
        ] {
            let reply = request.with("Expect", "100-continue").begin(0).unwrap().reply();
            assert_eq!(reply.unwrap().status, status);
        }
        // A client that does not wait must still get to read its answer.
        server.anonymous().put("/f", vec![0; 20 << 20]).expect(401);
    }
}

#[test]
fn uploads_resume() {
    for server in Server::each() {
        let dav = server.ann();
        let (content, piece) = (noise(1, 4_000_000), 1_500_000);
        for (index, bytes) in content.chunks(piece).enumerate() {
            let range =
                format!("bytes {}-{}/4000000", index * piece, index * piece + bytes.len() - 1);
            dav.put("/big", bytes).with("Content-Range", range).expect(if index == 0 {
                201
            } else {
                204
            });
        }
        dav.holds("/big", &content);

        dav.put("/f", "0123456789").expect(201);
        let patch =
            |range, bytes| dav.request("PATCH", "/f").with("X-Update-Range", range).body(bytes);
        for (range, bytes) in
            [("append", "ab"), ("bytes=1-2", "--"), ("bytes=4-", "+"), ("bytes=-1", "XY")]
        {
            patch(range, bytes).expect(204);
        }
        patch("bytes=14-", "gap").refused(416, "13 bytes");
        patch("bytes=0-5", "short").refused(400, "length");
        dav.put("/f", "ab").with("Content-Range", "bytes 1-2/5").refused(409, "more than");
        dav.put("/f", "ab").with("Content-Range", "bytes 2-1/*").refused(400, "Content-Range");
        dav.put("/f", "ab").with("X-Update-Range", "append").refused(400, "PATCH");
        dav.request("PATCH", "/none").with("X-Update-Range", "append").body("x").expect(404);
        dav.holds("/f", "0--3+56789aXY");
    }
}

#[test]
fn an_upload_that_ends_early_changes_nothing() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/f"]);
        let mut upload = dav.put("/f", noise(2, 2_000_000)).begin(1_500_000).unwrap();
        upload.wire.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        let reply = upload.reply().unwrap();
        assert_eq!(reply.status, 400);
        assert_contains(&reply.text(), "ended before it was complete");
        let resumed = dav.put("/f", "new").with("Content-Range", "bytes 2-4/2000000");
        resumed.refused(409, "from the start");
        dav.holds("/f", "/f");
        assert_eq!(dav.list("/", "1"), ["/f"]);
    }
}

#[test]
fn checksums_are_verified_before_the_commit() {
    for server in Server::each() {
        let dav = server.ann();
        for (header, of_abc) in [
            ("Content-MD5", "kAFQmDzST7DWlj99KOF/cg=="),
            ("OC-Checksum", "MD5:900150983cd24fb0d6963f7d28e17f72"),
            ("OC-Checksum", "SHA1:A9993E364706816ABA3E25717850C26C9CD0D89D"),
            (
                "OC-Checksum",
                "SHA256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
            ),
            ("OC-Checksum", "Adler32:24d0127"),
        ] {
            assert!(dav.put("/f", "abc").with(header, of_abc).send().status < 300, "{of_abc}");
            dav.put("/f", "abd").with(header, of_abc).refused(400, header);
            dav.holds("/f", "abc");
        }
        dav.put("/f", "abc").with("OC-Checksum", "CRC:1").refused(400, "SHA256");
    }
}

#[test]
fn uploaded_markup_is_sandboxed_and_names_are_escaped() {
    for server in Server::each() {
        let dav = server.ann();
        for name in ["/%3Cb%3E.html", "/a.svg", "/a.xhtml"] {
            dav.make(&[name]);
            let reply = dav.get(name).expect(200);
            assert_eq!(
                [reply.header("Content-Security-Policy"), reply.header("X-Content-Type-Options")],
                ["sandbox", "nosniff"]
            );
        }
        let page = dav.get("/").expect(200).text();
        assert!(page.contains("b&gt;.html") || page.contains("b&#62;.html"), "{page}");
        assert!(!page.contains("<b>.html"));
    }
}
