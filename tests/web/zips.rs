//! Zip files, as other programs read them.

use std::io::{Cursor, read_to_string};
use std::os::unix::fs::FileExt;

use crate::support::{Backend, Reply, Server, assert_contains, noise, shell};

/// Reads a zip from its standard input with Java's `ZipInputStream`.
pub const JAVA: &str = concat!("java '", env!("CARGO_MANIFEST_DIR"), "/../tests/web/ReadZip.java'");

#[test]
#[ignore = "needs Java and unzip"]
fn java_and_unzip_find_the_names_times_and_modes() {
    let mut server = Server::prepare(&["root"]).with_users();
    server.variables = vec![("TZ", "EAST-3".into())];
    server.write("root/large", noise(1, 3_000_000));
    shell(
        &server.path("root"),
        "mkdir d; echo hi > d/é; touch zero old; echo : > run; chmod 700 run
         touch -d @1500000001 * d/*; touch -d @-86400 old",
    );
    server.start();
    server.write("all.zip", server.ann().get("/?zip").expect(200).body);
    let script = format!(
        "export LC_ALL=C.UTF-8; {JAVA} < all.zip; unzip -q all.zip -d x; diff -r x root
         stat -c '%n %a %Y' x/{{d,run,zero}}; unzip -Zv all.zip large"
    );
    let output = shell(server.home(), &script);
    for expected in [
        "d/ 0 1500000001\n",
        "d/é 3 1500000001\n",
        "large 3000000 1500000001\n",
        "zero 0 1500000001\n",
        "old 0 -86400\n",
        "x/d 755 1500000001\nx/run 744 1500000001\nx/zero 644 1500000001\n",
        "2017 Jul 14 05:40:00",
    ] {
        assert_contains(&output, expected);
    }
}

#[test]
#[ignore = "needs Java and unzip"]
fn a_file_that_breaks_off_is_named_and_the_rest_still_arrives() {
    let mut server = Server::on(Backend::Db);
    let broken = noise(1, 3_000_000);
    server.ann().make(&["/a", "/LEFT%20OUT%20OF%20THIS%20ZIP.txt"]);
    server.ann().put("/m", &broken).expect(201);
    server.ann().make(&["/z"]);
    server.stop();
    let path = server.path("store/00000001.log");
    let log = std::fs::read(&path).unwrap();
    let at = log.windows(32).position(|bytes| bytes == &broken[2_500_000..][..32]).unwrap();
    let file = std::fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[!log[at]], at as u64).unwrap();
    server.start();

    server.write("all.zip", server.ann().get("/?zip").expect(200).body);
    let script =
        format!("{JAVA} < all.zip; unzip -q all.zip -d x; test ! -e x/m; cat x/[az] x/*ZIP\\ *");
    assert_contains(&shell(server.home(), &script), "/a/z/m: damaged data\n");
}

#[test]
#[ignore = "needs unzip"]
fn a_zip_whose_storage_goes_away_says_that_it_ends_early() {
    let server = Server::on(Backend::Local);
    // More than the sockets hold, so that the server is still sending it.
    server.write("root/first", noise(1, 24 << 20));
    shell(server.home(), "mkdir root/later; touch root/later/f");
    let mut download = server.ann().get("/?zip&name=first&name=later").begin(0).unwrap();
    std::io::BufRead::fill_buf(&mut download.wire).unwrap();
    shell(server.home(), "mv root away");
    server.anonymous().get("/.ourdav/health").expect(503);
    server.write("all.zip", download.reply().unwrap().body);
    let output = shell(server.home(), "unzip -q all.zip -d x; cmp x/first away/first; cat x/LEFT*");
    assert_contains(&output, "This zip ends early");
}

/// The members' names in order, with the text of the note if there is one.
fn members(reply: Reply) -> Vec<String> {
    assert_eq!(reply.status, 200, "{}", reply.text());
    let mut zip = zip::ZipArchive::new(Cursor::new(reply.body)).unwrap();
    let note = zip.by_name("LEFT OUT OF THIS ZIP.txt").ok().map(|it| read_to_string(it).unwrap());
    let names = zip.file_names().map(|name| name.unwrap().to_string());
    let mut names: Vec<_> = names.filter(|name| !name.starts_with("LEFT OUT")).collect();
    names.sort();
    names.into_iter().chain(note).collect()
}

#[test]
fn a_zip_follows_the_filter() {
    let server = Server::on(Backend::Db);
    let dav = server.ann();
    dav.make(&["/H%C3%B4tel/", "/H%C3%B4tel/hotel.jpg", "/d/", "/d/hotel.txt", "/d/x.png", "/x"]);
    let whole = ["Hôtel/", "Hôtel/hotel.jpg"];
    assert_eq!(members(dav.get("/?zip&q=hotel").send()), whole);
    assert_eq!(
        members(dav.get("/?zip&q=hotel&deep=1").send()),
        [whole[0], whole[1], "d/hotel.txt"]
    );
    let form = [("type", "image"), ("deep", "1")];
    assert_eq!(members(dav.post("/?zip", &form).send()), [whole[1], "d/x.png"]);
    assert_eq!(members(dav.post("/?zip", &[("q", "hotel"), ("name", "x")]).send()), ["x"]);
    assert_eq!(members(dav.get("/?zip&q=nothing").send()), [""; 0]);
    for path in ["/d/hotel.txt", "/x"] {
        dav.delete(path).expect(204);
    }
    for query in ["q=hotel", "q=hotel&deep=1"] {
        assert_eq!(members(dav.get(&format!("/.ourdav/trash/?zip&{query}")).send()), ["hotel.txt"]);
    }
}

#[test]
fn names_are_changed_only_for_windows_or_if_they_could_escape() {
    let server = Server::on(Backend::Db);
    server.ann().make(&["/10:30%20notes.txt", "/C:x", "/..%20", "/a%5Cb"]);
    let [dots, drive, slash] = ["..\u{f020}", "C\u{f03a}x", "a\u{f05c}b"];
    for (system, notes) in
        [("X11; Linux", "10:30 notes.txt"), ("Windows NT 10.0", "10\u{f03a}30 notes.txt")]
    {
        let request =
            server.ann().get("/?zip").with("User-Agent", format!("Mozilla/5.0 ({system})"));
        assert_eq!(members(request.send()), [dots, notes, drive, slash]);
    }
}

#[test]
fn what_has_vanished_is_noted() {
    let server = Server::on(Backend::Local);
    shell(&server.path("root"), "mkdir -p d/sub; touch d/sub/f z");
    let before = server.ann().get("/?zip&name=gone&name=z").send();
    assert_eq!(members(before), ["z", "/gone: not found\n"]);

    // More than the sockets hold, so that the server is still sending it.
    server.write("root/d/large", noise(1, 24 << 20));
    let mut download = server.ann().get("/?zip&name=d&name=z").begin(0).unwrap();
    // Only once the folder has been listed can so much have been sent.
    while download.wire.get_ref().peek(&mut [0; 4096]).unwrap() < 4096 {
        std::thread::yield_now();
    }
    shell(&server.path("root"), "rm -r d/sub z");
    let note = "/d/sub: not found\n/z: not found\n";
    assert_eq!(members(download.reply().unwrap()), ["d/", "d/large", "d/sub/", note]);
}
