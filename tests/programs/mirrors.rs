//! Programs that copy a site by following its links.

use crate::support::{Backend, Server, shell};

#[test]
#[ignore = "needs lftp and wget"]
fn a_mirror_holds_the_live_files_and_nothing_else() {
    for server in [Backend::Local, Backend::Db].map(Server::on) {
        let dav = server.ann();
        dav.make(&["/a/", "/a/b/", "/a/b/photo.jpg", "/a/gone", "/a/x%20%26%20y%23.txt", "/top"]);
        dav.put("/a/b/photo.jpg", "the second").expect(204);
        dav.delete("/a/gone").expect(204);
        let script = format!(
            r#"unset http_proxy HTTP_PROXY
            wget -q -r -nH -P by-wget --reject 'index.html*' --user bob --password second {url}
            lftp -u bob,second -e 'set cmd:fail-exit yes; mirror / by-lftp; quit' {url}
            for mirror in by-wget by-lftp; do
                diff <(cd $mirror; find . -mindepth 1 | LC_ALL=C sort) \
                     <(printf './%s\n' a a/b a/b/photo.jpg 'a/x & y#.txt' top)
                test "$(cat $mirror/a/b/photo.jpg)" = 'the second'
            done"#,
            url = server.url("/")
        );
        shell(server.home(), &script);
    }
}
