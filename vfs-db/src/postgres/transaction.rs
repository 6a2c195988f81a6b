//! A change under way. Its writes are gathered, and travel with the next statement that needs them.
//!
//! A small change takes two round trips. The first takes its path locks, reads along its paths and
//! draws its stamp. The second writes and commits, so no row stays locked while this process thinks.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::{Duration, SystemTime};

use tokio_postgres::Row;
use tokio_postgres::types::ToSql;
use vfs_core::{Error, Result, VfsPath};

use super::advisory_locks::{LOCK, REQUIRE_WITNESSES, locks_for};
use super::database::Database;
use super::gathered::{Gathered, OwnedStatement};
use super::lookahead::{ALONG, KnownRows, Lookahead};
use super::session::{LIMIT_IDLING, Session, Statement, WAIT_BRIEFLY, unavailable};
use super::stripes::{Stripe, is_striped};
use super::view::{GET, LAST_STAMP, NOW, SETTLED, scan, stamp_in, stored_key, visit_rows};
use crate::catalog::rows::{FolderChange, Single, Stamp, Totals};
use crate::catalog::{
    CatalogTable, Counters, Footprint, Job, Keys, Purpose, Record, Transaction, View, Visit,
};

const GATHERED_BYTES: usize = 1 << 20;

const CLAIM: &str = "
    SELECT key, value, NULL::bigint[] FROM ourdav.catalog WHERE key = ANY($1) ORDER BY key FOR UPDATE";
const TRY_LOCK: &str = "
    SELECT CASE WHEN is_exclusive THEN pg_try_advisory_xact_lock(key) ELSE pg_try_advisory_xact_lock_shared(key) END
    FROM unnest($1::bigint[], $2::boolean[]) AS wanted(key, is_exclusive)";
const STAMP: &str = "SELECT number, micros FROM ourdav.stamp($1)";
/// Stamps are drawn under lock 0.
const SET_BACK: &str = "SELECT setval('ourdav.clock', $1) FROM pg_advisory_xact_lock(0)";

/// When a transaction locks the rows of the chunks that it refers to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ChunkLocks {
    /// As it writes them. It fails with a conflict if one has changed since it was read.
    Late,
    /// Before it reads them. A stalled process then holds up those who store the same content.
    Early,
}

/// A write transaction in PostgreSQL, for one job or for a group of small ones.
pub(super) struct WriteTxn<'a> {
    database: &'a Database,
    session: &'a Session,
    chunk_locks: Cell<ChunkLocks>,
    gathered: RefCell<Gathered>,
    /// Rows that were read with the last locks.
    known: RefCell<KnownRows>,
    /// Stamps that were drawn with the last locks.
    stamps: RefCell<VecDeque<Stamp>>,
    /// While a job of a group runs, the path that was locked for it.
    member: RefCell<Option<VfsPath>>,
    /// That job has asked for something that could not be taken back without the others.
    has_strayed: Cell<bool>,
}

impl<'a> WriteTxn<'a> {
    pub fn new(database: &'a Database, session: &'a Session, chunk_locks: ChunkLocks) -> Self {
        let (gathered, known, stamps, member, has_strayed) = Default::default();
        let chunk_locks = chunk_locks.into();
        Self { database, session, chunk_locks, gathered, known, stamps, member, has_strayed }
    }

    /// Sends the `writes` and then the `questions` in one round trip, and gives the last `N` answers.
    fn send<const N: usize>(
        &self,
        writes: &[OwnedStatement],
        questions: &[Statement],
    ) -> Result<[Vec<Row>; N]> {
        let parameters: Vec<Vec<&(dyn ToSql + Sync)>> =
            writes.iter().map(|(_, values)| values.iter().map(|it| &**it).collect()).collect();
        let mut statements: Vec<Statement> = Vec::new();
        if !self.session.is_in_transaction() {
            statements.extend([("BEGIN", &[][..]), LIMIT_IDLING]);
        }
        statements.extend(writes.iter().zip(&parameters).map(|((sql, _), it)| (*sql, &it[..])));
        statements.extend(questions);
        self.database.wait(self.session.last_answers(&statements))
    }

    fn ask(&self, statement: Statement) -> Result<Vec<Row>> {
        self.send(&[], &[statement]).map(|[rows]| rows)
    }

    fn write_and_ask<const N: usize>(&self, questions: &[Statement]) -> Result<[Vec<Row>; N]> {
        self.check_alone()?;
        let writes = self.gathered.borrow_mut().take();
        self.send(&writes, questions)
    }

    fn check_alone(&self) -> Result<()> {
        if self.member.borrow().is_some() { Err(self.stray()) } else { Ok(()) }
    }

