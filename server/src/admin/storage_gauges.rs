//! The gauges for disk and history, which are read anew for each request for the metrics.

use std::time::Duration;

use futures_util::future::join_all;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::time::timeout;
use vfs_core::VfsPath;

use super::MountedStore;
use crate::http::url;
use crate::stores::OpenStore;

/// A storage that takes longer is left out, so that the other metrics still arrive.
const READ_TIME: Duration = Duration::from_secs(4);
const GAUGES: [(&str, &str); 6] = [
    ("disk_free_bytes", "Space that is left where the mount is stored"),
    ("disk_used_bytes", "Space in use: a plain folder's whole disk, or a store's live files"),
    ("history_bytes", "Sizes of the replaced and deleted files that history holds"),
    ("history_limit_bytes", "The most that history may hold"),
    ("bucket_waiting_bytes", "Content that nothing uses, and that waits to be deleted"),
    ("bucket_fenced", "1 while nothing is deleted, because a copy of the database used the bucket"),
];

/// The values of [`GAUGES`], as far as the storage knows them.
async fn read(store: &OpenStore) -> [Option<u64>; 6] {
    let (fs, root) = (&store.fs, VfsPath::root());
    let bucket = match &store.db {
        Some(db) => db.bucket_status().await.ok().flatten(),
        None => None,
    };
    let (space, history) = (fs.space(&root).await.ok(), fs.history().summary(&root).await.ok());
    [
        space.and_then(|space| space.available),
        space.map(|space| space.used),
        history.as_ref().map(|history| history.bytes),
        history.and_then(|history| history.retention.bytes),
        bucket.as_ref().map(|bucket| bucket.waiting_bytes),
        bucket.map(|bucket| bucket.is_fenced.into()),
    ]
}

pub(super) async fn storage_gauges(mounts: &[MountedStore]) -> Registry {
    let readings = join_all(mounts.iter().map(|it| timeout(READ_TIME, read(&it.store)))).await;
    let mut registry = Registry::with_prefix("ourdav");
    for (index, (name, help)) in GAUGES.into_iter().enumerate() {
        let family = Family::<[(&'static str, String); 1], Gauge>::default();
        for (MountedStore { path, .. }, reading) in mounts.iter().zip(&readings) {
            let Some(bytes) = reading.as_ref().ok().and_then(|all| all[index]) else { continue };
            // As in a URL, since the encoder escapes nothing in a label.
            let mount = if path.is_root() { "/".into() } else { url::href_of(path) };
            family.get_or_create(&[("mount", mount)]).set(bytes.try_into().unwrap_or(i64::MAX));
        }
        registry.register(name, help, family);
    }
    registry
}
