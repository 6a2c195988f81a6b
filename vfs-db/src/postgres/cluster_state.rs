//! What the servers of one store share besides it: documents, notes on paths, and path locks.

use std::sync::Arc;
use std::time::Duration;

use tokio_postgres::Row;
use vfs_core::{Result, VfsPath};

use super::advisory_locks::{self, AdvisoryLock, REQUIRE_WITNESSES};
use super::database::{Database, Use};
use super::session::{LIMIT_IDLING, Statement};
use super::{PostgresStore, schema};
use crate::catalog::Purpose;
use crate::store::blocking;

const INDEXED_PATH_BYTES: usize = 1000;

const NOTES_ALONG: &str = "
    SELECT kind, content, extract(epoch FROM expires - clock_timestamp())::float8 FROM ourdav.notes
    WHERE kind = ANY($1) AND path_start = ANY($2) AND expires > clock_timestamp()";
const NOTES_AROUND: &str = "
    SELECT content, extract(epoch FROM expires - clock_timestamp())::float8 FROM (
        SELECT name, content, expires FROM ourdav.notes WHERE kind = $1 AND path_start = ANY($2)
        UNION SELECT name, content, expires FROM ourdav.notes WHERE kind = $1 AND path_start >= $3 AND path_start < $4
    ) AS around WHERE expires > clock_timestamp()";
const PUT_NOTE: &str = "
    INSERT INTO ourdav.notes VALUES ($1, $2, $3, $4, $5, clock_timestamp() + make_interval(secs => $6))
    ON CONFLICT (kind, name) DO UPDATE SET content = excluded.content, expires = excluded.expires";
const DROP_EXPIRED: &str = "
    DELETE FROM ourdav.notes WHERE ctid = ANY(ARRAY(
        SELECT ctid FROM ourdav.notes WHERE expires < now() FOR UPDATE SKIP LOCKED))";
const REPLACE_DOCUMENT: &str = "
    INSERT INTO ourdav.documents VALUES ($1, $2::bigint + 1, $3) ON CONFLICT (name)
    DO UPDATE SET revision = excluded.revision, content = excluded.content
    WHERE documents.revision = $2 RETURNING revision";
/// A table that is restored from a dump has a new oid. After a recovery, the new timeline shows in
/// the second column until the first checkpoint.
const LINEAGE: &str = "
    SELECT concat_ws('/', system_identifier, oid, 'ourdav.settings'::regclass::oid,
                     greatest(timeline_id, min_recovery_end_timeline))
    FROM pg_control_system(), pg_control_checkpoint(), pg_control_recovery(), pg_database
    WHERE datname = current_database()";

/// A handle on the state that the servers of one PostgreSQL store share besides its files: small
/// documents, logs, notes that are filed under a path, and advisory locks on paths. Clones share their
/// connections.
#[derive(Clone)]
pub struct ClusterState(pub(super) Arc<Database>);

/// A record about a path, such as a WebDAV lock, that expires by the database's clock.
pub struct StoredNote {
    /// Its name, which is unique among the notes of its kind.
    pub name: String,
    /// The folded path that it is about.
    pub path: VfsPath,
    /// Whose it is, for counting.
    pub holder: String,
    /// What it says.
    pub content: Vec<u8>,
    /// How long it holds from now on.
    pub life: Duration,
}

/// A live note that was read together with a lock.
pub struct FoundNote {
    /// Its kind.
    pub kind: String,
    /// What it says.
    pub content: Vec<u8>,
    /// How long it still held when it was read.
    pub life: Duration,
}

/// From a row that ends with a note's remaining seconds.
fn life_in(row: &Row) -> Duration {
    Duration::try_from_secs_f64(row.get(row.len() - 1)).unwrap_or_default()
}

/// What the notes on a path and on its ancestors are filed under.
fn starts_along(path: &VfsPath) -> impl Iterator<Item = Vec<u8>> {
    (0..=path.depth()).map(|depth| start_of(path.take(depth).as_str()))
}

fn start_of(path: &str) -> Vec<u8> {
    path.bytes().take(INDEXED_PATH_BYTES).collect()
}

impl ClusterState {
    /// Connects to the database and brings its tables up to date. It does not open the store, whose
    /// content may be out of reach.
    pub async fn connect(address: &PostgresStore) -> Result<Self> {
        let address = address.clone();
        blocking(move || {
            let database = Database::new(&address)?;
            let _alone = database.wait(advisory_locks::for_setup(database.clone()))?;
            database.wait(schema::migrate(&database, true)).map(|_| Self(database))
        })
        .await
    }