    fn stray(&self) -> Error {
        self.has_strayed.set(true);
        unavailable("the change needs a transaction of its own")
    }

    /// Keeps the answers to [`ALONG`] and to [`STAMP`] for so many `changes`.
    fn keep(&self, along: &[Row], stamp: &Row, changes: usize) {
        let first = stamp_in(stamp);
        let later = |by| Stamp {
            sequence: first.sequence + by,
            time: first.time + Duration::from_micros(by),
        };
        self.stamps.replace((0..changes as u64).map(later).collect());
        self.known.replace(KnownRows::new(along));
    }

    /// Prepares for a group of jobs, and tells for each whether its path was free. It waits for no
    /// path, since that would hold up the others.
    pub fn begin_group(&self, members: &[&Footprint]) -> Result<Vec<bool>> {
        let locks: Vec<_> =
            members.iter().map(|it| locks_for("tree", [(&it.path, true)])).collect();
        let keys: Vec<i64> = locks.iter().flat_map(|it| it.keys.clone()).collect();
        let modes: Vec<bool> = locks.iter().flat_map(|it| it.are_exclusive.clone()).collect();
        let hashes = members.iter().flat_map(|member| &member.chunks);
        let chunks: Vec<_> = hashes.map(|hash| stored_key(CatalogTable::Chunks, hash)).collect();
        let mut ahead = Lookahead::along(members.iter().map(|member| &member.path));
        ahead.keys.extend(chunks.clone());
        let changes = members.len() as i64;
        // The jobs' own claims then need no statement, and are sure to be confirmed.
        let is_early = self.chunk_locks.replace(ChunkLocks::Late) == ChunkLocks::Early;
        let before: [Statement; 2] = [WAIT_BRIEFLY, (CLAIM, &[&chunks])];
        let questions: [Statement; 3] = [
            (TRY_LOCK, &[&keys, &modes]),
            (ALONG, &[&ahead.names, &ahead.keys]),
            (STAMP, &[&changes]),
        ];
        let statements = [&before[..1 + usize::from(is_early)], &questions[..]].concat();
        let [granted, along, stamp] = self.send(&[], &statements)?;
        self.keep(&along, &stamp[0], members.len());
        let mut granted = granted.iter().map(|row| row.get::<_, bool>(0));
        let mut is_free = |count| granted.by_ref().take(count).filter(|&it| it).count() == count;
        Ok(locks.iter().map(|locks| is_free(locks.keys.len())).collect())
    }

    /// Runs a job of the group. False if it fails or needs more than was prepared; it has then left
    /// no trace.
    pub fn admit(&self, job: &mut dyn Job) -> bool {
        let before = self.gathered.borrow().clone();
        self.member.replace(job.footprint().map(|footprint| footprint.path.clone()));
        let ran = job.run(self);
        self.member.take();
        let is_admitted = !self.has_strayed.take() && ran.is_ok();
        if !is_admitted {
            self.gathered.replace(before);
        }
        is_admitted
    }

    /// Commits, if this process still holds its advisory locks. After a failed statement, PostgreSQL
    /// takes `COMMIT` for `ROLLBACK`; that failure is returned.
    pub fn commit(&self, purpose: Purpose) -> Result<()> {
        let witnesses = self.database.locks.witnesses(purpose);
        self.write_and_ask(&[(REQUIRE_WITNESSES, &[&witnesses.keys]), ("COMMIT", &[])]).map(|[]| ())
    }

    fn add(&self, key: Vec<u8>, stripe: Stripe) {
        self.known.borrow_mut().forget(&key);
        self.gathered.borrow_mut().add(key, stripe);
    }

    /// Reads rows that are locked only once the gathered writes are sent.
    fn claim_late(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let mut found = BTreeMap::new();
        self.get_raw(table, keys, &mut |key, value| {
            found.insert(key.to_vec(), value.to_vec());
            visit(key, value)
        })?;
        let gathered = &mut *self.gathered.borrow_mut();
        for &key in keys {
            let stored = stored_key(table, key);
            match found.get(key) {
                _ if gathered.writes.contains_key(&stored) => {}
                Some(value) => drop(gathered.seen.insert(stored, value.clone())),
                None => drop(gathered.absent.insert(stored)),
            }
        }
        Ok(())
    }
}

