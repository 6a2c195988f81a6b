use crate::support::{Backend, Server, assert_contains, noise, shell};

#[test]
#[ignore = "needs rclone and curl"]
fn rclone_syncs_over_tls_and_finds_nothing_left_to_copy() {
    for backend in [Backend::Local, Backend::Db] {
        let server = Server::with(
            &[backend.arguments(), &["--tls-self-signed", "--state", "kept"]].concat(),
        );
        shell(
            server.home(),
            "mkdir -p tree/sub; touch -d 2001-02-03 tree/empty; echo a > 'tree/sub/é & #1?.txt'",
        );
        server.write("tree/large", noise(1, 5_000_000));
        let url = server.url("/").replace("http", "https");
        let script = format!(
            r#"export no_proxy='*' RCLONE_CONFIG=/dev/null RCLONE_WEBDAV_URL={url} RCLONE_WEBDAV_USER=ann
            export RCLONE_WEBDAV_PASS=$(rclone obscure pass:one) RCLONE_CA_CERT=kept/certificate.pem
            dav() {{ rclone --webdav-vendor owncloud --retries 1 -v "$@" tree :webdav:copy; }}
            dav sync; dav check --download
            dav sync 2> second; cat second; test -z "$(grep -E 'Copied|Updated' second)"
            curl -sS --cacert kept/certificate.pem -u ann:pass:one -T tree/large -w 'HTTP/%{{http_version}} %{{http_code}}\n' {url}h2
            curl -sS --cacert kept/certificate.pem -u ann:pass:one -X MOVE -H 'Destination: {url}moved' --fail {url}h2"#
        );
        let output = shell(server.home(), &script);
        for expected in
            ["0 differences found", "3 matching files", "nothing to transfer", "HTTP/2 201"]
        {
            assert_contains(&output, expected);
        }
    }
}

#[test]
#[ignore = "needs rclone"]
fn rclone_as_the_manual_sets_it_up_tells_changes_by_checksum() {
    for backend in [Backend::Local, Backend::Db] {
        let server = Server::on(backend);
        server.ann().make(&["/copy/"]);
        server.ann().put("/copy/by%20another%20way", "CCCC").expect(201);
        let script = format!(
            r#"export no_proxy='*' RCLONE_CONFIG=$PWD/rclone.conf RCLONE_RETRIES=1
            rclone config create home webdav url={} vendor=owncloud user=ann pass=pass:one
            mkdir tree; printf AAAA > tree/f; printf CCCC > 'tree/by another way'
            rclone sync --checksum -v tree home:copy 2> first; test "$(grep -c Copied first)" = 1
            rclone check tree home:copy 2> checked; test -z "$(grep 'could not be checked' checked)"
            touch -r tree/f time; printf BBBB > tree/f; touch -r time tree/f
            if rclone check tree home:copy; then exit 1; fi
            rclone sync --checksum tree home:copy; rclone check tree home:copy
            rclone md5sum home:copy > md5; rclone sha1sum home:copy > sha1
            cd tree; md5sum --strict -c ../md5; sha1sum --strict -c ../sha1"#,
            server.url("/")
        );
        assert_contains(&shell(server.home(), &script), "1 differences found");
        server.ann().holds("/copy/f", "BBBB");
    }
}
