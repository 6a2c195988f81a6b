//! Signing in and "My account" in Chromium.

use super::user;
use crate::support::Server;
use crate::web::in_browser;

#[test]
#[ignore = "needs Chromium and Node.js"]
fn signing_in_and_out_in_a_real_browser() {
    let server = Server::with(&["db:store", "--prefix", "/dav"]);
    user(&server, &["add", "carol"], "old password\n");
    let with_tls = Server::with(&["db:store", "--prefix", "/dav", "--tls-self-signed"]);
    let urls = [("OURDAV_URL", server.url("/dav/")), ("TLS_PORT", with_tls.port.to_string())];
    in_browser(&server, "accounts.test.js", &urls);
}
