//! A real S3 server on loopback: s3s-fs, or SeaweedFS if `OURDAV_TEST_S3` says `seaweedfs`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock};

use futures_util::TryStreamExt;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;

use crate::support::{Running, attempt, eventually, free_port};

pub const KEY: (&str, &str) = ("key-id-s3cret", "key-s3cret");
const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/tools");
/// The flags for the ports of SeaweedFS's parts, which all run in one process.
const SEAWEED_PORTS: [&str; 7] = [
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
    "s3.port.grpc",
];

/// What leads a client to the port. With an endpoint and a key, it asks no other address.
pub fn variables(port: u16) -> [(&'static str, String); 4] {
    [
        ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}")),
        ("AWS_ALLOW_HTTP", "true".into()),
        ("AWS_ACCESS_KEY_ID", KEY.0.into()),
        ("AWS_SECRET_ACCESS_KEY", KEY.1.into()),
    ]
}

/// Works in an async test too.
fn wait<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    std::thread::spawn(|| RUNTIME.block_on(work)).join().unwrap()
}

/// The server, with one bucket that is named `bucket`.
pub struct S3 {
    pub port: u16,
    seaweed_ports: Option<[u16; 7]>,
    folder: PathBuf,
    process: Option<Running>,
    client: Arc<dyn ObjectStore>,
}

impl S3 {
    /// Not yet started.
    pub fn prepare(folder: &Path) -> Self {
        let seaweed_ports = match std::env::var("OURDAV_TEST_S3").unwrap_or_default().as_str() {
            "" | "s3s-fs" => None,
            "seaweedfs" => Some(SEAWEED_PORTS.map(|_| free_port())),
            other => panic!("OURDAV_TEST_S3 is s3s-fs or seaweedfs, not {other}"),
        };
        std::fs::create_dir_all(folder).unwrap();
        let port = free_port();
        let options = variables(port).map(|(name, value)| (name.to_owned(), value));
        let (client, _) = ourdav::vfs_db::s3::open_with("s3://bucket", &options).unwrap();
        Self { port, seaweed_ports, folder: folder.to_owned(), process: None, client }
    }

    fn s3s_fs(&self) -> Command {
        let mut command = Command::new(format!("{TOOLS}/bin/s3s-fs"));
        command.args(["--host", "127.0.0.1", "--port", &self.port.to_string()]);
        command.args(["--access-key", KEY.0, "--secret-key", KEY.1]).arg(&self.folder);
        command.env("RUST_LOG", "off");
        command
    }

    fn seaweedfs(&self, ports: [u16; 7]) -> Command {
        let program = format!("{TOOLS}/seaweedfs/bin/weed");
        assert!(Path::new(&program).exists(), "SeaweedFS is missing; run tests/need-seaweedfs");
        let identities = serde_json::json!({"identities": [{
            "name": "test",
            "credentials": [{"accessKey": KEY.0, "secretKey": KEY.1}],
            "actions": ["Admin"],
        }]});
        std::fs::write(self.folder.join("identities.json"), identities.to_string()).unwrap();
        let flags = "-logtostderr server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 \
            -master.telemetry=false -master.peers=none -master.volumeSizeLimitMB=1000 \
            -volume.max=100 -volume.minFreeSpace=0 -filer.localSocket=filer.sock \
            -s3 -s3.config=identities.json -s3.port.iceberg=0 -s3.localSocket=s3.sock";
        let mut command = Command::new(program);
        command.args(flags.split(' ')).arg(format!("-s3.port={}", self.port));
        command.args(SEAWEED_PORTS.iter().zip(ports).map(|(flag, port)| format!("-{flag}={port}")));
        command.current_dir(&self.folder).env("HOME", &self.folder);
        command.stderr(File::create(self.folder.join("log")).unwrap());
        command
    }

    pub fn start(&mut self) {
        let mut command =
            self.seaweed_ports.map_or_else(|| self.s3s_fs(), |ports| self.seaweedfs(ports));
        self.process = Some(Running::start(&mut command));
        self.make_bucket();
    }

    pub fn stop(&mut self) {
        self.process = None;
        // SeaweedFS puts these there whatever its folder is.
        for (flag, port) in SEAWEED_PORTS.iter().zip(self.seaweed_ports.into_iter().flatten()) {
            if let Some(part) = flag.strip_suffix(".port.grpc") {
                let _ = std::fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{port}.sock"));
            }
        }
    }

    /// The status of a request on the bucket itself, which the client has no method for.
    fn ask_bucket(&self, method: &str) -> String {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--noproxy", "*", "--output", "/dev/null", "--request", method]);
        curl.args(["--write-out", "%{http_code}", "--aws-sigv4", "aws:amz:us-east-1:s3"]);
        curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        curl.args(["--user", &format!("{}:{}", KEY.0, KEY.1)]);
        attempt(curl.arg(format!("http://127.0.0.1:{}/bucket", self.port)), "").1
    }

    /// Waits until the bucket is there, and can be written and read.
    fn make_bucket(&self) {
        eventually("the bucket", || matches!(&*self.ask_bucket("PUT"), "200" | "409"));
        eventually("the bucket to work", || {
            let (client, probe) = (self.client.clone(), "probe".into());
            let tried = wait(async move {
                client.put(&probe, "probe".into()).await?;
                // For its first 15 seconds, SeaweedFS holds back every write but the first.
                client.put(&probe, "again".into()).await?;
                client.get(&probe).await?.bytes().await?;
                client.delete(&probe).await
            });
            tried.is_ok()
        });
    }

    /// Runs `meanwhile` while there is no bucket, and then brings it back with its objects.
    pub fn without_bucket(&self, meanwhile: impl FnOnce()) {
        let objects: Vec<_> = self.list("").into_iter().map(|key| (self.read(&key), key)).collect();
        for (_, key) in &objects {
            let (client, key) = (self.client.clone(), key.as_str().into());
            wait(async move { client.delete(&key).await }).unwrap();
        }
        assert_eq!(self.ask_bucket("DELETE"), "204");
        meanwhile();
        self.make_bucket();
        objects.into_iter().for_each(|(bytes, key)| self.write(&key, bytes));
    }

    /// The keys beneath a prefix, those of the smallest objects first.
    pub fn list(&self, prefix: &str) -> Vec<String> {
        let listing = self.client.list(Some(&prefix.into()));
        let mut objects: Vec<ObjectMeta> = wait(listing.try_collect()).unwrap();
        objects.sort_by_key(|object| object.size);
        objects.iter().map(|object| object.location.to_string()).collect()
    }

    pub fn read(&self, key: &str) -> Vec<u8> {
        let (client, key) = (self.client.clone(), key.into());
        wait(async move { client.get(&key).await?.bytes().await }).unwrap().into()
    }

    pub fn write(&self, key: &str, bytes: Vec<u8>) {
        let (client, key) = (self.client.clone(), key.into());
        wait(async move { client.put(&key, bytes.into()).await }).unwrap();
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.stop();
    }
}
