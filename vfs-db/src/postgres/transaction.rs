//! A change under way. Its writes are gathered, and travel with the next statement that needs them.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use tokio_postgres::Row;
use vfs_core::{Error, ErrorKind, Result, VfsPath};

use super::advisory_locks::{self, LOCK, locks_for};
use super::database::Database;
use super::session::{LIMIT_IDLING, Session, Statement, WAIT_BRIEFLY};
use super::view::{GET, LAST_STAMP, NOW, SETTLED, scan, stamp_in, stored_key, visit_rows};
use crate::catalog::rows::Stamp;
use crate::catalog::{CatalogTable, Keys, Transaction, View, Visit};

const GATHERED_BYTES: usize = 1 << 20;
/// A transaction that takes longer checks again, before it commits, that this process still holds
/// its advisory locks.
const BRIEF: Duration = Duration::from_millis(50);

/// The root's row, which every writer claims, comes last.
const CLAIM: &str =
    "SELECT key, value FROM ourdav.rows WHERE key = ANY($1) ORDER BY key DESC FOR UPDATE";
const WRITE: &str = "
    WITH removed AS (DELETE FROM ourdav.rows WHERE key = ANY($1)),
        added AS (INSERT INTO ourdav.rows SELECT * FROM unnest($2::bytea[], $3::bytea[]))
    INSERT INTO ourdav.rows SELECT * FROM unnest($4::bytea[], $5::bytea[])
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";
/// Draws a stamp, and also lists the given witnesses that nobody holds any more.
const STAMP: &str = "
    SELECT number, micros, ARRAY(SELECT key FROM unnest($1::bigint[]) AS key WHERE pg_try_advisory_xact_lock_shared(key))
    FROM ourdav.stamp()";
/// Stamps are drawn under lock 0.
const SET_BACK: &str = "SELECT setval('ourdav.clock', $1) FROM pg_advisory_xact_lock(0)";
const ACCOUNT: &str = "
    UPDATE ourdav.packs SET live = live + ($2::bigint[])[array_position($1::bigint[], id)]
    WHERE id = ANY($1) AND NOT is_doomed RETURNING id";

/// A write transaction in PostgreSQL.
pub(super) struct WriteTxn<'a> {
    database: &'a Database,
    session: &'a Session,
    gathered: RefCell<Gathered>,
    started: Instant,
}

/// The writes that a transaction has not sent yet, and the keys that it knows to be absent.
#[derive(Default)]
struct Gathered {
    writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    bytes: usize,
    /// Claimed and not found. No row can be locked there, so these stay absent to this transaction,
    /// and it fails with a conflict if it adds one that another has added meanwhile.
    absent: HashSet<Vec<u8>>,
}

/// The parameters of [`WRITE`].
#[derive(Default)]
struct Writes([Vec<Vec<u8>>; 5]);

impl Gathered {
    fn take(&mut self) -> Option<Writes> {
        let (mut columns, is_empty) = (Writes::default(), self.writes.is_empty());
        for (key, value) in std::mem::take(&mut self.writes) {
            let column = match value {
                None if self.absent.contains(&key) => continue,
                None => 0,
                Some(_) if self.absent.remove(&key) => 1,
                Some(_) => 3,
            };
            columns.0[column].push(key);
            columns.0[column + 1].extend(value);
        }
        self.bytes = 0;
        (!is_empty).then_some(columns)
    }
}

impl<'a> WriteTxn<'a> {
    pub fn new(database: &'a Database, session: &'a Session) -> Self {
        Self { database, session, gathered: RefCell::default(), started: Instant::now() }
    }

    fn send(&self, writes: Option<Writes>, last: Option<Statement>) -> Result<Vec<Row>> {
        let parameters = writes.as_ref().map(|w| w.0.each_ref().map(|column| column as _));
        let mut statements: Vec<Statement> = Vec::new();
        if !self.session.is_in_transaction() {
            statements.extend([("BEGIN", &[][..]), LIMIT_IDLING]);
        }
        statements.extend(parameters.as_ref().map(|parameters| (WRITE, &parameters[..])));
        statements.extend(last);
        self.database.wait(self.session.pipeline(&statements))
    }

    fn ask(&self, statement: Statement) -> Result<Vec<Row>> {
        self.send(None, Some(statement))
    }

