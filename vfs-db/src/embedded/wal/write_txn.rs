//! A write transaction of the embedded catalog. Its rows go to a copy of the memtable, or spill
//! into a transaction of redb if they are too many.

use std::cell::{Cell, OnceCell, RefCell};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use redb::WriteTransaction;
use vfs_core::{ErrorKind, Result, VfsPath};

use super::changed_rows::ChangedRows;
use super::instance::{CommitMode, Instance, PendingRows, Spill};
use super::journal::{Changes, Start};
use super::memtable::{self, Memtable};
use super::read_txn::{ReadTxn, last_stamp};
use super::start::set_start;
use crate::catalog::rows::{Address, Row, Stamp};
use crate::catalog::{CatalogTable, Generations, Keys, Transaction, View, Visit};
use crate::embedded::catalog::aliases::Aliases;
use crate::embedded::catalog::tables::{self, Raw, definition, failure};
use crate::embedded::chunk_log::ChunkLog;

/// A table of redb's transaction, once the rows have spilled.
type OpenTable<'a> = RefCell<redb::Table<'a, Raw, Raw>>;

/// The parts of a running store that a transaction must keep up to date.
#[derive(Clone, Copy)]
pub(crate) struct CommitContext<'a> {
    pub aliases: &'a Aliases,
    pub generations: &'a Generations,
    pub log: &'a ChunkLog,
    pub changed_rows: &'a ChangedRows,
}

/// A write transaction, which the jobs of a batch share one after the other. There is only one at a
/// time, so it needs no locks.
pub(crate) struct WriteTxn<'a> {
    instance: &'a Instance,
    /// The latest commit, with this transaction's rows added until they spill.
    read_txn: RefCell<ReadTxn>,
    /// The size of the active memtable when the transaction began.
    earlier_bytes: usize,
    spill: &'a Spill,
    tables: [OnceCell<OpenTable<'a>>; CatalogTable::ALL.len()],
    /// None for a draft or a replay.
    context: Option<CommitContext<'a>>,
    last: Cell<Option<Stamp>>,
    changes: RefCell<Changes>,
    pub writes: Cell<u64>,
}

impl<'a> WriteTxn<'a> {
    pub fn new(
        instance: &'a Instance,
        spill: &'a Spill,
        commit: Option<(CommitContext<'a>, CommitMode)>,
    ) -> Self {
        let (context, mode) = commit.unzip();
        let (tables, last, writes) = Default::default();
        let changes = Changes::new(mode == Some(CommitMode::Journal)).into();
        let read_txn = ReadTxn::clone(&instance.view());
        let (earlier_bytes, read_txn) = (read_txn.active.bytes(), read_txn.into());
        Self { instance, read_txn, earlier_bytes, spill, tables, context, last, changes, writes }
    }

    pub fn create_tables(&self) -> Result<()> {
        self.spill()?;
        CatalogTable::ALL.iter().try_for_each(|&(table, _)| self.spilled(table).map(drop))
    }

    fn spill(&self) -> Result<()> {
        let transaction = self.instance.begin_with(&self.read_txn.borrow().active)?;
        self.spill.get_or_init(|| transaction);
        self.changes.borrow_mut().forget_rows();
        Ok(())
    }

    fn spilled(&self, table: CatalogTable) -> Result<Option<&OpenTable<'a>>> {
        let (cell, Some(transaction)) = (&self.tables[table as usize], self.spill.get()) else {
            return Ok(None);
        };
        if let Some(open) = cell.get() {
            return Ok(Some(open));
        }
        let opened = transaction.open_table(definition(table)).map_err(failure)?;
        Ok(Some(cell.get_or_init(|| opened.into())))
    }

    /// The number of the last commit, counting these. A change that took no number gets one now,
    /// so that its loss would be noticed.
    pub fn last_sequence(&self) -> Result<u64> {
        let needs_one = self.writes.get() > 0 && self.last.get().is_none();
        Ok(if needs_one { self.stamp()? } else { self.last()? }.sequence)
    }

    /// Stores the last stamp given out. Gives the new active memtable, which is incomplete if the
    /// rows have spilled, and the changes for the journal.
    pub fn finish(self) -> Result<(Memtable, Changes)> {
        self.last.get().map_or(Ok(()), |stamp| (&self as &dyn Transaction).put_single(&stamp))?;
        Ok((self.read_txn.into_inner().active, self.changes.into_inner()))
    }