impl View for WriteTxn<'_> {
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let keys: Vec<_> = keys.iter().map(|key| stored_key(table, key)).collect();
        if keys.iter().any(|key| self.gathered.borrow().stripes.contains_key(key)) {
            let [] = self.write_and_ask(&[])?;
        }
        let mut unknown = Vec::new();
        for key in keys {
            let gathered = self.gathered.borrow();
            let seen = || gathered.seen.get(&key).map(Some);
            match gathered.writes.get(&key).map(Option::as_ref).or_else(seen) {
                Some(Some(value)) => visit(&key[1..], value)?,
                None if !gathered.absent.contains(&key) => unknown.push(key),
                _ => {}
            }
        }
        let unknown = self.known.borrow().visit(unknown, visit)?;
        if unknown.is_empty() { Ok(()) } else { visit_rows(&self.ask((GET, &[&unknown]))?, visit) }
    }

    fn scan_raw(&self, table: CatalogTable, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        let run = |statement: Statement| self.write_and_ask(&[statement]).map(|[rows]| rows);
        visit_rows(&scan(table, keys, limit, run)?, visit)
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
        if let Some(own) = &*self.member.borrow() {
            return if paths == std::slice::from_ref(own) { Ok(()) } else { Err(self.stray()) };
        }
        let locks = locks_for("tree", paths.iter().map(|path| (path, !is_shared)));
        let lock: Statement = (LOCK, &[&locks.keys, &locks.are_exclusive]);
        // What was read or drawn before may be older than a commit that this lock waits for.
        self.known.take();
        self.stamps.take();
        if !is_shared && paths.iter().any(VfsPath::is_root) {
            // Every other writer queues behind one who waits for the whole tree.
            return self.send(&[], &[WAIT_BRIEFLY, lock]).map(|[]| ());
        }
        if is_shared || paths.iter().any(|path| path.reserved_at().is_some()) {
            return self.ask(lock).map(drop);
        }
        let ahead = Lookahead::along(paths);
        let [along, stamp] =
            self.write_and_ask(&[lock, (ALONG, &[&ahead.names, &ahead.keys]), (STAMP, &[&1_i64])])?;
        self.keep(&along, &stamp[0], 1);
        Ok(())
    }

    fn claim_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        if table == CatalogTable::Chunks && self.chunk_locks.get() == ChunkLocks::Late {
            return self.claim_late(table, keys, visit);
        }
        let mut keys: Vec<_> = keys.iter().map(|key| stored_key(table, key)).collect();
        keys.iter().for_each(|key| self.known.borrow_mut().forget(key));
        let is_absent = |key: &Vec<u8>| {
            let gathered = self.gathered.borrow();
            gathered.absent.contains(key) && !gathered.writes.contains_key(key)
        };
        keys.retain(|key| !is_absent(key));
        // Only a later statement sees the stripes of a commit that the claim has waited for.
        let questions: [Statement; 2] = [(CLAIM, &[&keys]), (GET, &[&keys])];
        let count = 1 + usize::from(keys.iter().any(|key| is_striped(key)));
        let [rows] = self.write_and_ask(&questions[..count])?;
        let found: HashSet<&[u8]> = rows.iter().map(|row| row.get(0)).collect();
        keys.retain(|key| !found.contains(&key[..]));
        self.gathered.borrow_mut().absent.extend(keys);
        visit_rows(&rows, visit)
    }

    fn stamp(&self) -> Result<Stamp> {
        let drawn = self.stamps.borrow_mut().pop_front();
        drawn.map_or_else(|| Ok(stamp_in(&self.ask((STAMP, &[&1_i64]))?[0])), Ok)
    }

    fn set_back_stamps(&self, time: SystemTime) -> Result<()> {
        let micros = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
        self.ask((SET_BACK, &[&(micros as i64).max(1)])).map(drop)
    }

    fn set_raw(&self, table: CatalogTable, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let key = stored_key(table, key);
        self.known.borrow_mut().forget(&key);
        self.gathered.borrow_mut().set(key, value);
        let is_full = self.gathered.borrow().bytes >= GATHERED_BYTES;
        if is_full { self.write_and_ask(&[]).map(|[]| ()) } else { Ok(()) }
    }

    fn account(&self, changes: &BTreeMap<u64, i64>) -> Result<()> {
        let packs = &mut self.gathered.borrow_mut().packs;
        changes.iter().for_each(|(&id, bytes)| *packs.entry(id as i64).or_default() += bytes);
        Ok(())
    }

    fn counters(&self) -> Option<&dyn Counters> {
        Some(self)
    }
}

impl Counters for WriteTxn<'_> {
    fn add_to_folder(&self, id: u64, change: &FolderChange, sequence: u64) {
        let key = stored_key(CatalogTable::Folders, &id.to_be_bytes());
        self.add(key, Stripe::of_folder(change, sequence));
    }

    fn add_to_totals(&self, change: &Totals) {
        self.add(stored_key(Totals::TABLE, Totals::KEY), Stripe::of_totals(change));
    }
}
