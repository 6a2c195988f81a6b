//! The object store: where it is, whose it is, and what its errors mean.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{BackoffConfig, ObjectStore, ObjectStoreExt, PutPayload, RetryConfig};
use percent_encoding::percent_decode_str;
use vfs_core::{Error, ErrorKind, Result};

use crate::postgres::error::malformed;

/// Reading over a gap of this size costs less than another request.
const SKIPPED_BYTES: u64 = 1 << 20;
/// The object that names the store to which the packs belong.
const MARKER: &str = "FORMAT";
const MARKER_START: &str = "ourdav blobs, format 1, of the store ";

/// The place of a store's packs: a prefix in S3, or a shared folder.
pub(in crate::postgres) struct Bucket {
    objects: Box<dyn ObjectStore>,
    prefix: Path,
    is_folder: bool,
}

/// S3 quotes the request in some refusals, with its key id and token, so only their code is kept.
fn failure(error: object_store::Error) -> Error {
    let innermost =
        std::iter::successors(Some(&error as &dyn std::error::Error), |e| e.source()).last();
    let is_full = innermost
        .and_then(|error| error.downcast_ref::<std::io::Error>())
        .is_some_and(|error| error.kind() == std::io::ErrorKind::StorageFull);
    let text = innermost.map(ToString::to_string).unwrap_or_default();
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<')).unzip().0;
    let cause = text.split(['<', '{', '\n']).next().unwrap_or_default();
    Error::from(if is_full { ErrorKind::NoSpace } else { ErrorKind::Unavailable })
        .because(format!("the object store: {cause}{}", code.unwrap_or_default()))
}

fn unless_missing<T>(result: object_store::Result<T>) -> Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        result => result.map(Some).map_err(failure),
    }
}

impl Bucket {
    /// Blocks.
    pub fn new(url: &str, options: &[(String, String)], may_create: bool) -> Result<Self> {
        match url.split_once("://") {
            Some(("file", folder)) if folder.starts_with('/') => {
                let folder = percent_decode_str(folder).decode_utf8_lossy().into_owned();
                if may_create {
                    crate::opening::check_parent(folder.as_ref())?;
                    std::fs::create_dir_all(&folder)?;
                    std::fs::File::open(format!("{folder}/.."))?.sync_all()?;
                }
                let objects = LocalFileSystem::new_with_prefix(folder).map_err(failure)?;
                let objects = Box::new(objects.with_fsync(true));
                Ok(Self { objects, prefix: Path::default(), is_folder: true })
            }
            Some(("s3", place)) if !place.contains(['@', '?']) && !place.is_empty() => {
                let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
                let backoff =
                    BackoffConfig { max_backoff: Duration::from_secs(1), ..Default::default() };
                let retry =
                    RetryConfig { backoff, max_retries: 3, retry_timeout: Duration::from_secs(10) };
                let mut builder =
                    AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
                for (name, value) in options {
                    let unknown = |_| malformed(format!("{name} is not an S3 option"));
                    builder = builder.with_config(name.parse().map_err(unknown)?, value);
                }
                let prefix = Path::parse(prefix).map_err(|error| malformed(error.to_string()))?;
                Ok(Self {
                    objects: Box::new(builder.build().map_err(failure)?),
                    prefix,
                    is_folder: false,
                })
            }
            _ => Err(malformed(
                "content lies at s3://BUCKET/PREFIX or file:///DIR; credentials go in AWS_* variables",
            )),
        }
    }

    fn marker(&self) -> Path {
        self.prefix.clone().join(MARKER)
    }

    /// Spread over 256 folders.
    fn path_of(&self, pack: u64) -> Path {
        self.prefix
            .clone()
            .join("packs")
            .join(format!("{:02x}", pack % 256))
            .join(format!("{pack:016x}"))
    }

