//! A real ACME server on loopback, with a DNS server of its own in which every name is 127.0.0.1.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Dns, Running, attempt, eventually, free_port, shell};

/// Pebble, which really validates each name, at `tls_port` in place of port 443.
pub struct Pebble {
    pub tls_port: u16,
    port: u16,
    management_port: u16,
    process: Option<Running>,
    dns: Dns,
    home: TempDir,
}

impl Pebble {
    pub const NAME: &str = "dav.test";

    /// Issues certificates for 90 days.
    pub fn start() -> Self {
        Self::issuing_for(90 * 24 * 3600)
    }

    pub fn issuing_for(seconds: u64) -> Self {
        let home = TempDir::new().unwrap();
        shell(home.path(), include_str!("../directories/certify"));
        let [tls_port, port, management_port] = [(); 3].map(|()| free_port());
        let dns = Dns::start(free_port(), "127.0.0.1");
        let mut pebble = Self { tls_port, port, management_port, process: None, dns, home };
        pebble.start_anew(seconds);
        pebble
    }

    /// At the same address, but with a new root and no accounts, as Pebble always starts.
    pub fn start_anew(&mut self, seconds: u64) {
        self.stop();
        let settings = serde_json::json!({"pebble": {
            "listenAddress": format!("127.0.0.1:{}", self.port),
            "managementListenAddress": format!("127.0.0.1:{}", self.management_port),
            "certificate": "certificate",
            "privateKey": "key",
            "httpPort": self.tls_port,
            "tlsPort": self.tls_port,
            "certificateValidityPeriod": seconds,
        }});
        std::fs::write(self.home.path().join("pebble.json"), settings.to_string()).unwrap();
        self.process = Some(Running::start(
            Command::new("pebble")
                .args(["-config", "pebble.json", "-dnsserver"])
                .arg(format!("127.0.0.1:{}", self.dns.port))
                .envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_WFE_NONCEREJECT", "0")])
                .env("PEBBLE_AUTHZREUSE", "0")
                .current_dir(self.home.path())
                .stdout(Stdio::null())
                .stderr(Stdio::null()),
        ));
        let fetch = format!(
            "curl -sS --fail --noproxy '*' --cacert authority -o root https://localhost:{}/roots/0",
            self.management_port
        );
        eventually("Pebble", || {
            TcpStream::connect(("127.0.0.1", self.port)).is_ok() && self.succeeds(&fetch)
        });
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    fn succeeds(&self, script: &str) -> bool {
        attempt(Command::new("sh").args(["-c", script]).current_dir(self.home.path()), "").0
            == Some(0)
    }

    pub fn directory(&self) -> String {
        format!("https://localhost:{}/dir", self.port)
    }

    /// The root of the directory's own certificate.
    pub fn ca_file(&self) -> PathBuf {
        self.home.path().join("authority")
    }

    /// The root of what it issues.
    pub fn root(&self) -> PathBuf {
        self.home.path().join("root")
    }

    /// The flags with which a server orders from it.
    pub fn ordering(&self) -> Vec<String> {
        vec![
            format!("--acme={}", Self::NAME),
            format!("--acme-directory={}", self.directory()),
            format!("--acme-ca-file={}", self.ca_file().display()),
        ]
    }

    /// The flags with which a server orders from it, and listens where it validates.
    pub fn arguments(&self) -> Vec<String> {
        [self.ordering(), vec![format!("--listen=127.0.0.1:{}", self.tls_port)]].concat()
    }

    /// A command that trusts only its root, and reaches `https://dav.test/` at `port`.
    pub fn curl(&self, port: u16) -> String {
        let root = self.root();
        format!(
            "curl -sS --noproxy '*' --cacert {} --connect-to ::127.0.0.1:{port}",
            root.display()
        )
    }

    #[track_caller]
    pub fn wait_until_trusted(&self, port: u16) {
        let ask = format!("{} https://{}/.ourdav/health", self.curl(port), Self::NAME);
        eventually("a certificate from Pebble", || self.succeeds(&ask));
    }
}