    fn write_and_ask(&self, statement: Option<Statement>) -> Result<Vec<Row>> {
        let writes = self.gathered.borrow_mut().take();
        self.send(writes, statement)
    }

    /// Commits. After a failed statement, PostgreSQL takes `COMMIT` for `ROLLBACK`; that failure is
    /// returned.
    pub fn commit(&self) -> Result<()> {
        if self.started.elapsed() > BRIEF {
            self.database.wait(advisory_locks::check_held(self.database, self.session))?;
        }
        self.write_and_ask(Some(("COMMIT", &[]))).map(drop)
    }
}

impl View for WriteTxn<'_> {
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let mut unknown = Vec::new();
        for key in keys {
            let (stored, gathered) = (stored_key(table, key), self.gathered.borrow());
            match gathered.writes.get(&stored) {
                Some(Some(value)) => visit(key, value)?,
                None if !gathered.absent.contains(&stored) => unknown.push(stored),
                _ => {}
            }
        }
        if unknown.is_empty() { Ok(()) } else { visit_rows(&self.ask((GET, &[&unknown]))?, visit) }
    }

    fn scan_raw(&self, table: CatalogTable, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        visit_rows(
            &scan(table, keys, limit, |statement| self.write_and_ask(Some(statement)))?,
            visit,
        )
    }

    fn settled(&self) -> Result<u64> {
        Ok(self.ask(SETTLED)?[0].get::<_, i64>(0) as u64)
    }

    fn last_stamp(&self) -> Result<Stamp> {
        Ok(stamp_in(&self.ask(LAST_STAMP)?[0]))
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(self.ask(NOW)?[0].get(0))
    }
}

impl Transaction for WriteTxn<'_> {
    fn lock(&self, paths: &[VfsPath], is_shared: bool) -> Result<()> {
        let (keys, modes) = locks_for("tree", paths.iter().map(|path| (path, !is_shared)));
        if !is_shared && paths.iter().any(VfsPath::is_root) {
            // Every other writer queues behind one who waits for the whole tree.
            self.ask(WAIT_BRIEFLY)?;
        }
        self.ask((LOCK, &[&keys, &modes])).map(drop)
    }

    /// Sends the gathered writes first, so that little is left to do while shared rows are held.
    fn claim_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let writes = self.gathered.borrow_mut().take();
        let mut keys: Vec<_> = keys.iter().map(|key| stored_key(table, key)).collect();
        keys.retain(|key| !self.gathered.borrow().absent.contains(key));
        let rows = self.send(writes, Some((CLAIM, &[&keys])))?;
        let found: HashSet<&[u8]> = rows.iter().map(|row| row.get(0)).collect();
        keys.retain(|key| !found.contains(&key[..]));
        self.gathered.borrow_mut().absent.extend(keys);
        visit_rows(&rows, visit)
    }

    fn stamp(&self) -> Result<Stamp> {
        let row = self.ask((STAMP, &[&advisory_locks::witnesses(self.database)]))?.remove(0);
        advisory_locks::check_none_lost(self.database, &row.get::<_, Vec<i64>>(2))?;
        Ok(stamp_in(&row))
    }

    fn set_back_stamps(&self, time: SystemTime) -> Result<()> {
        let micros = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
        self.ask((SET_BACK, &[&(micros as i64).max(1)])).map(drop)
    }

    fn set_raw(&self, table: CatalogTable, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let is_full = {
            let mut gathered = self.gathered.borrow_mut();
            gathered.writes.insert(stored_key(table, key), value.map(<[u8]>::to_vec));
            gathered.bytes += 100 + key.len() + value.map_or(0, <[u8]>::len);
            gathered.bytes >= GATHERED_BYTES
        };
        if is_full { self.write_and_ask(None).map(drop) } else { Ok(()) }
    }

    fn account(&self, changes: &BTreeMap<u64, i64>) -> Result<()> {
        let (ids, bytes): (Vec<_>, Vec<_>) =
            changes.iter().map(|(&id, &bytes)| (id as i64, bytes)).unzip();
        let found: HashSet<i64> =
            self.ask((ACCOUNT, &[&ids, &bytes]))?.iter().map(|row| row.get(0)).collect();
        match ids.iter().zip(bytes).all(|(id, bytes)| bytes < 0 || found.contains(id)) {
            true => Ok(()),
            false => Err(Error::from(ErrorKind::Unavailable)
                .because("this node was out of touch for too long to keep the upload; try again")),
        }
    }
}
