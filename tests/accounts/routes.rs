//! Every route that is not about files, as each kind of caller.

use super::{device_password, link, user};
use crate::support::{Client, Server};

/// The password of ann, a plain user.
const PASSWORD: &str = "ann-password";

/// A request, its form, and the status for an anonymous caller, a link's guest, a user's session, the
/// administrator's device password and the administrator's session. No row may end a session.
const ROUTES: &[(&str, &str, [u16; 5])] = &[
    ("GET /.ourdav/sign-in", "", [200, 200, 303, 200, 303]),
    ("GET /.ourdav/sign-in?again", "", [200, 200, 200, 200, 200]),
    ("POST /.ourdav/sign-in", "name=nobody&password=x", [403, 403, 403, 403, 403]),
    ("GET /.ourdav/signed-in", "", [303, 303, 200, 303, 200]),
    ("GET /.ourdav/sign-out", "", [405, 405, 405, 405, 405]),
    ("POST /.ourdav/link-password", "link=none&password=x", [404, 404, 404, 404, 404]),
    ("GET /.ourdav/admin", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/users", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/user?name=ann", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/groups", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/folders", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/links", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/locks", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/space", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/audit", "", [401, 401, 403, 403, 200]),
    ("GET /.ourdav/admin/home?name=ann", "", [401, 401, 403, 403, 404]),
    ("GET /.ourdav/admin/remove?name=ann", "", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/invite", "name=new", [401, 401, 403, 403, 200]),
    ("POST /.ourdav/admin/reset", "name=new", [401, 401, 403, 403, 200]),
    ("POST /.ourdav/admin/disable", "name=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/enable", "name=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/promote", "name=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/demote", "name=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/revoke-device", "name=new&device=x", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/create-group", "group=g", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/join", "group=g&name=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/leave", "group=g&name=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/delete-group", "group=g", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/allow", "path=/a&who=new&right=read", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/forget", "path=/a&who=new", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/remove-rule", "path=/a", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/homes", "path=/home", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/quota", "name=new&size=1GB", [401, 401, 403, 403, 303]),
    ("POST /.ourdav/admin/unshare", "id=x", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/revoke-link", "id=x", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/break-lock", "id=x", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/inherit", "name=new", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/afresh", "name=new", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/home", "name=new&home=delete", [401, 401, 403, 403, 404]),
    ("POST /.ourdav/admin/remove", "name=new", [401, 401, 403, 403, 303]),
    ("GET /.ourdav/welcome", "", [200; 5]),
    ("POST /.ourdav/welcome-check", "token=x", [410; 5]),
    ("POST /.ourdav/welcome", "token=x", [410; 5]),
    // tests/directories has the same rows for a server that has a provider.
    ("GET /.ourdav/openid/start", "", [404, 404, 404, 404, 404]),
    ("GET /.ourdav/openid/callback?code=x&state=x", "", [400, 400, 400, 400, 400]),
    ("GET /.ourdav/account", "", [401, 401, 200, 403, 200]),
    ("POST /.ourdav/account/password", "password=short", [401, 401, 400, 403, 400]),
    ("POST /.ourdav/account/add-device", "label=tv", [401, 401, 200, 403, 200]),
    ("POST /.ourdav/account/revoke-device", "label=tv", [401, 401, 303, 403, 303]),
    ("POST /.ourdav/account/end-session", "session=others", [401, 401, 303, 403, 303]),
    ("POST /.ourdav/account/revoke-link", "link=none", [401, 401, 404, 403, 404]),
    ("GET /.ourdav/grants", "", [401, 401, 200, 200, 200]),
    ("PUT /.ourdav/grants", r#"{"path":"/","to":"ann","right":"read"}"#, [401, 401, 403, 403, 403]),
    ("DELETE /.ourdav/grants/none", "", [401, 401, 404, 403, 404]),
];

/// A server after its first start, and the callers in the order of [`ROUTES`]. Both sessions have just
/// signed in again.
fn server_and_callers() -> (Server, [Client; 5]) {
    let server = Server::prepare(&["db:store"]).started();
    user(&server, &["passwd", "admin"], "admin-password\n");
    let nobody = server.anonymous();
    let administrator = nobody.confirmed("admin", "admin-password");
    let device = nobody.clone().login("admin", &device_password(&administrator, "phone"));
    administrator.make(&["/shared/"]);
    let href = link(&administrator, "/shared", "sesame");
    let fields = [("link", href.rsplit('/').nth(1).unwrap()), ("password", "sesame")];
    let guest = nobody.with_cookies_of(&nobody.post("/.ourdav/link-password", &fields).expect(303));
    guest.get(&href).expect(200);
    user(&server, &["add", "ann"], &format!("{PASSWORD}\n"));
    let ann = nobody.confirmed("ann", PASSWORD);
    (server, [nobody, guest, ann, device, administrator])
}

#[test]
fn each_route_admits_only_those_it_is_for() {
    let (_server, callers) = server_and_callers();
    let mut wrong = Vec::new();
    for (line, form, expected) in ROUTES {
        let (method, path) = line.split_once(' ').unwrap();
        let send = |caller: &Client| caller.request(method, path).body(form).send().status;
        let found = callers.each_ref().map(send);
        wrong.extend((found != *expected).then(|| format!("{line}: {found:?}, not {expected:?}")));
    }
    assert_eq!(wrong, [""; 0]);
    for caller in &callers {
        caller.post("/.ourdav/sign-out", &[]).expect(303);
    }
    let statuses = callers.map(|caller| caller.get("/.ourdav/account").send().status);
    assert_eq!(statuses, [401, 401, 401, 403, 401]);
}

#[test]
fn no_other_site_can_cause_a_change() {
    let (server, [.., administrator]) = server_and_callers();
    let changes = ROUTES.iter().map(|(line, form, _)| (*line, *form));
    let more = [("POST /.ourdav/sign-out", ""), ("PUT /file", "x"), ("DELETE /shared/", "")];
    for (line, form) in changes.chain(more).filter(|(line, _)| !line.starts_with("GET ")) {
        let (method, path) = line.split_once(' ').unwrap();
        for (name, value) in [
            ("Sec-Fetch-Site", "cross-site"),
            ("Sec-Fetch-Site", "same-site"),
            ("Origin", "http://127.0.0.1:1"),
            ("Origin", "http://127.0.0.1"),
            ("Origin", "null"),
        ] {
            let request = administrator.request(method, path).body(form).with(name, value);
            request.refused(403, "another site");
        }
    }
    let sign_in = [("name", "ann"), ("password", PASSWORD)];
    let sign_in = server.anonymous().post("/.ourdav/sign-in", &sign_in);
    sign_in.clone().with("Origin", "http://other.example").refused(403, "another site");
    sign_in.with("Origin", server.url("")).expect(303);
    // A browser sends a Basic password that it has cached with any site's form.
    let cached = server.anonymous().login("ann", PASSWORD).with("Origin", "http://other.example");
    cached.post("/.ourdav/account/end-session", &[]).refused(403, "another site");
    administrator.get("/shared/").expect(200);
}
