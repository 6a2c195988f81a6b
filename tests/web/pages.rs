use crate::support::{Backend, Server, assert_contains, noise, shell};

/// The value of every attribute with this name.
pub fn attributes(page: &str, name: &str) -> Vec<String> {
    page.split(&format!(" {name}=\""))
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap().replace("&#38;", "&"))
        .collect()
}

#[test]
fn without_script_it_sorts_filters_searches_and_pages() {
    let server = Server::on(Backend::Local);
    shell(
        &server.path("root"),
        "mkdir -p z/deep; touch z/deep/File7x; for n in $(seq 700); do head -c $((n % 9)) /dev/zero > file$n; done",
    );
    let page = |query: &str| server.ann().get(&format!("/{query}")).expect(200).text();
    let (mut names, mut query) = (Vec::new(), Some("?sort=name".to_owned()));
    while let Some(text) = query.map(|query| page(&query)) {
        names.extend(attributes(&text, "data-name"));
        query = attributes(&text, "id=\"next\" href").pop();
    }
    assert_eq!(
        names,
        ["z".to_owned()]
            .into_iter()
            .chain((1..=700).map(|n| format!("file{n}")))
            .collect::<Vec<_>>()
    );
    assert_eq!(attributes(&page("?sort=size&order=desc"), "data-name")[..2], ["z", "file692"]);
    assert_eq!(attributes(&page("?q=FILE7"), "data-name").len(), 12);
    assert_eq!(attributes(&page("?q=7x&deep=1"), "data-href")[1..], ["/z/deep/File7x"]);
    assert_contains(&page("?q=%3Cb%3E"), "No name here has “&#60;b&#62;”");

    let answer = server.ann().get("/z").expect(200);
    assert_contains(
        &answer.header("Content-Security-Policy"),
        &format!(
            "default-src 'none'; script-src 'nonce-{}';",
            attributes(&answer.text(), "nonce")[0]
        ),
    );
    server.anonymous().get(&attributes(&answer.text(), "src")[0]).expect(200);
}

#[test]
fn a_download_names_its_file_safely() {
    let server = Server::on(Backend::Db);
    server.ann().make(&["/a%22%0D%0A%C3%A9;.txt"]);
    let disposition = server
        .ann()
        .get("/a%22%0D%0A%C3%A9;.txt?download")
        .expect(200)
        .header("Content-Disposition");
    assert_eq!(
        disposition,
        "attachment; filename=\"a_____.txt\"; filename*=UTF-8''a%22%0D%0A%C3%A9%3B.txt"
    );
}

#[test]
#[ignore = "needs unzip"]
fn a_zip_holds_the_tree_under_names_that_stay_inside() {
    for server in Server::each() {
        let dav = server.ann();
        dav.make(&["/d/", "/d/empty/", "/d/sub/", "/d/sub/%C3%A9", "/d/..%5C..%5Cevil", "/d/C:"]);
        dav.put("/d/large", noise(1, 3_000_000)).with("X-OC-Mtime", 1_500_000_000).expect(201);
        dav.put("/d/zero", "").expect(201);
        server.write("all.zip", dav.get("/d/?zip").expect(200).body);
        server.write(
            "some.zip",
            dav.request("POST", "/d/?zip")
                .body("name=sub&name=zero&name=sub/%C3%A9")
                .expect(200)
                .body,
        );
        server.write("large", noise(1, 3_000_000));
        let output = shell(
            server.home(),
            "export LC_ALL=C.UTF-8; unzip -q all.zip -d x; cmp large x/large; test -d x/empty; stat -c time:%Y x/large; unzip -Z1 all.zip; unzip -Z1 some.zip | xargs echo some:",
        );
        for expected in [
            "time:1500000000",
            "..\u{f05c}..\u{f05c}evil\n",
            "C\u{f03a}\n",
            "some: sub/ sub/é zero\n",
        ] {
            assert_contains(&output, expected);
        }
        dav.get("/d/?zip&name=../x").expect(400);
        dav.get("/d/?zip&name=none").expect(404);
    }
}

#[test]
#[ignore = "needs curl, Java and unzip"]
fn a_zip_of_more_than_4_gib_and_65535_members_is_valid() {
    let server = Server::on(Backend::Local);
    let script = format!(
        "mkdir root/files root/many; (cd root/files; seq 260 | xargs touch); for n in $(seq 260); do ln -s ../files root/many/$n; done
         truncate -s 4100M root/huge; echo last > root/tail
         curl -sS --fail --noproxy '*' -u ann:pass:one '{}' | cp --sparse=always /dev/stdin all.zip
         echo members: $(unzip -Z1 all.zip | wc -l); unzip -p all.zip tail; unzip -l all.zip huge; unzip -tq all.zip 'many/*'
         {java} < all.zip | grep -v ^many/",
        server.url("/?zip&name=huge&name=many&name=tail"),
        java = super::zips::JAVA,
    );
    let output = shell(server.home(), &script);
    for expected in [
        "members: 67863\n",
        "last\n",
        "4299161600 ",
        "huge 4299161600 ",
        "tail 5 ",
        "No errors detected",
    ] {
        assert_contains(&output, expected);
    }
}

#[test]
#[ignore = "needs root and unzip"]
fn a_folder_that_cannot_be_read_stops_neither_a_quota_nor_a_zip() {
    let mut server = Server::configured("store = 'root'\nquota = '1MB'").with_users();
    shell(server.home(), "mkdir -m 0 root/closed; chown 65534 root/closed");
    let mut without_privilege = std::process::Command::new("setpriv");
    without_privilege.args(["--bounding-set=-all", env!("CARGO_BIN_EXE_ourdav")]);
    without_privilege.current_dir(server.home()).env("XDG_STATE_HOME", server.path("state"));
    server.start_as(without_privilege);
    server.ann().make(&["/f"]);
    server.write("all.zip", server.ann().get("/?zip").expect(200).body);
    assert_contains(
        &shell(server.home(), "unzip -p all.zip f 'LEFT OUT*'"),
        "/f/closed: forbidden",
    );
}
