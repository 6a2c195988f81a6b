//! Filters and searches on a folder's page, without script.

use std::io::BufRead;

use super::pages::attributes;
use crate::support::{Backend, Client, Request, Server, assert_contains, shell};

/// Makes `/find/needle`, and beside it a way into millions of folders, so that a search of `/find`
/// goes on for longer than any test. They are 24 that each have two links to the next.
pub fn make_maze(server: &Server) {
    shell(
        &server.path("root"),
        "mkdir -p find maze/{0..24}; touch find/needle; ln -s ../maze/0 find/way
         for n in {0..23}; do ln -s ../$((n + 1)) maze/$n/a; ln -s ../$((n + 1)) maze/$n/b; done",
    );
}

/// Waits for `first` while the search is lost in the maze, then ends that. Gives the rest.
pub fn rest_after(server: &Server, request: Request, first: &str) -> String {
    let mut exchange = request.begin_whole();
    let mut read_to = |wanted: &str| {
        let mut text = String::new();
        while !text.contains(wanted) {
            assert_ne!(exchange.wire.read_line(&mut text).unwrap(), 0, "no {wanted} in {text}");
        }
        text
    };
    read_to(first);
    shell(&server.path("root"), "rm maze/*/[ab]");
    read_to("\r\n0\r\n")
}

fn names(dav: &Client, query: &[(&str, &str)]) -> Vec<String> {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    attributes(&dav.get(&format!("/?{query}")).expect(200).text(), "data-name")
}

#[test]
fn accents_and_case_matter_neither_to_a_search_nor_to_the_order() {
    let server = Server::on(Backend::Local);
    let (dav, receipt) = (server.ann(), "Reçu hôtel Genève.jpg");
    let all =
        ["apple", "Éclair", "edge", "Łódź", "Œuvre", receipt, "Straße", "Zebra", "Ελλάς", "한글"];
    all.iter().for_each(|name| server.write(&format!("root/{name}"), ""));
    assert_eq!(names(&dav, &[]), all);
    for (words, expected) in [
        ("hotel", receipt),
        ("HO\u{302}TEL", receipt),
        ("geneve  recu", receipt),
        ("zébra", "Zebra"),
        ("lodz", "Łódź"),
        ("oeuvre", "Œuvre"),
        ("STRASSE", "Straße"),
        ("ΕΛΛΑΣ", "Ελλάς"),
        ("한", "한글"),
    ] {
        assert_eq!(names(&dav, &[("q", words)]), [expected]);
    }
    assert_eq!([names(&dav, &[("q", "하")]), names(&dav, &[("q", "hotel paris")])], [[""; 0]; 2]);
    dav.delete("/%C3%89clair").expect(204);
    let trash = dav.get("/.ourdav/trash/?q=eclair").expect(200).text();
    assert_eq!(attributes(&trash, "data-name"), ["Éclair"]);
}

#[test]
fn filters_by_type_size_and_date() {
    let server = Server::on(Backend::Local);
    shell(
        &server.path("root"),
        "mkdir d; touch a.jpg b.mp3 c.mp4 d/e.png f.zip g.tar.gz h.pdf i.odt j.txt
         truncate -s 1000000 a.jpg; truncate -s 1000001 b.mp3
         touch -d 2024-05-01T00:00:00Z a.jpg; touch -d 2024-05-01T23:59:59Z b.mp3
         touch -d 2024-05-02T00:00:00Z c.mp4",
    );
    let dav = server.ann();
    let page = |query: &str| dav.get(&format!("/?{query}")).expect(200).text();
    for (query, expected) in [
        ("type=image", "a.jpg"),
        ("type=image&deep=1&sort=name", "a.jpg e.png"),
        ("type=folder", "d"),
        ("type=audio", "b.mp3"),
        ("type=video", "c.mp4"),
        ("type=archive", "f.zip g.tar.gz"),
        ("type=document", "h.pdf i.odt j.txt"),
        ("size=1MB..", "a.jpg b.mp3"),
        ("size=1..1MB", "a.jpg"),
        ("since=2024-05-01&until=2024-05-01", "a.jpg b.mp3"),
        ("since=2024-05-02T00:00%2B02:00&until=2024-05-02T00:00%2B02:00", "b.mp3 c.mp4"),
        ("q=a&type=audio&size=&since=", ""),
    ] {
        assert_eq!(attributes(&page(query), "data-name").join(" "), expected, "{query}");
    }
    assert_contains(&page("type=image&deep=1"), "in <a href=\"/d/\"><bdi>/d</bdi></a>");
    assert_contains(&page("type=image"), "?sort=size&#38;order=desc&#38;type=image");
    dav.get("/?type=film").refused(400, "type must be one of");
    dav.get("/?size=big").refused(400, "size must be a range");
    dav.get("/?since=yesterday").refused(400, "must be dates");
    dav.get(&format!("/?q={}", "a".repeat(2000))).refused(413, "at most 1024");

    // Emptying the trash would also erase what a filter hides.
    dav.delete("/a.jpg").expect(204);
    let trash = |query| dav.get(&format!("/.ourdav/trash/{query}")).expect(200).text();
    assert!(trash("").contains("data-newest") && !trash("?type=image").contains("data-newest"));
}

#[test]
fn results_come_while_the_search_goes_on_and_in_pages() {
    let server = Server::on(Backend::Local);
    make_maze(&server);
    let rest = rest_after(&server, server.ann().get("/find/?q=needle&deep=1"), "<!--more-->");
    assert!(rest.contains("1 found") && rest.contains("</html>"), "{rest}");
    assert!(!rest.contains("data-name"), "{rest}");

    shell(&server.path("root"), "touch maze/{1..3}/hay{1..210}");
    let (mut found, mut query) = (Vec::new(), Some("?q=hay&deep=1".to_owned()));
    while let Some(page) = query.map(|it| server.ann().get(&format!("/{it}")).expect(200).text()) {
        found.extend(attributes(&page, "data-href").split_off(1));
        query = attributes(&page, "id=\"next\" href").pop();
    }
    let distinct: std::collections::HashSet<_> = found.iter().collect();
    assert_eq!((found.len(), distinct.len()), (630, 630));
}
