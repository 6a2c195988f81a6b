//! Sessions across nodes.

use super::services::Services;
use crate::accounts::sessions::sessions_end;
use crate::web::in_browser;

#[test]
#[ignore = "needs PostgreSQL, S3, Chromium and Node.js"]
fn a_session_holds_and_ends_on_every_node() {
    let services = Services::start();
    let (nodes, url) = (services.nodes::<2>(&[]), services.url());
    let user = |arguments: &[&str], input: &str| {
        let arguments = [&["user"], arguments, &["--store", &url]].concat();
        let (code, output) = nodes[0].command(&arguments, input);
        assert_eq!(code, Some(0), "{output}");
    };
    sessions_end(&nodes, user);
    user(&["add", "dave"], "old password\n");
    let urls = [("OURDAV_URL", nodes[0].url("/")), ("OTHER_NODE", nodes[1].url("/"))];
    in_browser(&nodes[0], "nodes.test.js", &urls);
}
