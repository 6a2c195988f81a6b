//! Accounts from Debian's slapd and from npm's oidc-provider, both on loopback.

mod configuration;
mod ldap;
mod openid;
pub mod provider;
pub mod slapd;
mod stored;

use crate::support::{Client, Server, eventually};
use crate::web::in_browser;

/// Homes, a folder for the group `staff`, and one for everybody. A directory's table may follow.
pub const OFFICE: &str = "
    homes = '/home'
    groups = { staff = [] }
    rules = [{ path = '/staff', write = '@staff' }, { path = '/all', write = '*' }]
";

/// A server with these settings and the usual local users. It is not yet started.
fn office(settings: &str) -> Server {
    let server = Server::configured(&format!("store = 'root'\n{OFFICE}{settings}")).with_users();
    for folder in ["root/staff", "root/all"] {
        std::fs::create_dir(server.path(folder)).unwrap();
    }
    server
}

/// The password of `admin`, which a first start shows.
fn first_password(server: &Server) -> String {
    server.read("out").split("password: ").nth(1).unwrap().lines().next().unwrap().to_owned()
}

/// A client with a new device password.
fn device_of(server: &Server, user: &str) -> Client {
    let password = server.run(&["user", "device", "add", user, "phone", "--config", "ourdav.toml"]);
    server.anonymous().login(user, &password)
}

/// Waits until the server has asked the directory again, and so answers a GET with this status.
#[track_caller]
pub fn comes_to(status: u16, client: &Client, path: &str) {
    eventually(&format!("{status} for {path}"), || client.get(path).send().status == status);
}

#[test]
#[ignore = "needs Chromium, Node.js and slapd"]
fn in_a_real_browser() {
    let (slapd, provider) = (slapd::Slapd::start(), provider::Provider::start_with_tls());
    let tables =
        format!("prefix = '/dav'\n{}{}", slapd.table(""), provider.table("allow = '@staff'"));
    let server = office(&tables).started();
    let folder = provider.path("").display().to_string();
    let variables = [("OURDAV_URL", server.url("/dav/")), ("PROVIDER_FOLDER", folder)];
    in_browser(&server, "directories.test.js", &variables);
}
