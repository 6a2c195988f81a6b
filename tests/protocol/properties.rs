use crate::support::{Server, assert_contains};

#[test]
fn every_form_of_propfind() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/d/", "/d/e/", "/d/e/f.txt"]);
        dav.proppatch("/d/", "<dead xmlns='urn:x'>value</dead>").expect(207);
        let find = |path, form: &str| {
            dav.propfind(path, "0", "")
                .body(format!("<propfind xmlns='DAV:'>{form}</propfind>"))
                .expect(207)
        };
        let file = find("/d/e/f.txt", "<allprop/>");
        let head = dav.request("HEAD", "/d/e/f.txt").expect(200);
        for (property, header) in [
            ("getetag", "ETag"),
            ("getlastmodified", "Last-Modified"),
            ("getcontentlength", "Content-Length"),
            ("getcontenttype", "Content-Type"),
        ] {
            assert_eq!(file.texts(property), [head.header(header)]);
        }
        assert_eq!(
            (file.texts("displayname"), file.texts("lockentry").len()),
            (vec!["f.txt".into()], 2)
        );
        assert_eq!(file.texts("creationdate")[0].len(), "2026-01-31T09:30:00Z".len());

        assert!(find("/d/", "<allprop/>").texts("quota-used-bytes").is_empty());
        let included =
            find("/d/", "<allprop/><include><quota-used-bytes/><getetag/><none/></include>");
        for (name, status) in
            [("quota-used-bytes", 200), ("getetag", 200), ("dead", 200), ("none", 404)]
        {
            assert_eq!(included.statuses(name), [status], "{name}");
        }
        assert_eq!(find("/d/", "<propname/>").texts("dead"), [""]);
        let listed = find("/d/e/f.txt", "<propname/>").text();
        let names = listed.split("<D:").filter_map(|tag| Some(tag.split_once("/>")?.0));
        let status = |name| {
            find("/d/e/f.txt", &format!("<allprop/><include><{name}/></include>")).statuses(name)
        };
        assert_eq!(names.map(status).collect::<Vec<_>>(), [[200]; 11]);
        assert_eq!(dav.list("/d", "1"), ["/d/e/"]);
        assert_eq!(dav.list("/d", "infinity"), ["/d/e/", "/d/e/f.txt"]);
    }
}

#[test]
fn dead_properties_keep_their_meaning() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/f"]);
        let body = "<propertyupdate xmlns='DAV:' xmlns:D='urn:a&amp;b' xml:lang='de'><set><prop>\
                    <D:note>  one\n\t<inner D:k='&lt;&#10;'/><![CDATA[<&>]]>&#13;\u{1F4C1} </D:note>\
                    <bare xmlns='' xml:lang='fr'/></prop></set></propertyupdate>";
        dav.request("PROPPATCH", "/f").body(body).expect(207);
        dav.put("/f", "overwritten").expect(204);
        dav.copy("/f", "/g").expect(201);
        let text = dav.propfind("/g", "0", "").expect(207).text();
        let document = roxmltree::Document::parse(&text).unwrap();
        let named = |name: &str| {
            document.descendants().find(|node| node.tag_name().name() == name).unwrap()
        };
        let language = |name| named(name).attribute((roxmltree::NS_XML_URI, "lang"));
        assert_eq!(named("note").tag_name().namespace(), Some("urn:a&b"));
        assert_eq!([language("note"), language("bare")], [Some("de"), Some("fr")]);
        assert_eq!(named("inner").tag_name().namespace(), Some("DAV:"));
        assert_eq!(named("inner").attribute(("urn:a&b", "k")), Some("<\n"));
        assert_eq!(
            [named("note").text(), named("inner").tail()],
            [Some("  one\n\t"), Some("<&>\r\u{1F4C1} ")]
        );
    }
}

#[test]
fn proppatch_is_all_or_nothing() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/f"]);
        let large = |name| format!("<{name}>{}</{name}>", "x".repeat(600_000));
        assert_eq!(dav.proppatch("/f", &large("first")).expect(207).statuses("first"), [200]);
        for (bad, name, statuses) in [
            ("<D:getetag>x</D:getetag>", "getetag", [403, 424]),
            ("<D:getlastmodified>soon</D:getlastmodified>", "getlastmodified", [409, 424]),
            (&large("second"), "second", [507, 507]),
        ] {
            let reply = dav.proppatch("/f", &format!("<good>1</good>{bad}")).expect(207);
            assert_eq!([reply.statuses(name)[0], reply.statuses("good")[0]], statuses);
        }
        let after = dav.propfind("/f", "0", "").expect(207);
        assert_eq!((after.texts("good").len(), after.texts("first")[0].len()), (0, 600_000));
    }
}

#[test]
fn xml_is_read_in_any_declared_encoding() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/f"]);
        let document = |encoding: &str| {
            format!(
                "<?xml version='1.0' encoding='{encoding}'?>\r\n<propertyupdate xmlns='DAV:'><set><prop>\
                 <p xmlns='urn:x'>{encoding} é</p></prop></set></propertyupdate>\r\n"
            )
        };
        let wide = |text: String, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
        };
        for (encoding, body) in [
            ("utf-8", format!("\u{feff}{}", document("utf-8")).into_bytes()),
            ("UTF-16", wide(format!("\u{feff}{}", document("UTF-16")), u16::to_le_bytes)),
            ("UTF-16BE", wide(document("UTF-16BE"), u16::to_be_bytes)),
            ("ISO-8859-1", document("ISO-8859-1").chars().map(|c| c as u8).collect()),
            ("utf-16", document("utf-16").into_bytes()),
        ] {
            dav.request("PROPPATCH", "/f")
                .with("Content-Type", "text/xml; charset=utf-8")
                .body(body)
                .expect(207);
            assert_eq!(
                dav.propfind("/f", "0", "").expect(207).texts("p"),
                [format!("{encoding} é")]
            );
        }
    }
}

#[test]
fn awkward_names_and_times_make_valid_listings() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&[
            "/a%20%26%23%3F",
            "/100%25",
            "/%3Cb%3E%22'",
            "/Icon%0D",
            "/bell%07",
            "/back%5Cslash",
        ]);
        dav.put("/old", "").with("X-OC-Mtime", "-86400").expect(201);
        dav.put("/far", "").with("X-OC-Mtime", "253402207200").expect(201);
        let listing = dav.propfind("/", "1", "").expect(207);
        for name in ["a &#?", "100%", "<b>\"'", "Icon\r", "back\\slash"] {
            assert!(
                listing.hrefs().contains(&format!("/{name}"))
                    && listing.texts("displayname").contains(&name.into())
            );
        }
        assert_contains(&listing.text(), "bell\u{fffd}");
    }
}
