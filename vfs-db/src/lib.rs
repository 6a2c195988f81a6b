//! A filesystem in a database. Equal content is stored once, every change is one transaction, and
//! earlier states stay readable under [`vfs_core::RESERVED_NAME`] until they expire.
//!
//! ```
//! use vfs_core::VfsExt;
//! use vfs_db::{DbFs, Options};
//!
//! # #[tokio::main]
//! # async fn main() -> vfs_core::Result<()> {
//! # let folder = tempfile::tempdir()?;
//! let fs = DbFs::open(folder.path(), Options::default()).await?;
//! fs.file_write("/plan.txt", b"first").await?;
//! fs.file_write("/plan.txt", b"second").await?;
//! assert_eq!(fs.dir_list("/.ourdav/versions/plan.txt").await?.len(), 1);
//! # Ok(())
//! # }
//! ```
//!
//! The serialized form of its types is not stable.

mod catalog;
mod clock;
mod content;
mod embedded;
mod fs;
mod fs_history;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod history;
mod identity;
mod listing;
mod manage;
mod opening;
pub mod ourdb;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "postgres")]
#[doc(hidden)]
pub mod s3;
mod stepwise;
mod store;
mod subtree;
mod tree;
mod upkeep;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use vfs_core::history::Actor;
pub use vfs_core::history::{RestoreReport, RestoreStep, Retention, When};
use vfs_core::{Durability, Result};

use crate::embedded::Opening;
pub use crate::history::snapshots::SnapshotInfo;
pub use crate::history::thinning::HistoryUse;
use crate::ourdb::Disk;
#[cfg(feature = "postgres")]
pub use crate::postgres::{
    AdvisoryLock, BucketStatus, ClusterState, FoundNote, PostgresStore, Readiness, StoredNote,
};
use crate::store::{Store, blocking};
use crate::upkeep::background::Background;
pub use crate::upkeep::backup::BackupReport;
pub use crate::upkeep::check::CheckReport;
#[doc(hidden)]
pub use crate::upkeep::dump::{DUMP_FORMAT, DumpSink, Dumped, Load, Loader};
#[cfg(feature = "postgres")]
#[doc(hidden)]
pub use crate::upkeep::import::Import;
use crate::upkeep::repair::repair_opened;
pub use crate::upkeep::stats::Stats;

/// The pause between two rounds of an embedded store's upkeep.
const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than for an embedded store, because every node runs the upkeep and each round takes queries.
#[cfg(feature = "postgres")]
const POSTGRES_UPKEEP_INTERVAL: Duration = Duration::from_secs(5);

/// How to open a store.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether changes are synced before they are acknowledged. On by default.
    pub durability: Durability,
    /// Whether a store is made where there is none. On by default. Its folder is made too, but
    /// never that folder's parent.
    pub create: bool,
    /// Whether history expires, scheduled snapshots are taken and space comes back by itself.
    /// On by default; without it, call [`DbFs::collect`].
    pub upkeep: bool,
}

impl Options {
    fn opening(self) -> Opening {
        if self.create { Opening::OrCreate } else { Opening::Existing }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self { durability: Durability::Synced, create: true, upkeep: true }
    }
}

/// An open store. Clones share it. It closes when they, and all readers and writers, are dropped;
/// closing blocks briefly.
#[derive(Clone)]
pub struct DbFs {
    _background: Option<Arc<Background>>,
    store: Arc<Store>,
    /// Whom history names for the changes made through this handle.
    actor: Option<Actor>,
    #[cfg(feature = "postgres")]
    cluster_state: Option<ClusterState>,
    #[cfg(feature = "postgres")]
    fence: Option<Arc<postgres::Fence>>,
}

impl DbFs {
    /// Opens the embedded store in `folder`, recovering from a crash if there was one.
    ///
    /// Fails with [`vfs_core::ErrorKind::Unavailable`] while another process has it open, and with
    /// [`vfs_core::ErrorKind::Unsupported`] if a newer release wrote it.
    pub async fn open(folder: impl AsRef<Path>, options: Options) -> Result<Self> {
        let folder = folder.as_ref().to_owned();
        blocking(move || {
            let opened = embedded::open_folder(&folder, options.durability, options.opening())?;
            Self::start(opened.store, options.upkeep.then_some(UPKEEP_INTERVAL))
        })
        .await
    }

    /// Fails unless `folder` holds a store, or one could be made there. It changes nothing. Blocks.
    #[doc(hidden)]
    pub fn check_folder(folder: &Path) -> Result<()> {
        embedded::check_folder(folder, Opening::OrCreate)
    }

