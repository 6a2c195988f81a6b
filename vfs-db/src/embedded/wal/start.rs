//! The rows in which the catalog's file records where the journal continues it.

use redb::{
    Database, ReadableDatabase, ReadableTable, TableDefinition, TableError, WriteTransaction,
};
use vfs_core::Result;

use super::journal::{Epoch, Start};
use crate::embedded::catalog::tables::failure;

pub(crate) const EPOCH_TABLE: &str = "journal";
pub(crate) const FIRST_RECORD_TABLE: &str = "journal start";
/// A table with one row while a journal continues the catalog: that journal's epoch.
const EPOCH: TableDefinition<(), Epoch> = TableDefinition::new(EPOCH_TABLE);
/// The number of the first record to replay, unless that is 0.
const FIRST_RECORD: TableDefinition<(), u64> = TableDefinition::new(FIRST_RECORD_TABLE);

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

/// None if no journal continues the catalog.
pub(super) fn read_start(database: &Database) -> Result<Option<Start>> {
    let Some(epoch) = only_row(database, EPOCH)? else { return Ok(None) };
    Ok(Some(Start { epoch, number: only_row(database, FIRST_RECORD)?.unwrap_or(0) }))
}

fn only_row<V>(database: &Database, table: TableDefinition<(), V>) -> Result<Option<V>>
where
    V: for<'a> redb::Value<SelfType<'a> = V> + 'static,
{
    match database.begin_read().map_err(failure)?.open_table(table) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(table.map_err(failure)?.get(()).map_err(failure)?.map(|row| row.value())),
    }
}
