use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Client, attempt, eventually};

pub const USERS: [(&str, &str); 3] = [("ann", "pass:one"), ("bob", "second"), ("zoë", "mötley")];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    Local,
    Db,
    /// A store behind a mount table, beside a mount that is named so that listings can leave it out.
    Nested,
}

impl Backend {
    pub fn arguments(self) -> &'static [&'static str] {
        match self {
            Self::Local => &["root"],
            Self::Db => &["db:store"],
            Self::Nested => &["--mount", "/=db:store", "--mount", "/~disk=root"],
        }
    }
}

/// The binary, working in `home` and keeping its state there.
pub fn ourdav(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ourdav"));
    command.current_dir(home).env("XDG_STATE_HOME", home.join("state")).env_remove("RUST_LOG");
    command
}

/// A running server in a folder of its own, which holds an empty `root`.
pub struct Server {
    pub port: u16,
    pub arguments: Vec<String>,
    pub variables: Vec<(&'static str, String)>,
    process: Option<Child>,
    home: TempDir,
}

impl Server {
    /// One server after the other, for each kind of storage.
    pub fn each() -> impl Iterator<Item = Self> {
        [Backend::Local, Backend::Db, Backend::Nested].into_iter().map(|backend| {
            eprintln!("backend: {backend:?}");
            Self::on(backend)
        })
    }

    pub fn on(backend: Backend) -> Self {
        Self::with(backend.arguments())
    }

    /// Serves with these arguments and the usual users.
    pub fn with(arguments: &[&str]) -> Self {
        Self::prepare(arguments).with_users().started()
    }

    /// Not yet started, and with no users.
    pub fn prepare(arguments: &[&str]) -> Self {
        let home = TempDir::new().unwrap();
        fs::create_dir(home.path().join("root")).unwrap();
        Self {
            port: 0,
            arguments: arguments.iter().map(|a| a.to_string()).collect(),
            variables: Vec::new(),
            process: None,
            home,
        }
    }

    /// Not yet started; it will read `settings` from `ourdav.toml`.
    pub fn configured(settings: &str) -> Self {
        let server = Self::prepare(&["--config", "ourdav.toml"]);
        server.write("ourdav.toml", settings);
        server
    }

    /// Rewrites the file, and waits until the server has reloaded it or refused to.
    pub fn reload(&self, settings: &str) {
        // Other lines advise a reload, so only those that end one count.
        let count = || {
            let log = self.log();
            log.matches("reloaded").count() + log.matches("the reload failed").count()
        };
        let before = count();
        self.write("ourdav.toml", settings);
        self.signal(Signal::HUP);
        eventually("the reload", || count() > before);
    }

    fn binary(&self) -> Command {
        let mut command = ourdav(self.home());
        command.envs(self.variables.iter().cloned());
        command
    }

    /// Runs another `ourdav` command beside the server, and gives its exit code and output.
    pub fn command(&self, arguments: &[&str], input: &str) -> (Option<i32>, String) {
        attempt(self.binary().args(arguments), input)
    }

    /// Runs a command that must succeed, and gives its standard output.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        let output = self.binary().args(arguments).output().unwrap();
        assert!(output.status.success(), "{arguments:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap().trim_end().to_owned()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.run(&[arguments, &["--json"]].concat())).unwrap()
    }

    pub fn with_users(mut self) -> Self {
        self.arguments.extend(USERS.map(|(name, password)| format!("--user={name}:{password}")));
        self
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    pub fn start(&mut self) {
        self.start_as(self.binary());
    }

    /// Starts with `command`, which ends in the binary.
    pub fn start_as(&mut self, mut command: Command) {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        command
            .args(["serve", "--listen", "127.0.0.1:0"])
            .args(&self.arguments)
            .stdin(Stdio::null());
        let mut process =
            command.stdout(File::create(self.path("out")).unwrap()).stderr(log).spawn().unwrap();
        eventually("the start-up message", || {
            assert!(process.try_wait().unwrap().is_none(), "the server ended: {}", self.log());
            let message = self.read("out");
            let port =
                message.split_once("://127.0.0.1:").and_then(|(_, rest)| rest.split_once('/'));
            port.map(|(port, _)| self.port = port.parse().unwrap()).is_some()
        });
        self.process = Some(process);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.process.take().unwrap().wait().unwrap()
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.wait().success(), "{}", self.log());
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap()).into()
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn log(&self) -> String {
        self.read("log")
    }

    /// The value of a metric without labels, which ann must be allowed to read.
    pub fn metric(&self, name: &str) -> usize {
        let (metrics, start) =
            (self.ann().get("/.ourdav/metrics").expect(200).text(), format!("ourdav_{name} "));
        metrics.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    pub fn anonymous(&self) -> Client {
        Client::new(self.port)
    }

    pub fn ann(&self) -> Client {
        self.anonymous().login(USERS[0].0, USERS[0].1)
    }

    pub fn bob(&self) -> Client {
        self.anonymous().login(USERS[1].0, USERS[1].1)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.process.is_some() {
            self.kill();
        }
        let log = fs::read_to_string(self.path("log")).unwrap_or_default();
        if std::thread::panicking() {
            log.lines()
                .filter(|line| line.contains("WARN"))
                .take(20)
                .for_each(|line| eprintln!("{line}"));
        }
        assert!(std::thread::panicking() || !log.contains("panicked"), "{log}");
    }
}
