//! How the catalog's file tells where the journal continues it, and follows that after a crash.

use redb::{ReadableDatabase, ReadableTable, TableDefinition, TableError, WriteTransaction};
use vfs_core::Result;

use super::Instance;
use crate::catalog::Transaction;
use crate::embedded::journal::{self, Change, Epoch, Start};
use crate::embedded::log::Log;
use crate::embedded::tables::{contain, failure};
use crate::ourdb::Disk;

pub(in crate::embedded) const EPOCH_TABLE: &str = "journal";
pub(in crate::embedded) const FIRST_RECORD_TABLE: &str = "journal start";
/// Has its one row while a journal continues the catalog.
const EPOCH: TableDefinition<(), Epoch> = TableDefinition::new(EPOCH_TABLE);
/// The number of the first record to replay, unless that is 0.
const FIRST_RECORD: TableDefinition<(), u64> = TableDefinition::new(FIRST_RECORD_TABLE);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::embedded) enum Replay {
    Whole,
    /// For a repair, which goes on to count everything again.
    PastDamage,
}

pub(super) fn set_start(transaction: &WriteTransaction, start: Option<Start>) -> Result<()> {
    let mut epochs = transaction.open_table(EPOCH).map_err(failure)?;
    match start {
        Some(start) => epochs.insert((), start.epoch).map_err(failure)?,
        None => epochs.remove(()).map_err(failure)?,
    };
    match start.filter(|start| start.number > 0) {
        Some(Start { number, .. }) => {
            let mut numbers = transaction.open_table(FIRST_RECORD).map_err(failure)?;
            numbers.insert((), number).map(drop).map_err(failure)
        }
        None => transaction.delete_table(FIRST_RECORD).map(drop).map_err(failure),
    }
}

impl Instance {
    /// Takes in the commits that only the journal holds.
    pub fn catch_up(self, disk: &dyn Disk, log: &Log, replay: Replay) -> Result<Self> {
        contain(|| {
            let Some(epoch) = self.only_row(EPOCH)? else { return Ok(()) };
            let start = Start { epoch, number: self.only_row(FIRST_RECORD)?.unwrap_or(0) };
            let transaction = self.write_unserved(|writing| {
                let apply = |change: Change| match change {
                    Change::Row(table, key, value) => writing.set_raw(table, key, value),
                    Change::Chunk(id, bytes) => {
                        log.restore(id, bytes);
                        Ok(())
                    }
                };
                match replay {
                    Replay::Whole if journal::replay(disk, start, apply)? => Ok(()),
                    Replay::Whole => Err(journal::damage()),
                    Replay::PastDamage => journal::replay_remains(disk, start, apply)
                        .and_then(|()| journal::salvage(disk, Some(epoch), log)),
                }
            })?;
            if !self.is_read_only {
                log.sync()?;
            }
            set_start(&transaction, None)?;
            self.save_all(|| transaction.commit().map_err(failure))
        })?;
        Ok(self)
    }

    fn only_row<V>(&self, table: TableDefinition<(), V>) -> Result<Option<V>>
    where
        V: for<'a> redb::Value<SelfType<'a> = V> + 'static,
    {
        match self.database.begin_read().map_err(failure)?.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(table.map_err(failure)?.get(()).map_err(failure)?.map(|row| row.value())),
        }
    }
}