    /// Makes sure that these objects are this store's, since its collector deletes the ones it does
    /// not know.
    pub async fn bind_to(&self, store: [u8; 16], is_new: bool) -> Result<()> {
        let wanted = format!("{MARKER_START}{:032x}\n", u128::from_be_bytes(store));
        let found = async { self.objects.get(&self.marker()).await?.bytes().await };
        match unless_missing(found.await)? {
            Some(text) if text == wanted => Ok(()),
            None if is_new => {
                self.objects.put(&self.marker(), wanted.into()).await.map(drop).map_err(failure)
            }
            None => Err(Error::from(ErrorKind::NotFound)
                .because("the store's content is not at that --blobs")),
            Some(_) => Err(Error::from(ErrorKind::AlreadyExists)
                .because("that --blobs holds the content of another store")),
        }
    }

    /// A missing bucket, or a folder that is not mounted, looks like a missing object.
    pub async fn check_presence(&self) -> Result<()> {
        let missing = || {
            Error::from(ErrorKind::Unavailable).because("the object store is empty or not mounted")
        };
        unless_missing(self.objects.head(&self.marker()).await)?.map(drop).ok_or_else(missing)
    }

    pub async fn write(&self, pack: u64, payload: PutPayload) -> Result<()> {
        if self.is_folder {
            self.check_presence().await?;
        }
        self.objects.put(&self.path_of(pack), payload).await.map(drop).map_err(failure)
    }

    /// Ranges that lie near each other share a request. None for one that the pack does not hold.
    /// object_store's own merging of ranges panics on an object that was cut short.
    pub async fn read(&self, pack: u64, ranges: &[Range<u64>]) -> Result<Vec<Option<Bytes>>> {
        let (mut sorted, mut runs) = (ranges.to_vec(), Vec::<Range<u64>>::new());
        sorted.sort_by_key(|range| range.start);
        for range in sorted {
            match runs.last_mut().filter(|run| range.start <= run.end + SKIPPED_BYTES) {
                Some(run) => run.end = run.end.max(range.end),
                None => runs.push(range),
            }
        }
        let read = try_join_all(runs.iter().map(|run| self.read_run(pack, run.clone()))).await?;
        let piece = |range: &Range<u64>| {
            let run = runs.partition_point(|run| run.start <= range.start) - 1;
            let [start, end] = [range.start, range.end].map(|at| (at - runs[run].start) as usize);
            (end <= read[run].len()).then(|| read[run].slice(start..end))
        };
        Ok(ranges.iter().map(piece).collect())
    }

    /// As much of the run as the pack holds.
    async fn read_run(&self, pack: u64, run: Range<u64>) -> Result<Bytes> {
        let path = self.path_of(pack);
        let error = match unless_missing(self.objects.get_range(&path, run.clone()).await) {
            Ok(Some(bytes)) => return Ok(bytes),
            Ok(None) => return self.check_presence().await.map(|()| Bytes::new()),
            Err(error) => error,
        };
        match tokio::time::timeout(Duration::from_secs(2), self.objects.head(&path)).await {
            Ok(Ok(object)) if object.size <= run.start => Ok(Bytes::new()),
            _ => Err(error),
        }
    }

    pub async fn read_start(&self, pack: u64, bytes: u64) -> Result<Option<Bytes>> {
        Ok(self.read(pack, std::slice::from_ref(&(0..bytes))).await?.pop().flatten())
    }

    pub async fn delete(&self, packs: &[u64]) -> Result<()> {
        let paths: Vec<_> = packs.iter().map(|&pack| Ok(self.path_of(pack))).collect();
        let deleted = self.objects.delete_stream(futures_util::stream::iter(paths).boxed());
        deleted.map(|result| unless_missing(result).map(drop)).try_collect().await
    }

    /// The id and size of every pack, page by page.
    pub fn list(&self) -> BoxStream<'static, Result<(u64, u64)>> {
        let objects = self.objects.list(Some(&self.prefix.clone().join("packs"))).map_err(failure);
        let pack = async |object: object_store::ObjectMeta| {
            let name = object.location.filename().filter(|name| name.len() == 16);
            Ok(name.and_then(|name| u64::from_str_radix(name, 16).ok()).map(|id| (id, object.size)))
        };
        objects.try_filter_map(pack).boxed()
    }
}
