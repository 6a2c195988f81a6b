//! rclone's vendors `nextcloud` and `owncloud`.

use super::{CLOUD, file};
use crate::support::{Backend, Server, assert_contains, eventually, noise, shell};

/// Debian's is too old to upload in chunks.
const RCLONE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/tools/rclone/bin/rclone");

#[test]
#[ignore = "needs the rclone of tests/need-rclone"]
fn rclone_syncs_by_hashes_as_either_vendor() {
    let vendors = [
        ("nextcloud", Backend::Local, file(""), "sha1"),
        ("owncloud", Backend::Db, format!("{CLOUD}/remote.php/webdav"), "md5"),
    ];
    for (vendor, backend, path, hash) in vendors {
        let server = Server::on(backend);
        server.write("large", noise(1, 2_500_000));
        let script = format!(
            r#"export no_proxy='*' RCLONE_CONFIG=/dev/null RCLONE_WEBDAV_URL={} RCLONE_WEBDAV_USER=ann
            export RCLONE_WEBDAV_VENDOR={vendor} RCLONE_WEBDAV_PASS=$({RCLONE} obscure pass:one)
            export RCLONE_WEBDAV_NEXTCLOUD_CHUNK_SIZE=1M
            dav() {{ {RCLONE} --retries 1 -v "$@"; }}
            mkdir -p tree/sub; mv large tree; echo AAAA > 'tree/sub/é & #1'; touch -d 2001-02-03 tree/sub/* tree/large
            dav sync tree :webdav:copy
            echo BBBB > 'tree/sub/é & #1'; touch -d 2001-02-03 tree/sub/*
            if dav check tree :webdav:copy; then exit 1; fi
            dav sync --checksum tree :webdav:copy; dav check --download tree :webdav:copy
            diff <(dav {hash}sum tree | sort) <(dav {hash}sum :webdav:copy | sort)
            dav sync tree :webdav:copy"#,
            server.url(&path)
        );
        let output = shell(server.home(), &script);
        for expected in ["1 differences found", "2 matching files", "nothing to transfer"] {
            assert_contains(&output, expected);
        }
        eventually("a chunked upload", || vendor == "owncloud" || server.log().contains("/.file"));
    }
}