    /// Locks folded paths, each exclusively (`true`) or shared. An exclusive lock waits for every
    /// lock on its path or beneath, and any lock waits for exclusive ones on its path or above.
    /// Locks in different realms never meet.
    ///
    /// The notes of these `kinds` on the paths and their ancestors are read once the locks are held,
    /// in the same round trip. Among very long paths, those of neighbours may come too.
    pub async fn lock_paths(
        &self,
        realm: &'static str,
        paths: &[(&VfsPath, bool)],
        kinds: &[&'static str],
    ) -> Result<(AdvisoryLock, Vec<FoundNote>)> {
        let locks = advisory_locks::locks_for(realm, paths.iter().copied());
        let along: Vec<_> = paths.iter().flat_map(|(path, _)| starts_along(path)).collect();
        let kinds = kinds.to_vec();
        let taken = self.0.detach(|database| async move {
            advisory_locks::take(database, realm, locks, (NOTES_ALONG, &[&kinds, &along])).await
        });
        let (lock, rows) = taken.await?;
        let note =
            |row: &Row| FoundNote { kind: row.get(0), content: row.get(1), life: life_in(row) };
        Ok((lock, rows.iter().map(note).collect()))
    }

    /// A text that differs once the database has been restored from a dump, recovered to a point in
    /// time, or replaced by a standby.
    #[doc(hidden)]
    pub async fn lineage(&self) -> Result<String> {
        let ask = async |database: Arc<Database>| database.query(LINEAGE, &[]).await;
        Ok(self.0.detach(ask).await?.first().map(|row| row.get(0)).unwrap_or_default())
    }

    /// The documents' names.
    pub async fn names(&self) -> Result<Vec<String>> {
        let list = async |database: Arc<Database>| {
            database.query("SELECT name FROM ourdav.documents", &[]).await
        };
        Ok(self.0.detach(list).await?.iter().map(|row| row.get(0)).collect())
    }

    /// A document's revision, which rises with every change. It is 0 while there is no such
    /// document.
    pub async fn revision(&self, name: &str) -> Result<i64> {
        let (name, sql) =
            (name.to_owned(), "SELECT revision FROM ourdav.documents WHERE name = $1");
        let rows = self.0.detach(|database| async move { database.query(sql, &[&name]).await });
        Ok(rows.await?.first().map_or(0, |row| row.get(0)))
    }

    /// A document with its revision.
    pub async fn read(&self, name: &str) -> Result<Option<(i64, Vec<u8>)>> {
        let name = name.to_owned();
        let sql = "SELECT revision, content FROM ourdav.documents WHERE name = $1";
        let rows = self.0.detach(|database| async move { database.query(sql, &[&name]).await });
        Ok(rows.await?.first().map(|row| (row.get(0), row.get(1))))
    }

    /// Stores a document if it is still at `revision`. Otherwise it changes nothing and returns
    /// false.
    pub async fn replace(&self, name: &str, revision: i64, content: Vec<u8>) -> Result<bool> {
        let name = name.to_owned();
        let rows = self.0.detach(|database| async move {
            database.query(REPLACE_DOCUMENT, &[&name, &revision, &content]).await
        });
        Ok(!rows.await?.is_empty())
    }

    /// The content and remaining life of the notes on `path`, on its ancestors, and if wanted on its
    /// descendants. Among very long paths, those of neighbours may come too.
    pub async fn notes_around(
        &self,
        kind: &'static str,
        path: &VfsPath,
        with_descendants: bool,
    ) -> Result<Vec<(Vec<u8>, Duration)>> {
        let along: Vec<_> = starts_along(path).collect();
        let first = start_of(&format!("{}/", path.as_str().trim_end_matches('/')));
        // No UTF-8 has the byte 255.
        let end = [&first[..], if with_descendants { &[255] } else { &[] }].concat();
        let rows = self.0.detach(|database| async move {
            database.query(NOTES_AROUND, &[&kind, &along, &first, &end]).await
        });
        Ok(rows.await?.iter().map(|row| (row.get(0), life_in(row))).collect())
    }

    /// How many live notes there are: in all, of this holder, and on this path.
    pub async fn count_notes(
        &self,
        kind: &'static str,
        holder: &str,
        path: &VfsPath,
    ) -> Result<[usize; 3]> {
        let (holder, path) = (holder.as_bytes().to_vec(), start_of(path.as_str()));
        let sql = "SELECT count(*), count(*) FILTER (WHERE holder = $2), count(*) FILTER (WHERE path_start = $3)
            FROM ourdav.notes WHERE kind = $1 AND expires > now()";
        let rows = self
            .0
            .detach(|database| async move { database.query(sql, &[&kind, &holder, &path]).await });
        let row = rows.await?.remove(0);
        Ok([0, 1, 2].map(|column| row.get::<_, i64>(column) as usize))
    }

    /// Stores a note durably, in place of any with its name.
    pub async fn put_note(&self, kind: &'static str, note: StoredNote) -> Result<()> {
        let put = move |database: Arc<Database>| async move {
            let StoredNote { name, path, holder, content, life } = note;
            let (path, seconds) = (start_of(path.as_str()), life.as_secs_f64());
            let holder = holder.into_bytes();
            let put: Statement = (PUT_NOTE, &[&kind, &name, &path, &holder, &content, &seconds]);
            let session = database.session(Use::Reading).await?;
            let witnesses = database.locks.witnesses(Purpose::Change);
            let check: Statement = (REQUIRE_WITNESSES, &[&witnesses.keys]);
            let statements: [Statement; 6] =
                [("BEGIN", &[]), LIMIT_IDLING, put, (DROP_EXPIRED, &[]), check, ("COMMIT", &[])];
            session.pipeline(&statements).await
        };
        self.0.detach(put).await.map(drop)
    }

    /// Removes the notes of these names.
    pub async fn remove_notes(&self, kind: &'static str, names: Vec<String>) -> Result<()> {
        let sql = "DELETE FROM ourdav.notes WHERE kind = $1 AND name = ANY($2)";
        let removed =
            self.0.detach(|database| async move { database.query(sql, &[&kind, &names]).await });
        removed.await.map(drop)
    }
}
