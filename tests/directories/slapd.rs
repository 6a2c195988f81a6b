//! Debian's slapd in a temporary folder, with the entries of `people.ldif`.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::{Running, attempt, eventually, free_port, shell};

pub const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/directories");
pub const CAROL: &str = "uid=carol,dc=example";

pub struct Slapd {
    process: Option<Running>,
    pub port: u16,
    pub tls_port: u16,
    home: TempDir,
}

impl Slapd {
    pub fn start() -> Self {
        let home = TempDir::new().unwrap();
        let load = "/usr/sbin/slapadd -f slapd.conf -l people.ldif";
        shell(
            home.path(),
            &format!("cp '{FILES}'/{{slapd.conf,people.ldif}} .; '{FILES}/certify'; {load}"),
        );
        let mut slapd = Self { process: None, port: free_port(), tls_port: free_port(), home };
        slapd.resume();
        slapd
    }

    pub fn resume(&mut self) {
        // slapd allocates a table for as many descriptors as it may open, in a container a billion.
        let script = format!(
            "ulimit -n 1024; exec /usr/sbin/slapd -d stats -f slapd.conf \
             -h 'ldap://127.0.0.1:{} ldaps://127.0.0.1:{}'",
            self.port, self.tls_port
        );
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut bash = Command::new("bash");
        self.process =
            Some(Running::start(bash.args(["-c", &script]).current_dir(&self.home).stderr(log)));
        eventually("slapd", || attempt(&mut self.tool("ldapwhoami"), "").0 == Some(0));
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.as_ref().unwrap().0), signal).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// It has a line for each bind and search, written before the answer.
    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    fn tool(&self, name: &str) -> Command {
        let (mut tool, url) = (Command::new(name), format!("ldap://127.0.0.1:{}", self.port));
        tool.args(["-x", "-H", &url, "-D", "cn=root,dc=example", "-w", "root"]);
        tool
    }

    /// Applies a change in LDIF, from after `changetype: `.
    #[track_caller]
    pub fn change(&self, dn: &str, change: &str) {
        let ldif = format!("dn: {dn}\nchangetype: {change}\n");
        let (code, output) = attempt(&mut self.tool("ldapmodify"), &ldif);
        assert_eq!(code, Some(0), "{output}");
    }

    /// The table `[ldap]` for this address, with more keys.
    pub fn table_for(&self, url: &str, more: &str) -> String {
        fs::write(self.path("password"), "searcher-s3cret\n").unwrap();
        format!(
            "[ldap]\nurl = '{url}'\nbase = 'dc=example'\nbind_dn = 'cn=searcher,dc=example'\n\
             bind_password_file = {:?}\n{more}\n",
            self.path("password")
        )
    }

    /// The table `[ldap]` for ldaps, with more keys.
    pub fn table(&self, more: &str) -> String {
        let more = format!("ca_file = {:?}\n{more}", self.path("authority"));
        self.table_for(&format!("ldaps://localhost:{}", self.tls_port), &more)
    }
}
