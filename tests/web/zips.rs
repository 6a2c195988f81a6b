//! Zip files, as other programs read them.

use std::os::unix::fs::FileExt;

use crate::support::{Backend, Server, assert_contains, noise, shell};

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
