//! The object store: where it is, whose it is, and the names of its objects.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload, PutResult};
use percent_encoding::percent_decode_str;
use vfs_core::{Error, ErrorKind, Result};

use crate::postgres::error::malformed;
use crate::s3::{self, Action, failure};

/// Reading over a gap of this size costs less than another request.
const SKIPPED_BYTES: u64 = 1 << 20;
/// The object that names the store to which the packs belong.
const MARKER: &str = "FORMAT";
const MARKER_START: &str = "ourdav blobs, format 1, of the store ";
/// The folder of the fence's marks.
const MARKS: &str = "marks";

/// The place of a store's packs: a prefix in S3, or a shared folder.
pub(in crate::postgres) struct Bucket {
    objects: Arc<dyn ObjectStore>,
    prefix: Path,
    is_folder: bool,
}

fn unless_missing<T>(result: object_store::Result<T>, action: Action) -> Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        result => result.map(Some).map_err(|error| failure(error, action)),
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
                let objects = LocalFileSystem::new_with_prefix(folder);
                let objects = objects.map_err(|error| failure(error, Action::Get))?;
                let objects = Arc::new(objects.with_fsync(true));
                Ok(Self { objects, prefix: Path::default(), is_folder: true })
            }
            Some(("s3", _)) => {
                let (objects, prefix) = s3::open(url, options)?;
                Ok(Self { objects, prefix, is_folder: false })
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
        let found = found.await;
        if matches!(found, Err(object_store::Error::PermissionDenied { .. })) {
            // To a key that may not list, S3 also denies an object that is missing.
            self.marks().await?;
        }
        match unless_missing(found, Action::Get)? {
            Some(text) if text == wanted => Ok(()),
            None if is_new => {
                let written = self.objects.put(&self.marker(), wanted.into()).await;
                written.map(drop).map_err(|error| failure(error, Action::Put))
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
        unless_missing(self.objects.head(&self.marker()).await, Action::Get)?
            .map(drop)
            .ok_or_else(missing)
    }

    async fn put(&self, path: &Path, payload: PutPayload) -> Result<PutResult> {
        if self.is_folder {
            self.check_presence().await?;
        }
        self.objects.put(path, payload).await.map_err(|error| failure(error, Action::Put))
    }

    pub async fn write(&self, pack: u64, payload: PutPayload) -> Result<()> {
        self.put(&self.path_of(pack), payload).await.map(drop)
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
        let read = self.objects.get_range(&path, run.clone()).await;
        let error = match unless_missing(read, Action::Get) {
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

    async fn delete_all(&self, paths: Vec<Path>) -> Result<()> {
        // In a folder that is not mounted, every object would pass for deleted.
        if self.is_folder {
            self.check_presence().await?;
        }
        let deleted = self.objects.delete_stream(futures_util::stream::iter(paths).map(Ok).boxed());
        deleted.map(|result| unless_missing(result, Action::Delete).map(drop)).try_collect().await
    }

    pub async fn delete(&self, packs: impl Iterator<Item = u64>) -> Result<()> {
        self.delete_all(packs.map(|pack| self.path_of(pack)).collect()).await
    }

    fn path_of_mark(&self, name: &str) -> Path {
        self.prefix.clone().join(MARKS).join(name)
    }

    /// True if the bucket has given the object a version, and so will keep it when it is deleted.
    pub async fn write_mark(&self, name: &str) -> Result<bool> {
        let written = self.put(&self.path_of_mark(name), PutPayload::new()).await?;
        Ok(written.version.is_some_and(|version| version != "null"))
    }

    pub async fn delete_marks(&self, names: &[String]) -> Result<()> {
        self.delete_all(names.iter().map(|name| self.path_of_mark(name)).collect()).await
    }

    /// The names of the marks. What a file manager may have left among them is passed over.
    pub async fn marks(&self) -> Result<Vec<String>> {
        let objects: Vec<_> = self.list_folder(MARKS).try_collect().await?;
        let names = objects.iter().filter_map(|object| object.location.filename());
        let is_mark = |name: &&str| name.len() == 32 && u128::from_str_radix(name, 16).is_ok();
        Ok(names.filter(is_mark).map(String::from).collect())
    }

    fn list_folder(&self, name: &str) -> BoxStream<'static, Result<object_store::ObjectMeta>> {
        let objects = self.objects.list(Some(&self.prefix.clone().join(name)));
        objects.map_err(|error| failure(error, Action::List)).boxed()
    }

    /// The id and size of every pack, page by page.
    pub fn list(&self) -> BoxStream<'static, Result<(u64, u64)>> {
        let objects = self.list_folder("packs");
        let pack = async |object: object_store::ObjectMeta| {
            let name = object.location.filename().filter(|name| name.len() == 16);
            Ok(name.and_then(|name| u64::from_str_radix(name, 16).ok()).map(|id| (id, object.size)))
        };
        objects.try_filter_map(pack).boxed()
    }
}
