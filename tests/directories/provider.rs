//! The OpenID provider of `provider.js`, and a browser's way through it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::slapd::FILES;
use crate::support::{Client, Reply, Running, eventually, free_port, shell};

pub struct Provider {
    _process: Running,
    port: u16,
    home: TempDir,
}

/// A browser that has signed in at the provider, and is about to come back.
pub struct Return {
    /// With the server's cookies.
    pub browser: Client,
    /// The path and query that the provider has sent it to.
    pub callback: String,
}

/// The `Cookie` header after this reply.
fn keep_cookies(jar: &mut BTreeMap<String, String>, reply: &Reply) -> String {
    for (_, value) in reply.headers.iter().filter(|it| it.0.eq_ignore_ascii_case("set-cookie")) {
        let (name, value) = value.split(';').next().unwrap().split_once('=').unwrap();
        jar.insert(name.to_owned(), value.to_owned());
    }
    jar.retain(|_, value| !value.is_empty());
    jar.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
}

fn path_of(location: &str) -> String {
    let rest = location.strip_prefix("http://").map(|rest| &rest[rest.find('/').unwrap()..]);
    rest.unwrap_or(location).to_owned()
}

impl Provider {
    pub fn start() -> Self {
        Self::start_in(TempDir::new().unwrap())
    }

    pub fn start_with_tls() -> Self {
        let home = TempDir::new().unwrap();
        shell(home.path(), &format!("'{FILES}/certify'"));
        Self::start_in(home)
    }

    fn start_in(home: TempDir) -> Self {
        let people = json!({
            "olga-id": {"preferred_username": "olga", "groups": ["staff"]},
            "pete-id": {"preferred_username": "pete"},
        });
        fs::write(home.path().join("people.json"), people.to_string()).unwrap();
        let (port, log) = (free_port(), File::create(home.path().join("log")).unwrap());
        let mut node = Command::new("node");
        node.arg(format!("{FILES}/provider.js")).arg(port.to_string()).current_dir(&home);
        let _process = Running::start(node.stdout(log.try_clone().unwrap()).stderr(log));
        eventually("the provider", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { _process, port, home }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// It has a line for each grant, with its tokens, written before the answer.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Gives a subject these claims, or with null, removes them.
    pub fn set(&self, subject: &str, claims: Value) {
        let mut all: Value =
            serde_json::from_slice(&fs::read(self.path("people.json")).unwrap()).unwrap();
        all[subject] = claims;
        fs::write(self.path("draft"), all.to_string()).unwrap();
        fs::rename(self.path("draft"), self.path("people.json")).unwrap();
    }

    pub fn set_away(&self, is_away: bool) {
        let marker = self.path("away");
        if is_away { fs::write(marker, "") } else { fs::remove_file(marker) }.unwrap();
    }

    /// The table `[oidc]`, with more keys.
    pub fn table(&self, more: &str) -> String {
        let (scheme, authority) = match self.path("authority") {
            file if file.exists() => ("https", format!("ca_file = {file:?}")),
            _ => ("http", String::new()),
        };
        format!(
            "[oidc]\nissuer = '{scheme}://localhost:{}'\nclient_id = 'ourdav'\n\
             client_secret = 'client-s3cret'\nlabel = 'Example ID'\n{authority}\n{more}\n",
            self.port
        )
    }

    /// Begins at the server with this query, and signs in at the provider as `subject`.
    #[track_caller]
    pub fn visit(&self, server: &Client, query: &str, subject: &str) -> Return {
        self.visit_editing(server, query, subject, |path| path)
    }

    /// Like [`visit`](Self::visit), but the person edits each of the provider's addresses.
    #[track_caller]
    pub fn visit_editing(
        &self,
        server: &Client,
        query: &str,
        subject: &str,
        edit: fn(String) -> String,
    ) -> Return {
        let mut reply = server.get(&format!("/.ourdav/openid/start?{query}")).expect(303);
        let browser = server.clone().with("Cookie", keep_cookies(&mut BTreeMap::new(), &reply));
        let provider = Client::new(self.port).with("Host", format!("localhost:{}", self.port));
        let mut jar = BTreeMap::new();
        for _ in 0..10 {
            let (path, cookies) =
                (path_of(&reply.header("Location")), keep_cookies(&mut jar, &reply));
            if path.contains("/.ourdav/openid/callback?") {
                return Return { browser, callback: path };
            }
            let path = edit(path);
            let provider = provider.clone().with("Cookie", cookies);
            reply = match path.starts_with("/interaction/") {
                true => provider.request("POST", &path).body(format!("subject={subject}")).send(),
                false => provider.get(&path).send(),
            };
        }
        panic!("the provider never sends the browser back");
    }

    /// A client with a new session of `subject`.
    #[track_caller]
    pub fn sign_in(&self, server: &Client, subject: &str) -> Client {
        self.visit(server, "", subject).finish()
    }
}

impl Return {
    /// A client with the new session.
    #[track_caller]
    pub fn finish(self) -> Client {
        let reply = self.browser.get(&self.callback).expect(303);
        self.browser.with("Cookie", keep_cookies(&mut BTreeMap::new(), &reply))
    }

    #[track_caller]
    pub fn refused(&self, status: u16, cause: &str) {
        self.browser.get(&self.callback).refused(status, cause);
    }
}