    /// Opens the embedded store on any [`Disk`].
    #[doc(hidden)]
    pub async fn open_on(disk: Arc<dyn Disk>, options: Options) -> Result<Self> {
        blocking(move || {
            let opened = embedded::open(disk, options.durability, options.opening())?;
            Self::start(opened.store, options.upkeep.then_some(UPKEEP_INTERVAL))
        })
        .await
    }

    /// Like [`repair`](Self::repair), for an embedded store that is not open, even one whose
    /// catalog is lost. Its content is then salvaged into `/lost+found`, without names.
    pub async fn repair_folder(
        folder: impl AsRef<Path>,
        progress: impl Fn(u64) + Send + Sync + 'static,
    ) -> Result<CheckReport> {
        let folder = folder.as_ref().to_owned();
        blocking(move || {
            repair_opened(
                embedded::open_folder(&folder, Durability::Synced, Opening::ToRepair)?,
                &progress,
            )
        })
        .await
    }

    /// Like [`repair_folder`](Self::repair_folder), on any [`Disk`].
    #[doc(hidden)]
    pub async fn repair_on(disk: Arc<dyn Disk>) -> Result<CheckReport> {
        blocking(move || {
            repair_opened(embedded::open(disk, Durability::Synced, Opening::ToRepair)?, &|_| {})
        })
        .await
    }

    /// Takes the memory for large batches and for reading ahead from `budget`, one permit for each
    /// byte, in place of the store's own 96 MiB.
    #[doc(hidden)]
    pub fn share_buffer_budget(&self, budget: Arc<tokio::sync::Semaphore>) {
        self.store.buffer_budget.replace(budget);
    }

    /// Starts the upkeep of a store that has just been opened. Blocks.
    fn start(store: Store, upkeep: Option<Duration>) -> Result<Self> {
        // A store whose rules are damaged must still open, to be repaired.
        let _ = store.read_policy();
        // The clock must be checked before the first commit is stamped. Without upkeep that is done
        // only if the clock has been set anew, so that a store which is only read stays as it is.
        let _ = match upkeep.is_some() || store.is_clock_set_anew() {
            true => store.follow_clock(),
            false => Ok(()),
        };
        // Until this has succeeded, an entry is indexed when it is moved or identified.
        if let Some(Err(error)) = upkeep.map(|_| identity::index_older_rows(&store)) {
            tracing::warn!(%error, "cannot index the files that an earlier release stored");
        }
        let store = Arc::new(store);
        let background = upkeep.map(|interval| Background::start(&store, interval)).transpose()?;
        Ok(Self {
            _background: background.map(Arc::new),
            store,
            actor: None,
            #[cfg(feature = "postgres")]
            cluster_state: None,
            #[cfg(feature = "postgres")]
            fence: None,
        })
    }
}

#[cfg(feature = "postgres")]
impl DbFs {
    /// Opens a store in PostgreSQL, which any number of processes may do at once. Its changes are
    /// always synced.
    ///
    /// Fails with [`vfs_core::ErrorKind::Unavailable`] while PostgreSQL or the object store is away, and with
    /// [`vfs_core::ErrorKind::Unsupported`] if a newer release wrote it.
    pub async fn connect(address: &PostgresStore, options: Options) -> Result<Self> {
        let address = address.clone();
        blocking(move || {
            let (store, cluster_state, fence) = postgres::open(&address, options.create)?;
            let fs = Self::start(store, options.upkeep.then_some(POSTGRES_UPKEEP_INTERVAL))?;
            Ok(Self { cluster_state: Some(cluster_state), fence: Some(fence), ..fs })
        })
        .await
    }

    /// The documents and locks that the servers of a PostgreSQL store share. `None` for an embedded
    /// store.
    pub fn cluster_state(&self) -> Option<ClusterState> {
        self.cluster_state.clone()
    }

    /// What keeps erased content in the bucket of a PostgreSQL store. `None` for an embedded store.
    pub async fn bucket_status(&self) -> Result<Option<BucketStatus>> {
        let Some(fence) = self.fence.clone() else { return Ok(None) };
        blocking(move || fence.status().map(Some)).await
    }

    /// Whether the store in PostgreSQL, which is made if need be, has no changes of its own.
    #[doc(hidden)]
    pub async fn takes_import(address: &PostgresStore) -> Result<bool> {
        let address = address.clone();
        blocking(move || Import::is_possible(&address)).await
    }

    /// Prepares to copy all of this embedded store into PostgreSQL. `None` if the store there holds
    /// anything that would be lost.
    #[doc(hidden)]
    pub async fn import_into(&self, address: &PostgresStore) -> Result<Option<Import>> {
        let (source, address) = (self.store.clone(), address.clone());
        blocking(move || Import::open(source, &address)).await
    }
}
