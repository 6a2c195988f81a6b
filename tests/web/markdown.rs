//! `FILE?markdown`, and a folder's README.

use serde_json::Value;

use super::shares::link;
use crate::support::{Backend, Server, assert_contains};

fn article(page: &str) -> &str {
    let start = page.split_once("<article").expect("an article").1;
    start.split_once("</article>").unwrap().0
}

#[test]
fn markdown_is_formatted_and_its_markup_stays_text() {
    let server = Server::on(Backend::Db);
    let dav = server.ann();
    dav.make(&["/a%20b/"]);
    let link = |href: &str| format!("<a rel=\"nofollow noreferrer\" href=\"{href}\">x</a>");
    for (text, expected) in [
        ("\u{feff}# The *plan*", "<h2 id=\"md-the-plan\">The <em>plan</em></h2>".to_owned()),
        ("[x](#The-plan)", link("#md-the-plan")),
        ("[x](sub/c.pdf)", link("/a%20b/sub/c.pdf")),
        ("[x](c.md#End)", link("/a%20b/c.md?markdown#md-end")),
        ("[x](https://example.com/?a=\"b)", link("https://example.com/?a=%22b")),
        ("![x](p.png?zip)", "<img src=\"/a%20b/p.png\" alt=\"x\" />".into()),
        ("![x](https://example.com/p.png)", link("https://example.com/p.png")),
        ("![x](//example.com/p.png)", link("//example.com/p.png")),
        ("[![x](https://example.com/badge)](c)", format!("<p>{}</p>", link("/a%20b/c"))),
        ("[x](/\\example.com)", link("/%5Cexample.com")),
        ("[x](JavaScript:alert(1))", "<p>x</p>".into()),
        ("[x](java&#9;script:alert(1))", "<p>x</p>".into()),
        ("![x](data:text/html,a)", "<p>x</p>".into()),
        ("<script>alert(1)</script>", "&lt;script&gt;alert(1)&lt;/script&gt;".into()),
        (
            "a <img src=x onerror=alert(1)><!-- b -->",
            "a &lt;img src=x onerror=alert(1)&gt;</p>".into(),
        ),
        ("```\"x scripted\n<b>\n```", "<pre><code>&lt;b&gt;".into()),
        ("| a |\n|--:|\n| b |", "<td class=\"align-right\">b</td>".into()),
        ("- [x] done", "<li>☑ done</li>".into()),
        ("<!-- a\nb -->c<!-- d -->e", "<p>ce</p>".into()),
        ("> <!-- a\n\n<div>", "&lt;div&gt;".into()),
        ("---\r\ntitle: a\r\n---\r\nb", "\"><p>b</p>".into()),
        ("a\n\n---\nNote: b\n\n---", "<p>Note: b</p>".into()),
        ("---\nb\n\n---", "<p>b</p>".into()),
        ("# Use\n# Use", "<h2 id=\"md-use-1\">".into()),
        ("[x](#%C3%89t%C3%A9)", link("#md-%C3%A9t%C3%A9")),
    ] {
        dav.put("/a%20b/t.md", text).send();
        let reply = dav.get("/a%20b/t.md?markdown").expect(200);
        assert_contains(article(&reply.text()), &expected);
        assert_contains(&reply.header("Content-Security-Policy"), "default-src 'none'");
    }
    dav.put("/long.md", "a".repeat(500_001)).expect(201);
    dav.get("/long.md?markdown").refused(413, "up to 500");
    let folder = format!("/{}/", "%C3%A9".repeat(400));
    dav.make(&[&folder]);
    dav.put(&format!("{folder}links.md"), "[a](b) ".repeat(2000)).expect(201);
    dav.get(&format!("{folder}links.md?markdown")).refused(413, "once it is formatted");
}

#[test]
fn tables_whose_short_rows_would_fill_the_memory_stay_text() {
    let server = Server::on(Backend::Db);
    let page = |text: String| {
        server.ann().put("/t.md", text).send();
        server.ann().get("/t.md?markdown").expect(200).text()
    };
    let table = |start: &str, row: &str, end: &str| {
        let line = |text: &str| format!("{start}{text}{end}");
        line(&"|a".repeat(200)) + &line(&"|-".repeat(200)) + &line(row).repeat(200) + end
    };
    assert_contains(&page(table("", &"|b".repeat(200), "\n")), "<td>b</td>");
    for (start, end) in [("", "\n"), ("> ", "\r\n"), ("", "\r")] {
        let shown = page(table(start, "b", end).repeat(3));
        assert!(shown.contains("|a|a") && !shown.contains("<td>"));
    }
}

#[test]
fn a_readme_shows_beneath_the_listing_of_those_who_may_read_it() {
    let server = Server::on(Backend::Local);
    let (dav, guest) = (server.ann(), server.anonymous());
    let page = |path: &str| dav.get(path).expect(200).text();
    dav.make(&["/d/", "/d/other"]);
    dav.put("/d/README", "*plain* <b>").expect(201);
    assert_contains(article(&page("/d/")), "<pre>*plain* &lt;b&gt;</pre>");
    dav.put("/d/Readme.md", "*secret* [x](other)").expect(201);
    assert_contains(article(&page("/d")), "<em>secret</em>");
    assert_contains(article(&page("/d")), "href=\"/d/other\"");
    assert!(!page("/d/?q=read").contains("secret") && !page("/").contains("secret"));

    let shared = link(&dav, "/d", "read", Value::Null);
    let seen = guest.get(&shared).expect(200).text();
    assert_contains(article(&seen), &format!("href=\"{shared}other\""));
    guest.get(&format!("{shared}Readme.md?markdown")).expect(200);
    for (path, mode) in [("/d", "upload"), ("/d/other", "read")] {
        let narrow = link(&dav, path, mode, Value::Null);
        assert!(!guest.get(&narrow).expect(200).text().contains("secret"));
        guest.get(&format!("{narrow}Readme.md?markdown")).expect(403);
    }

    dav.put("/d/Readme.md", "a".repeat(500_001)).expect(204);
    assert!(page("/d/").contains("data-name=\"other\"") && !page("/d/").contains("<article"));
}
