//! The catalog: a few ordered tables of bytes, with transactions. This is all that the tree logic
//! knows of redb or PostgreSQL.

pub(crate) mod codec;
mod generations;
mod records;
pub(crate) mod rows;
mod table;

use std::collections::{BTreeMap, HashSet};
use std::time::SystemTime;

use bytes::Bytes;
use vfs_core::{ErrorKind, Result, VfsPath};

pub(crate) use self::generations::{Generation, Generations};
pub(crate) use self::records::{damaged, inline_bytes, intact, seal, unseal};
pub(crate) use self::rows::Record;
use self::rows::{Address, FolderChange, Hash, Stamp, Totals};
pub(crate) use self::table::{CatalogTable, Keys};

/// A callback that is given each row's key and value.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<()>;

/// A read-only view of the catalog at one instant.
pub(crate) trait View {
    /// Visits those of the keys that have a value, in any order. The visitor must not use the catalog.
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()>;

    /// A hint that the live rows along `path` are about to be read.
    fn look_ahead(&self, _path: &VfsPath) -> Result<()> {
        Ok(())
    }

    /// Visits the first `limit` rows in order. The visitor must not use the catalog.
    fn scan_raw(&self, table: CatalogTable, keys: &Keys, limit: usize, visit: Visit) -> Result<()>;

    /// A sequence number up to which every commit has ended and, if it succeeded, shows here.
    /// To make that so, the view may move on to a later instant.
    fn settled(&self) -> Result<u64>;

    /// The last stamp given out, whether or not its commit has ended.
    fn last_stamp(&self) -> Result<Stamp>;

    /// The time by the clock that stamps commits.
    fn now(&self) -> Result<SystemTime>;
}

/// A change under way, which sees its own writes. Other transactions may change what it has read,
/// unless it holds a path lock there or has claimed the row.
pub(crate) trait Transaction: View {
    /// Waits until no other transaction has locked these paths, their ancestors or anything
    /// beneath, and keeps it so. With `is_shared`, others may lock them the same way.
    fn lock(&self, paths: &[VfsPath], is_shared: bool) -> Result<()>;

    /// Reads rows that any transaction may change, such as counts. It commits only if they have
    /// stayed as they were read, apart from what [`Counters`] have added.
    fn claim_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()>;

    /// A new sequence number, higher than that of every commit whose locks this one waited for.
    fn stamp(&self) -> Result<Stamp>;

    /// Lets later stamps begin at `time`. Otherwise each is later than all before it.
    fn set_back_stamps(&self, time: SystemTime) -> Result<()>;

    /// Sets a row, or with none removes it.
    fn set_raw(&self, table: CatalogTable, key: &[u8], value: Option<&[u8]>) -> Result<()>;

    /// Stores a small chunk with this commit, where the catalog [can](Catalog::carries_chunks).
    fn carry(&self, _chunk: Bytes) -> Result<Address> {
        Err(ErrorKind::Unsupported.into())
    }

    /// Records by how many bytes the use of each container changes. The commit fails if a container
    /// that gains bytes has been deleted, which can happen only where other processes collect.
    fn account(&self, _changes: &BTreeMap<u64, i64>) -> Result<()> {
        Ok(())
    }

    /// The way to change counts without claiming their rows, where transactions run side by side.
    fn counters(&self) -> Option<&dyn Counters> {
        None
    }
}

/// Additions to counts, which never wait for another transaction. Every read shows those that have
/// been committed, and setting a row replaces them. One to a row that is absent is dropped.
pub(crate) trait Counters {
    fn add_to_folder(&self, id: u64, change: &FolderChange, sequence: u64);
    fn add_to_totals(&self, change: &Totals);
}

/// What a small job is expected to touch. With that, it can share its transaction with others.
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub(crate) struct Footprint {
    /// The folded path that it locks.
    pub path: VfsPath,
    pub chunks: Vec<Hash>,
}

/// What a transaction is for. This decides whether a full disk admits it, and what is synced with
/// it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Refers to new chunks, which must be synced first.
    Upload,
    /// Like an upload, but the writer goes on meanwhile.
    PartOfUpload,
    /// May [carry](Transaction::carry) a chunk.
    SmallUpload,
    /// Stores no chunk outside the catalog.
    Change,
    /// Allowed on a full disk.
    Removal,
    /// Allowed on a full disk, and always synced, because chunks are deleted once it has committed.
    Upkeep,
}

/// The work of one transaction. `run` may be called again after its writes were rolled back.
pub(crate) trait Job: Send {
    fn purpose(&self) -> Purpose;
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    fn footprint(&self) -> Option<&Footprint> {
        None
    }
    fn run(&mut self, transaction: &dyn Transaction) -> Result<()>;
    /// Called once, after the commit is durable or has failed.
    fn finish(self: Box<Self>, outcome: Result<()>);
}

/// A transactional store of the tables: redb or PostgreSQL.
pub(crate) trait Catalog: Send + Sync {
    /// The catalog as it is now. Blocks.
    fn view(&self) -> Result<Box<dyn View + '_>>;

    /// Runs `read`, perhaps twice, on a view from which it needs little but the live rows along
    /// `path`. The rows of chunks may be those of a later instant. Blocks.
    fn read_along(
        &self,
        _path: &VfsPath,
        read: &mut dyn FnMut(&dyn View) -> Result<()>,
    ) -> Result<()> {
        read(&*self.view()?)
    }

    /// Runs a job in the background. Does not block.
    fn submit(&self, job: Box<dyn Job>);

    /// The counters that tell whether a cached entry still holds. `None` if other processes write
    /// too.
    fn generations(&self) -> Option<&Generations>;

    /// Whether its transactions run one after the other, so that a long one holds up all others.
    fn has_one_writer(&self) -> bool {
        false
    }

    /// Whether its transactions can [carry](Transaction::carry) chunks.
    fn carries_chunks(&self) -> bool {
        false
    }

    /// Whether the path is known to pass no link and to be spelled as stored. Does not block.
    fn is_plain(&self, _path: &VfsPath) -> bool {
        false
    }

    /// Reads what [`is_plain`](Self::is_plain) needs to know, for as long as `go_on` succeeds.
    fn learn_aliases(&self, _go_on: &dyn Fn() -> Result<()>) -> Result<()> {
        Ok(())
    }

    /// What other processes have pinned, as of some moment from now on. It may have to wait for
    /// them, which it does for as long as `go_on` succeeds.
    fn pinned_elsewhere(&self, _go_on: &dyn Fn() -> Result<()>) -> Result<HashSet<Hash>> {
        Ok(HashSet::new())
    }

    /// Keeps other processes from collecting until the result is dropped; none while one does.
    fn try_to_collect(&self) -> Result<Option<Box<dyn Send>>> {
        Ok(Some(Box::new(())))
    }

    /// Describes any flaw in its own structures, which may hide rows.
    fn verify(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Rewrites itself without the bytes of deleted rows.
    fn erase_traces(&self) -> Result<()>;

    /// The bytes it occupies.
    fn size(&self) -> Result<u64>;

    /// Fails if commits cannot succeed now.
    fn check_health(&self) -> Result<()>;
}
