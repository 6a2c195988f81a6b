//! The smaller demands of RFC 9110 and RFC 4331.

use crate::support::{Server, assert_contains, noise};

#[test]
fn a_client_that_does_not_wait_for_continue_still_gets_its_refusal() {
    let server = Server::with(&["root"]);
    let upload = server.anonymous().put("/f", noise(1, 20 << 20)).with("Expect", "100-continue");
    assert_eq!(upload.expect(401).header("Connection"), "close");
}

#[test]
fn a_time_in_the_future_is_no_validator() {
    let server = Server::with(&["root"]);
    let stored = server.ann().put("/f", "old").with("X-OC-Mtime", 4_102_444_800u64).expect(201);
    assert!(!stored.header("Last-Modified").contains("2100"));
    assert_contains(&server.ann().propfind("/f", "0", "").expect(207).text(), "01 Jan 2100");
}

#[test]
fn codings_and_sizes_are_checked_however_the_body_comes() {
    let server =
        Server::configured("quota = '2000'\nlimits.max_upload = '3000'").with_users().started();
    let dav = server.ann();
    dav.request("PUT", "/f").chunked(&["x"]).with("Transfer-Encoding", "gzip, chunked").expect(501);
    for cause in ["only 2000 bytes", "<D:quota-not-exceeded/>"] {
        dav.put("/f", "x").with("Content-Range", "bytes 0-0/2500").refused(507, cause);
    }
    dav.put("/f", [0; 2500]).refused(507, "<D:quota-not-exceeded/>");
    let names = dav
        .request("PROPFIND", "/")
        .with("Depth", 0)
        .body("<propfind xmlns='DAV:'><propname/></propfind>");
    assert_contains(&names.expect(207).text(), "<D:quota-used-bytes/>");

    server.reload("limits.max_upload = '3000'");
    dav.put("/f", [0; 2999]).expect(201);
    dav.request("PATCH", "/f").with("X-Update-Range", "append").chunked(&["more"]).expect(413);

    server.reload("");
    let beyond_any_disk = format!("bytes 0-0/{}", 1u64 << 60);
    dav.put("/f", "x").with("Content-Range", beyond_any_disk).refused(507, "sufficient-disk-space");
}
