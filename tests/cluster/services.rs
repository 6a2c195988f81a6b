//! A real PostgreSQL and a real S3 server, each in a temporary folder, on loopback.

use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use ourdav::vfs_db::{DbFs, Options, PostgresStore};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::{Running, Server, attempt, eventually, free_port, run, shell};

pub const PASSWORD: &str = "pg-s3cret";
pub const S3_KEY: (&str, &str) = ("key-id-s3cret", "key-s3cret");
pub const BLOBS: &str = "s3://bucket/our/prefix";
/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

pub struct Services {
    postgres: Option<Running>,
    s3: Option<Running>,
    pub postgres_port: u16,
    /// For the next start of PostgreSQL.
    pub postgres_variables: Vec<(&'static str, String)>,
    s3_port: u16,
    home: TempDir,
}

impl Services {
    pub fn start() -> Self {
        let mut services = Self::without_s3();
        services.start_s3();
        services
    }

    pub fn without_s3() -> Self {
        let home = TempDir::new().unwrap();
        shell(
            home.path(),
            &format!(
                "chmod 755 .; mkdir -p pg s3/bucket; cd pg; echo {PASSWORD} > password
                openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=postgres \
                  -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -keyout key -out certificate
                [ $(id -u) != 0 ] || chown -R {NOBODY} ."
            ),
        );
        let (postgres_port, s3_port) = (free_port(), free_port());
        let mut services = Self {
            postgres: None,
            s3: None,
            postgres_port,
            postgres_variables: Vec::new(),
            s3_port,
            home,
        };
        run(services.program("initdb").args(
            "-D data -U dav --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync"
                .split(' '),
        ));
        services.start_postgres();
        services
    }

    fn program(&self, name: &str) -> Command {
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
        let mut s3 =
            Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../target/tools/bin/s3s-fs"));
        s3.args(["--host", "127.0.0.1", "--port", &self.s3_port.to_string()]);
        s3.args(["--access-key", S3_KEY.0, "--secret-key", S3_KEY.1]).arg(self.path("s3"));
        self.s3 = Some(Running::start(s3.env("RUST_LOG", "off")));
        eventually("S3", || TcpStream::connect(("127.0.0.1", self.s3_port)).is_ok());
    }

    pub fn stop_s3(&mut self) {
        self.s3 = None;
    }

    pub fn url(&self) -> String {
        format!("postgres://dav:{PASSWORD}@127.0.0.1:{}/postgres", self.postgres_port)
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

    fn s3_variables(&self) -> [(&'static str, String); 4] {
        [
            ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{}", self.s3_port)),
            ("AWS_ALLOW_HTTP", "true".into()),
            ("AWS_ACCESS_KEY_ID", S3_KEY.0.into()),
            ("AWS_SECRET_ACCESS_KEY", S3_KEY.1.into()),
        ]
    }

    /// Not yet started.
    pub fn prepare_node(&self, arguments: &[&str]) -> Server {
        let mut node = Server::prepare(&[&[&*self.url(), "--blobs", BLOBS], arguments].concat());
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
        let address = self.url().parse::<PostgresStore>().unwrap().with_blobs(BLOBS);
        let address = self
            .s3_variables()
            .iter()
            .fold(address, |address, (name, value)| address.with_s3_option(name, value));
        let mut options = Options::default();
        options.upkeep = has_upkeep;
        DbFs::connect(&address, options).await.unwrap()
    }

    /// The packs in the bucket, smallest first.
    pub fn packs(&self) -> Vec<PathBuf> {
        let members = |folder: PathBuf| {
            folder.read_dir().into_iter().flatten().map(|member| member.unwrap().path())
        };
        let mut packs: Vec<_> =
            members(self.path("s3/bucket/our/prefix/packs")).flat_map(members).collect();
        packs.sort_by_cached_key(|pack| pack.metadata().map_or(0, |file| file.len()));
        packs
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.stop_postgres();
    }
}
