//! A real PostgreSQL and a real S3 server, each in a temporary folder, on loopback.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ourdav::vfs_db::{DbFs, Options, PostgresStore};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::s3::{self, S3};
use crate::support::{Running, Server, attempt, eventually, free_port, run, shell};

pub const PASSWORD: &str = "pg-s3cret";
pub const BLOBS: &str = "s3://bucket/our/prefix";
/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Services {
    postgres: Option<Running>,
    pub s3: S3,
    pub postgres_port: u16,
    /// For the next start of PostgreSQL.
    pub postgres_variables: Vec<(&'static str, String)>,
    home: TempDir,
}

impl Services {
    pub fn start() -> Self {
        let mut services = Self::without_s3();
        services.start_s3();
        services
    }

    /// With nothing started, and no database yet.
    fn prepare() -> Self {
        let home = TempDir::new().unwrap();
        shell(
            home.path(),
            &format!(
                "chmod 755 .; mkdir pg; cd pg; echo {PASSWORD} > password
                openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=postgres \
                  -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -keyout key -out certificate
                [ $(id -u) != 0 ] || chown -R {NOBODY} ."
            ),
        );
        let (postgres_port, s3) = (free_port(), S3::prepare(&home.path().join("s3")));
        Self { postgres: None, s3, postgres_port, postgres_variables: Vec::new(), home }
    }

    pub fn without_s3() -> Self {
        let mut services = Self::prepare();
        run(services.program("initdb").args(
            "-D data -U dav --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync"
                .split(' '),
        ));
        services.start_postgres();
        services
    }

    /// A physical copy of the database in a server of its own, whose nodes use the same bucket.
    pub fn clone_database(&self) -> Self {
        let mut clone = Self::prepare();
        let arguments = ["-D", "data", "--checkpoint=fast", "--no-sync", "-d", &self.url()];
        run(clone.program("pg_basebackup").args(arguments));
        clone.s3.port = self.s3.port;
        clone.start_postgres();
        clone
    }

    pub fn program(&self, name: &str) -> Command {
        let versions = Path::new("/usr/lib/postgresql").read_dir().unwrap();
        let mut command =
            Command::new(versions.map(|v| v.unwrap().path()).max().unwrap().join("bin").join(name));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.current_dir(self.path("pg"));
        command
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn start_postgres(&mut self) {
        let settings = format!(
            "-D data -h 127.0.0.1 -p {} -c unix_socket_directories= -c shared_buffers=32MB \
             -c ssl=on -c ssl_cert_file=../certificate -c ssl_key_file=../key",
            self.postgres_port
        );
        self.postgres = Some(Running::start(
            self.program("postgres")
                .args(settings.split(' '))
                .envs(self.postgres_variables.clone())
                .stderr(Stdio::null()),
        ));
        eventually("PostgreSQL", || attempt(&mut self.psql(), "").0 == Some(0));
    }

    /// As in a crash: with no checkpoint, and no goodbye.
    pub fn stop_postgres(&mut self) {
        if let Some(mut postgres) = self.postgres.take() {
            kill_process(Pid::from_child(&postgres.0), Signal::QUIT).unwrap();
            postgres.0.wait().unwrap();
        }
    }

    pub fn start_s3(&mut self) {
        self.s3.start();
    }

    pub fn stop_s3(&mut self) {
        self.s3.stop();
    }

    pub fn url(&self) -> String {
        format!("postgres://dav:{PASSWORD}@127.0.0.1:{}/postgres", self.postgres_port)
    }

    /// With this URL, packs are deleted without the usual wait.
    pub fn prompt_url(&self) -> String {
        self.url() + "?delete_after=0s"
    }

    pub fn psql(&self) -> Command {
        let mut psql = self.program("psql");
        psql.args([
            "--no-psqlrc",
            "--quiet",
            "--tuples-only",
            "--no-align",
            "--set=ON_ERROR_STOP=1",
            &self.url(),
        ]);
        psql
    }

    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        let (code, output) = attempt(&mut self.psql(), statements);
        assert_eq!(code, Some(0), "{output}");
        output.trim().to_owned()
    }

    pub fn s3_variables(&self) -> [(&'static str, String); 4] {
        s3::variables(self.s3.port)
    }

    /// Not yet started.
    pub fn prepare_node(&self, arguments: &[&str]) -> Server {
        let mut node =
            Server::prepare(&[&[&*self.prompt_url(), "--blobs", BLOBS], arguments].concat());
        node.variables = self.s3_variables().into();
        node.with_users()
    }

    /// They start at the same moment.
    pub fn nodes<const N: usize>(&self, arguments: &[&str]) -> [Server; N] {
        std::thread::scope(|scope| {
            [(); N]
                .map(|()| scope.spawn(|| self.prepare_node(arguments).started()))
                .map(|node| node.join().unwrap())
        })
    }

    pub async fn open(&self, has_upkeep: bool) -> DbFs {
        let address = self.prompt_url().parse::<PostgresStore>().unwrap().with_blobs(BLOBS);
        let address = self
            .s3_variables()
            .iter()
            .fold(address, |address, (name, value)| address.with_s3_option(name, value));
        let mut options = Options::default();
        options.upkeep = has_upkeep;
        DbFs::connect(&address, options).await.unwrap()
    }

    /// The keys of the packs in the bucket, smallest first.
    pub fn packs(&self) -> Vec<String> {
        self.s3.list("our/prefix/packs")
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.stop_postgres();
    }
}
