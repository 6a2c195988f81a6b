//! Mistakes in `[ldap]` and `[oidc]`, and providers that answer wrongly.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use crate::support::{Server, assert_contains, eventually};

#[test]
fn a_mistake_is_named_with_its_line_and_without_secrets() {
    let ldap = |more: &str| format!("[ldap]\nurl = 'ldap://localhost'\nbase = 'dc=x'\n{more}");
    let oidc = |issuer: &str, more: &str| {
        format!("[oidc]\nissuer = '{issuer}'\nclient_id = 'x'\nclient_secret = 's3cret'\n{more}")
    };
    let server = Server::configured("");
    for (settings, cause) in [
        ("[ldap]\nbase = 'dc=x'".into(), "line 1: missing field `url`"),
        (ldap("").replace("localhost", "me:s3cret@localhost"), "line 2: url must be like"),
        (ldap("").replace("ldap://localhost", "localhost:389"), "line 2: url must be like"),
        (ldap("").replace("localhost", ""), "line 2: url must be like"),
        (ldap("bind_pasword = 's3cret'"), "line 4: unknown key `bind_pasword`; did you mean"),
        (ldap("bind_password = 's3cret'"), "bind_dn goes with bind_password"),
        (ldap("bind_dn = 'x'\nbind_password = ''"), "bind_password is empty"),
        (ldap("bind_dn = 'x'\nbind_password_file = 'absent'"), "absent: No such file"),
        (ldap("ca_file = 'ourdav.toml'"), "no PEM certificate"),
        (ldap("filter = '(uid=x'"), "line 4: \"(uid=x\" is not an LDAP filter"),
        (ldap("filter = '(uid=%s)'"), "line 4: filter takes no placeholder"),
        (ldap("group_filter = '(objectClass=group)'"), "line 4: group_filter needs {dn}"),
        (ldap("name_attribute = 'uid)('"), "line 4: \"uid)(\" is not an attribute's name"),
        (ldap("recheck = 60"), "line 4: \"60\" is not a length of time"),
        (oidc("http://localhost", ""), "line 2: say who may sign in"),
        (oidc("http://id.invalid", "allow = '*'"), "http:// is only for loopback"),
        (oidc("http://localhost/.well-known/openid-configuration", ""), "must end before"),
        (oidc("http://localhost", "allow = '*'\nclient_secret_file = 'x'"), "give only one"),
        (oidc("http://localhost", "redirect_url = 'https://x/'"), "line 5: redirect_url must be"),
    ] {
        server.write("ourdav.toml", &settings);
        let (code, output) = server.command(&["user", "list", "--config", "ourdav.toml"], "");
        assert_contains(&output, cause);
        assert!(code == Some(2) && !output.contains("s3cret"), "{output}");
    }
}

#[test]
fn a_redirect_or_an_endless_answer_of_a_provider_is_a_503() {
    for (status, cause) in [("302 Found", "302 Found"), ("200 OK", "length limit exceeded")] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let issuer = format!("http://{}", listener.local_addr().unwrap());
        let mut server = Server::configured(&format!(
            "[oidc]\nissuer = '{issuer}'\nclient_id = 'x'\nallow = '*'\nlabel = 'Mock'"
        ));
        // The server asks once when it starts, and perhaps once more for the request.
        std::thread::spawn(move || {
            for mut wire in listener.incoming().flatten().take(2) {
                let head = BufReader::new(&wire).lines().map_while(Result::ok);
                head.take_while(|line| !line.is_empty()).for_each(drop);
                let body = " ".repeat(if status == "200 OK" { 2 << 20 } else { 0 });
                let _ = write!(wire, "HTTP/1.0 {status}\r\nLocation: /elsewhere\r\n\r\n{body}");
            }
        });
        server.start();
        server.anonymous().get("/.ourdav/openid/start").refused(503, "Mock is unavailable");
        eventually(cause, || server.log().contains(cause));
    }
}
