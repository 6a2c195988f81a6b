//! What the database records of an import: that one is under way, and how far the last one went.

use std::sync::Arc;
use std::time::SystemTime;

use vfs_core::{Error, ErrorKind, Result};

use super::advisory_locks::{self, AdvisoryLock};
use super::database::{Database, Use};
use crate::catalog::Purpose;
use crate::catalog::rows::Stamp;
use crate::store::Store;

const BEGIN: &str = "UPDATE ourdav.settings SET importing = $1, blobs_id = coalesce(blobs_id, $2)";
/// Ids and sync tokens are made from the numbers of commits, so these go on from the source's.
const CONTINUE_STAMPS: &str = "
    SELECT setval('ourdav.commits', greatest($1, nextval('ourdav.commits'))), setval('ourdav.clock', $2)";
const FINISH: &str = "UPDATE ourdav.settings SET importing = NULL, imported_until = $1";

/// The columns of `ourdav.settings` that imports have set.
pub(crate) struct ImportRecord {
    /// The id by which the bucket knows the store, if that is not the store's own.
    pub(super) blobs_id: Option<[u8; 16]>,
    /// The source of an import that has not finished.
    pub unfinished: Option<[u8; 16]>,
    /// The last change that a finished import has brought.
    pub last_change: Option<u64>,
}

impl ImportRecord {
    pub(super) async fn read(database: &Database) -> Result<Self> {
        let sql = "SELECT blobs_id, importing, imported_until FROM ourdav.settings";
        let row = database.query(sql, &[]).await?.remove(0);
        let id = |column: usize| row.get::<_, Option<&[u8]>>(column)?.try_into().ok();
        let last_change = row.get::<_, Option<i64>>(2).map(|number| number as u64);
        Ok(Self { blobs_id: id(0), unfinished: id(1), last_change })
    }
}

pub(crate) fn unfinished_import() -> Error {
    Error::from(ErrorKind::Unavailable).because(
        "a store is being copied into it. If that has stopped, run the same `ourdav copy` again",
    )
}

/// The right to import into a database, which one process has at a time. Its methods block.
pub(crate) struct ImportLock {
    database: Arc<Database>,
    _held: AdvisoryLock,
}

impl ImportLock {
    pub(super) fn take(database: Arc<Database>) -> Result<Self> {
        let held = database.wait(advisory_locks::try_alone(database.clone(), "import"))?;
        Ok(Self { _held: held.ok_or_else(unfinished_import)?, database })
    }

    pub fn record(&self) -> Result<ImportRecord> {
        self.database.wait(ImportRecord::read(&self.database))
    }

    /// Closes the store to all others until [`finish`](Self::finish), unless one has it open or
    /// `check` fails once none has.
    pub fn begin(
        &self,
        store: &Store,
        [own, source]: [[u8; 16]; 2],
        check: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let database = &self.database;
        let _no_opening = database.wait(advisory_locks::for_setup(database.clone()))?;
        // The roll call outwaits the leases of processes that have died.
        store.pinned_anywhere()?;
        if database.wait(database.query("SELECT FROM ourdav.nodes", &[]))?.len() > 1 {
            return Err(Error::from(ErrorKind::Unavailable)
                .because("a node or a command has the database open; stop it first"));
        }
        check()?;
        database.wait(database.query(BEGIN, &[&&source[..], &&own[..]])).map(drop)
    }

    /// Removes the notes and the logs, which the source's are about to replace.
    pub fn clear_notes_and_logs(&self) -> Result<()> {
        let clear = async {
            self.database.query("DELETE FROM ourdav.notes", &[]).await?;
            self.database.query("DELETE FROM ourdav.log_lines", &[]).await
        };
        self.database.wait(clear).map(drop)
    }

    pub fn finish(&self, last_stamp: Stamp, last_change: u64) -> Result<()> {
        let since = last_stamp.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (number, micros) = (last_stamp.sequence as i64, (since.as_micros() as i64).max(1));
        self.database.wait(async {
            let session = self.database.session(Use::Writing).await?;
            let witnesses = self.database.locks.witnesses(Purpose::Upkeep);
            session.query(advisory_locks::REQUIRE_WITNESSES, &[&witnesses.keys]).await?;
            session.query(CONTINUE_STAMPS, &[&number, &micros]).await?;
            session.query(FINISH, &[&(last_change as i64)]).await.map(drop)
        })
    }
}