    fn last(&self) -> Result<Stamp> {
        self.last.get().map_or_else(|| last_stamp(self), Ok)
    }
}

impl View for WriteTxn<'_> {
    fn get_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        let spilled = self.spilled(table)?;
        keys.iter().try_for_each(|key| match spilled {
            Some(rows) => tables::get(&*rows.borrow(), key, visit),
            None => self.read_txn.borrow().get(table, key, visit),
        })
    }

    fn scan_raw(&self, table: CatalogTable, keys: &Keys, limit: usize, visit: Visit) -> Result<()> {
        tables::scan_first(keys, limit, visit, |visit| match self.spilled(table)? {
            Some(rows) => tables::scan(&*rows.borrow(), keys, visit),
            None => self.read_txn.borrow().scan(table, keys, visit),
        })
    }

    fn settled(&self) -> Result<u64> {
        Ok(self.last()?.sequence)
    }

    fn last_stamp(&self) -> Result<Stamp> {
        self.last()
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::now())
    }
}

impl Transaction for WriteTxn<'_> {
    fn lock(&self, _: &[VfsPath], _: bool) -> Result<()> {
        Ok(())
    }

    fn claim_raw(&self, table: CatalogTable, keys: &[&[u8]], visit: Visit) -> Result<()> {
        self.get_raw(table, keys, visit)
    }

    fn stamp(&self) -> Result<Stamp> {
        let last = self.last()?;
        let stamp = Stamp {
            sequence: last.sequence + 1,
            time: SystemTime::now().max(last.time + Duration::from_micros(1)),
        };
        self.last.set(Some(stamp));
        Ok(stamp)
    }

    fn set_back_stamps(&self, time: SystemTime) -> Result<()> {
        self.last.set(Some(Stamp { time, ..self.stamp()? }));
        Ok(())
    }

    fn carry(&self, chunk: Bytes) -> Result<Address> {
        let id = self.context.ok_or(ErrorKind::Unsupported)?.log.reserve_id();
        self.writes.update(|writes| writes + 1);
        self.changes.borrow_mut().chunks.push((id, chunk));
        Ok(Address { container: id, offset: 0 })
    }

    fn set_raw(&self, table: CatalogTable, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.writes.update(|writes| writes + 1);
        self.context.inspect(|context| context.changed_rows.note(table, key));
        if let (CatalogTable::Entries, Some(CommitContext { aliases, generations, .. })) =
            (table, self.context)
        {
            generations.note(Row::name_in(key));
            value.inspect(|row| aliases.note(key, row));
            // The filter's first scan may miss the old row, and a failed commit may bring that row
            // back.
            if !aliases.is_complete() {
                self.get_raw(table, &[key], &mut |key, old| {
                    aliases.note(key, old);
                    Ok(())
                })?;
            }
        }
        if let Some(rows) = self.spilled(table)? {
            return tables::set(&mut rows.borrow_mut(), key, value);
        }
        self.changes.borrow_mut().note(table, key, value);
        self.read_txn.borrow_mut().active.set(table, key, value);
        let own_bytes = self.read_txn.borrow().active.bytes() - self.earlier_bytes;
        if own_bytes > memtable::MOST_BYTES { self.spill() } else { Ok(()) }
    }
}

impl Instance {
    /// Gives a file that is not served yet its tables, what `fill` writes, and the place where the
    /// journal continues it.
    pub fn fill(
        self,
        start: Option<Start>,
        fill: impl FnOnce(&dyn Transaction) -> Result<()>,
    ) -> Result<Self> {
        let transaction = self
            .write_unserved(|write_txn| write_txn.create_tables().and_then(|()| fill(write_txn)))?;
        set_start(&transaction, start)?;
        self.save_all(|| transaction.commit().map_err(failure)).map(|()| self)
    }

    /// Runs `write` on a file that is not served yet, for a draft or a replay, and gives redb's
    /// uncommitted transaction.
    pub(super) fn write_unserved(
        &self,
        write: impl FnOnce(&WriteTxn) -> Result<()>,
    ) -> Result<WriteTransaction> {
        let spill = Spill::new();
        let write_txn = WriteTxn::new(self, &spill, None);
        let (active, _) = write(&write_txn).and_then(|()| write_txn.finish())?;
        self.begin_for(PendingRows { active, spill })
    }
}
