use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::SystemTime;

use futures_util::FutureExt;
use tokio::sync::RwLock;
use vfs_core::*;

use super::{Limits, QuotaFs, QuotaLedger};

/// A plain folder whose copies, and commits of `/slow`, wait while the test holds the gate.
#[derive(Default)]
struct GatedFs {
    inner: MemoryFs,
    gate: Arc<RwLock<()>>,
    walks: AtomicUsize,
}

/// A writer whose commit waits at a gate.
struct GatedWriter(Box<dyn Writer>, Arc<RwLock<()>>);

#[async_trait]
impl Writer for GatedWriter {
    async fn write(&mut self, data: Bytes) -> Result<()> {
        self.0.write(data).await
    }

    async fn commit(self: Box<Self>, if_: Precondition, at: Option<SystemTime>) -> Result<Written> {
        drop(self.1.read().await);
        self.0.commit(if_, at).await
    }
}

#[async_trait]
impl Vfs for GatedFs {
    async fn write(&self, path: &VfsPath, options: WriteOptions) -> Result<Box<dyn Writer>> {
        let writer = self.inner.write(path, options).await?;
        let gate = if path.name() == "slow" { self.gate.clone() } else { Arc::default() };
        Ok(Box::new(GatedWriter(writer, gate)))
    }

    async fn copy(&self, from: &VfsPath, to: &VfsPath, e: Existing, x: Extent) -> Result<Outcome> {
        // The copy shows before it is acknowledged, as a real one does.
        let outcome = self.inner.copy(from, to, e, x).await;
        drop(self.gate.read().await);
        outcome
    }

    async fn usage(&self, path: &VfsPath) -> Result<u64> {
        self.walks.fetch_add(path.is_root().into(), SeqCst);
        self.inner.usage(path).await
    }

    async fn resolve(&self, path: &VfsPath, links: Links) -> Result<VfsPath> {
        self.inner.resolve(path, links).await
    }

    async fn stat(&self, path: &VfsPath, links: Links, detail: Detail) -> Result<Entry> {
        self.inner.stat(path, links, detail).await
    }

    async fn list(&self, path: &VfsPath, detail: Detail) -> Result<Listing> {
        self.inner.list(path, detail).await
    }

    async fn open(&self, path: &VfsPath) -> Result<Box<dyn Reader>> {
        self.inner.open(path).await
    }

    async fn create_dir(&self, path: &VfsPath) -> Result<()> {
        self.inner.create_dir(path).await
    }

    async fn symlink(&self, path: &VfsPath, target: &str) -> Result<()> {
        self.inner.symlink(path, target).await
    }

    async fn update(&self, path: &VfsPath, update: Update) -> Result<()> {
        self.inner.update(path, update).await
    }

    async fn remove(&self, path: &VfsPath) -> Result<()> {
        self.inner.remove(path).await
    }

    async fn rename(&self, from: &VfsPath, to: &VfsPath, existing: Existing) -> Result<Outcome> {
        self.inner.rename(from, to, existing).await
    }

    async fn space(&self, path: &VfsPath) -> Result<Space> {
        self.inner.space(path).await
    }
}

fn limited(folder: &Arc<GatedFs>, ledger: &QuotaLedger) -> QuotaFs {
    let limits = Limits::Whole { mount: VfsPath::root(), bytes: 1000 };
    QuotaFs::new(folder.clone(), vec![(VfsPath::root(), None)], limits, ledger)
}

async fn used(fs: &QuotaFs) -> u64 {
    fs.space(&VfsPath::root()).await.unwrap().used
}

/// The result of work that must not wait for anything.
fn at_once<T>(work: impl Future<Output = T>) -> T {
    tokio::task::unconstrained(work).now_or_never().expect("it waited for its turn")
}

#[tokio::test]
async fn changes_under_one_quota_do_not_take_turns() {
    let (folder, ledger) = (Arc::<GatedFs>::default(), QuotaLedger::default());
    let fs = limited(&folder, &ledger);
    fs.file_write("/a", &[0; 300]).await.unwrap();
    let gate = folder.gate.write().await;
    let (mut copy, mut commit) = (fs.copy_to("/a", "/b"), fs.file_write("/slow", &[0; 200]));
    assert!((&mut copy).now_or_never().is_none() && (&mut commit).now_or_never().is_none());

    at_once(fs.file_write("/c", &[0; 200])).unwrap();
    at_once(fs.move_to("/c", "/d")).unwrap();
    assert!(at_once(fs.file_write("/e", &[0; 1])).unwrap_err().is_over_quota());
    at_once(fs.delete("/d")).unwrap();
    // A reload knows of the changes under way, and its measurement does not count them twice.
    let reloaded = limited(&folder, &ledger);
    assert!(at_once(reloaded.file_write("/e", &[0; 201])).unwrap_err().is_over_quota());

    drop(gate);
    copy.await.and(commit.await).unwrap();
    assert_eq!(used(&reloaded).await, 800);
}

#[tokio::test]
async fn a_plain_folder_is_walked_once_and_then_counted() {
    let folder = Arc::<GatedFs>::default();
    folder.file_write("/old", &[0; 100]).await.unwrap();
    let fs = limited(&folder, &QuotaLedger::default());
    for round in 0..200 {
        fs.dir_create("/d").await.and(fs.file_write("/d/f", &[0; 50]).await).unwrap();
        fs.file_write("/d/f", &vec![0; round]).await.unwrap();
        fs.file_concatenate("/d/f", b"x").await.unwrap();
        fs.copy_to("/d", "/e").await.and(fs.move_to("/e/f", "/g").await).unwrap();
        fs.copy_to("/d", "/e").await.unwrap_err();
        assert_eq!(used(&fs).await, 102 + 2 * round as u64);
        for path in ["/d", "/e", "/g"] {
            fs.delete(path).await.unwrap();
        }
    }
    assert_eq!(folder.walks.load(SeqCst), 1);
}

#[tokio::test]
async fn a_change_that_is_given_up_halfway_is_measured() {
    let folder = Arc::<GatedFs>::default();
    let fs = limited(&folder, &QuotaLedger::default());
    fs.file_write("/a", &[0; 400]).await.unwrap();
    let _gate = folder.gate.write().await;
    assert!(fs.copy_to("/a", "/b").now_or_never().is_none());
    fs.file_write("/c", &[0; 601]).await.unwrap_err();
    assert_eq!(used(&fs).await, 800);
}
